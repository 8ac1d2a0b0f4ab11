"""The running sums of a tile's planes, and the image that they make."""

import numpy as np

from napari_fusion.core.boxes import reduced_shape
from napari_fusion.kernels import pyramid
from napari_fusion.kernels.blocks import blend_into, block_energy
from napari_fusion.kernels.filters import gaussian_radius
from napari_fusion.kernels.streaming import PowerMean
from napari_fusion.methods.base import Tile
from napari_fusion.methods.focus.evidence import FLOOR, Depth, Evidence, Plane
from napari_fusion.methods.focus.judge import Criteria, Judge

# The weakest plane's energy is the least of many draws, so it underrates the noise.
_NOISE_BIAS = 1.2
_EVEN = 1.001  # Weights this near to equal are equal but for rounding.
_DENOISE_SIGMA = 1.0


class Sums:
    def __init__(self, criteria: Criteria, tile: Tile, with_depth: bool) -> None:
        self.criteria, self.tile, evidence = criteria, tile, criteria.evidence
        levels = range(len(evidence.steps))
        self.blocks = [reduced_shape(tile.shape, evidence.factors(i)) for i in levels]
        self.shapes = [(len(evidence.shares), *shape) for shape in (tile.shape, *self.blocks)]
        parts = zip(self.shapes, [*self.blocks, self.blocks[-1]], criteria.powers, strict=True)
        self.means = [PowerMean(band, score, criteria.dtype, p) for band, score, p in parts]
        self.plain = np.zeros(self.shapes[0], criteria.dtype)  # The finest bands, unweighted.
        self.plain_total = np.zeros(self.blocks[0], criteria.dtype)
        self.depth = Depth(self.plain_total) if with_depth else None

    def rows(self, level: int, margin: int | None = None) -> slice:
        """Return the rows of a level's blocks that the core depends on, or those within a margin.

        The rest of the halo is there for the scores.
        """
        core, side = self.tile.core[-2], self.criteria.evidence.factors(level)[-2]
        margin = margin or gaussian_radius(_DENOISE_SIGMA) + 1
        stop = min(self.blocks[level][-2], -(-core.stop // side) + margin)
        return slice(max(0, core.start // side - margin), stop)

    def finish(self, noise: np.ndarray) -> None:
        """Turn the sums into `bands`. `noise` is the least finest energy of all planes."""
        self.bands = [mean.finish() for mean in self.means]
        self.trust = self._denoise(noise)

    def _denoise(self, least: np.ndarray) -> np.ndarray:
        """Move the finest band towards the plain mean by a Wiener factor, and return that."""
        criteria, finest, chosen = self.criteria, self.bands[0], self.means[0]
        ones = np.ones_like(chosen.total)
        np.maximum(self.plain_total, FLOOR, out=self.plain_total)
        blend_into(self.plain, finest, -1 / self.plain_total, ones)  # What choosing has gained.
        gained = block_energy(self.plain, criteria.evidence.shares, ones.shape)
        gained = criteria.evidence.smoothed(gained, 0, _DENOISE_SIGMA)
        unaveraged = (chosen.squares / chosen.total**2 - _EVEN / len(criteria.planes)).clip(0)
        noise = _NOISE_BIAS * criteria.denoise * unaveraged * least
        doubt = np.minimum(noise, gained) / (gained + FLOOR)
        blend_into(finest, self.plain, ones, -doubt)
        del self.plain
        return 1 - doubt

    def collapse(self) -> np.ndarray:
        image = self.bands[-1]
        for band in reversed(self.bands[:-1]):
            image = pyramid.add_expanded(band, image)
        scale = self.criteria.evidence.scale
        return image if scale == 1 else image / scale


class Sweep:
    """Summing a tile's planes one by one, which serves every case and can explain its weights."""

    def __init__(self, criteria: Criteria, tile: Tile, with_depth: bool) -> None:
        self.judge = Judge(criteria, tile)
        self.sums = sums = Sums(criteria, tile, with_depth)
        self.rims = None
        if criteria.dehalo:
            self.rims = Rims(criteria.evidence, criteria.powers, criteria.dehalo)
        unmasked = 0
        for index in criteria.planes:
            plane, scores, share = self.judge(index)
            bands = plane.bands
            plain = sums.plain if share is None else None
            sums.means[0].add(bands[0], scores[0], plain, sums.rows(0))
            for level in range(1, len(bands)):
                sums.means[level].add(bands[level], scores[level])
            if share is None:
                unmasked += 1
            else:
                blend_into(sums.plain, bands[0], np.ones_like(share), share)
                sums.plain_total += share
            if sums.depth is not None:
                sums.depth.add(index, scores[0], share)
            if self.rims is not None:
                self.rims.add(plane, scores)
            del plane, bands  # Or two planes would be held while the next is read.
        sums.plain_total += unmasked
        assert self.judge.noise is not None
        sums.finish(self.judge.noise)
        if self.rims is not None:
            self.rims.remove(sums.bands)

    def weight(self, index: int, level: int) -> np.ndarray:
        _, scores, share = self.judge(index)
        sums = self.sums
        weight = sums.means[level].weight(scores[level])
        if level == 0:
            plain = (1 if share is None else share) / sums.plain_total
            weight = sums.trust * weight + (1 - sums.trust) * plain
        return weight if self.rims is None else self.rims.weight(weight, scores, level)


_STEEPNESS = 4


class Rims:
    """Running sums, beside those that choose the bands.

    A plane that wins with a rim is lit by the highlight's blur, so its brightness departs from the
    result's by far more than its finest detail measures. There the bands follow the base's weights.
    """

    def __init__(self, evidence: Evidence, powers: list[int], strength: float) -> None:
        self.evidence, self.powers, self.strength = evidence, powers, strength
        self.fallbacks: list[PowerMean] = []
        self.doubts: list[np.ndarray] = []

    def add(self, plane: Plane, scores: list[np.ndarray]) -> None:
        fine = self.evidence.smoothed(plane.energies[0], 0)
        for axes in self.evidence.steps[1:]:
            fine = pyramid.reduce(fine, axes)
        traits = np.concatenate([plane.bands[-1], fine[None]])
        wide = self._on_each_level(scores[-1], scores)
        if not self.fallbacks:
            self.winners = PowerMean(traits.shape, fine.shape, fine.dtype, self.powers[-2])
            levels = zip(plane.bands, wide, strict=False)
            self.fallbacks = [
                PowerMean(b.shape, s.shape, s.dtype, self.powers[-1]) for b, s in levels
            ]
        self.winners.add(traits, scores[-2])
        for fallback, band, score in zip(self.fallbacks, plane.bands, wide, strict=False):
            fallback.add(band, score)

    def remove(self, bands: list[np.ndarray]) -> None:
        """Replace the rims in the fused bands, of which the last is the base."""
        traits = self.winners.finish()
        departure = block_energy(traits[:-1] - bands[-1], self.evidence.shares, traits.shape[1:])
        departure *= self.strength
        doubt = (departure / (departure + traits[-1] + FLOOR)) ** _STEEPNESS
        self.doubts = self._on_each_level(doubt, [fallback.best for fallback in self.fallbacks])
        for band, fallback, doubt in zip(bands, self.fallbacks, self.doubts, strict=False):
            blend_into(band, fallback.finish(), 1 - doubt, doubt)

    def weight(self, chosen: np.ndarray, scores: list[np.ndarray], level: int) -> np.ndarray:
        """Return a plane's weight after the removal, given that before it."""
        if level == len(self.fallbacks):
            return chosen
        fallback = self.fallbacks[level].weight(self._on_each_level(scores[-1], scores)[level])
        return chosen + self.doubts[level] * (fallback - chosen)

    def _on_each_level(self, coarse: np.ndarray, like: list[np.ndarray]) -> list[np.ndarray]:
        levels = [coarse]
        for finer in reversed(like[: len(self.evidence.steps) - 1]):
            levels.insert(0, pyramid.expand(levels[0], finer.shape))
        return levels
