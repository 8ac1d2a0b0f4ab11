"""What the writers of scans share: a volume's voxels go to a file band by band, in C order."""

import gzip
import math
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import IO

import numpy as np

from napari_fusion.core import progress
from napari_fusion.core.boxes import Box, Shape, split, whole
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image
from napari_fusion.core.pixels import Pixels, View
from napari_fusion.io.medical.scan import ACQUISITION_KEY, RECIPE_KEY
from napari_fusion.io.record import acquisition_text
from napari_fusion.saving.writers import SequentialWriter

_COPIES = 3  # Of a band, while its values are converted and inspected.
_COPY_BYTES = 2**22


def outer_axes(image: Image) -> str:
    """Return the axes beyond space and colour, slowest first, with time as the fastest."""
    return "".join(axis for axis in "NPCT" if image.sizes.get(axis, 1) > 1)


def notice_for(image: Image) -> str:
    if image.metadata.recipe:
        return "Fused by napari-fusion; for research, not for diagnosis"
    return "Converted by napari-fusion"


def comments_of(image: Image) -> dict[str, str]:
    """Return, by key, the JSON for which the formats of scans have no fields of their own."""
    texts = {RECIPE_KEY: image.metadata.recipe, ACQUISITION_KEY: acquisition_text(image)}
    return {key: text for key, text in texts.items() if text}


class VolumeWriter(SequentialWriter):
    writes_volumes = True

    def __init__(self, image: Image, location: str, memory: int, most_outer_axes: int) -> None:
        if len(outer_axes(image)) > most_outer_axes or image.sizes.get("S", 3) < 3:
            raise FusionError(
                f"{location} cannot hold the axes {image.axes}; write OME-Zarr, or one channel at "
                "a time."
            )
        super().__init__(image, location, memory)

    def spool(
        self,
        image: Image,
        pixels: Pixels,
        dtype: np.dtype,
        file: IO[bytes],
        inspect: Callable[[np.ndarray], None] | None = None,
    ) -> None:
        """Write pixels that have the image's axes, from the file's present position on."""
        row_axis = image.axes.index("Y")
        strides = [
            math.prod(pixels.shape[axis + 1 :]) * dtype.itemsize for axis in range(row_axis + 1)
        ]
        origin = file.tell()
        pixels.prepare()
        bands = list(
            split(whole(pixels.shape), _band(pixels, row_axis, self.band_bytes // _COPIES))
        )
        for done, box in enumerate(bands):
            progress.report("Writing", done, len(bands))
            values = pixels.read(box)
            if inspect is not None:
                inspect(values)
            for index in np.ndindex(values.shape[:row_axis]):
                start = np.add([side.start for side in box[: row_axis + 1]], (*index, 0))
                file.seek(origin + int(start @ strides))
                file.write(np.ascontiguousarray(values[index], dtype).data)
        progress.report("Writing", len(bands), len(bands))
        file.flush()

    def spool_zipped(
        self, image: Image, pixels: Pixels, dtype: np.dtype, file: IO[bytes], prefix: bytes = b""
    ) -> None:
        """Likewise, as a gzip stream that begins with `prefix`."""
        # Tiles do not come in the order of the stream. The draft has no name, so none is left.
        with tempfile.TemporaryFile(dir=Path(file.name).parent) as draft:
            draft.write(prefix)
            self.spool(image, pixels, dtype, draft)
            draft.seek(0)
            # The stream's own name field would repeat the file's, which can be the patient's.
            with gzip.GzipFile("", "wb", 1, file, mtime=0) as stream:
                shutil.copyfileobj(draft, stream, _COPY_BYTES)


def stored_type(dtype: np.dtype) -> np.dtype:
    """Return the little-endian type that holds `dtype` in formats without bits and halves."""
    return np.dtype(
        {"bool": "uint8", "float16": "float32"}.get(dtype.name, dtype.name)
    ).newbyteorder("<")


class EightBit(View):
    """Colour as medical formats store it: red, green and blue in a byte each."""

    def __init__(self, image: Image) -> None:
        super().__init__(image.pixels, (*image.shape[:-1], 3), np.uint8)
        white = np.iinfo(image.dtype).max if image.dtype.kind in "iu" else 1
        stated = image.metadata.value_range if image.dtype != np.uint8 else None
        self.limits: tuple[float, float] = stated or (0, white)

    def read(self, box: Box) -> np.ndarray:
        black, white = self.limits
        values = np.nan_to_num(self.source.read(box)) - np.float32(black)
        return np.rint(np.clip(values * (255 / (white - black)), 0, 255)).astype(np.uint8)


def _band(pixels: Pixels, row_axis: int, most_bytes: int) -> Shape:
    """Return whole rows, of whole chunks if they fit, as many as make up `most_bytes`."""
    band = [*pixels.chunks[: row_axis + 1], *pixels.shape[row_axis + 1 :]]
    most = most_bytes // pixels.dtype.itemsize
    for axis in range(row_axis + 1):
        band[axis] = max(1, min(band[axis], band[axis] * most // math.prod(band)))
    for axis in reversed(range(row_axis + 1)):
        band[axis] = min(band[axis] * max(most // math.prod(band), 1), pixels.shape[axis])
    return tuple(band)
