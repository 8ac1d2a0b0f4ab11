"""One cycle of the descent, on a whole image or on a tile of it.

A cycle holds the contrast term's force fixed, which leaves a quadratic energy that couples only
neighbours. A change then spreads at a known speed, so a tile with that halo gets the same weights
as the whole image would.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from napari_fusion.core import progress
from napari_fusion.core.boxes import Box, Shape, absolute
from napari_fusion.kernels.variational import descend
from napari_fusion.methods.variational.contrast import ContrastTerm
from napari_fusion.methods.variational.model import Model, Problem

_BURST = 20  # Iterations between two chances to cancel.


@dataclass(frozen=True)
class Energy:
    """The paper's eqs. 3 and 4 on one grid."""

    contrast: ContrastTerm
    dispersion: float
    target_brightness: float
    saturation: float
    smoothness: tuple[float, ...]  # α / spacing² along each axis.

    def pull(self, problem: Problem, moments: np.ndarray, u: np.ndarray, box: Box) -> np.ndarray:
        """Return minus the derivative of the energy by the brightness `u`."""
        pull = self.contrast.force(moments, u, box)
        pull += problem.attachment - (1 + self.dispersion) * u
        pull += self.dispersion * self.target_brightness
        return pull

    def local(self, problem: Problem, weights: np.ndarray, result: np.ndarray, core: Box) -> float:
        """Return the sum over `core` of every term but the contrast."""
        density = (result[0] - problem.attachment) ** 2
        density += self.dispersion * (result[0] - self.target_brightness) ** 2
        for chroma in result[1:]:
            density -= self.saturation * chroma**2
        total = np.sum((density * problem.coverage)[core], dtype=float)
        for axis, strength in enumerate(self.smoothness):
            for weight in weights if strength else ():
                total += strength * np.sum(np.diff(weight, axis=axis)[core] ** 2, dtype=float)
        return float(total) / 2


class Outcome(NamedTuple):
    """What a cycle has done to a tile's core. The sums add up over tiles."""

    moments: np.ndarray
    local_energy: float
    squared_change: float
    covered: float
    preview: tuple[Box, np.ndarray] | None  # Its place in the whole preview, and its pixels.


@dataclass(frozen=True)
class Cycle:
    """Some iterations of eq. 5, accelerated. With none, it only measures the weights."""

    model: Model
    energy: Energy
    iterations: int
    moments: np.ndarray | None
    # The curvature assumed along the brightness. Above the energy's own, it damps the cycle.
    stiffness: float
    step: float
    preview_stride: int | None

    @property
    def reach(self) -> Shape:
        """Momentum makes waves of the weights, which move √(step · α) pixels an iteration."""
        total = 4 * sum(self.energy.smoothness)
        return tuple(
            math.ceil(self.iterations * math.sqrt(strength / total)) + 2 if strength else 0
            for strength in self.energy.smoothness
        )

    def apply(self, problem: Problem, weights: np.ndarray, box: Box, core: Box) -> Outcome:
        """Improve the `weights` of the tile at `box`, in place."""
        before = result = problem.result(weights)
        if self.moments is not None:
            pull = self.energy.pull(problem, self.moments, before[0], box)
            pull += self.stiffness * before[0]
            self._descend(problem, weights, pull)
            result = problem.result(weights)
        inner, place = (slice(None), *core), absolute(core, box)
        coverage = problem.coverage[core]
        change = self.model.picture(result[inner] - before[inner])
        return Outcome(
            self.energy.contrast.moments(result[0][core], coverage, place),
            self.energy.local(problem, weights, result, core),
            float(np.sum(np.mean(change**2, axis=0) * coverage, dtype=float)),
            float(np.sum(coverage, dtype=float)),
            self._preview(result[inner], place),
        )

    def _descend(self, problem: Problem, weights: np.ndarray, pull: np.ndarray) -> None:
        space = (1, *pull.shape)[-3:]
        weights = weights.reshape(-1, *space)
        smoothness = np.array((0, *self.energy.smoothness)[-3:], np.float32)
        fixed = (
            problem.features.reshape(-1, *weights.shape),
            pull.reshape(space),
            self.steps(problem).reshape(space),
            np.array([self.stiffness, -self.energy.saturation], np.float32),
            smoothness,
        )
        ahead = np.empty((2, *weights.shape[:-1], space[-1] + 2), np.float32)
        ahead[0, ..., 1:-1] = weights
        ahead[0, ..., 0], ahead[0, ..., -1] = weights[..., 0], weights[..., -1]
        turns = np.arange(self.iterations, dtype=np.float32)
        momenta = turns / (turns + 3)
        for start in range(0, self.iterations, _BURST):
            progress.checkpoint()
            descend(weights, *fixed, momenta[start : start + _BURST], ahead)
            # Pixels that have no bearing on each other soon come to rest.
            if not smoothness.any() and np.abs(ahead[0, ..., 1:-1] - weights).max() < 1e-6:
                return

    def steps(self, problem: Problem) -> np.ndarray:
        """Return each pixel's step: 1 over a bound of the curvature along the simplex there."""
        strengths = (self.stiffness, self.energy.saturation, self.energy.saturation)
        least = 4 * sum(self.energy.smoothness) + 0.01 * self.stiffness
        bound = np.full_like(problem.attachment, least)
        for strength, channel in zip(strengths, problem.features, strict=False):
            mean = channel.mean(axis=0)
            for source in channel:
                bound += strength * (source - mean) ** 2
        return self.step / bound

    def _preview(self, result: np.ndarray, place: Box) -> tuple[Box, np.ndarray] | None:
        if (stride := self.preview_stride) is None:
            return None
        picked = (slice(-side.start % stride, None, stride) for side in place)
        spot = tuple(slice(-(-side.start // stride), -(-side.stop // stride)) for side in place)
        return spot, np.clip(self.model.picture(result[:, *picked]), 0, 1)
