"""The lazy planes of a mosaic. A box reads only the fields that touch it."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from napari_fusion.core.boxes import Box, shape_of
from napari_fusion.core.image import Image
from napari_fusion.core.pixels import Pixels
from napari_fusion.engine.loading import working_type
from napari_fusion.engine.memo import Cache
from napari_fusion.kernels.stitching import (
    BEFORE,
    TAPS,
    feather,
    lanczos,
    lay_field,
    nearest_covered,
)
from napari_fusion.prepare.mosaic.fields import FieldMap
from napari_fusion.prepare.mosaic.lighting import Lighting
from napari_fusion.prepare.mosaic.overlaps import as_kernel_rows, kernel_type

# So far into a hole the nearest pixel repeats, lest a method take the hole's edge for detail.
# The products are blanked there afterwards.
_PADDING = 128
_SHADING_ROWS = 65
_KEPT_BOXES = 8


class _Cover(NamedTuple):
    """How a box is painted. Rectangles are top, left, bottom and right."""

    area: np.ndarray  # The box, grown to hold the pixels that its holes repeat.
    fields: np.ndarray
    holes: list[tuple[Box, np.ndarray]]  # In the area, each with the flat indices that it repeats.


class Canvas:
    """Where the fields lie in their mosaics, each of which starts at (0, 0)."""

    def __init__(self, fields: FieldMap, places: np.ndarray) -> None:
        self.field_shape, self.count = fields.shape, len(fields.titles)
        self.places = places.copy()
        for members in fields.members():
            self.places[members] -= np.floor(places[members] + 0.5).min(axis=0)
        corners = np.floor(self.places + 0.5).astype(np.int64)
        self.boxes = np.hstack([corners, corners + fields.shape])
        self.shape = tuple(self.boxes[:, 2:].max(axis=0).tolist())
        self._index: dict[tuple[int, ...], list[int]] = {}
        cells = np.column_stack([fields.groups, corners // fields.shape])
        for field, cell in enumerate(cells.tolist()):
            self._index.setdefault(tuple(cell), []).append(field)
        self._covers = Cache(_KEPT_BOXES)

    def touching(self, group: int, area: np.ndarray) -> np.ndarray:
        """Return the fields that reach into a rectangle, in their order."""
        first, last = area[:2] // self.field_shape - 1, (area[2:] - 1) // self.field_shape + 1
        cells = product([group], *map(range, first.tolist(), last.tolist()))
        near = np.array(sorted(f for cell in cells for f in self._index.get(cell, ())), int)
        return near[_meet(self.boxes[near], area)]

    def cover(self, group: int, box: Box) -> _Cover:
        area = _rectangle(box)
        return self._covers.get((group, *area.tolist()), partial(self._cover, group, area))

    def _cover(self, group: int, area: np.ndarray) -> _Cover:
        fields, found, grown = self.touching(group, area), [], area.copy()
        margin = np.array([-1, -1, 1, 1]) * _PADDING
        for hole in _holes(self.boxes[fields], area):
            near = self.boxes[self.touching(group, hole + margin)]
            if len(near):
                hole[:2] = np.maximum(hole[:2], near[:, :2].min(axis=0) - _PADDING)
                hole[2:] = np.minimum(hole[2:], near[:, 2:].max(axis=0) + _PADDING)
                rows, columns = nearest_covered(near, hole, _PADDING)
                grown[:2] = np.minimum(grown[:2], (rows.min(), columns.min()))
                grown[2:] = np.maximum(grown[2:], (rows.max() + 1, columns.max() + 1))
                found.append((hole, rows, columns))
        top, left, _, right = grown.tolist()
        holes = [
            (
                _box(hole - np.tile(grown[:2], 2)),
                (rows - top) * np.int64(right - left) + columns - left,
            )
            for hole, rows, columns in found
        ]
        return _Cover(grown, self.touching(group, grown), holes)


def _rectangle(box: Box) -> np.ndarray:
    return np.array([box[0].start, box[1].start, box[0].stop, box[1].stop], np.int64)


def _box(rectangle: np.ndarray) -> Box:
    top, left, bottom, right = rectangle.tolist()
    return slice(top, bottom), slice(left, right)


def _meet(boxes: np.ndarray, area: np.ndarray) -> np.ndarray:
    return np.logical_and.reduce((boxes[:, :2] < area[2:]) & (boxes[:, 2:] > area[:2]), axis=1)


def _within(boxes: np.ndarray, area: np.ndarray) -> np.ndarray:
    return boxes.clip(np.tile(area[:2], 2), np.tile(area[2:], 2))


def _holes(boxes: np.ndarray, area: np.ndarray) -> list[np.ndarray]:
    """Return rectangles that make up what the boxes leave of an area."""
    boxes = _within(boxes, area)
    rows, columns = (np.unique([*boxes[:, a::2].ravel(), *area[a::2]]) for a in (0, 1))
    is_open = np.zeros((len(rows) - 1, len(columns) + 1), np.int8)
    is_open[:, 1:-1] = 1
    spans = np.searchsorted(rows, boxes[:, ::2]), np.searchsorted(columns, boxes[:, 1::2]) + 1
    for down, across in zip(*spans, strict=True):
        is_open[slice(*down), slice(*across)] = 0
    holes: list[np.ndarray] = []
    above: dict[tuple[int, int], np.ndarray] = {}
    for row, start, _, stop in np.argwhere(np.diff(is_open)).reshape(-1, 4).tolist():
        hole = above.get((start, stop))
        if hole is None or hole[2] != rows[row]:
            hole = above[start, stop] = np.array([rows[row], columns[start], 0, columns[stop]])
            holes.append(hole)
        hole[2] = rows[row + 1]
    return holes


class Painter:
    """Lays fields on a canvas, with their shading and gains removed."""

    def __init__(self, canvas: Canvas, lighting: Lighting | None, samples: int) -> None:
        self.canvas, self.lighting, self.samples = canvas, lighting, samples
        self.down = feather(canvas.field_shape[0])
        self.across = np.repeat(feather(canvas.field_shape[1]), samples)
        # The point of each field under its first pixel on the canvas.
        points = canvas.boxes[:, :2] - canvas.places
        self.first = np.floor(points).astype(np.int64) - BEFORE
        self.taps = np.array([[lanczos(part) for part in point % 1] for point in points])
        self._shadings = Cache()

    def paint(
        self,
        planes: Sequence[Image],
        chosen: np.ndarray,
        at: dict[str, int],
        box: Box,
        dtype: np.dtype,
    ) -> np.ndarray:
        """Return a box of one mosaic as (Y, X, S), from the plane `chosen` for each field."""
        canvas, samples = self.canvas, self.samples
        area, fields, holes = canvas.cover(at.get("P", 0), box)
        shape, origin = (area[2:] - area[:2]).tolist(), np.tile(area[:2], 2)
        present = fields[chosen[fields] >= 0]
        values = np.zeros((*shape, samples), dtype)
        if len(present) < len(fields):
            values[:] = np.nan
        real, scale = working_type(dtype), np.array([1, samples] * 2)
        limits = np.zeros(2, real)
        if dtype.kind != "f":
            limits[:] = np.iinfo(dtype).min, min(np.iinfo(dtype).max, 2**63 - 1024)
        boxes = canvas.boxes[present]
        parts = _within(boxes, area)
        # Which pixels of each field lie under the taps, and which of those exist.
        wanted = parts - np.tile(boxes[:, :2] - self.first[present], 2) + [0, 0, TAPS - 1, TAPS - 1]
        held = wanted.clip(0, np.tile(canvas.field_shape, 2))
        corners = (boxes - origin)[:, :2] * scale[:2]
        for turn, field in enumerate(present.tolist()):
            plane = planes[chosen[field]]
            sides = {axis: slice(index, index + 1) for axis, index in (at | {"P": field}).items()}
            sides |= dict(zip("YXS", (*_box(held[turn]), slice(0, samples)), strict=True))
            source = plane.pixels.read(tuple(sides[axis] for axis in plane.axes))
            source = source.reshape(held[turn, 2] - held[turn, 0], -1)
            lay_field(
                values.reshape(shape[0], -1),
                as_kernel_rows(source, kernel_type(source.dtype)),
                (parts[turn] - origin) * scale,
                (wanted[turn, :2] - held[turn, :2]) * scale[:2],
                self.taps[field].astype(real),
                corners[: turn + 1][_meet(boxes[: turn + 1], parts[turn])],
                self.down,
                self.across,
                *self._light(field, at.get("C", 0), real),
                limits,
                samples,
            )
        for hole, repeated in holes:
            values[hole] = values.reshape(-1, samples).take(repeated, axis=0)
        return values[_box(_rectangle(box) - origin)]

    def _light(self, field: int, channel: int, real: np.dtype) -> tuple[np.ndarray, np.ndarray]:
        light = np.zeros((2, self.samples), real)
        if self.lighting is None:
            return np.empty((0, 0), np.float32), light
        colours = self.lighting.darks.shape[1]
        light[0], light[1, :colours] = 1, self.lighting.darks[channel]
        light[0, :colours] = 1 / self.lighting.gains[field, channel]
        return self._shadings.get(
            channel, partial(self._multipliers, self.lighting, channel)
        ), light

    def _multipliers(self, lighting: Lighting, channel: int) -> np.ndarray:
        rows, columns = self.canvas.field_shape
        shading = lighting.shading(
            np.linspace(0, rows - 1, _SHADING_ROWS), np.arange(columns), channel
        )
        table = np.ones((_SHADING_ROWS, columns, self.samples), np.float32)
        table[..., : shading.shape[-1]] = 1 / shading
        return table.reshape(_SHADING_ROWS, -1)


class MosaicPlane(Pixels):
    """One rung of the ladder: of each field, the plane that is `chosen`, or none for -1."""

    def __init__(
        self,
        painter: Painter,
        planes: Sequence[Image],
        chosen: np.ndarray,
        axes: str,
        dtype: np.dtype,
    ) -> None:
        canvas = painter.canvas
        sizes = planes[0].sizes | dict(zip("PYX", (canvas.count, *canvas.shape), strict=True))
        super().__init__([sizes[axis] for axis in axes], dtype, [1] * len(axes))
        self.painter, self.planes, self.chosen, self.axes = painter, planes, chosen, axes

    def prepare(self) -> None:
        for plane in np.unique(self.chosen[self.chosen >= 0]):
            self.planes[plane].pixels.prepare()

    def read(self, box: Box) -> np.ndarray:
        if not math.prod(shape_of(box)):
            return np.empty(shape_of(box), self.dtype)
        sides = dict(zip(self.axes, box, strict=True))
        outer = [axis for axis in self.axes if axis not in "YXS"]
        paint = partial(self.painter.paint, self.planes, self.chosen)
        pictures = [
            paint(
                dict(zip(outer, at, strict=True)), (sides["Y"], sides["X"]), kernel_type(self.dtype)
            )
            for at in product(*(range(sides[axis].start, sides[axis].stop) for axis in outer))
        ]
        values = pictures[0] if len(pictures) == 1 else np.stack(pictures)
        values = values[..., sides.get("S", slice(None))].reshape(shape_of(box))
        return values.astype(self.dtype, copy=False)


class Ground(Pixels):
    """By how much the fields' planes lie above their rungs, as (P,) Y and X; NaN in holes."""

    def __init__(self, canvas: Canvas, offsets: np.ndarray, has_positions: bool) -> None:
        shape = (*[canvas.count] * has_positions, *canvas.shape)
        super().__init__(shape, np.float32, [1] * len(shape))
        self.canvas, self.offsets = canvas, offsets.astype(np.float32)

    def read(self, box: Box) -> np.ndarray:
        groups = range(box[0].start, box[0].stop) if self.ndim == 3 else [0]
        values = np.zeros((len(groups), *shape_of(box[-2:])), np.float32)
        for picture, group in zip(values, groups if values.size else (), strict=False):
            self._fill(picture, group, _rectangle(box[-2:]))
        return values.reshape(shape_of(box))

    def _fill(self, picture: np.ndarray, group: int, area: np.ndarray) -> None:
        fields, origin = self.canvas.touching(group, area), np.tile(area[:2], 2)
        boxes, offsets = self.canvas.boxes[fields], self.offsets[fields]
        if offsets.any():
            down, across = map(feather, self.canvas.field_shape)
            total = np.zeros_like(picture)
            for box, part, offset in zip(boxes, _within(boxes, area), offsets, strict=True):
                rows, columns = _box(part - np.tile(box[:2], 2))
                weights = np.outer(down[rows], across[columns])
                total[_box(part - origin)] += weights
                picture[_box(part - origin)] += offset * weights
            np.divide(picture, total, out=picture, where=total > 0)
        for hole in _holes(boxes, area):
            picture[_box(hole - origin)] = np.nan
