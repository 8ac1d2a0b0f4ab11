"""Which parts of a large image are scored, and how they are picked out of its tiles."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from napari_fusion.core.boxes import Box, Shape, shape_of, split, whole
from napari_fusion.core.image import SPACE, Image
from napari_fusion.core.pixels import Pixels
from napari_fusion.engine.runner import Runner
from napari_fusion.engine.tile_loop import Delivery, deliver

_WINDOW_SIDES = {2: 256, 3: 48}


@dataclass(frozen=True)
class Coverage:
    """Disjoint boxes over all of an image's axes but S, each within one plane or volume."""

    axes: str
    shape: Shape
    boxes: tuple[Box, ...]

    def __str__(self) -> str:
        share = sum(math.prod(shape_of(box)) for box in self.boxes) / math.prod(self.shape)
        if share == 1:
            return "every pixel"
        sides = zip(self.axes, np.max([shape_of(box) for box in self.boxes], 0), strict=True)
        size = " × ".join(str(length) for axis, length in sides if axis in SPACE)
        return f"{len(self.boxes)} windows of {size} pixels ({100 * share:.2g}% of the image)"

    def inner(self, box: Box) -> Box:
        """Return the spatial part of a box, from its origin, without the rims where it was cut."""
        return tuple(
            slice(int(side.start > 0), -1 if side.stop < length else None)
            for axis, side, length in zip(self.axes, box, self.shape, strict=True)
            if axis in SPACE
        )


def choose_sample(image: Image, most_pixels: int) -> Coverage:
    """Return the whole image if it has at most `most_pixels`, else windows spread over it."""
    sizes = {axis: length for axis, length in image.sizes.items() if axis != "S"}
    axes, shape = "".join(sizes), tuple(sizes.values())
    if math.prod(shape) <= most_pixels:
        unit = [length if axis in SPACE else 1 for axis, length in sizes.items()]
        return Coverage(axes, shape, tuple(split(whole(shape), unit)))
    side = _WINDOW_SIDES[len(image.space)]
    cells = [-(-length // side) if axis in SPACE else length for axis, length in sizes.items()]
    window = math.prod(-(-length // count) for length, count in zip(shape, cells, strict=True))
    boxes = tuple(
        tuple(
            slice(at * length // count, (at + 1) * length // count)
            for at, length, count in zip(cell, shape, cells, strict=True)
        )
        for cell in _spread(cells, max(1, most_pixels // window))
    )
    return Coverage(axes, shape, boxes)


def _spread(grid: Sequence[int], count: int) -> list[Shape]:
    """Return cells of a grid along a Halton sequence: even, yet in step with no pattern."""
    from scipy.stats.qmc import Halton

    sequence = Halton(len(grid), rng=0)
    cells: dict[Shape, None] = {}
    while len(cells) < count:
        cells |= dict.fromkeys(map(tuple, (sequence.random(count) * grid).astype(int).tolist()))
    return sorted(list(cells)[:count])


def collect(
    image: Image, boxes: Sequence[Box], runner: Runner, label: str, *, every_tile: bool = False
) -> list[np.ndarray]:
    """Return the values in boxes, which leave out S and may have steps.

    With `every_tile`, each of the image's chunks is computed once, even if no box needs it.
    """
    pixels = image.pixels
    pixels.prepare()
    boxes = [(*box, *whole(image.shape[len(box) :])) for box in boxes]
    if every_tile:
        reads = _whole_tiles(pixels, boxes)
    else:
        reads = [
            _Read(part, {index: box})
            for index, box in enumerate(boxes)
            for part in split(box, pixels.blocks)
        ]
    kept = [np.empty([len(_indices(side)) for side in box], pixels.dtype) for box in boxes]
    tiles = {number: read.tile for number, read in enumerate(reads)}
    (picks,) = deliver([Delivery(pixels, image.axes, tiles, partial(_pick, reads))], runner, label)
    for pieces in picks.values():
        for index, place, values in pieces:
            kept[index][place] = values
    return kept


class _Read(NamedTuple):
    tile: Box
    boxes: dict[int, Box]  # Those that it serves, by index.


def _whole_tiles(pixels: Pixels, boxes: Sequence[Box]) -> list[_Read]:
    def cell(part: Box) -> Shape:
        return tuple(side.start // size for side, size in zip(part, pixels.chunks, strict=True))

    reads = {cell(tile): _Read(tile, {}) for tile in split(whole(pixels.shape), pixels.chunks)}
    for index, box in enumerate(boxes):
        for part in split(box, pixels.chunks):
            reads[cell(part)].boxes[index] = box
    return list(reads.values())


def _pick(
    reads: Sequence[_Read], number: int, tile: Box, values: np.ndarray
) -> list[tuple[int, Box, np.ndarray]]:
    overlaps = ((index, _overlap(box, tile)) for index, box in reads[number].boxes.items())
    return [(index, both[0], values[both[1]].copy()) for index, both in overlaps if both]


def _overlap(box: Box, tile: Box) -> tuple[Box, Box] | None:
    """Return the common pixels as seen from the box and from the tile, if there are any."""
    in_box, in_tile = [], []
    for side, limits in zip(box, tile, strict=True):
        indices = _indices(side)
        first, last = (
            len(range(side.start, min(end, side.stop), indices.step))
            for end in (limits.start, limits.stop)
        )
        if first == last:
            return None
        in_box.append(slice(first, last))
        start, stop = indices[first] - limits.start, indices[last - 1] + 1 - limits.start
        in_tile.append(slice(start, stop, indices.step))
    return tuple(in_box), tuple(in_tile)


def _indices(side: slice) -> range:
    return range(side.start, side.stop, side.step or 1)
