"""PNG, JPEG, BMP and WebP: pictures that can only be decoded whole."""

import struct
import warnings
from collections.abc import Iterator, Sequence
from copy import copy
from importlib import import_module
from typing import IO, Any

import numpy as np

from napari_fusion.core.boxes import Box, shape_of
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Metadata
from napari_fusion.core.pixels import Pixels
from napari_fusion.io import exif
from napari_fusion.io.locations import File, damaged, name_of, unlogged
from napari_fusion.io.record import RECORD_KEY, parse_record
from napari_fusion.io.series import MAX_BLOCK_BYTES, Series
from napari_fusion.io.views import grey_alpha_as_rgba, upright

_MAX_PIXELS_PER_BYTE = 10_000  # Above what deflate reaches on a blank 1-bit picture.
_MODES = {1: "L", 3: "RGB", 4: "RGBA"}
_JPEG_END = b"\xff\xd9"


def open_series(location: str, kind: str) -> list[Series]:
    """Open a picture of the `kind` that Pillow names its plugin by: Png, Jpeg, Bmp or WebP."""
    file = File(location)
    with file.opened() as stream:
        with warnings.catch_warnings(action="ignore"):  # Of broken EXIF.
            picture = _open(stream, kind)
        info, dtype = dict(picture.info), np.dtype(np.uint8)
        if kind == "Png":
            dtype = _inspect_png(stream, info, location)
        elif kind == "Jpeg":
            _check_jpeg_end(stream, file)
        is_animated = getattr(picture, "is_animated", False)
        pixels = (AnimationPixels if is_animated else PicturePixels)(file, kind, picture, dtype)
    _check_size(pixels)
    tags, orientation = exif.parse(info.get("exif"))
    profile = None if picture.mode == "CMYK" else info.get("icc_profile") or None
    series = Series(
        pixels=upright(pixels, orientation),
        axes="ZYXS" if is_animated else "YXS",
        orientation=orientation if orientation in range(1, 9) else 1,
        metadata=Metadata(icc_profile=profile, exif=tags),
        record=parse_record(info.get(RECORD_KEY) or _in_comment(info), location),
    )
    return [series]


def _in_comment(info: dict[str, Any]) -> bytes | None:
    comment = info.get("comment")
    key, _, text = comment.partition(b" ") if isinstance(comment, bytes) else (b"", b"", b"")
    return text if key == RECORD_KEY.encode() else None


class PicturePixels(Pixels):
    """A picture as Y, X and 1, 3 or 4 samples. Each read decodes the file."""

    def __init__(self, file: File, kind: str, picture: Any, dtype: np.dtype) -> None:
        shape = (picture.height, picture.width, _samples(picture))
        super().__init__(shape, dtype, shape)
        self.file, self.kind, self.mode, self.draft = file, kind, picture.mode, 1

    def read(self, box: Box) -> np.ndarray:
        with self.file.opened() as stream, unlogged("imagecodecs"):
            values = self._decode(stream)
            values = values.reshape(*self.shape[:2], -1)
        if values.shape[-1] == 2:
            values = grey_alpha_as_rgba(values)
        # Grey palettes decode to three equal samples, of which the box takes the first.
        part = values[box]
        return part.copy() if 2 * part.size < values.size else part

    def _decode(self, stream: IO[bytes]) -> np.ndarray:
        import imagecodecs

        if self.kind == "Png":  # Pillow would cut 16-bit colour to 8 bits.
            return imagecodecs.png_decode(stream.read())
        if self.kind == "Jpeg" and self.mode != "CMYK" and self.draft == 1:  # Spares two copies.
            return imagecodecs.jpeg8_decode(stream.read())
        picture = _open(stream, self.kind)
        picture.draft(None, (picture.width // self.draft, picture.height // self.draft))
        mode = _MODES[self.shape[-1]]
        return np.asarray(picture if picture.mode == mode else picture.convert(mode))

    def reduced(self, factors: Sequence[int]) -> Pixels:
        """A JPEG decodes at a half, a quarter or an eighth of its size for much less work."""
        rows, columns, samples = factors
        draft = next(step for step in (8, 4, 2, 1) if rows % step == columns % step == 0)
        if self.kind != "Jpeg" or self.draft > 1 or draft == 1 or min(self.shape[:2]) < draft**2:
            return super().reduced(factors)
        small = copy(self)
        small.draft = draft
        small.shape = small.chunks = (*(-(-n // draft) for n in self.shape[:2]), self.shape[2])
        return small.reduced((rows // draft, columns // draft, samples))


class AnimationPixels(Pixels):
    """The frames of an animated PNG or WebP. Each builds on the last, so they are one chunk."""

    def __init__(self, file: File, kind: str, picture: Any, dtype: np.dtype) -> None:
        # A PNG may begin with a picture for viewers that cannot animate.
        self.first = int(bool(picture.info.get("default_image")))
        shape = (picture.n_frames - self.first, picture.height, picture.width, _samples(picture))
        super().__init__(shape, dtype, shape)
        self.file, self.kind = file, kind

    def read(self, box: Box) -> np.ndarray:
        import imagecodecs

        with self.file.opened() as stream, unlogged("imagecodecs"):
            if self.dtype == np.uint16:  # Pillow would cut colour to 8 bits.
                values = imagecodecs.apng_decode(stream.read())[-self.shape[0] :]
                values = values.reshape(*self.shape[:3], -1)
                return (grey_alpha_as_rgba(values) if values.shape[-1] == 2 else values)[box]
            picture, values = _open(stream, self.kind), np.empty(shape_of(box), self.dtype)
            for plane, index in zip(values, range(box[0].start, box[0].stop), strict=True):
                picture.seek(self.first + index)
                whole = np.asarray(picture.convert(_MODES[self.shape[-1]]))
                plane[:] = whole.reshape(self.shape[1:])[box[1:]]
        return values


def _open(stream: IO[bytes], kind: str) -> Any:
    # Pillow's own `open` refuses large panoramas as decompression bombs.
    return getattr(import_module(f"PIL.{kind}ImagePlugin"), f"{kind}ImageFile")(stream)


def _samples(picture: Any) -> int:
    if picture.mode in ("RGBA", "LA") or "transparency" in picture.info:
        return 4
    if picture.mode == "P":
        table = picture.palette
        colours = np.frombuffer(table.palette, np.uint8).reshape(-1, len(table.rawmode or "RGB"))
        return 1 if (colours[:, :3] == colours[:, :1]).all() else 3
    return 3 if picture.mode in ("RGB", "CMYK") else 1


def _inspect_png(stream: IO[bytes], info: dict[str, Any], location: str) -> np.dtype:
    """Return a PNG's type, check that it is whole, and find EXIF that follows the pixels."""
    stream.seek(24)
    dtype = np.dtype(np.uint16 if stream.read(1) == b"\x10" else np.uint8)
    for name, length in _png_chunks(stream):
        if name == b"eXIf":
            info["exif"] = stream.read(length)
        elif name == b"IEND":
            return dtype
    raise damaged(location, "it ends too early")


def _png_chunks(stream: IO[bytes]) -> Iterator[tuple[bytes, int]]:
    position = stream.seek(8)
    while len(header := stream.read(8)) == 8:
        length, name = struct.unpack(">I4s", header)
        yield name, length
        position = stream.seek(position + length + 12)


def _check_jpeg_end(stream: IO[bytes], file: File) -> None:
    """The decoder would paint the missing part of a truncated JPEG grey."""
    scan = stream.tell()  # Pillow has stopped at the first scan, past any thumbnail.
    stream.seek(file.size - 2)
    if stream.read() != _JPEG_END:
        stream.seek(scan)  # Phones append data of their own.
        if _JPEG_END not in stream.read():
            raise damaged(file.location, "it ends too early")


def _check_size(pixels: PicturePixels | AnimationPixels) -> None:
    rows, columns, _ = pixels.shape[-3:]
    location = pixels.file.location
    if pixels.kind != "WebP" and rows * columns > _MAX_PIXELS_PER_BYTE * pixels.file.size:
        raise damaged(location, f"its header claims an impossible size of {rows} × {columns}")
    if pixels.nbytes > MAX_BLOCK_BYTES:
        raise FusionError(
            f"{name_of(location)} is too large to decode whole ({rows} × {columns}); "
            "convert it to a tiled TIFF or OME-Zarr."
        )
