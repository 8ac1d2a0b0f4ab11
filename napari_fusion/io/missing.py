"""Planes that were never taken. Left black, they would darken a fusion."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from napari_fusion.core.boxes import Box, shape_of
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image, derived
from napari_fusion.core.pixels import Pixels, View
from napari_fusion.core.progress import note, warn
from napari_fusion.io.locations import name_of

_PROBE_SIDE = 128
_MARGIN = 64


def stand_ins(taken: np.ndarray, axes: str, location: str) -> np.ndarray:
    """Return the flat index of the plane to read at each place, given which planes exist.

    The nearest along Z stands in, or else along T. A run that was stopped loses its empty end.
    """
    index = np.where(taken, np.arange(taken.size).reshape(taken.shape), -1)
    if taken.all():
        return index
    name = name_of(location)
    for axis, letter in enumerate(axes):
        used = np.moveaxis(index >= 0, axis, 0).reshape(index.shape[axis], -1).sum(axis=1) > 0
        count = len(used) - int(used[::-1].argmax())
        if count < len(used):
            warn(f"{name} ends early, after {count} of the {len(used)} steps along {letter}.")
            index = index.take(range(count), axis)
    holes, lone = int((index < 0).sum()), False
    if "Z" in axes:
        depth = axes.index("Z")
        lone = bool(np.isin((index >= 0).sum(depth), (1, index.shape[depth])).all())
    for letter in (letter for letter in "ZT" if letter in axes):
        index = np.apply_along_axis(_nearest, axes.index(letter), index)
    if (index < 0).any():
        raise FusionError(
            f"{name} lacks all planes of some position or channel; put all files of the "
            "acquisition in one folder, or export the complete part."
        )
    if holes and lone:
        note(f"{name} has stacks of one plane, such as a channel taken once; it is repeated.")
    elif holes:
        warn(
            f"{name} lacks {holes} of its {index.size} planes; the nearest plane that was taken "
            "stands in for each."
        )
    return index


def _nearest(line: np.ndarray) -> np.ndarray:
    there = np.flatnonzero(line >= 0)
    if len(there) in (0, len(line)):
        return line
    return line[there[np.searchsorted((there[1:] + there[:-1]) / 2, np.arange(len(line)))]]


class Deepened(View):
    """A stack whose last plane repeats until it has `planes` of them."""

    def __init__(self, source: Pixels, axis: int, planes: int) -> None:
        super().__init__(source, (*source.shape[:axis], planes, *source.shape[axis + 1 :]))
        self.axis = axis

    def read(self, box: Box) -> np.ndarray:
        axis = self.axis
        planes = np.arange(box[axis].start, box[axis].stop).clip(max=self.source.shape[axis] - 1)
        side = slice(int(planes[0]), int(planes[-1]) + 1) if len(planes) else slice(0, 0)
        values = self.source.read((*box[:axis], side, *box[axis + 1 :]))
        return values.take(planes - side.start, axis)


class Widened(View):
    """Pixels with blank rows and columns added after their own.

    A stack is first mirrored for a little way: an edge to black would pass for detail in focus.
    """

    def __init__(self, source: Pixels, size: Sequence[int], is_stack: bool) -> None:
        super().__init__(source, (*source.shape[:-2], *size))
        self.margin = _MARGIN if is_stack else 0

    def read(self, box: Box) -> np.ndarray:
        values = np.zeros(shape_of(box), self.dtype)
        rows, columns = map(self._within, box[-2:], self.source.shape[-2:])
        if len(rows) and len(columns):
            sides = (slice(int(own.min()), int(own.max()) + 1) for own in (rows, columns))
            part = self.source.read((*box[:-2], *sides))
            part = part.take(rows - rows.min(), -2).take(columns - columns.min(), -1)
            values[..., : len(rows), : len(columns)] = part
        return values

    def _within(self, side: slice, length: int) -> np.ndarray:
        wanted = np.arange(side.start, min(side.stop, length + min(self.margin, length)))
        return np.minimum(wanted, 2 * length - 1 - wanted)


def with_lone_planes(stack: Image) -> Image:
    """Repeat the picture of a channel that was taken at one height and is blank at the others."""
    if stack.sizes.get("C", 1) < 2 or stack.sizes.get("Z", 1) < 3:
        return stack
    return derived(stack, _LonePlanes(stack.pixels, stack.axes))


class _LonePlanes(View):
    """Looks for a lone plane only once a read comes out blank, so other stacks pay nothing."""

    def __init__(self, source: Pixels, axes: str) -> None:
        super().__init__(source)
        self.axes, self.depth = axes, axes.index("Z")
        self.outer = [index for index, axis in enumerate(axes) if axis not in "YXS"]
        self.found: dict[tuple[int, ...], int | None] = {}

    def read(self, box: Box) -> np.ndarray:
        stored = values = self.source.read(box)
        if not stored.size:
            return stored
        for offsets in product(*(range(stored.shape[axis]) for axis in self.outer)):
            within, plane = [slice(None)] * self.ndim, list(box)
            for axis, offset in zip(self.outer, offsets, strict=True):
                within[axis] = slice(offset, offset + 1)
                plane[axis] = slice(box[axis].start + offset, box[axis].start + offset + 1)
            part = stored[tuple(within)]
            if part.flat[0] or part.any() or (lone := self._lone_plane(plane)) is None:
                continue
            plane[self.depth] = slice(lone, lone + 1)
            values = stored.copy() if values is stored else values
            values[tuple(within)] = self.source.read(tuple(plane))
        return values

    def _lone_plane(self, plane: list[slice]) -> int | None:
        key = tuple(plane[axis].start for axis in self.outer if axis != self.depth)
        if key not in self.found:
            self.found[key] = self._search(plane)
        return self.found[key]

    def _search(self, plane: list[slice]) -> int | None:
        probe, lone = list(plane), None
        for axis in set(range(self.ndim)) - set(self.outer):
            start = max(0, (self.shape[axis] - _PROBE_SIDE) // 2)
            probe[axis] = slice(start, min(start + _PROBE_SIDE, self.shape[axis]))
        for index in range(self.shape[self.depth]):
            probe[self.depth] = slice(index, index + 1)
            filled = np.mean(self.source.read(tuple(probe)) != 0)
            # A few spots on black are a sparse stack's own content, not a camera's picture.
            if filled and (lone is not None or filled < 0.5):
                return None
            lone = index if filled else lone
        return lone

    def reduced(self, factors: Sequence[int]) -> Pixels:
        if any(factors[axis] > 1 for axis in self.outer):
            return super().reduced(factors)
        return _LonePlanes(self.source.reduced(factors), self.axes)
