"""The course of the descent on one level: when it stops, and what a watcher sees of it."""

import math
from typing import Any

import numpy as np

from napari_fusion.core import progress
from napari_fusion.core.boxes import Shape
from napari_fusion.methods.variational.descent import Cycle, Outcome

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
