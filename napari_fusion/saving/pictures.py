"""PNG and JPEG: one plane, grey or colour, in 8 or 16 bits."""

import json
import math
import struct
import zlib
from collections.abc import Iterable, Iterator, Sequence
from types import SimpleNamespace
from typing import IO, Any

import numpy as np

from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image, transposed
from napari_fusion.core.pixels import Pixels
from napari_fusion.core.progress import warn
from napari_fusion.io.record import RECORD_KEY, record_of, software
from napari_fusion.io.units import metres
from napari_fusion.io.views import members_along
from napari_fusion.saving.writers import SequentialWriter

_JPEG_SIDE = 65_500
_JPEG_SEGMENT = 65_533
_JPEG_QUALITY = 95
_JPEG_SHARE = 0.6  # Of the budget, free by the time that the file is encoded.
_PNG_COLOUR_TYPES = {1: 0, 2: 4, 3: 2, 4: 6}  # By the number of samples.
_PNG_FILTER_UP = 2


class PictureWriter(SequentialWriter):
    writes_rows = True
    extent: tuple[float, float] | None = None  # Of the values of all pictures that share a scale.

    def __init__(self, image: Image, location: str, memory: int) -> None:
        super().__init__(transposed(image), location, memory)
        self.record = record_of(image)
        extra = [axis for axis, n in image.sizes.items() if n > 1 and axis not in "YXS"]
        if extra or image.sizes.get("S", 1) > 4:
            figure = ", or --figure for a colour picture of the channels" * ("C" in extra)
            raise FusionError(
                f"{self.name} can hold one grey or colour plane, but the image has the axes "
                f"{image.axes}; use .ome.tif or .ome.zarr{figure}."
            )

    def rows(self, dtype: type[np.unsignedinteger]) -> Iterator[np.ndarray]:
        """Return the bands as Y, X and samples of `dtype`, scaled only if they must be."""
        plane = members_along(self.image.pixels, range(self.image.axes.index("Y")))[0]
        limits = self._scaled_range(plane, np.iinfo(dtype).max)
        if limits is not None:
            self.record |= {"value_range": None, "value_unit": None}
            warn(
                f"{self.name} cannot hold {plane.dtype}, so {limits[0]:g} to {limits[1]:g} is "
                f"scaled to 0 to {np.iinfo(dtype).max}; use .tif to keep the values."
            )
        bands = self.bands(plane)
        return (np.atleast_3d(_scaled(band, limits, dtype)) for band in bands)

    def _scaled_range(self, plane: Pixels, white: int) -> tuple[float, float] | None:
        if plane.dtype.kind == "u" and 256**plane.dtype.itemsize - 1 <= white:
            return None
        low, high = self.extent or extent_of(self.bands(plane))
        if plane.dtype.kind != "f" and low >= 0 and high <= white:
            return None
        if self.image.metadata.value_range:
            return self.image.metadata.value_range
        if plane.dtype.kind == "f" or low < 0:
            return (0.0, 1.0) if low > -0.1 and high < 1.1 else (low, high)
        return 0.0, 2.0 ** (2 * math.ceil(math.log2(high + 1) / 2)) - 1  # 10, 12, 14 or 16 bits.

    @property
    def pixels_per_metre(self) -> list[float] | None:
        """Along X, then Y."""
        sizes = [
            s * (metres(u) or 0) for s, u in zip(self.image.spacing, self.image.units, strict=True)
        ]
        return [1 / sizes[-1], 1 / sizes[-2]] if min(sizes[-2:]) > 1e-9 else None


def extent_of(bands: Iterable[np.ndarray]) -> tuple[float, float]:
    """Return the least and the greatest finite value, with 0 between them."""
    low = high = 0
    for band in bands:
        finite = band[np.isfinite(band)]
        low, high = finite.min(initial=low).item(), finite.max(initial=high).item()
    return low, high


def _scaled(band: np.ndarray, limits: tuple[float, float] | None, dtype: Any) -> np.ndarray:
    if limits is not None:
        white = np.iinfo(dtype).max
        band = np.nan_to_num((band.astype(np.float32) - limits[0]) * (white / np.ptp(limits)))
        band = np.rint(band.clip(0, white))
    return band.astype(dtype, copy=False)


class PngWriter(PictureWriter):
    """Streams the rows: Pillow needs the whole picture, and has no 16-bit colour."""

    def encode(self, levels: Sequence[Image]) -> None:
        dtype = np.uint8 if self.image.dtype == np.uint8 else np.uint16
        bands = self.rows(dtype)
        with self.output() as stream:
            stream.write(b"\x89PNG\r\n\x1a\n")
            for name, data in self._headers(np.iinfo(dtype).bits):
                _put_chunk(stream, name, data)
            for data in _deflated(bands):
                _put_chunk(stream, b"IDAT", data)
            _put_chunk(stream, b"IEND", b"")

    def _headers(self, bits: int) -> Iterator[tuple[bytes, bytes]]:
        sizes, metadata = self.image.sizes, self.image.metadata
        colour = _PNG_COLOUR_TYPES[sizes.get("S", 1)]
        yield b"IHDR", struct.pack(">IIBB3x", sizes["X"], sizes["Y"], bits, colour)
        if profile := metadata.icc_profile:
            yield b"iCCP", b"ICC profile\0\0" + zlib.compress(profile)
        if density := self.pixels_per_metre:
            yield b"pHYs", struct.pack(">IIB", *map(round, density), 1)
        if metadata.exif:
            yield b"eXIf", metadata.exif.removeprefix(b"Exif\0\0")
        yield b"tEXt", f"Software\0{software()}".encode()
        yield b"tEXt", f"{RECORD_KEY}\0{json.dumps(self.record)}".encode()


def _deflated(bands: Iterator[np.ndarray]) -> Iterator[bytes]:
    """Yield the compressed rows, each as its difference from the row above."""
    packer = zlib.compressobj(1, strategy=zlib.Z_RLE)  # On photographs: as small, and far faster.
    above: Any = 0
    for band in bands:
        rows = np.ascontiguousarray(band, band.dtype.newbyteorder(">")).reshape(len(band), -1)
        rows = rows.view(np.uint8)
        lines = np.full((len(rows), 1 + rows.shape[1]), _PNG_FILTER_UP, np.uint8)
        lines[0, 1:] = rows[0] - above
        np.subtract(rows[1:], rows[:-1], out=lines[1:, 1:])
        above = rows[-1]
        yield packer.compress(lines.data)
    yield packer.flush()


def _put_chunk(stream: IO[bytes], name: bytes, data: bytes) -> None:
    checksum = zlib.crc32(data, zlib.crc32(name))
    stream.writelines([struct.pack(">I", len(data)), name, data, struct.pack(">I", checksum)])


class JpegWriter(PictureWriter):
    def __init__(self, image: Image, location: str, memory: int) -> None:
        super().__init__(image, location, memory)
        rows, columns = image.sizes["Y"], image.sizes["X"]
        if max(rows, columns) > _JPEG_SIDE:
            raise FusionError(
                f"{self.name} cannot be {rows} × {columns}, as JPEG ends at {_JPEG_SIDE} pixels a "
                "side; use .ome.tif or .png."
            )
        self.mode = "RGB" if image.sizes.get("S", 1) > 2 else "L"
        if rows * columns * (4 if self.mode == "RGB" else 1) > max(memory * _JPEG_SHARE, 2**27):
            raise FusionError(
                f"{self.name} must be encoded whole, which exceeds the memory budget; raise "
                "--memory, or use .ome.tif or .png."
            )

    def encode(self, levels: Sequence[Image]) -> None:
        import PIL.Image

        picture, top = PIL.Image.new(self.mode, (self.image.sizes["X"], self.image.sizes["Y"])), 0
        for band in self.rows(np.uint8):
            colours = band[..., :3] if self.mode == "RGB" else band[..., 0]
            picture.paste(PIL.Image.fromarray(colours), (0, top))
            top += len(band)
        comment = f"{RECORD_KEY} {json.dumps(self.record)}".encode()
        segments = {"exif": self.image.metadata.exif, "comment": comment}
        options: dict[str, Any] = {"icc_profile": self.image.metadata.icc_profile}
        for name, data in segments.items():
            if data and len(data) > _JPEG_SEGMENT:
                warn(f"{self.name} has no room for its {'EXIF' if name == 'exif' else 'recipe'}.")
            elif data:
                options[name] = data
        with self.output() as stream:
            # Given a file's descriptor, Pillow misses a last write that a full disk cuts short.
            checked: Any = SimpleNamespace(write=stream.write)
            picture.save(checked, "JPEG", quality=_JPEG_QUALITY, subsampling=0, **options)
