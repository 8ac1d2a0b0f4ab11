"""The positions of a plate, or of a mosaic that is not yet stitched, spread over one canvas."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from napari_fusion.core.boxes import Box, shape_of
from napari_fusion.core.image import Image, derived, picked, reduced
from napari_fusion.core.pixels import Pixels, View
from napari_fusion.core.progress import checkpoint
from napari_fusion.io.instruments import well_place
from napari_fusion.prepare.mosaic.fields import positions_of, stage_places
from napari_fusion.prepare.mosaic.inputs import describes_mosaic
from napari_fusion.saving.plates import wells_of
from napari_fusion.viewer.geometry import Axis, Frame, starting_at
from napari_fusion.viewer.layers import level_factors

SPREAD = "napari-fusion spread"  # The key of a `Spread` in a layer's metadata.
_GAP = 0.15  # Between wells, as a share of a well's longer side. Their names stand there.


@dataclass(frozen=True, eq=False)
class Spread:
    """Where positions and wells begin, as (y, x) in pixels from the first position's corner."""

    fields: np.ndarray
    wells: Mapping[str, np.ndarray]  # Empty for a mosaic.
    pitch: np.ndarray  # From one well to the next.


def spread_of(image: Image, is_mosaic: bool = False) -> Spread | None:
    """Return the layout of a plate by row and column, or of a mosaic's fields; None for others."""
    wells = wells_of(image)
    if not wells and not (is_mosaic or describes_mosaic([image])):
        return None
    size, stage = np.array([image.sizes["Y"], image.sizes["X"]]), stage_places(image)
    groups = list(wells.values()) or [list(range(image.sizes["P"]))]
    fields = np.zeros((image.sizes["P"], 2))
    for members in groups:
        cells = [positions_of(image)[index].cell for index in members]
        if stage is not None and len(np.unique(stage[members].round(), axis=0)) == len(members):
            places = stage[members]
        elif all(cells) and len(set(cells)) == len(cells):
            places = np.array(cells) * size
        else:
            columns = math.ceil(math.sqrt(max(map(len, groups))))
            places = np.column_stack(np.divmod(np.arange(len(members)), columns)) * size
        fields[members] = places - places.min(axis=0)
    room = fields.max(axis=0) + size
    pitch = np.ceil(room + _GAP * room.max())
    corners = {name: np.array(well_place(name)) * pitch for name in wells}
    for name, members in wells.items():
        fields[members] += corners[name]
    first = fields[0].copy()
    return Spread(fields - first, {name: at - first for name, at in corners.items()}, pitch)


class SpreadFrame(dict[str, Axis]):
    """The dimensions of a layer that shows all positions at once, and so has no P."""

    def __init__(self, frame: Frame, spread: Spread, source: Image) -> None:
        super().__init__(frame)
        self.spread = spread
        self._linear, self._origin = source.affine[-3:-1, -3:-1], source.affine[-3:-1, -1]

    def shifts(self, image: Image) -> np.ndarray:
        """Return how far each position of a source or result lies from the image's own place."""
        positions, own = positions_of(image), image.affine[-3:-1, -1]
        if len(positions) == len(self.spread.fields):
            return self.spread.fields @ self._linear.T
        if wells := self.wells(image):
            return np.array([wells[str(position.well)] for position in positions]) - own
        return np.array([position.origin[1:] for position in positions], float) - own

    def wells(self, image: Image) -> dict[str, np.ndarray]:
        """Return each well's corner in the world. Wells move apart if their mosaics need it."""
        extent = np.abs(image.affine[-3:-1, -3:-1] @ [image.sizes["Y"], image.sizes["X"]])
        zoom = np.ceil(extent / np.abs(self._linear @ self.spread.pitch))
        corners = self.spread.wells.items()
        return {name: self._origin + self._linear @ (at * zoom) for name, at in corners}

    def nearest(self, image: Image, y: float, x: float) -> int:
        """Return the position whose middle is nearest to a point of the world."""
        middle = image.affine[-3:-1, -3:] @ [image.sizes["Y"] / 2, image.sizes["X"] / 2, 1]
        return int(np.linalg.norm(self.shifts(image) + middle - (y, x), axis=1).argmin())


def is_spread(image: Image, frame: Frame) -> bool:
    return isinstance(frame, SpreadFrame) and "P" in image.axes


def laid_out(pyramid: Sequence[Image], frame: Frame) -> Sequence[Image]:
    """Return an image and its overviews as `frame` shows them: lazily, on one canvas if need be."""
    image = pyramid[0]
    if not isinstance(frame, SpreadFrame) or "P" not in image.axes:
        return pyramid
    linear, shifts = image.affine[-3:-1, -3:-1], frame.shifts(image)
    corners = np.rint(np.linalg.solve(linear, shifts.T).T).astype(int)
    whole = (image.sizes["Y"], image.sizes["X"])
    sizes = np.array([np.minimum(p.size or whole, whole) for p in positions_of(image)])
    first = corners.min(axis=0)
    boxes = np.hstack([corners - first, corners - first + sizes])
    canvas = derived(
        _moved(image, linear @ first),
        _Canvas(image.pixels, image.axes, boxes, 1),
        image.axes.replace("P", ""),
        positions=(),
        position_names=(),
    )
    levels = [canvas]
    for index, factor in enumerate(level_factors(canvas, "YX"), 1):
        at = min(index, len(pyramid) - 1)
        small = reduced(pyramid[at], dict.fromkeys("YX", factor >> at))
        pixels = _Canvas(small.pixels, image.axes, boxes, factor)
        levels.append(derived(reduced(canvas, dict.fromkeys("YX", factor)), pixels))
    return levels


def part_in_place(
    part: Image, whole: Image, sides: Mapping[str, slice], frame: Frame
) -> tuple[Image, Frame]:
    """Return a part of an image, with the frame that puts it where the whole would be shown."""
    if isinstance(frame, SpreadFrame) and "P" in part.axes:
        alone = picked(derived(part, positions=()), "P", 0)
        part = _moved(alone, frame.shifts(whole)[sides["P"].start])
    return part, starting_at(frame, sides)


def _moved(image: Image, shift: np.ndarray) -> Image:
    affine = image.affine.copy()
    affine[-3:-1, -1] += shift
    return derived(image, affine=affine)


class _Canvas(View):
    """Each position within its box (top, left, bottom, right), in a source smaller by `factor`."""

    def __init__(self, source: Pixels, axes: str, boxes: np.ndarray, factor: int) -> None:
        self.axes, self.starts = axes, boxes[:, :2] // factor
        self.stops = self.starts - (boxes[:, :2] - boxes[:, 2:]) // factor
        sizes = dict(zip(axes, source.shape, strict=True))
        chunks = dict(zip(axes, source.chunks, strict=True))
        sizes |= dict(zip("YX", -(-boxes[:, 2:].max(axis=0) // factor), strict=True))
        del sizes["P"], chunks["P"]
        super().__init__(source, list(sizes.values()), chunks=list(chunks.values()))

    def read(self, box: Box) -> np.ndarray:
        values = np.full(shape_of(box), np.nan if self.dtype.kind == "f" else 0, self.dtype)
        sides = dict(zip(self.axes.replace("P", ""), box, strict=True))
        corner = np.array([sides["Y"].start, sides["X"].start])
        lows = np.maximum(self.starts, corner)
        highs = np.minimum(self.stops, [sides["Y"].stop, sides["X"].stop])
        for index in np.flatnonzero((lows < highs).all(axis=1)).tolist():
            checkpoint()
            own, here = (
                dict(
                    zip(
                        "YX",
                        map(slice, (lows[index] - at).tolist(), (highs[index] - at).tolist()),
                        strict=True,
                    )
                )
                for at in (self.starts[index], corner)
            )
            own = sides | own | {"P": slice(index, index + 1)}
            part = self.source.read(tuple(own[axis] for axis in self.axes))
            target = tuple(here.get(axis, slice(None)) for axis in sides)
            values[target] = part.squeeze(self.axes.index("P"))
        return values
