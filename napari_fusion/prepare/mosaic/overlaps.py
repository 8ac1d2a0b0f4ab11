"""The pass over the fields: each is read once, and each overlap is compared in focus."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from napari_fusion.core.boxes import Box, grow, relative, shape_of, whole
from napari_fusion.core.image import Image
from napari_fusion.core.pixels import Pixels, View
from napari_fusion.core.progress import checkpoint, report
from napari_fusion.engine.runner import STORAGE_SHARE, Runner
from napari_fusion.engine.staging import DecodedOnce, decode_all
from napari_fusion.kernels.stitching import BLOCK, keep_sharper
from napari_fusion.prepare.frames.reading import colour_count, evenly
from napari_fusion.prepare.mosaic.fields import FieldMap
from napari_fusion.prepare.mosaic.ladder import Ladder
from napari_fusion.prepare.mosaic.lighting import Cells, cells_of
from napari_fusion.prepare.mosaic.matching import ShiftFound, Spot, common, find_shift

_MOST_PLANES = 24
# How far from its nominal place a neighbour is looked for: in pixels, or as a share of the side.
_LEAST_REACH, _STAGE_REACH, _GRID_REACH = 28, 0.04, 0.08


class Seam(NamedTuple):
    """What one overlap shows."""

    found: ShiftFound | None  # Its shift is the second field's place less the first one's.
    cells: Cells | None


@dataclass(frozen=True, eq=False)
class FieldReader:
    """Reads parts of the fields at the first time, with each block from its sharpest plane."""

    images: tuple[Image, ...]
    ladder: Ladder

    @property
    def bytes_per_pixel(self) -> int:
        sizes = self.images[0].sizes
        return sizes.get("C", 1) * sizes.get("S", 1) * self.images[0].dtype.itemsize

    def stage(self, runner: Runner) -> None:
        """Decode frames that cannot be read by window now, so that fusing need not again."""
        staged = {id(found): found for m in self.images if (found := _decoded(m.pixels))}
        if self.images[0].sizes.get("T", 1) == 1:
            decode_all(list(staged.values()), runner, tiles=4)

    def sharpest(self, field: int, boxes: Sequence[Box]) -> list[np.ndarray]:
        """Return each box as (C, Y, X, S), without alpha."""
        first = self.images[0]
        sizes, samples = first.sizes, first.sizes.get("S", 1)
        own = np.unique(self.ladder.planes[field])
        own = own[own >= 0]
        planes = [self.images[own[index]] for index in evenly(len(own), _MOST_PLANES)]
        dtype = np.result_type(*(kernel_type(plane.dtype) for plane in planes))
        found = [np.empty((sizes.get("C", 1), *shape_of(box), samples), dtype) for box in boxes]
        # Where the boxes would decode most of a frame, some of it twice, it is read whole.
        shape = sizes["Y"], sizes["X"]
        chunks = [first.pixels.chunks[first.axes.index(axis)] for axis in "YX"]
        decoded = sum(math.prod(shape_of(grow(box, (0, 0), chunks, shape))) for box in boxes)
        reads = [(box, [index]) for index, box in enumerate(boxes)]
        if decoded > math.prod(shape):
            reads = [(whole(shape), list(range(len(boxes))))]
        for channel in range(sizes.get("C", 1)):
            for read, served in reads:
                blocks = ([-(-n // BLOCK) for n in found[i].shape[1:3]] for i in served)
                best = [np.full(count, -1, np.float32) for count in blocks]
                for plane in planes:
                    values = _read(plane, field, channel, read)
                    for index, energies in zip(served, best, strict=True):
                        part, target = values[relative(boxes[index], read)], found[index][channel]
                        if len(planes) == 1:
                            target[:] = part
                        else:
                            rows = as_kernel_rows(part, dtype)
                            keep_sharper(rows, samples, target.reshape(rows.shape), energies)
        return [picture[..., : colour_count(samples)] for picture in found]


def kernel_type(dtype: np.dtype) -> np.dtype:
    """Return the type in which kernels take values: they know no booleans and no halves."""
    return np.dtype({"b1": np.uint8, "f2": np.float32}.get(dtype.str[1:], dtype))


def as_kernel_rows(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Return (Y, X, S) as contiguous rows, always read-only so that one signature serves."""
    rows = np.ascontiguousarray(values, dtype).reshape(len(values), -1).view()
    rows.flags.writeable = False
    return rows


def _decoded(pixels: Pixels) -> DecodedOnce | None:
    while isinstance(pixels, View) and not isinstance(pixels, DecodedOnce):
        pixels = pixels.source
    return pixels if isinstance(pixels, DecodedOnce) else None


def _read(plane: Image, field: int, channel: int, box: Box) -> np.ndarray:
    checkpoint()
    indices = {"P": field, "T": 0, "C": channel, "Z": plane.sizes.get("Z", 0) // 2}
    sides = {axis: slice(index, index + 1) for axis, index in indices.items()}
    sides |= {"Y": box[0], "X": box[1], "S": slice(0, plane.sizes.get("S", 1))}
    values = plane.pixels.read(tuple(sides[axis] for axis in plane.axes))
    return values.reshape(*shape_of(box), -1)


@dataclass(frozen=True, eq=False)
class _Overlap:
    shift: np.ndarray  # As expected.
    reach: np.ndarray | None  # None if the shift is not to be refined.
    shape: np.ndarray
    channel: int | None  # The only one that is matched, if the user has named one.
    pictures: tuple[np.ndarray, ...] = ()

    def box(self, side: int) -> Box:
        """Return the part of the first or the second field that the other may cover."""
        shift = np.rint(-self.shift if side else self.shift).astype(int)
        box = tuple(
            slice(max(0, move), min(n, n + move))
            for move, n in zip(shift.tolist(), self.shape.tolist(), strict=True)
        )
        reach = (1, 1) if self.reach is None else self.reach.tolist()
        return grow(box, reach, (BLOCK, BLOCK), self.shape.tolist())


def compare_overlaps(
    reader: FieldReader,
    fields: FieldMap,
    pairs: np.ndarray,
    refine: bool,
    channel: int | None,
    runner: Runner,
) -> list[Seam]:
    """Read the fields in batches, and hold each overlap only until both of its sides are there."""
    share = _GRID_REACH if fields.is_grid else _STAGE_REACH
    least = np.minimum(_LEAST_REACH, fields.shape / 5)
    reach = np.maximum(least, share * fields.shape).astype(int) if refine else None
    shifts = fields.places[pairs[:, 1]] - fields.places[pairs[:, 0]]
    overlaps = [_Overlap(shift, reach, fields.shape, channel) for shift in shifts]
    sides: dict[int, dict[tuple[int, int], Box]] = {}
    for number, pair in enumerate(pairs.tolist()):
        for side, field in enumerate(pair):
            sides.setdefault(field, {})[number, side] = overlaps[number].box(side)
    order = [field for field in _in_lines(fields) if field in sides]
    size = math.prod(fields.shape) * reader.bytes_per_pixel
    count = int(max(runner.workers, runner.memory * STORAGE_SHARE // size))
    held: dict[tuple[int, int], np.ndarray] = {}
    seams: dict[int, Seam] = {}
    for start in range(0, len(order), count):
        batch = order[start : start + count]
        items = [(field, list(sides[field].values())) for field in batch]
        read = runner.map(partial(_read_sides, reader), items, "Reading the overlaps", 3 * size)
        for field in reversed(batch):
            held.update(zip(sides[field], read.pop(), strict=True))
        ready = sorted(number for number, side in held if side and (number, 0) in held)
        tasks = [replace(overlaps[n], pictures=(held.pop((n, 0)), held.pop((n, 1)))) for n in ready]
        seams.update(zip(ready, runner.map(_compare, tasks, "Matching", 2 * size), strict=True))
        del tasks
        report("Stitching", len(seams), len(pairs))
    return [seams[number] for number in range(len(pairs))]


def _in_lines(fields: FieldMap) -> Iterable[int]:
    """Order the fields along the shorter side of their mosaic, so that few overlaps wait."""
    cells = np.rint(fields.places / fields.shape * 2)
    slow = int(np.ptp(cells, axis=0).argmax())
    return np.lexsort((cells[:, 1 - slow], cells[:, slow], fields.groups)).tolist()


def _read_sides(reader: FieldReader, item: tuple[int, list[Box]]) -> list[np.ndarray]:
    return reader.sharpest(*item)


def _compare(overlap: _Overlap) -> Seam:
    first, second = overlap.pictures
    corners = [np.array([side.start for side in overlap.box(n)]) for n in (0, 1)]
    apart = corners[0] - corners[1]
    shift, found = overlap.shift - apart, None
    with np.errstate(all="ignore"):
        if overlap.reach is not None:
            used = slice(None) if overlap.channel is None else [overlap.channel]
            found = find_shift(first[used], second[used], shift, overlap.reach)
        if found is not None:
            spots = (Spot(c + corners[0], s + apart, p) for c, s, p in found.spots)
            shift, found = (
                found.shift,
                found._replace(shift=found.shift + apart, spots=tuple(spots)),
            )
        boxes = common(first, second, np.rint(shift))
        starts = [c + [side.start for side in box] for c, box in zip(corners, boxes, strict=True)]
        return Seam(found, cells_of(first[:, *boxes[0]], second[:, *boxes[1]], starts))
