"""Cameras' raw files, developed by LibRaw with nothing that depends on the picture."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO, cast

import numpy as np
import rawpy
import tifffile

from napari_fusion.core.boxes import Box
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Metadata
from napari_fusion.core.pixels import Pixels
from napari_fusion.io import exif
from napari_fusion.io.locations import File, name_of, unlogged, unsupported
from napari_fusion.io.series import Series
from napari_fusion.io.views import upright

_SRGB_CURVE = (2.4, 12.92)
_ORIENTATIONS = {3: 3, 5: 8, 6: 6}  # From LibRaw's numbers to those of EXIF.


class DevelopedPixels(Pixels):
    """The picture as 16-bit sRGB. Each read develops the file."""

    def __init__(self, file: File, shape: tuple[int, ...]) -> None:
        super().__init__(shape, np.uint16, shape)
        self.file = file

    def read(self, box: Box) -> np.ndarray:
        with _opened(self.file) as raw:
            values = _developed(raw)
        if values.shape != self.shape:
            raise unsupported(self.file.location, "a sensor whose grid is not that of its picture")
        part = values[box]
        return part.copy() if 2 * part.size < values.size else part


def _developed(raw: rawpy.RawPy) -> np.ndarray:
    # The camera's own white balance, and the brightest pixel, change from frame to frame.
    return raw.postprocess(
        use_camera_wb=False,
        no_auto_bright=True,
        adjust_maximum_thr=0,
        gamma=_SRGB_CURVE,
        output_bps=16,
        user_flip=0,
    )


@contextmanager
def _opened(file: File) -> Iterator[rawpy.RawPy]:
    with file.opened() as stream:
        try:
            with rawpy.imread(cast(BinaryIO, stream)) as raw:
                yield raw
        except rawpy.LibRawFileUnsupportedError as error:
            raise FusionError(
                f"{name_of(file.location)} is not a raw file that rawpy knows; upgrade rawpy, or "
                "develop it to TIFF first."
            ) from error


def open_series(location: str) -> list[Series]:
    file, tags = File(location), None
    with _opened(file) as raw:
        sizes = raw.sizes
        shape = (sizes.height, sizes.width, 1 if raw.num_colors == 1 else 3)
        if sizes.pixel_aspect != 1:  # LibRaw stretches the picture.
            shape = _developed(raw).shape
    with suppress(Exception), unlogged("tifffile"), tifffile.TiffFile(location) as tiff:
        tags = exif.from_tiff(location, tiff.pages.first)  # Not all raw files are TIFF.
    orientation = _ORIENTATIONS.get(sizes.flip, 1)
    pixels = upright(DevelopedPixels(file, shape), orientation)
    return [
        Series(pixels=pixels, axes="YXS", orientation=orientation, metadata=Metadata(exif=tags))
    ]
