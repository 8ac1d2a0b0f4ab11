"""The sharpest plane of each block of two pixels a side, before any smoothing."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from napari_fusion.core.boxes import Shape
from napari_fusion.kernels import pyramid
from napari_fusion.kernels.blocks import block_energy
from napari_fusion.kernels.filters import gaussian, gaussian_radius
from napari_fusion.kernels.pyramid import Axes
from napari_fusion.kernels.spikes import remove_spikes
from napari_fusion.kernels.streaming import Peak
from napari_fusion.methods.base import Source, Tile
from napari_fusion.methods.focus.evidence import FLOOR, noise_spread
from napari_fusion.methods.shared.layers import luminance


class Measure(NamedTuple):
    """A plane's blocks."""

    score: np.ndarray  # 0 where the source has no say.
    brightness: np.ndarray
    softness: np.ndarray  # Slope over energy: about 1 in focus, and far more on a blurred rim.


@dataclass(frozen=True)
class Sharpness:
    """The local energy of the luminance's two finest Laplacian bands."""

    steps: tuple[Axes, Axes]
    spacing: tuple[float, ...]
    guide: tuple[float, ...]
    scale: float  # Brings the values to where their squares neither overflow nor vanish.
    sigma: float  # In blocks.

    @property
    def factors(self) -> Shape:
        return pyramid.factors(self.steps[:1], len(self.spacing))

    @property
    def step(self) -> Shape:
        return pyramid.factors(self.steps, len(self.spacing))

    @property
    def reach(self) -> Shape:
        return tuple((7 + gaussian_radius(self.sigma)) * side for side in self.factors)

    def measure(self, source: Source) -> Measure:
        plane = luminance(source.values, self.guide)
        if self.scale != 1:
            plane *= self.scale
        remove_spikes(plane)
        cover = None if source.valid is None else source.valid.astype(plane.dtype)
        fine, brightness, cover = _split(plane, cover, self.steps[0])
        coarse = _split(brightness.copy(), cover, self.steps[1])[0]
        energy = block_energy(fine[None], [1], coarse.shape) + coarse**2
        sides = np.multiply(self.factors, self.spacing)
        sigmas = self.sigma * sides.min() / sides
        score = gaussian(energy, sigmas) + FLOOR
        softness = gaussian(_slope(brightness, cover), sigmas) / (score + 1e-20)
        if cover is not None:
            score *= (cover > 0.5) / np.maximum(gaussian(cover, sigmas), 0.1)
        if source.gain is not None:
            score *= block_energy(np.sqrt(source.gain)[None], [1], score.shape)
        return Measure(score, brightness, softness)


def _slope(level: np.ndarray, cover: np.ndarray | None) -> np.ndarray:
    """Return the squared gradient, by central differences."""
    total = np.zeros_like(level)
    for axis in range(level.ndim):
        lines, sums = np.moveaxis(level, axis, 0), np.moveaxis(total, axis, 0)
        squares = np.square(lines[2:] - lines[:-2])
        if cover is not None:
            covered = np.moveaxis(cover > 0.5, axis, 0)
            squares *= covered[2:] & covered[:-2]
        sums[1:-1] += squares
    return total / 4


def _split(
    values: np.ndarray, cover: np.ndarray | None, axes: Axes
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Return the band, in place, the next level and its cover. A hole's rim is no edge."""
    if cover is None:
        coarse = pyramid.reduce(values, axes)
        return pyramid.add_expanded(values, coarse, -1), coarse, None
    sums = pyramid.reduce(np.stack([values * cover, cover]), axes)
    total, weight = pyramid.expand(sums, values.shape)
    band = (values - total / np.maximum(weight, FLOOR)) * np.sqrt(cover)
    return band, sums[0] / np.maximum(sums[1], FLOOR), sums[1]


def find_peaks(sharpness: Sharpness, planes: Sequence[int], tile: Tile) -> tuple[np.ndarray, None]:
    """Return each block's depth, the confidence in it, and its `Measure` at that depth."""
    for turn, index in enumerate(planes):
        score, *traits = sharpness.measure(tile.read(index))
        if turn == 0:
            peak, least, focused = Peak(score), np.full_like(score, np.inf), traits
        wins = score > peak.best
        focused = [np.where(wins, new, old) for new, old in zip(traits, focused, strict=True)]
        np.minimum(least, score, out=least, where=score > 0)
        peak.add(index, score)
    np.maximum(peak.best, FLOOR, out=peak.best)
    spread = noise_spread(sharpness.sigma)
    by_chance = math.exp(2 * spread * math.sqrt(2 * math.log(len(planes))))
    confidence = (1 - by_chance * least / peak.best).clip(0, 1)
    return np.stack([peak.position(), confidence, peak.best, *focused])[None], None
