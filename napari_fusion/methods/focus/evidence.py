"""How sharp a plane is, level by level.

Energies and scores hold a value for each block of a band, so those of level l have the shape of
level l + 1. They are smooth, and this way they cost a quarter.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from napari_fusion.core.boxes import Shape
from napari_fusion.kernels import pyramid
from napari_fusion.kernels.blocks import block_energy
from napari_fusion.kernels.compiling import kernel
from napari_fusion.kernels.filters import gaussian, gaussian_radius, symmetric
from napari_fusion.kernels.lanes import Lanes, aligned, lanewise, root
from napari_fusion.kernels.pyramid import Axes
from napari_fusion.kernels.rows import SMALLEST_SIDE, as_rows
from napari_fusion.kernels.spikes import remove_spikes
from napari_fusion.kernels.splitting import Splitter
from napari_fusion.kernels.streaming import Peak
from napari_fusion.methods.base import Scene

FLOOR = 1e-30  # Keeps scores positive, so that featureless planes share a pixel.

FEW_PLANES = 3

# Noise is mostly in the finest band, so the next coarser one often knows better.
# Its shares, for the two finest bands and for all others. A few planes are not denoised, and there
# the finest band decides nearly alone.
_COARSER_SHARES = 0.7, 0.1, 0.3
_COARSER_SHARES_OF_FEW = 0.1, 0.05, 0.3
_COARSER_WINDOW = 0.68  # Of the finest, in blocks. Wider ones reach across steps in depth.
# For transparent cells: the window, in blocks of the coarsest band; the share of the strongest
# coarse energy below which a plane is plain blurred; and the margin over the noise.
_CELL_SIGMA = 2.0
_BLURRED_SHARE = 0.05
_NOISE_MARGIN = 1.2
_SAMPLE_SIDE = 64
_SAFE_EXPONENT = 20


class Plane(NamedTuple):
    """A plane's Laplacian pyramid."""

    bands: list[np.ndarray]  # Finest first; the last is the base.
    energies: list[np.ndarray]  # Of each band but the base, not yet smoothed.
    half: np.ndarray | None = None  # The plane without its finest band, if planes are few.


class Extremes(NamedTuple):
    """What judging transparent cells needs to know of all planes."""

    noise: np.ndarray
    coarse: np.ndarray


@dataclass(frozen=True)
class Evidence:
    steps: tuple[Axes, ...]
    wide_step: Axes  # One more reduction, on which the base's wide window works.
    spacing: tuple[float, ...]
    shares: tuple[float, ...]
    scale: float  # Brings the values to where their squares neither overflow nor vanish.
    sigma: float  # In blocks.
    support: int
    few: bool  # Whether the stack has no more than `FEW_PLANES`.

    def factors(self, level: int) -> Shape:
        """Return the side of a level's blocks, in pixels."""
        return pyramid.factors(self.steps[: level + 1], len(self.spacing))

    @property
    def step(self) -> Shape:
        wide = (self.wide_step,) if self.support else ()
        return pyramid.factors(self.steps + wide, len(self.spacing))

    @property
    def reach(self) -> Shape:
        radius = gaussian_radius(self.sigma)
        sides = self.factors(len(self.steps) - 1)
        scores = (max((8 + radius) * side, 8 * side + self.support) for side in sides)
        return tuple(reach + self.finishing for reach in scores)

    @property
    def finishing(self) -> int:
        """How far, in pixels, the steps that follow the sums look."""
        return 0 if len(self.spacing) > 2 else 64 if self.few else 32

    def analyse(self, values: np.ndarray) -> Plane:
        """Split a plane, which is overwritten, into bands."""
        if self.scale != 1:
            values *= self.scale
        bands, energies, half = [], [], None
        for level in range(len(self.steps)):
            bands.append(values)
            values, energy = self._split(values, level)
            energies.append(energy)
            if level == 0 and self.few:
                half = values.copy()
        return Plane([*bands, values], energies, half)

    def _split(self, values: np.ndarray, level: int) -> tuple[np.ndarray, np.ndarray]:
        """Leave a level's band in `values`; return the next level, and the band's energy."""
        axes = self.steps[level]
        # Hot pixels are no evidence of focus, but they are the user's data, so they stay in.
        if values.ndim == 3 and len(axes) == 2 and min(values.shape[1:]) >= SMALLEST_SIDE:
            splitter = Splitter(values.shape[1:], self.shares, values.dtype)
            (padded,), energy = splitter.make_coarser(1), aligned(splitter.blocks, values.dtype)
            splitter.split(as_rows(values, values.dtype), level == 0, padded, energy, slice(None))
            coarser = splitter.inner(padded).copy()
            pyramid.add_expanded(values, coarser, -1)
            return coarser, energy
        spikes = remove_spikes(values) if level == 0 else None
        coarser = pyramid.reduce(values, axes)
        pyramid.add_expanded(values, coarser, -1)
        energy = block_energy(values, self.shares, coarser.shape[1:])
        if spikes is not None:
            indices, heights = spikes
            values.ravel()[indices] += heights
        return coarser, energy

    def smoothed(
        self,
        energy: np.ndarray,
        level: int,
        sigma: float | None = None,
        out: np.ndarray | None = None,
    ) -> np.ndarray:
        sigma = sigma or self.sigma * (_COARSER_WINDOW if level else 1)
        return gaussian(energy, [sigma * s for s in self._stretches[level]], out)

    @cached_property
    def _stretches(self) -> list[list[float]]:
        """For each level, what makes a window round where its blocks are not."""
        sides = [np.multiply(self.factors(level), self.spacing) for level in range(len(self.steps))]
        return [(side.min() / side).tolist() for side in sides]

    def combine(self, scores: list[np.ndarray]) -> None:
        """Turn the bands' smoothed energies into their scores, in place."""
        scores[-1] += FLOOR
        shares = _COARSER_SHARES_OF_FEW if self.few else _COARSER_SHARES
        for level in reversed(range(len(scores) - 1)):
            pyramid.add_expanded(scores[level], scores[level + 1], shares[min(level, 2)])
        # Blur moves energy to coarse bands, so those alone would favour defocused planes.
        for level in range(1, len(scores)):
            _lean(scores[level], pyramid.reduce(scores[level - 1], self.steps[level]))

    def base_scores(self, energy: np.ndarray, score: np.ndarray) -> list[np.ndarray]:
        """Score the parts of the base by the coarsest band's energy and score.

        The energy is spread until a sharp edge outvotes the rim of its own blur.
        """
        if not self.support:
            return [score]
        wide = self.widened(pyramid.reduce(energy, self.wide_step)) + FLOOR
        near = _lean(pyramid.expand(wide, energy.shape), score)
        return [near, _lean(wide.copy(), pyramid.reduce(score, self.wide_step)), wide, wide]

    def widened(self, small: np.ndarray) -> np.ndarray:
        """Blur an array that has taken the wide step, as far as the support goes."""
        return symmetric(small, self._wide_taps)

    @cached_property
    def _wide_taps(self) -> list[np.ndarray]:
        radii = (self.support // side for side in self.step)
        return [np.linspace(1, 0, radius + 1, endpoint=False) / (radius + 1) for radius in radii]

    def cell_energies(self, plane: Plane) -> list[np.ndarray]:
        """Return each band's energy over a window as large as a cell, on the base's grid."""
        energies = []
        for level, energy in enumerate(plane.energies):
            for axes in self.steps[level + 1 :]:
                energy = pyramid.reduce(energy, axes)
            energies.append(self.smoothed(energy, len(self.steps) - 1, _CELL_SIGMA))
        return energies

    def fineness(self, plane: Plane, extremes: Extremes) -> list[np.ndarray]:
        """Score by fine over coarse energy, which contrast does not change."""
        fine, *_, coarse = self.cell_energies(plane)
        signal = np.maximum(fine - _NOISE_MARGIN * extremes.noise, _BLURRED_SHARE * extremes.noise)
        score = (signal + FLOOR) / (coarse + _BLURRED_SHARE * extremes.coarse + FLOOR)
        scores = [score]
        for energy in reversed(plane.energies[:-1]):
            scores.insert(0, pyramid.expand(scores[0], energy.shape))
        if not self.support:
            return [*scores, score]
        broadest = self.base_scores(plane.energies[-1], score)[-1]
        return [*scores, score, pyramid.reduce(score, self.wide_step), broadest, broadest]


def _lean(own: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Turn `own`, which is contiguous, into own^¾ · other^¼."""
    _lean_flat(own.reshape(-1), other.reshape(-1))
    return own


@kernel
def _lean_flat(own: np.ndarray, other: np.ndarray) -> None:
    _lean_each(own.size, own, other)


@lanewise
def _lean_each(x: Lanes, own: Lanes, other: Lanes) -> None:
    half = root(own[x])
    own[x] = half * root(root(other[x]) * half)


def energy_scale(scene: Scene) -> float:
    """Return a power of two for floats of extreme size, such as fluxes, and otherwise 1."""
    if scene.quantum:
        return 1.0
    starts = (max(0, (length - _SAMPLE_SIDE) // 2) for length in scene.shape)
    box = tuple(
        slice(a, min(n, a + _SAMPLE_SIDE)) for a, n in zip(starts, scene.shape, strict=True)
    )
    indices = {0, scene.count // 2, scene.count - 1}
    largest = max(float(np.abs(scene.tile(box).read(index).values).max()) for index in indices)
    exponent = math.frexp(largest)[1]
    return 1.0 if abs(exponent) < _SAFE_EXPONENT else 2.0 ** -max(exponent, -120)


# How much pure noise varies in the finest score, relative to it, in a window of one block.
_NOISE_SPREAD = 0.3


def noise_spread(sigma: float) -> float:
    """Return how much pure noise varies in the logarithm of a score smoothed by `sigma`."""
    return _NOISE_SPREAD / max(sigma, 0.5)


class Depth:
    """The sharpest plane, and how far it stands above the others."""

    def __init__(self, score: np.ndarray) -> None:
        self.peak, self.total = Peak(score), np.zeros_like(score)
        self.count: np.ndarray | int = 0

    def add(self, index: int, score: np.ndarray, share: np.ndarray | None) -> None:
        self.peak.add(index, score)
        self.total += score
        self.count = self.count + (1 if share is None else share > 0)

    def confidence(self, sigma: float, floor: float) -> np.ndarray:
        """Return 0 where noise alone could give the peak, and nearly 1 where it towers."""
        count = np.maximum(self.count, 1).astype(np.float32)
        others = (self.total - self.peak.best) / np.maximum(count - 1, 1) + floor
        by_chance = np.exp(noise_spread(sigma) * np.sqrt(2 * np.log(count)))
        return (1 - by_chance * others / self.peak.best).clip(0, 1) * (count > 1)
