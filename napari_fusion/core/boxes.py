"""Rectangular parts of arrays, as tuples of slices with explicit starts and stops."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from types import EllipsisType
from typing import Any

Box = tuple[slice, ...]
Shape = tuple[int, ...]


def whole(shape: Sequence[int]) -> Box:
    return tuple(slice(0, length) for length in shape)


def key(*parts: int | slice | EllipsisType) -> Any:
    """Return an index from unpacked parts, which NumPy's type hints cannot follow."""
    return parts


def shape_of(box: Box) -> Shape:
    return tuple(side.stop - side.start for side in box)


def relative(box: Box, outer: Box) -> Box:
    """Return `box` as seen from the origin of `outer`."""
    return tuple(
        slice(side.start - around.start, side.stop - around.start)
        for side, around in zip(box, outer, strict=True)
    )


def absolute(box: Box, outer: Box) -> Box:
    """Undo `relative`."""
    return tuple(
        slice(side.start + around.start, side.stop + around.start)
        for side, around in zip(box, outer, strict=True)
    )


def intersect(first: Box, second: Box) -> Box:
    """Return the common part, which has an empty side if there is none."""
    starts = (max(a.start, b.start) for a, b in zip(first, second, strict=True))
    return tuple(
        slice(start, max(start, min(a.stop, b.stop)))
        for start, a, b in zip(starts, first, second, strict=True)
    )


def grow(box: Box, reach: Sequence[int], step: Sequence[int], shape: Sequence[int]) -> Box:
    """Add a halo, round outwards to multiples of `step`, and cut off at the border."""
    return tuple(
        slice(max(0, (side.start - halo) // s * s), min(length, -(-(side.stop + halo) // s) * s))
        for side, halo, s, length in zip(box, reach, step, shape, strict=True)
    )


def shrink(box: Box, factors: Sequence[int]) -> Box:
    """Return the box that covers `box` on a grid coarser by `factors`."""
    return tuple(
        slice(side.start // factor, -(-side.stop // factor))
        for side, factor in zip(box, factors, strict=True)
    )


def reduced_shape(shape: Sequence[int], factors: Sequence[int]) -> Shape:
    """Return the shape that covers `shape` on a grid coarser by `factors`."""
    return shape_of(shrink(whole(shape), factors))


def enlarge(box: Box, factors: Sequence[int], shape: Sequence[int]) -> Box:
    """Return the box that `box` covers on a grid of `shape`, finer by `factors`."""
    return tuple(
        slice(side.start * factor, min(length, side.stop * factor))
        for side, factor, length in zip(box, factors, shape, strict=True)
    )


def split(box: Box, size: Sequence[int]) -> Iterator[Box]:
    """Yield the parts of `box` in each cell of a grid of `size` that starts at 0."""
    return product(*_cuts(box, size))


def _cuts(box: Box, size: Sequence[int]) -> list[list[slice]]:
    return [
        [
            slice(max(start, side.start), min(start + length, side.stop))
            for start in range(side.start // length * length, side.stop, length)
        ]
        for side, length in zip(box, size, strict=True)
    ]


class Parts(Mapping[int, Box]):
    """The boxes of `split` by number, made as they are asked for: a slide has millions."""

    def __init__(self, box: Box, size: Sequence[int]) -> None:
        self.cuts = _cuts(box, size)

    def __len__(self) -> int:
        return math.prod(map(len, self.cuts))

    def __iter__(self) -> Iterator[int]:
        return iter(range(len(self)))

    def __getitem__(self, number: int) -> Box:
        sides, rest = [], number
        for cuts in reversed(self.cuts):
            rest, index = divmod(rest, len(cuts))
            sides.append(cuts[index])
        if rest:
            raise KeyError(number)
        return tuple(reversed(sides))

    def by_cell(self, steps: Mapping[int, int]) -> Iterator[tuple[Shape, int]]:
        """Yield each number after the cell that its box starts in, sorted by cell.

        `steps` gives the cells' lengths along some axes, the slowest first.
        """
        strides = [math.prod(map(len, self.cuts[axis + 1 :])) for axis in range(len(self.cuts))]
        groups: list[dict[int, list[int]]] = []
        for axis in (*steps, *(axis for axis in range(len(self.cuts)) if axis not in steps)):
            groups.append({})
            for index, side in enumerate(self.cuts[axis]):
                cell = side.start // steps[axis] if axis in steps else 0
                groups[-1].setdefault(cell, []).append(index * strides[axis])
        for cells in product(*groups):
            for offsets in product(*map(dict.__getitem__, groups, cells)):
                yield cells[: len(steps)], sum(offsets)
