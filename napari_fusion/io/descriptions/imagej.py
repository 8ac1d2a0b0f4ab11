"""ImageJ's description: calibration of space and of values, and channels."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import tifffile
from numpy.polynomial.polynomial import polyval

from napari_fusion.core.progress import warn
from napari_fusion.io.locations import name_of
from napari_fusion.io.series import Series, hex_colour
from napari_fusion.io.units import finite, length_symbol, positive, seconds
from napari_fusion.io.views import Recoloured

_SIGNED_OFFSET = 32768
_FLATTEST_VOXEL = 1e-3  # Its width over its depth.
_FINEST_LIGHT = 0.005  # In µm.
# ImageJ's calibration functions by their number, of the stored value and the coefficients.
_FUNCTIONS: dict[Any, Callable[[np.ndarray, list[float]], np.ndarray]] = {
    **dict.fromkeys((0, 1, 2, 3), polyval),
    4: lambda x, c: c[0] * np.exp(c[1] * x),
    5: lambda x, c: c[0] * x ** c[1],
    6: lambda x, c: c[0] * np.log(c[1] * x),
    7: lambda x, c: c[3] + (c[0] - c[3]) / (1 + (x / c[2]) ** c[1]),
    9: lambda x, c: c[0] + c[1] * np.log(x - c[2]),
    11: lambda x, c: c[0] * np.exp(-c[1] * x) + c[2],
}


def pixel_sizes(key: tifffile.TiffPage) -> dict[str, float | None]:
    """Return the inverse of the resolution tags, in whatever unit they have."""
    ratios = {axis: key.tags.valueof(f"{axis}Resolution") for axis in "YX"}
    return {
        axis: positive(ratio[1] / ratio[0])
        for axis, ratio in ratios.items()
        if isinstance(ratio, tuple) and ratio[0] and ratio[0] != ratio[1]
    }


def described(series: Series, tiff: tifffile.TiffFile, location: str) -> Series:
    info, key = tiff.imagej_metadata or {}, tiff.pages.first
    steps, origin = dict(series.steps), {}
    sizes = pixel_sizes(key) | {"Z": positive(info.get("spacing"))}
    for axis in "XYZ":
        word = info.get(f"{axis.lower()}unit", info.get("unit"))
        unit, size = length_symbol(word), sizes.get(axis)
        # Micro-Manager counts pixels per centimetre, but names the unit "um"; ImageJ allows that.
        is_per_cm = axis != "Z" and key.resolutionunit == tifffile.RESUNIT.CENTIMETER
        if size and is_per_cm and unit == "µm" and (word == "um" or size < _FINEST_LIGHT):
            size *= 1e4
        if unit or (axis not in steps and "unit" in info and size):
            # ImageJ leaves out a spacing of 1, as it does that of a lone plane or one never set.
            width = steps.get("X", (1,))[0] or 1
            is_one = info.get("images", 1) != 1 and width > _FLATTEST_VOXEL
            is_known = size or axis != "Z" or is_one
            steps[axis] = ((size or 1.0) if is_known else None, unit)
            origin[axis] = 0 - (finite(info.get(f"{axis.lower()}origin")) or 0.0) * (size or 1.0)
    if "Z" not in steps and sizes["Z"]:
        steps["Z"] = (sizes["Z"], None)
    tables = info.get("LUTs", [])
    tables = [tables] if isinstance(tables, np.ndarray) else tables
    metadata = replace(
        series.metadata,
        channel_colours=tuple(hex_colour(*table[:, -1]) for table in tables),
        time_step=seconds(info.get("finterval"), info.get("tunit", "s")),
    )
    names = _channel_labels(info.get("Labels"), info.get("channels", 1))
    series = replace(series, steps=steps, origin=origin, channel_names=names, metadata=metadata)
    return _with_true_values(series, info, location) if "cf" in info else series


def _channel_labels(labels: Any, count: int) -> list[str]:
    """ImageJ labels each plane; labels that repeat with the channels are their names."""
    if not isinstance(labels, list) or not 0 < count <= len(labels) or len(labels) == 1:
        return []
    if labels != labels[:count] * (len(labels) // count):
        return []
    return [label.partition("\n")[0] for label in labels[:count]]


def _with_true_values(series: Series, info: dict[str, Any], location: str) -> Series:
    """Apply the calibration through which ImageJ shows 8- and 16-bit values."""
    stated = (finite(info.get(f"c{index}")) for index in range(5))
    coefficients = [value for value in stated if value is not None]
    unit = str(info.get("vunit", "")).strip()
    if unit.isascii():  # ImageJ escapes other letters.
        unit = unit.encode().decode("unicode_escape", "replace")
    known = replace(series.metadata, value_unit=None if unit in ("", "Gray Value") else unit)
    dtype, line = series.pixels.dtype, coefficients if info["cf"] == 0 else None
    is_grey = dtype in (np.uint8, np.uint16, np.int16) and series.pixels.shape[-1] == 1
    if not is_grey or line == [0, 1] or (line == [-_SIGNED_OFFSET, 1] and dtype == np.int16):
        return replace(series, metadata=known)
    if info["cf"] not in _FUNCTIONS or len(coefficients) < 2:
        warn(
            f"{name_of(location)} has an ImageJ calibration (function {info['cf']}) that is not "
            "applied; to fuse calibrated values, convert it to 32-bit in ImageJ."
        )
        return series
    with np.errstate(all="ignore"):
        table = _FUNCTIONS[info["cf"]](np.arange(256.0**dtype.itemsize), coefficients)
        table = np.where(np.isfinite(table.astype(np.float32)), table, np.nan)
    is_signed = line == [-_SIGNED_OFFSET, 1]
    table = table.astype(np.int16 if is_signed else np.float32)
    if dtype == np.int16:  # ImageJ shifts these as it opens them, and negative indices wrap.
        table = np.roll(table, _SIGNED_OFFSET)
    pixels = Recoloured(series.pixels, partial(np.take, table))
    return replace(series, pixels=pixels, metadata=replace(known, value_range=None))
