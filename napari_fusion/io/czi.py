"""Zeiss CZI, through pylibCZIrw, which also pastes a scene's mosaic together."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from pylibCZIrw.czi import CziReader

from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Metadata, Position
from napari_fusion.io.acquisition import acquired, mode_of, well_in
from napari_fusion.io.czi_blocks import block_offsets, read_block
from napari_fusion.io.handles import borrowed
from napari_fusion.io.locations import File, name_of, optional, unsupported
from napari_fusion.io.missing import stand_ins
from napari_fusion.io.series import Series, range_of_bits
from napari_fusion.io.units import all_finite, finite, positive, seconds
from napari_fusion.io.views import Planes

# Blocks, views, illuminations, rotations and phases are carried through as positions.
_DIMENSIONS = "BVIRHTCZ"
_AXES = "PPPPPTCZ"
_TYPES = {"Gray8": "u1", "Bgr24": "u1", "Gray16": "u2", "Bgr48": "u2"}
_TYPES |= {"Gray32Float": "f4", "Bgr96Float": "f4"}
_IMAGE = "Metadata/Information/Image"
_MODE_TAGS = ("AcquisitionMode", "ContrastMethod", "IlluminationType")


class _Block(NamedTuple):
    """One stored picture at full resolution."""

    number: int  # In the file's directory.
    scene: int | None
    field: int
    plane: tuple[int, ...]  # Its number along each of the dimensions, which need not start at 0.
    corner: tuple[int, int]
    size: tuple[int, int]
    kind: str


class CziPixels(Planes):
    """The blocks of a scene, pasted together, as (*dimensions, Y, X, samples)."""

    def __init__(self, file: File, blocks: Sequence[_Block]) -> None:
        self.file, planes = file, np.array([block.plane for block in blocks])
        self.numbers = [np.unique(column).tolist() for column in planes.T]
        stored = np.full([len(numbers) for numbers in self.numbers], -1)
        stored[tuple(map(np.searchsorted, self.numbers, planes.T))] = range(len(blocks))
        self.index = stand_ins(stored >= 0, _AXES, file.location)
        self.stored = {flat: blocks[stored.flat[flat]] for flat in np.unique(self.index).tolist()}
        corners = np.array([block.corner for block in blocks])
        self.corner = corners.min(axis=0).tolist()
        size = (corners + [block.size for block in blocks]).max(axis=0) - self.corner
        dtype, samples = _common_type({block.kind for block in blocks}, file.location)
        # A block is read whole, even an uncompressed one.
        chunks = (*[1] * len(_AXES), *blocks[0].size, samples)
        super().__init__((*self.index.shape, *size, samples), dtype, chunks)

    def read_plane(self, index: tuple[int, ...], rows: slice, columns: slice) -> np.ndarray:
        block = self.stored[self.index[index]]
        top, left = self.corner[0] + rows.start, self.corner[1] + columns.start
        with borrowed(self.file, CziReader) as handle:
            values = handle.reader.read(
                roi=(left, top, columns.stop - columns.start, rows.stop - rows.start),
                plane=dict(zip(_DIMENSIONS, block.plane, strict=True)),
                scene=block.scene,
                pixel_type=block.kind,
            )
        return values[..., ::-1]  # Colours are stored as BGR.


class _FieldPixels(CziPixels):
    """One field of a mosaic, without its neighbours."""

    def __init__(self, file: File, blocks: Sequence[_Block], offsets: Sequence[int]) -> None:
        super().__init__(file, [block._replace(corner=blocks[0].corner) for block in blocks])
        self.offsets = {block.number: offsets[block.number] for block in blocks}

    def read_plane(self, index: tuple[int, ...], rows: slice, columns: slice) -> np.ndarray:
        block = self.stored[self.index[index]]
        shape = (*block.size, self.shape[-1])
        with self.file.opened() as stream:
            values = read_block(stream, self.offsets[block.number], shape, _TYPES[block.kind])
        return values[rows, columns]


def _common_type(kinds: set[str], location: str) -> tuple[np.dtype, int]:
    if unknown := kinds - _TYPES.keys():
        raise unsupported(location, f"pixels of the type {min(unknown)}")
    if len(samples := {3 if kind.startswith("Bgr") else 1 for kind in kinds}) > 1:
        raise FusionError(
            f"{name_of(location)} mixes grey and colour channels; export them as separate files."
        )
    return np.result_type(*(_TYPES[kind] for kind in kinds)), samples.pop()


def open_series(location: str) -> list[Series]:
    file, root = File(location), Element("ImageDocument")
    scenes: dict[Any, list[_Block]] = {}

    def add(number: int, stored: Any) -> bool:
        place, area = stored.coordinate.to_dict(), stored.logicalRect
        if (area.h, area.w) == (stored.physicalSize.h, stored.physicalSize.w):  # Not an overview.
            field = stored.mIndex if stored.is_mindex_valid() else 0
            plane = tuple(place.get(name, 0) for name in _DIMENSIONS)
            form = (area.y, area.x), (area.h, area.w), stored.pixelType.name
            block = _Block(number, place.get("S"), field, plane, *form)
            scenes.setdefault(block.scene, []).append(block)
        return True

    with closing(CziReader(location)) as reader:
        reader.enumerate_subblocks(add)
        with optional("CZI", location):
            root = ElementTree.fromstring(reader.raw_metadata)
    return [_scene(file, scenes[scene], root) for scene in sorted(scenes, key=lambda n: n or 0)]


def _scene(file: File, blocks: list[_Block], root: Element) -> Series:
    pixels = CziPixels(file, blocks)
    series = _series(pixels, root)
    scene = root.find(f"{_IMAGE}/Dimensions/S/Scenes/Scene[@Index='{blocks[0].scene or 0}']")
    scene = Element("Scene") if scene is None else scene
    steps = np.array([series.steps.get(axis, (1.0,))[0] for axis in "YX"])
    start = pixels.corner * steps
    stated = next((place.attrib for place in scene.iterfind("Positions/Position")), {})
    centre = (scene.findtext("CenterPosition") or "").split(",")[::-1]
    centre = centre if len(centre) == 2 else [stated.get("Y", ""), stated.get("X", "")]
    if any(middle := all_finite(centre)) and "X" in series.steps:
        start = np.array(middle) - steps * pixels.shape[-3:-1] / 2
    heights = series.metadata.z_positions
    position = Position(
        origin=(
            heights[0] if heights else finite(stated.get("Z")),
            float(start[0]),
            float(start[1]),
        ),
        z_positions=heights,
        well=well_in(next((shape.get("Name") for shape in scene.iterfind("Shape")), None)),
    )
    series = _at(replace(series, name=scene.get("Name", "")), position)
    if len({block.field for block in blocks}) == 1:
        return series
    return replace(series, fields=partial(_fields, series, pixels, blocks, root))


def _at(series: Series, position: Position) -> Series:
    origin = {a: at for a, at in zip("ZYX", position.origin, strict=True) if at is not None}
    return replace(series, origin=origin, metadata=replace(series.metadata, positions=(position,)))


def _fields(scene: Series, pasted: CziPixels, blocks: list[_Block], root: Element) -> list[Series]:
    with pasted.file.opened() as stream:
        offsets = block_offsets(stream)
    groups: dict[int, list[_Block]] = {}
    for block in blocks:
        groups.setdefault(block.field, []).append(block)
    steps = np.array([scene.steps.get(axis, (1.0,))[0] for axis in "YX"])
    whole, fields = scene.metadata.positions[0], []
    for number, key in enumerate(sorted(groups)):
        pixels = _FieldPixels(pasted.file, groups[key], offsets)
        series = replace(_series(pixels, root), name=f"{scene.name} field {number}".strip())
        y, x = (np.subtract(pixels.corner, pasted.corner) * steps + whole.origin[1:]).tolist()
        heights = series.metadata.z_positions
        origin = (heights[0] if heights else whole.origin[0], y, x)
        fields.append(_at(series, replace(whole, origin=origin, z_positions=heights, field=number)))
    return fields


def _series(pixels: CziPixels, root: Element) -> Series:
    dimensions = f"{_IMAGE}/Dimensions"
    distance = "Metadata/Scaling/Items/Distance[@Id='{}']/Value"
    sizes = {axis: positive(root.findtext(distance.format(axis))) for axis in "ZYX"}

    def taken(values: Sequence[Any], axis: str) -> list[Any]:
        """A part of an acquisition can describe all of it, or only itself."""
        place = _DIMENSIONS.index(axis)
        numbers = pixels.numbers[place][: pixels.shape[place]]
        is_whole = 0 <= numbers[0] <= numbers[-1] < len(values)
        return [values[number] for number in numbers] if is_whole else list(values)

    channels = taken(root.findall(f"{dimensions}/Channels/Channel"), "C")
    displayed = taken(root.findall("Metadata/DisplaySetting/Channels/Channel"), "C") or channels
    times, heights = (taken(_offsets(root, f"{dimensions}/{axis}"), axis) for axis in "TZ")
    interval = root.findtext(f"{dimensions}/T/Positions/Interval/Increment")
    emissions = [channel.findtext("EmissionWavelength") for channel in channels]
    lens = _objective(root)
    metadata = Metadata(
        channel_colours=tuple(_colour(channel.findtext("Color")) for channel in displayed),
        channel_modes=tuple(
            mode_of(channel.get("Name"), *map(channel.findtext, _MODE_TAGS), emission=emission)
            for channel, emission in zip(channels, emissions, strict=True)
        ),
        value_range=range_of_bits(root.findtext(f"{_IMAGE}/ComponentBitCount"), pixels.dtype),
        z_positions=tuple(heights) or None,
        time_step=seconds(np.diff(times).mean() if len(times) > 1 else interval),
        acquisition=acquired(
            lens.get("Name") or lens.findtext("Manufacturer/Model"),
            lens.findtext("NominalMagnification"),
            lens.findtext("LensNA"),
            [channel.findtext("ExcitationWavelength") for channel in channels],
            emissions,
            root.findtext(f"{_IMAGE}/AcquisitionDateAndTime"),
        ),
    )
    return Series(
        pixels=pixels,
        axes=_AXES + "YXS",
        steps={axis: (size * 1e6, "µm") for axis, size in sizes.items() if size},
        channel_names=[channel.get("Name", "") for channel in channels],
        metadata=metadata,
        is_position=True,
    )


def _objective(root: Element) -> Element:
    lenses = root.findall("Metadata/Information/Instrument/Objectives/Objective")
    used = {link.get("Id") for link in root.iterfind(f"{_IMAGE}/ObjectiveSettings/ObjectiveRef")}
    known = [lens for lens in lenses if lens.get("Id") in used or len(lenses) == 1]
    return known[0] if known else Element("Objective")


def _offsets(root: Element, dimension: str) -> tuple[float, ...]:
    offsets = all_finite((root.findtext(f"{dimension}/Positions/List/Offsets") or "").split())
    return offsets if len(set(offsets)) > 1 else ()


def _colour(argb: str | None) -> str | None:
    return f"#{argb[-6:].lower()}" if argb and len(argb) in (7, 9) else None
