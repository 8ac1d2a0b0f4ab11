"""Hafner and Weickert's variational fusion: the weights that give the best result.

The defaults are those of the paper's table 1. The energy is minimised coarse to fine, in cycles
that start from the whole scene's moments.
"""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from napari_fusion.core import progress
from napari_fusion.core.boxes import Shape, reduced_shape
from napari_fusion.core.errors import FusionError
from napari_fusion.core.settings import parameter
from napari_fusion.methods.base import Field, Footprint, Method, Rule, Scene
from napari_fusion.methods.shared.layers import fineness
from napari_fusion.methods.variational.contrast import ContrastTerm, moment_bytes
from napari_fusion.methods.variational.descent import (
    CYCLE,
    ByIteration,
    Cycle,
    Energy,
    History,
    preview_stride,
    show_preview,
)
from napari_fusion.methods.variational.levels import Expanded, Resolution, reductions
from napari_fusion.methods.variational.model import Model
from napari_fusion.methods.variational.rule import Blend, Equalisation, blending_footprint

_TYPICAL_TILE = 2**20


@dataclass(frozen=True, kw_only=True)
class Variational(Method):
    """Finds the weights whose result has the best exposure, contrast and colour."""

    name = "variational"
    needs_unit_range = True

    contrast: float = parameter(
        0.25, "γ: the reward for contrast. Too much looks unnatural.", minimum=0, maximum=100
    )
    contrast_term: Literal["local", "global"] = parameter(
        "local", "Compare each pixel with its surroundings, or with the whole image."
    )
    contrast_scale: float = parameter(
        0.1,
        "σ: the size of those surroundings, as a share of the diagonal. Smaller ones bring out "
        "more detail.",
        minimum=0.01,
        maximum=10,
    )
    saturation: float = parameter(1.0, "β: the reward for vivid colours.", minimum=0, maximum=100)
    smoothness: float = parameter(
        1.0, "α: the cost of weights that change from pixel to pixel.", minimum=0, maximum=1e4
    )
    dispersion: float = parameter(
        1.0, "δ: the pull of every pixel towards the target brightness.", minimum=0, maximum=100
    )
    target_brightness: float | None = parameter(
        None, "μ: from 0 (black) to 1 (white). By default, the sources' mean.", minimum=0, maximum=1
    )
    contrast_softness: float = parameter(
        0.1,
        "λ: differences in brightness below this count for less.",
        minimum=0.001,
        maximum=10,
        advanced=True,
    )
    attachment: Literal["mean", "visible"] = parameter(
        "mean",
        "Stay close to the sources' mean, or to the visible image, whose colours are then kept: "
        "the most colourful source, or the first of grey ones.",
        advanced=True,
    )
    equalise: bool = parameter(
        False,
        "Equalise the histogram of a single image, whose brightness may then take any value.",
        advanced=True,
    )
    tolerance: float = parameter(
        1e-4,
        "Stop once 100 iterations change the result by less than this (root mean square).",
        minimum=1e-6,
        maximum=1,
        advanced=True,
    )
    max_iterations: int = parameter(
        10_000, "Stop, with a warning, after this many at full size.", minimum=1, advanced=True
    )
    step: float = parameter(
        1.0,
        "τ: the step of the descent, as a share of the longest that is sure to be stable.",
        minimum=0.001,
        advanced=True,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.step > 1:
            raise FusionError(
                f"The descent can diverge with step={self.step:g}, which is longer than the "
                "stable one; use at most 1."
            )

    @property
    def works_alone(self) -> bool:
        return self.equalise

    def check(self, scene: Scene) -> None:
        if self.equalise and scene.count > 1:
            raise FusionError(
                f"Histogram equalisation takes one image, not {scene.count}; give one, or set "
                "equalise=false to fuse them."
            )
        if not self.equalise and scene.count < 2:
            raise FusionError(
                "Variational fusion needs several sources but got a single image; add more, or "
                "use the preset 'equalise' (or, for a colour image, 'colour-to-grey')."
            )
        if self.contrast_term == "local" and self._moment_bytes(scene) > scene.memory:
            raise FusionError(
                f"contrast_scale={self.contrast_scale:g} needs more memory than the budget allows "
                "for sources of this size; raise one of the two."
            )

    def footprint(self, scene: Scene) -> Footprint:
        return blending_footprint(scene, (0,) * len(scene.shape))

    def stored_values(self, scene: Scene) -> float:
        # The weights before and after a cycle, and about as much again for the coarser levels.
        return 3 * max(scene.count, 2) * math.prod(scene.shape)

    def plan(self, scene: Scene) -> Rule:
        return solve(self, scene)

    def _moment_bytes(self, scene: Scene) -> int:
        """Forecast the size of all tiles' moments, which is great only in finely scaled volumes."""
        shares = fineness(scene)
        extents = [length / share for length, share in zip(scene.shape, shares, strict=True)]
        deviations = [self.contrast_scale * math.hypot(*extents) * share for share in shares]
        tiles = math.ceil(math.prod(scene.shape) / _TYPICAL_TILE)
        return tiles * moment_bytes(scene.shape, deviations)


def solve(method: Variational, scene: Scene) -> Rule:
    model = Model.of(scene, method.attachment == "visible", method.equalise)
    # Equalisation starts from the image itself, whose detail a coarse level would lose.
    steps = [] if method.equalise else reductions(scene.shape, scene.spacing)
    levels = [Resolution(scene, model, 2 if method.equalise else scene.count)]
    for step in steps:
        levels.append(levels[-1].coarser(step))
    pixel = tuple(1 / share for share in fineness(scene))
    weights: Field | None = None
    for number in range(1, len(levels) + 1):
        level = levels.pop()
        if weights is not None:
            weights = Expanded(weights, steps[len(levels)], (level.count, *level.shape))
        label = f"Optimising level {number} of {len(steps) + 1}"
        energy = energy_on(method, model, pixel, scene.shape, level.factors)
        stride = preview_stride(level.shape)
        measuring = Cycle(model, energy, 0, None, 1 + method.dispersion, method.step, stride)
        weights, history = _minimise(measuring, method, level, weights, label)
    if not history.converged:
        progress.warn(
            f"Variational fusion stopped after {history.done} iterations without "
            f"converging (the last ones changed the result by {history.change:.1e}); raise "
            "max_iterations, or lower contrast."
        )
    assert weights is not None
    return (Equalisation if method.equalise else Blend)(scene, model, weights, history.details)


def energy_on(
    method: Variational, model: Model, pixel: tuple[float, ...], shape: Shape, factors: Shape
) -> Energy:
    """Return the energy on a grid `factors` times coarser than that of `shape` and `pixel`."""
    deviation = method.contrast_scale * math.hypot(*np.multiply(pixel, shape))
    sizes = [size * factor for size, factor in zip(pixel, factors, strict=True)]
    coarse = reduced_shape(shape, factors)
    deviations = [deviation / size for size in sizes] if method.contrast_term == "local" else None
    smoothness = 0.0 if method.equalise else method.smoothness
    return Energy(
        ContrastTerm(method.contrast, method.contrast_softness, coarse, deviations),
        method.dispersion,
        model.mean_brightness if method.target_brightness is None else method.target_brightness,
        method.saturation,
        tuple(smoothness * (n > 1) / size**2 for n, size in zip(coarse, sizes, strict=True)),
    )


def _minimise(
    cycle: Cycle, method: Variational, level: Resolution, weights: Field | None, label: str
) -> tuple[Field, History]:
    history = History(method.tolerance)
    while True:
        with progress.watching(ByIteration(label, history, cycle.iterations)):
            weights, outcomes = level.run(cycle, weights)
        moments = history.record(cycle, outcomes)
        show_preview(outcomes)
        left = method.max_iterations - history.done
        if history.converged or left == 0:
            progress.report(label, history.done, history.done)
            return weights, history
        progress.report(label, history.done, history.forecast)
        cycle = replace(cycle, iterations=min(CYCLE, left), moments=moments)
        if history.overshot(cycle.stiffness):
            safe = 1 + method.dispersion + cycle.energy.contrast.curvature
            cycle = replace(cycle, stiffness=min(1.5 * cycle.stiffness, safe))
