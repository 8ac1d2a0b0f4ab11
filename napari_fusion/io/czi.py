"""Zeiss CZI, through pylibCZIrw, which also stitches a scene's mosaic tiles."""

from collections.abc import Sequence
from contextlib import closing
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from pylibCZIrw.czi import CziReader

from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Metadata
from napari_fusion.io.handles import borrowed
from napari_fusion.io.locations import File, name_of
from napari_fusion.io.series import Series, range_of_bits
from napari_fusion.io.units import all_finite, positive, seconds
from napari_fusion.io.views import Planes

# Blocks, views, illuminations, rotations and phases are carried through as positions.
_DIMENSIONS = "BVIRHTCZ"
_TYPES = {"8": "u1", "24": "u1", "16": "u2", "48": "u2", "32Float": "f4", "96Float": "f4"}


class CziPixels(Planes):
    """One scene as (*dimensions, Y, X, samples)."""

    def __init__(self, file: File, reader: CziReader, scene: int | None, rectangle: Any) -> None:
        bounds = reader.total_bounding_box_no_pyramid
        self.file, self.scene, self.corner = file, scene, (rectangle.x, rectangle.y)
        self.dimensions = "".join(name for name in _DIMENSIONS if name in bounds)
        self.pixel_type = _common_type(list(reader.pixel_types.values()), file.location)
        samples = 3 if self.pixel_type.startswith("Bgr") else 1
        leading = [bounds[name][1] for name in self.dimensions]
        super().__init__(
            (*leading, rectangle.h, rectangle.w, samples),
            _TYPES[self.pixel_type.removeprefix("Gray").removeprefix("Bgr")],
            (*[1] * len(leading), *_subblock_size(reader, rectangle), samples),
        )

    def read_plane(self, index: tuple[int, ...], rows: slice, columns: slice) -> np.ndarray:
        left, top = self.corner[0] + columns.start, self.corner[1] + rows.start
        with borrowed(self.file, CziReader) as handle:
            values = handle.reader.read(
                roi=(left, top, columns.stop - columns.start, rows.stop - rows.start),
                plane=dict(zip(self.dimensions, index, strict=True)),
                scene=self.scene,
            )
        return values[..., ::-1]  # Colours are stored as BGR.


def _common_type(types: list[str], location: str) -> str:
    if len({name.startswith("Bgr") for name in types}) > 1:
        raise FusionError(
            f"{name_of(location)} mixes grey and colour channels; export them as separate files."
        )
    return max(types, key=lambda name: int("".join(filter(str.isdecimal, name))))


def _subblock_size(reader: CziReader, rectangle: Any) -> tuple[int, int]:
    """The library reads a stored tile whole, even an uncompressed one."""
    sizes = [(rectangle.h, rectangle.w)]

    def take_first(index: int, block: Any) -> bool:
        sizes.append((block.logicalRect.h, block.logicalRect.w))
        return False

    reader.enumerate_subblocks_subset(take_first, roi=rectangle, only_layer0=True)
    return sizes[-1]


def open_series(location: str) -> list[Series]:
    file = File(location)
    with closing(CziReader(location)) as reader:
        root = ElementTree.fromstring(reader.raw_metadata)
        scenes: dict[Any, Any] = reader.scenes_bounding_rectangle_no_pyramid
        scenes = scenes or {None: reader.total_bounding_rectangle_no_pyramid}
        found = [CziPixels(file, reader, scene, scenes[scene]) for scene in sorted(scenes)]
    return [_series(pixels, root) for pixels in found]


def _series(pixels: CziPixels, root: Element) -> Series:
    dimensions = "Metadata/Information/Image/Dimensions"
    scene = root.find(f"{dimensions}/S/Scenes/Scene[@Index='{pixels.scene}']")
    distance = "Metadata/Scaling/Items/Distance[@Id='{}']/Value"
    sizes = {axis: positive(root.findtext(distance.format(axis))) for axis in "ZYX"}
    channels = root.findall(f"{dimensions}/Channels/Channel")
    displayed = root.findall("Metadata/DisplaySetting/Channels/Channel") or channels
    bits = root.findtext("Metadata/Information/Image/ComponentBitCount")
    times = _offsets(root, f"{dimensions}/T")
    interval = root.findtext(f"{dimensions}/T/Positions/Interval/Increment")
    metadata = Metadata(
        channel_colours=tuple(_colour(channel.findtext("Color")) for channel in displayed),
        value_range=range_of_bits(bits, pixels.dtype),
        z_positions=_offsets(root, f"{dimensions}/Z"),
        time_step=seconds(_mean_step(times) if times else interval),
    )
    return Series(
        pixels=pixels,
        axes="".join(name if name in "TCZ" else "P" for name in pixels.dimensions) + "YXS",
        name="" if scene is None else scene.get("Name", ""),
        steps={axis: (size * 1e6, "µm") for axis, size in sizes.items() if size},
        channel_names=[channel.get("Name", "") for channel in channels],
        metadata=metadata,
    )


def _offsets(root: Element, dimension: str) -> tuple[float, ...] | None:
    text = root.findtext(f"{dimension}/Positions/List/Offsets") or ""
    offsets = all_finite(text.split())
    return offsets if len(set(offsets)) > 1 else None


def _mean_step(values: Sequence[float]) -> float:
    return (values[-1] - values[0]) / (len(values) - 1)


def _colour(argb: str | None) -> str | None:
    return f"#{argb[-6:].lower()}" if argb and len(argb) in (7, 9) else None
