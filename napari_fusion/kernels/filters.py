"""Separable filters over an array's last axes, mirrored at the border as SciPy's "mirror" is.

Arrays are float32 or float64, with any leading axes. A result is a new array, or `out`, which is
C-contiguous and not the input.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from napari_fusion.kernels.compiling import kernel

BINOMIAL = (6 / 16, 4 / 16, 1 / 16)  # The pyramid's own filter, as `symmetric` takes it.


def gaussian_radius(sigma: float) -> int:
    """Return how far `gaussian` reaches: three deviations."""
    return int(3 * sigma + 0.5)


def gaussian(
    array: np.ndarray, sigmas: Sequence[float], out: np.ndarray | None = None
) -> np.ndarray:
    """Blur the last `len(sigmas)` axes; a deviation of 0 leaves its axis alone."""
    return symmetric(array, [_gaussian_taps(float(sigma)) for sigma in sigmas], out)


def box(array: np.ndarray, radii: Sequence[int]) -> np.ndarray:
    """Average over 2r + 1 samples along each of the last `len(radii)` axes."""
    return symmetric(array, [np.full(radius + 1, 1 / (2 * radius + 1)) for radius in radii])


def symmetric(
    array: np.ndarray, taps: Sequence[ArrayLike], out: np.ndarray | None = None
) -> np.ndarray:
    """Filter each of the last axes with its own taps, given from the centre outwards."""
    array = as_floats(array)
    unchanged = np.ones(1, array.dtype)
    *deep, down, across = [unchanged] * (2 - len(taps)) + [np.array(t, array.dtype) for t in taps]
    for axis, along in enumerate(deep, array.ndim - len(taps)):
        if not np.array_equal(along, unchanged):
            array, source = np.empty_like(array), array
            _filter_planes(stacked(source, axis), along, unchanged, stacked(array, axis))
    out = np.empty_like(array) if out is None else out
    _filter_planes(stacked(array, array.ndim - 2), down, across, stacked(out, array.ndim - 2))
    return out


def as_floats(array: np.ndarray) -> np.ndarray:
    """Return the array as kernels take it: float, C-contiguous and writable."""
    if array.flags.carray and array.dtype.char in "fd" and array.dtype.isnative:
        return array
    return np.require(array, np.float64 if array.dtype == np.float64 else np.float32, ["C", "W"])


def stacked(array: np.ndarray, axis: int) -> np.ndarray:
    """View a contiguous array as planes whose rows run along `axis`; -1 gives a single row."""
    shape = array.shape
    if axis < 0:
        return array.reshape(1, 1, -1)
    return array.reshape(math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :]))


@kernel
def mirrored(index: int, length: int) -> int:
    if 0 <= index < length:
        return index
    period = max(2 * length - 2, 1)
    index %= period
    return index if index < length else period - index


@lru_cache(maxsize=64)
def _gaussian_taps(sigma: float) -> np.ndarray:
    radius = gaussian_radius(sigma)
    if radius == 0:
        return np.ones(1)
    taps = np.exp(-0.5 * (np.arange(radius + 1) / sigma) ** 2)
    return taps / (2 * taps.sum() - taps[0])


@kernel
def _filter_planes(
    source: np.ndarray, down: np.ndarray, across: np.ndarray, result: np.ndarray
) -> None:
    height, width = source.shape[1:]
    radius = len(across) - 1
    padded = np.empty(width + 2 * radius, source.dtype)
    row = padded[radius:]
    for plane in range(source.shape[0]):
        for y in range(height):
            centre, tap = source[plane, y], down[0]
            for x in range(width):
                row[x] = tap * centre[x]
            # Two taps at a time, which halves the passes over the row.
            for offset in range(1, len(down) - 1, 2):
                a = source[plane, mirrored(y - offset, height)]
                b = source[plane, mirrored(y + offset, height)]
                c = source[plane, mirrored(y - offset - 1, height)]
                d = source[plane, mirrored(y + offset + 1, height)]
                tap, next_tap = down[offset], down[offset + 1]
                for x in range(width):
                    row[x] = row[x] + tap * (a[x] + b[x]) + next_tap * (c[x] + d[x])
            if len(down) % 2 == 0:
                offset = len(down) - 1
                a = source[plane, mirrored(y - offset, height)]
                b = source[plane, mirrored(y + offset, height)]
                tap = down[offset]
                for x in range(width):
                    row[x] += tap * (a[x] + b[x])
            for offset in range(1, radius + 1):
                padded[radius - offset] = row[mirrored(-offset, width)]
                row[width - 1 + offset] = row[mirrored(width - 1 + offset, width)]
            out, tap = result[plane, y], across[0]
            for x in range(width):
                out[x] = tap * row[x]
            for offset in range(1, radius, 2):
                a, b = padded[radius - offset :], padded[radius + offset :]
                c, d = padded[radius - offset - 1 :], padded[radius + offset + 1 :]
                tap, next_tap = across[offset], across[offset + 1]
                for x in range(width):
                    out[x] = out[x] + tap * (a[x] + b[x]) + next_tap * (c[x] + d[x])
            if radius % 2:
                offset = radius
                a, b, tap = padded[radius - offset :], padded[radius + offset :], across[offset]
                for x in range(width):
                    out[x] += tap * (a[x] + b[x])
