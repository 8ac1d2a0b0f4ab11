"""Separable filters over an array's last axes, mirrored at the border as SciPy's "mirror" is.

Arrays are float32 or float64, with any leading axes. A result is a new array, or `out`, which is
C-contiguous and not the input.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from napari_fusion.kernels.compiling import VECTOR, kernel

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
    padded = np.empty(width + 2 * radius + VECTOR, source.dtype)[-radius % VECTOR :]
    row = padded[radius:]
    reach, samples = len(down) - 1, source.reshape(-1)
    rows, columns = np.empty(2 * reach + 1, np.intp), np.empty(2 * radius + 1, np.intp)
    for offset in range(len(columns)):
        columns[offset] = offset
    for plane in range(source.shape[0]):
        for y in range(height):
            for offset in range(len(rows)):
                rows[offset] = (plane * height + mirrored(y - reach + offset, height)) * width
            _weigh_runs(samples, rows, down, row[:width])
            for offset in range(1, radius + 1):
                padded[radius - offset] = row[mirrored(-offset, width)]
                row[width - 1 + offset] = row[mirrored(width - 1 + offset, width)]
            _weigh_runs(padded, columns, across, result[plane, y])


@kernel
def _weigh_runs(samples: np.ndarray, starts: np.ndarray, taps: np.ndarray, out: np.ndarray) -> None:
    """Sum the runs of samples that begin at `starts`, the middle one of which takes the first tap.

    Several are added at a time, as a pass over the row costs more than its arithmetic.
    """
    radius = len(taps) - 1
    centre, tap, done = samples[starts[radius] :], taps[0], 0
    if radius < 3:
        for x in range(len(out)):
            out[x] = tap * centre[x]
    else:
        done = min(radius, 4)
        a, b = samples[starts[radius - 1] :], samples[starts[radius + 1] :]
        c, d = samples[starts[radius - 2] :], samples[starts[radius + 2] :]
        e, f = samples[starts[radius - 3] :], samples[starts[radius + 3] :]
        g, h = samples[starts[radius - done] :], samples[starts[radius + done] :]
        p, q, r, s = taps[1], taps[2], taps[3], taps[done]
        for x in range(len(out)):
            total = tap * centre[x] + p * (a[x] + b[x]) + q * (c[x] + d[x]) + r * (e[x] + f[x])
            out[x] = total + s * (g[x] + h[x]) if done == 4 else total
    for offset in range(done + 1, radius, 2):
        a, b = samples[starts[radius - offset] :], samples[starts[radius + offset] :]
        c, d = samples[starts[radius - offset - 1] :], samples[starts[radius + offset + 1] :]
        p, q = taps[offset], taps[offset + 1]
        for x in range(len(out)):
            out[x] = out[x] + p * (a[x] + b[x]) + q * (c[x] + d[x])
    if (radius - done) % 2:
        a, b, p = samples[starts[0] :], samples[starts[-1] :], taps[radius]
        for x in range(len(out)):
            out[x] += p * (a[x] + b[x])
