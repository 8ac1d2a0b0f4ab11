"""The pixel size and the z-step as the user states them, in place of the file's."""

import re
from dataclasses import replace

import numpy as np

from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image, derived
from napari_fusion.io.units import factor_between, finite, length_symbol, metres

_LENGTH = re.compile(
    r"\s*([-+]?[\d.,]+(?:e[-+]?\d+)?)\s*([^\W\d]*)\s*(?:/\s*(?:px|pixel))?\s*", re.I
)


def parse_length(text: str, name: str) -> tuple[float, str]:
    """Return the number and the unit of a length such as "0.25um"."""
    found = _LENGTH.fullmatch(text)
    number, unit = (finite(found[1]), length_symbol(found[2])) if found else (None, None)
    is_step = name == "z_step"  # Which may run downwards.
    if number is None or unit is None or metres(unit) is None or not 1e-9 < abs(number) < 1e9:
        raise FusionError(
            f"{name} must be a length with its unit, such as 0.25um, not {text!r:.60}."
        )
    if number < 0 and not is_step:
        raise FusionError(f"{name} must be above 0, not {text!r:.60}.")
    return number, unit


def length_in(text: str, name: str, unit: str | None) -> tuple[float, str]:
    """Return a length in an image's own unit if it has one, so that its origin stays true."""
    number, given = parse_length(text, name)
    factor = factor_between(given, unit)
    return (number * factor, unit) if factor and unit else (number, given)


def with_scale(image: Image, pixel_size: str | None, z_step: str | None) -> Image:
    if pixel_size is not None:
        size, unit = length_in(pixel_size, "pixel_size", image.units[-1])
        for axis in "YX":
            image = _with_step(image, axis, size, unit)
    if z_step is not None and "Z" in image.axes:
        step, unit = length_in(z_step, "z_step", image.units[0] or image.units[-1])
        image = _with_step(image, "Z", step, unit)
        places = tuple(replace(place, z_positions=None) for place in image.metadata.positions)
        image = derived(image, z_positions=None, positions=places)
    return image


def _with_step(image: Image, axis: str, step: float, unit: str) -> Image:
    at, affine, units = image.space.index(axis), image.affine.copy(), list(image.units)
    zoom = step / image.spacing[at]
    affine[:-1, at] *= zoom * (np.sign(affine[at, at]) or 1 if axis == "Z" else 1)
    places = image.metadata.positions
    if units[at] != unit:  # The origins were counted in pixels, and not measured on a stage.
        affine[at, -1] *= abs(zoom)
        index = "ZYX".index(axis)
        places = tuple(replace(p, origin=_scaled(p.origin, index, abs(zoom))) for p in places)
    units[at] = unit
    return derived(image, affine=affine, units=units, positions=places)


def _scaled(
    origin: tuple[float | None, float | None, float | None], index: int, zoom: float
) -> tuple[float | None, float | None, float | None]:
    z, y, x = (value * zoom if value and at == index else value for at, value in enumerate(origin))
    return z, y, x
