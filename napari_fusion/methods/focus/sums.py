"""The running sums of a tile's planes, and the image that they make."""

import numpy as np

from napari_fusion.core.boxes import reduced_shape
from napari_fusion.kernels import pyramid
from napari_fusion.kernels.blocks import blend_into, block_energy, repeat_blocks
from napari_fusion.kernels.filters import gaussian
from napari_fusion.kernels.lanes import aligned
from napari_fusion.kernels.ranking import clamp
from napari_fusion.kernels.streaming import PowerMean
from napari_fusion.methods.base import Tile
from napari_fusion.methods.focus.brightness import Brightness
from napari_fusion.methods.focus.evidence import FEW_PLANES, FLOOR, Depth
from napari_fusion.methods.focus.fronts import CELL, Fronts
from napari_fusion.methods.focus.halos import Halos
from napari_fusion.methods.focus.judge import Criteria, Judge
from napari_fusion.methods.focus.noise import denoise

_EXPANDING_REACH = 4  # In blocks.
# The winner of the finest band is taken whole while the square of the change that this makes is
# below a share of its lead in energy; and the window, in blocks, over which that is decided.
_OF_LEAD = 0.25
_WHOLE_SIGMA = 5.0


class Sums:
    def __init__(self, criteria: Criteria, tile: Tile, with_depth: bool, stored: np.dtype) -> None:
        """`stored` is a type that holds the planes' values: uint16, or the working floats."""
        self.criteria, self.tile, evidence, dtype = (
            criteria,
            tile,
            criteria.evidence,
            criteria.dtype,
        )
        levels, powers = range(len(evidence.steps)), criteria.powers
        self.blocks = [reduced_shape(tile.shape, evidence.factors(i)) for i in levels]
        self.shapes = [(len(evidence.shares), *shape) for shape in (tile.shape, *self.blocks)]
        self.means = [PowerMean(self.shapes[i], self.blocks[i], dtype, powers[i]) for i in levels]
        self.brightness = Brightness(criteria, self.shapes[-1])
        self.plain = aligned(self.shapes[0], dtype, 0)  # The finest bands' plain mean.
        ends = (np.inf, -np.inf) if stored.kind == "f" else (np.iinfo(stored).max, 0)
        self.low, self.high = (aligned(self.shapes[0], stored, end) for end in ends)
        self.weakest = [aligned(blocks, dtype, np.inf) for blocks in self.blocks[:2]]
        self.depth = Depth(self.weakest[0]) if with_depth else None
        self.whole = self.fronts = None
        if len(tile.shape) == 2 and not criteria.transparent:
            if evidence.few and not criteria.dehalo:
                self.whole = PowerMean(self.shapes[1], self.blocks[0], dtype, powers[0])
                self.strongest = np.zeros(self.blocks[0], dtype)
            if len(levels) > 1 and evidence.factors(1) == (CELL, CELL):
                self.fronts = Fronts(criteria, self.shapes[0], self.blocks[1], stored)

    def rows(self, level: int, margin: int = _EXPANDING_REACH) -> slice:
        """Return the rows of a level's blocks that the core depends on, or those within a margin.

        The rest of the halo is there for the scores.
        """
        evidence = self.criteria.evidence
        core, side = self.tile.core[-2], evidence.factors(level)[-2]
        margin += -(-evidence.finishing // side)
        stop = min(self.blocks[level][-2], -(-core.stop // side) + margin)
        return slice(max(0, core.start // side - margin), stop)

    def note_energy(self, level: int, windowed: np.ndarray, rows: slice = slice(None)) -> None:
        """Note some rows of a plane's smoothed energy, on any level."""
        if level < len(self.weakest):
            np.minimum(self.weakest[level][rows], windowed, out=self.weakest[level][rows])
        if level == 0 and self.whole is not None:
            np.maximum(self.strongest[rows], windowed, out=self.strongest[rows])

    def finish(self, count: np.ndarray | int) -> None:
        """Turn the sums into `bands`. `count` is how many planes have a share in each block."""
        criteria, chosen = self.criteria, self.means[0]
        self.bands = [*(mean.values for mean in self.means), self.brightness.finish()]
        self.trust: np.ndarray | float = 1.0
        if criteria.denoise and len(criteria.planes) > FEW_PLANES:
            spread = chosen.squares / chosen.total**2
            self.trust = denoise(criteria, self.bands[0], self.plain, self.weakest, count, spread)

    def collapse(self) -> np.ndarray:
        """Return the image, which takes the place of the bands."""
        image = self.bands[-1]
        for band in reversed(self.bands[1:-1]):
            image = pyramid.add_expanded(band, image)
        if self.whole is not None:
            self._take_whole(image, self.whole.values)
        image = pyramid.add_expanded(self.bands[0], image)
        if self.fronts is not None:
            self.covered = self.fronts.cover(image, self.blocks[0], self.plain)
        if (scale := self.criteria.evidence.scale) != 1:
            image /= scale
        clamp(image, self.low, self.high)
        return image

    def _take_whole(self, half: np.ndarray, winners: np.ndarray) -> None:
        """Among a few planes, a clear winner of the finest band is right in all bands.

        Where it would change more than its detail accounts for, that is flicker or a halo.
        """
        winners -= half
        change = block_energy(winners, self.criteria.evidence.shares, winners.shape[1:])
        bar = _OF_LEAD * (self.strongest - self.weakest[0]).clip(0) + FLOOR
        share = 1 / (1 + np.square(np.minimum(change, 1e6 * bar) / bar))
        half += winners * gaussian(share, [_WHOLE_SIGMA] * 2)


class Sweep:
    """Summing a tile's planes one by one, which serves every case and can explain its weights."""

    def __init__(self, criteria: Criteria, tile: Tile, with_depth: bool) -> None:
        self.judge = Judge(criteria, tile)
        self.sums = sums = Sums(criteria, tile, with_depth, criteria.dtype)
        self.halos = None
        if criteria.dehalo:
            self.halos = Halos(criteria.evidence, criteria.powers, criteria.dehalo)
        count: np.ndarray | int = 0
        self.shares = np.full(sums.blocks[0], FLOOR, criteria.dtype)  # Of the planes so far.
        for index in criteria.planes:
            share = self._add(index)
            count = count + (1 if share is None else share > 0)
        sums.finish(count)
        if self.halos is not None:
            self.halos.remove(sums.bands)
        self.image = sums.collapse()

    def _add(self, index: int) -> np.ndarray | None:
        sums, levels = self.sums, len(self.sums.means)
        source = sums.tile.read(index)
        covered = True if source.valid is None else source.valid
        np.minimum(sums.low, source.values, out=sums.low, where=covered)
        np.maximum(sums.high, source.values, out=sums.high, where=covered)
        values = None if sums.fronts is None else source.values * sums.criteria.evidence.scale
        plane, scores, windowed, share = self.judge(index, source)
        self.shares += 1 if share is None else share
        added = (1 if share is None else share) / self.shares
        blend_into(sums.plain, plane.bands[0], 1 - added, added)
        for level in range(levels):
            sums.means[level].add(plane.bands[level], scores[level])
        sums.brightness.add(plane.bands[-1], scores[levels:])
        for level, energy in enumerate(windowed):
            sums.note_energy(level, energy)
        if sums.whole is not None and plane.half is not None:
            sums.whole.add(plane.half, scores[0])
        if sums.fronts is not None and values is not None:
            sums.fronts.add(
                index, plane.energies[0], scores[min(2, levels - 1)], source.valid, share
            )
            sums.fronts.take(index, values)
        if sums.depth is not None:
            sums.depth.add(index, scores[0], share)
        if self.halos is not None:
            self.halos.add(plane, scores)
        return share

    def weight(self, index: int, level: int) -> np.ndarray:
        _, scores, _, share = self.judge(index)
        sums = self.sums
        weight = [*sums.means, *sums.brightness.means][level].weight(scores[level])
        if level == 0:
            plain = (1 if share is None else share) / self.shares
            weight = sums.trust * weight + (1 - sums.trust) * plain
        if self.halos is not None:
            weight = self.halos.weight(weight, scores, level)
        if level == 0 and sums.fronts is not None:
            is_front = repeat_blocks(sums.fronts.index == index, (2, 2), weight.shape)
            weight = weight + sums.covered * (is_front - weight)
        return weight
