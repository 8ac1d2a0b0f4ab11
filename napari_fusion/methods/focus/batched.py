"""Summing a tile's planes a few at a time: the quick way, for flat planes without masks or holes.

It gives what `Sweep` does, whose time goes on moving floats to memory and back. Here the planes
stay as they are stored, no band is kept, and the sums are visited once for each batch.
"""

from collections.abc import Callable

import numpy as np

from napari_fusion.core.boxes import Shape, reduced_shape, whole
from napari_fusion.kernels.batches import BATCH, Pixelwise, add_batch
from napari_fusion.kernels.filters import gaussian_radius
from napari_fusion.kernels.lanes import aligned
from napari_fusion.kernels.rows import SMALLEST_SIDE, Rows, as_rows
from napari_fusion.kernels.splitting import Splitter
from napari_fusion.methods.base import Tile
from napari_fusion.methods.focus.fronts import CELL
from napari_fusion.methods.focus.judge import Criteria
from napari_fusion.methods.focus.sums import Sums

_COMBINING_REACH = 5  # In the coarsest blocks: how far scores pass between levels and to the core.


def sum_in_batches(criteria: Criteria, tile: Tile, with_depth: bool) -> Sums | None:
    """Return the finished sums, or None if the tile needs a `Sweep`."""
    if not _is_plain(criteria, tile):
        return None
    batch = None
    for index in criteria.planes:
        values, valid, gain = tile.view(index)
        if valid is not None or gain is not None:
            return None
        if batch is None:
            # Time goes on memory, and whole numbers take half as much.
            is_whole = np.can_cast(values.dtype, np.uint16)
            stored = np.dtype(np.uint16) if is_whole else criteria.dtype
            batch = _Batch(sums := Sums(criteria, tile, with_depth, stored))
        if not np.can_cast(values.dtype, stored, "same_kind" if stored.kind == "f" else "safe"):
            return None
        batch.take(index, values)
        if index == criteria.planes[-1]:
            batch.close()
        elif len(batch.planes) == BATCH:
            batch.flush()
    del batch, values
    sums.finish(len(criteria.planes))
    return sums


def _is_plain(criteria: Criteria, tile: Tile) -> bool:
    evidence = criteria.evidence
    if criteria.transparent or criteria.dehalo or evidence.scale != 1 or len(tile.shape) != 2:
        return False
    halves_both = all(len(axes) == 2 for axes in evidence.steps)
    return halves_both and min(tile.shape) >= SMALLEST_SIDE << (len(evidence.steps) - 1)


class _Batch:
    """The planes that wait to be added, with their coarser levels and their scores."""

    def __init__(self, sums: Sums) -> None:
        self.sums, self.evidence, self.dtype = sums, sums.criteria.evidence, sums.criteria.dtype
        self.planes: list[Rows] = []
        self.indices: list[int] = []
        # Made once: the system takes longer to provide new memory than a kernel to fill it.
        shares, dtype = self.evidence.shares, self.dtype
        self.splitters = [Splitter(shape[1:], shares, dtype) for shape in sums.shapes[:-1]]
        self.coarser = [splitter.make_coarser(BATCH) for splitter in self.splitters]
        self.scores = [aligned((BATCH, *shape), dtype) for shape in sums.blocks]
        self.energies = [aligned(shape, dtype) for shape in sums.blocks]
        self.inner = [s.inner(level) for s, level in zip(self.splitters, self.coarser, strict=True)]
        self.levels = [[as_rows(slot, dtype) for slot in level] for level in self.inner]
        self._resize(_in_whole_blocks)
        # Only the base's wide window needs the outer rows of the halo.
        last = len(sums.blocks) - 1
        near = sums.rows(last, gaussian_radius(self.evidence.sigma) + _COMBINING_REACH)
        self.near = [
            slice(near.start << (last - level), min(rows, near.stop << (last - level)))
            for level, (rows, _) in enumerate(sums.blocks)
        ]
        for weakest, rows in zip(sums.weakest, self.near, strict=False):
            weakest[: rows.start] = weakest[rows.stop :] = 0
        for scores, rows in zip(self.scores, self.near, strict=True):
            scores[:, : rows.start] = scores[:, rows.stop :] = 1

    def take(self, index: int, values: np.ndarray) -> None:
        sums, evidence, slot = self.sums, self.evidence, len(self.planes)
        plane = as_rows(values, self.dtype)
        self.planes.append(plane)
        self.indices.append(index)
        scores = []
        for level, (energy, near) in enumerate(zip(self.energies, self.near, strict=True)):
            rows = slice(None) if energy is self.energies[-1] else near
            self.splitters[level].split(plane, level == 0, self.coarser[level][slot], energy, rows)
            plane = self.levels[level][slot]
            scores.append(
                evidence.smoothed(energy[near], level, out=self.scores[level][slot, near])
            )
            sums.note_energy(level, scores[level], near)
        evidence.combine(scores)
        base_scores = evidence.base_scores(self.energies[-1], self.scores[-1][slot])
        sums.brightness.add(self.inner[-1][slot].copy(), base_scores)
        if sums.whole is not None:
            sums.whole.add(self.inner[0][slot].copy(), self.scores[0][slot])
        if sums.fronts is not None:
            finest, coarser = self.energies[0][self.near[0]], scores[:3][-1]
            sums.fronts.add(index, finest, coarser, start=self.near[1].start)
        if sums.depth is not None:
            sums.depth.add(index, self.scores[0][slot], None)

    def flush(self) -> None:
        sums, planes, pixels = self.sums, self.planes, self._pixels()
        for level, mean in enumerate(sums.means):
            batch = planes, self.indices, sums.shapes[level][1:]
            add_batch(
                mean, *batch, self.coarser[level], self.scores[level], sums.rows(level), pixels
            )
            planes = self.levels[level][: len(planes)]
            pixels = pixels._replace(plain=sums.plain[:0])
        self.planes, self.indices = [], []

    def close(self) -> None:
        self.flush()
        self._resize(lambda array, shape: np.ascontiguousarray(array[whole(shape)]))

    def _pixels(self) -> Pixelwise:
        sums = self.sums
        always = sums.plain, 1 / len(sums.criteria.planes), sums.low, sums.high
        if sums.fronts is None:
            nobody = np.full(reduced_shape(sums.tile.shape, (CELL, CELL)), -1, self.dtype)
            return Pixelwise(*always, np.empty_like(sums.low), nobody)
        return Pixelwise(*always, sums.fronts.pixels, sums.fronts.index)

    def _resize(self, resized: Callable[[np.ndarray, Shape], np.ndarray]) -> None:
        sums, finest = self.sums, self.sums.shapes[0]
        for mean, shape in zip(sums.means, sums.shapes, strict=False):
            mean.values = resized(mean.values, shape)
        sums.plain = resized(sums.plain, finest)
        sums.low, sums.high = resized(sums.low, finest), resized(sums.high, finest)
        if sums.fronts is not None:
            sums.fronts.pixels = resized(sums.fronts.pixels, finest)


def _in_whole_blocks(array: np.ndarray, shape: Shape) -> np.ndarray:
    """Return an array like this one, which holds a single value, with even sides."""
    channels, height, width = shape
    if not (height % 2 or width % 2):
        return array
    return np.full((channels, height + height % 2, width + width % 2), array.flat[0])
