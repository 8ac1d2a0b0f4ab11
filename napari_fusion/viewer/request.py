"""What the widget asks for: the same call that a script would make, frozen for a worker."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from napari_fusion.api.fusion import Fusion
from napari_fusion.api.plan import fuse
from napari_fusion.api.recipe import Recipe
from napari_fusion.api.variants import refit
from napari_fusion.core import progress
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image
from napari_fusion.engine.resources import Resources
from napari_fusion.prepare.guides import Guides
from napari_fusion.viewer.geometry import Frame
from napari_fusion.viewer.inputs import Choice

# The lowest and highest world coordinate along some axes, by letter.
Extent = Mapping[str, tuple[float, float]]


@dataclass(frozen=True, eq=False)
class Request:
    choice: Choice
    recipe: Recipe
    guides: Guides
    guides_key: tuple[Any, ...]  # Equal for equal guides, the retouch aside.
    resources: Resources
    rectangle: Extent | None = None

    def prepares_like(self, other: Request) -> bool:
        """Whether the two differ at most in their method and their retouch."""
        return self._preparation() == other._preparation()

    def run(self, earlier: Run | None = None) -> Run:
        """Return the lazy fusion, reusing what still holds of an earlier one."""
        if earlier is not None and self.prepares_like(earlier.request):
            for tell, message in earlier.messages:
                tell(message)
            fusion = refit(earlier.fusion, self.recipe.method, self.guides)
            return Run(self, fusion, earlier.messages)
        recorder = _Recorder(progress.current_watcher())
        with progress.watching(recorder):
            recipe = self.recipe
            if self.rectangle is not None:
                recipe = recipe.updated({"region": self._region(self.rectangle)})
            return Run(self, self._fuse(recipe, self.guides), tuple(recorder.messages))

    def _preparation(self) -> tuple[Any, ...]:
        groups = (self.recipe.layout, self.recipe.corrections, self.recipe.volumes)
        return self.choice.key, self.guides_key, self.resources, self.rectangle, groups

    def _fuse(self, recipe: Recipe, guides: Guides) -> Fusion:
        return fuse(self.choice.sources, recipe=recipe, guides=guides, resources=self.resources)

    def _region(self, rectangle: Extent) -> tuple[int, ...]:
        """A region counts pixels of the grid that aligning or resampling leaves."""
        unlimited = self.recipe.updated({"region": None})
        grid = self._fuse(unlimited, replace(self.guides, retouch=None)).image
        sides = sides_within(grid, rectangle, self.choice.frame)
        if sides is None:
            raise FusionError("The rectangle lies outside the image; move it, or untick it.")
        return sides["Y"].start, sides["X"].start, sides["Y"].stop, sides["X"].stop


@dataclass(frozen=True, eq=False)
class Run:
    request: Request
    fusion: Fusion
    messages: tuple[tuple[Callable[[str], None], str], ...]  # What preparing the sources said.


def sides_within(image: Image, extent: Extent, frame: Frame) -> dict[str, slice] | None:
    """Return the part of an image that lies within an extent, by axis; `None` if none does."""
    own = image.affine @ _corners([(0, image.sizes[axis] - 1) for axis in image.space])
    spans = [extent.get(axis, (own[i].min(), own[i].max())) for i, axis in enumerate(image.space)]
    corners = np.linalg.solve(image.affine, _corners(spans))
    indices: dict[str, Any] = dict(zip(image.space, corners, strict=False))
    for axis in set(image.axes) & set(extent) & set("PTC"):
        indices[axis] = (np.array(extent[axis]) - frame[axis].start) / frame[axis].scale
    sides = {axis: slice(0, length) for axis, length in image.sizes.items() if axis != "S"}
    for axis, reached in indices.items():
        # Pixel n spans n - 0.5 to n + 0.5; one that is only touched is left out.
        start = math.floor(reached.min() + 0.501)
        stop = max(start + 1, math.ceil(reached.max() + 0.499))
        sides[axis] = slice(max(0, start), min(image.sizes[axis], stop))
    return sides if all(side.start < side.stop for side in sides.values()) else None


def _corners(spans: Sequence[tuple[float, float]]) -> np.ndarray:
    return np.array([(*corner, 1) for corner in product(*spans)]).T


def is_quick(action: Callable[[], object]) -> bool:
    """Try an action, but stop it and say so as soon as it starts a pass over the pixels."""
    try:
        with progress.watching(_Impatient(progress.current_watcher())):
            action()
    except progress.Cancelled:
        progress.checkpoint()
        return False
    return True


class _Recorder(progress.Watcher):
    """Passes events on to another watcher, and keeps the messages."""

    def __init__(self, outer: progress.Watcher) -> None:
        self.outer, self.cancelled = outer, outer.cancelled
        self.messages: list[tuple[Callable[[str], None], str]] = []

    def on_progress(self, label: str, done: int, total: int) -> None:
        self.outer.on_progress(label, done, total)

    def on_note(self, message: str) -> None:
        self.messages.append((progress.note, message))
        self.outer.on_note(message)

    def on_warning(self, message: str) -> None:
        self.messages.append((progress.warn, message))
        self.outer.on_warning(message)


class _Impatient(_Recorder):
    def on_progress(self, label: str, done: int, total: int) -> None:
        raise progress.Cancelled

    def on_note(self, message: str) -> None:
        """Notes belong to a real run."""
