"""Calibration and stage positions, from a file's units into those of its image."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from napari_fusion.core.image import Image, Position, derived
from napari_fusion.core.progress import warn
from napari_fusion.io.locations import name_of
from napari_fusion.io.series import Series
from napari_fusion.io.units import all_finite, factor_between, finite

_STAGE_PLAY = 0.02  # Of a field's width, or 2 pixels if that is more.
_ROUNDING = 0.02  # Of a pixel size, as programs round it.


def stage(
    x: object = None, y: object = None, heights: Sequence[object] = (), **more: Any
) -> Position:
    """Return a position from a header's values, any of which may be absent or nonsense."""
    known = all_finite(heights)
    origin = (known[0] if known else None, finite(y), finite(x))
    return Position(origin=origin, z_positions=known or None, **more)


def staged(series: Series, stages: Sequence[Position], z_unit: str | None = "µm") -> Series:
    """Give a series its positions, whose Y and X are in µm. They need a pixel size to count."""
    if all(position == Position() for position in stages):
        return series
    steps = dict(series.steps)
    z_step, own_unit = steps.get("Z", (None, None))
    if any(position.origin[0] is not None for position in stages) and not (z_step and own_unit):
        steps["Z"] = z_step, own_unit = z_step, z_unit
    scales = [factor_between(z_unit, own_unit) or 1.0] + [
        factor_between("µm", unit) if step else None
        for step, unit in (steps.get(axis, (None, None)) for axis in "YX")
    ]
    positions = tuple(_scaled(position, scales) for position in stages)
    first = positions[0]
    origin = {a: start for a, start in zip("ZYX", first.origin, strict=True) if start is not None}
    heights = first.z_positions or series.metadata.z_positions
    metadata = replace(series.metadata, positions=positions, z_positions=heights)
    return replace(series, steps=steps, origin={**series.origin, **origin}, metadata=metadata)


def _scaled(position: Position, scales: Sequence[Any]) -> Position:
    origin: Any = tuple(
        None if start is None or scale is None else start * scale
        for start, scale in zip(position.origin, scales, strict=True)
    )
    heights = position.z_positions and tuple(z * scales[0] for z in position.z_positions)
    return replace(position, origin=origin, z_positions=heights)


def calibrated(
    series: Series, steps: Mapping[str, tuple[float | None, str | None]], source: str, location: str
) -> Series:
    """Give a series the steps that `source` states, with a warning if it had others."""
    stated = {axis: (step, unit) for axis, (step, unit) in steps.items() if step}
    origin, clash = dict(series.origin), ""
    for axis, (step, unit) in stated.items():
        old, old_unit = series.steps.get(axis, (None, None))
        scale = factor_between(old_unit, unit)
        if axis in origin:
            origin[axis] *= scale or 1.0
        # Programs write a z-step of 1 where they know none.
        if (
            old
            and (axis, old) != ("Z", 1)
            and scale
            and not np.isclose(old * scale, step, _ROUNDING, 0)
        ):
            clash = f"{step:.4g} {unit} along {axis} in its {source}, but {old:.4g} {old_unit}"
    if clash:
        warn(f"{name_of(location)} states a step of {clash} elsewhere; the first is used.")
    return replace(series, steps={**series.steps, **stated}, origin=origin)


def without_stage_play(images: Sequence[Image]) -> list[Image]:
    """Put files of one field in one place: a stage's readings differ by more than the pictures."""
    first = images[0]

    def is_same_field(image: Image) -> bool:
        if not (image.metadata.positions and first.metadata.positions):
            return False
        if (image.sizes, image.units) != (first.sizes, first.units):
            return False
        shift = np.abs(image.affine - first.affine)[-3:-1, -1] / first.spacing[-2:]
        play = np.maximum([_STAGE_PLAY * first.sizes[axis] for axis in "YX"], 2)
        return np.allclose(image.affine[:, :-1], first.affine[:, :-1]) and all(shift <= play)

    return [derived(one, affine=first.affine) if is_same_field(one) else one for one in images]
