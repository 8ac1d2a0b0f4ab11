"""`dehalo`: finding the rims of blurred highlights by their light."""

import numpy as np

from napari_fusion.kernels import pyramid
from napari_fusion.kernels.blocks import blend_into, block_energy
from napari_fusion.kernels.streaming import PowerMean
from napari_fusion.methods.focus.evidence import FLOOR, Evidence, Plane

_STEEPNESS = 4


class Halos:
    """Running sums, beside those that choose the bands.

    A plane that wins with a rim is lit by the highlight's blur, so its brightness departs from the
    result's by far more than its finest detail measures. There the bands follow the widest scores.
    """

    def __init__(self, evidence: Evidence, powers: list[int], strength: float) -> None:
        self.evidence, self.strength = evidence, strength
        self.powers = powers[: len(evidence.steps) + 1]
        self.fallbacks: list[PowerMean] = []
        self.doubts: list[np.ndarray] = []

    def add(self, plane: Plane, scores: list[np.ndarray]) -> None:
        scores = self._with_wide(scores)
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
        traits = self.winners.values
        departure = block_energy(traits[:-1] - bands[-1], self.evidence.shares, traits.shape[1:])
        departure *= self.strength
        doubt = (departure / (departure + traits[-1] + FLOOR)) ** _STEEPNESS
        self.doubts = self._on_each_level(doubt, [fallback.best for fallback in self.fallbacks])
        for band, fallback, doubt in zip(bands, self.fallbacks, self.doubts, strict=False):
            blend_into(band, fallback.values, 1 - doubt, doubt)

    def weight(self, chosen: np.ndarray, scores: list[np.ndarray], level: int) -> np.ndarray:
        """Return a plane's weight after the removal, given that before it."""
        if level == len(self.fallbacks):
            return chosen
        scores = self._with_wide(scores)
        fallback = self.fallbacks[level].weight(self._on_each_level(scores[-1], scores)[level])
        return chosen + self.doubts[level] * (fallback - chosen)

    def _with_wide(self, scores: list[np.ndarray]) -> list[np.ndarray]:
        """Return the bands' scores, and the widest one on the grid of the base."""
        bands = scores[: len(self.evidence.steps)]
        return [*bands, pyramid.expand(scores[-1], bands[-1].shape)]

    def _on_each_level(self, coarse: np.ndarray, like: list[np.ndarray]) -> list[np.ndarray]:
        levels = [coarse]
        for finer in reversed(like[: len(self.evidence.steps) - 1]):
            levels.insert(0, pyramid.expand(levels[0], finer.shape))
        return levels
