"""Cycles of the descent, on a whole image or on a tile of it, and when they stop.

A cycle holds the contrast term's force fixed, which leaves a quadratic energy that couples only
neighbours. A change then spreads at a known speed, so a tile with that halo gets the same weights
as the whole image would.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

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


CYCLE = 100  # The iterations over which the paper measures the change.
_PREVIEW_PIXELS = 2**19


class History:
    def __init__(self, tolerance: float) -> None:
        self.tolerance = tolerance
        self.energy: list[float] = []  # Per pixel, at the start and after each cycle.
        self.iterations: list[int] = []
        self.done = 0
        self.change = math.inf
        self.converged = False

    def record(self, cycle: Cycle, outcomes: list[Outcome]) -> np.ndarray:
        """Add up what a cycle has done to the tiles, and return the new moments."""
        moments = sum((outcome.moments for outcome in outcomes), np.zeros(()))
        covered = max(sum(outcome.covered for outcome in outcomes), 1)
        local = sum(outcome.local_energy for outcome in outcomes)
        self.done += cycle.iterations
        self.energy.append((local + cycle.energy.contrast.energy(moments)) / covered)
        self.iterations.append(self.done)
        if cycle.iterations:
            self.change = math.sqrt(sum(outcome.squared_change for outcome in outcomes) / covered)
        self.converged = cycle.iterations == CYCLE and self.change < self.tolerance
        return moments

    def overshot(self, stiffness: float) -> bool:
        """Whether the last cycle raised the energy by more than rounding can."""
        return len(self.energy) > 1 and self.energy[-1] > self.energy[-2] + 1e-7 * stiffness

    @property
    def forecast(self) -> int:
        """Guess the iterations in all, for progress bars: a cycle about halves the change."""
        excess = min(self.change, 0.01) / self.tolerance
        return self.done + CYCLE * math.ceil(math.log2(max(excess, 2)))

    @property
    def details(self) -> dict[str, Any]:
        return {
            "energy": tuple(self.energy),
            "iterations": tuple(self.iterations),
            "converged": self.converged,
        }


class ByIteration(progress.Watcher):
    """Passes on the engine's count of a cycle's tiles as the iterations that they amount to."""

    def __init__(self, label: str, history: History, iterations: int) -> None:
        self._outer = progress.current_watcher()
        self.cancelled = self._outer.cancelled
        self._label, self._history, self._iterations = label, history, iterations

    def on_progress(self, label: str, done: int, total: int) -> None:
        # The last tile is left to the solver, which knows whether another cycle follows.
        if done < total:
            reached = self._history.done + self._iterations * done // total
            self._outer.on_progress(self._label, reached, self._history.forecast)

    def on_note(self, message: str) -> None:
        self._outer.on_note(message)

    def on_warning(self, message: str) -> None:
        self._outer.on_warning(message)


def preview_stride(shape: Shape) -> int | None:
    if not progress.current_watcher().wants_previews:
        return None
    return math.ceil((math.prod(shape) / _PREVIEW_PIXELS) ** (1 / len(shape)))


def show_preview(outcomes: list[Outcome]) -> None:
    if parts := [outcome.preview for outcome in outcomes if outcome.preview is not None]:
        shape = np.max([[side.stop for side in spot] for spot, _ in parts], axis=0)
        picture = np.empty((len(parts[0][1]), *shape), np.float32)
        for spot, pixels in parts:
            picture[:, *spot] = pixels
        progress.current_watcher().on_preview(picture)
