"""Minimises the energy, coarse to fine, in cycles that start from the whole scene's moments."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from napari_fusion.core import progress
from napari_fusion.core.boxes import Shape, reduced_shape
from napari_fusion.methods.base import Field, Rule, Scene
from napari_fusion.methods.shared.layers import fineness
from napari_fusion.methods.variational.contrast import ContrastTerm
from napari_fusion.methods.variational.descent import Cycle, Energy
from napari_fusion.methods.variational.history import (
    CYCLE,
    ByIteration,
    History,
    preview_stride,
    show_preview,
)
from napari_fusion.methods.variational.levels import Expanded, Level, reductions
from napari_fusion.methods.variational.model import Model
from napari_fusion.methods.variational.rule import Blend, Equalisation

if TYPE_CHECKING:
    from napari_fusion.methods.variational.method import Variational


def solve(method: "Variational", scene: Scene) -> Rule:
    model = Model.of(scene, method.attachment == "visible", method.equalise)
    # Equalisation starts from the image itself, whose detail a coarse level would lose.
    steps = [] if method.equalise else reductions(scene.shape, scene.spacing)
    levels = [Level(scene, model, 2 if method.equalise else scene.count)]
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
    method: "Variational", model: Model, pixel: tuple[float, ...], shape: Shape, factors: Shape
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
    cycle: Cycle, method: "Variational", level: Level, weights: Field | None, label: str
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
