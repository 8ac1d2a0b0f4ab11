"""Whatever an installed bioio reader opens."""

from dataclasses import replace
from typing import Any

import numpy as np
from bioio import BioImage
from bioio_base.exceptions import UnsupportedFileFormatError

from napari_fusion.core.boxes import Box
from napari_fusion.core.errors import FusionError
from napari_fusion.core.pixels import Pixels
from napari_fusion.io import ome_xml
from napari_fusion.io.handles import borrowed
from napari_fusion.io.locations import File, has_suffix, name_of, optional
from napari_fusion.io.series import Series
from napari_fusion.io.units import positive


class _Scenes:
    """A file's scenes as Dask arrays."""

    def __init__(self, location: str) -> None:
        self.image = BioImage(location)

    def array(self, scene: int) -> Any:
        self.image.set_scene(scene)
        return self.image.dask_data

    def close(self) -> None:
        """bioio keeps no file open."""


class BioioPixels(Pixels):
    def __init__(self, file: File, scene: int, array: Any) -> None:
        super().__init__(array.shape, array.dtype, array.chunksize)
        self.file, self.scene = file, scene

    def read(self, box: Box) -> np.ndarray:
        with borrowed(self.file, _Scenes) as handle:
            part = handle.reader.array(self.scene)[box]
            return np.asarray(part.compute(scheduler="synchronous"), self.dtype)


def open_series(location: str) -> list[Series]:
    file = File(location)
    try:
        scenes = _Scenes(location)
    except UnsupportedFileFormatError as error:
        package = "bioio-sldy" if has_suffix(location, ".sldy") else "bioio-bioformats"
        raise FusionError(
            f"{name_of(location)} is not in a format that an installed reader opens; install the "
            f"package {package}, or export it as OME-TIFF."
        ) from error
    return [_series(file, scenes, index) for index in range(len(scenes.image.scenes))]


def _series(file: File, scenes: _Scenes, index: int) -> Series:
    pixels, image = BioioPixels(file, index, scenes.array(index)), scenes.image
    sizes = zip("ZYX", image.physical_pixel_sizes, strict=True)
    names = [str(name) for name in image.channel_names]
    series = Series(
        pixels=pixels,
        axes="".join(axis if axis in "TCZYXS" else "P" for axis in image.dims.order),
        name=str(image.current_scene),
        steps={axis: (positive(size), "µm") for axis, size in sizes},
        # bioio numbers the channels that have no name.
        channel_names=["" if name.startswith("Channel:") else name for name in names],
    )
    try:
        xml = image.ome_metadata.to_xml()
    except Exception:  # Many readers offer none, and each fails in its own way.
        return series
    with optional("OME", file.location):
        described = ome_xml.described_as(series, xml, index, file.location)
        return replace(series, metadata=described.metadata)
    return series
