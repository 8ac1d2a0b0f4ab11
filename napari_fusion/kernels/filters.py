"""Separable filters over an array's last axes, mirrored at the border as SciPy's "mirror" is.

Arrays are float32 or float64, with any leading axes. A result is a new array, or `out`, which is
C-contiguous and not the input.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from napari_fusion.kernels.compiling import kernel
from napari_fusion.kernels.lanes import Lanes, aligned, lanewise, prefetch, where, whole_vectors

BINOMIAL = (6 / 16, 4 / 16, 1 / 16)  # The pyramid's own filter, as `symmetric` takes it.
_PAIRS = 4  # The pairs of taps that one pass along a row adds. More rows would crowd the cache.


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
            _filter(stacked(source, axis), along, unchanged, stacked(array, axis))
    out = aligned(array.shape, array.dtype) if out is None else out
    _filter(stacked(array, array.ndim - 2), down, across, stacked(out, array.ndim - 2))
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
    last = length - 1
    while last and not 0 <= index <= last:
        index = -index if index < 0 else 2 * last - index
    return index if last else 0


@lru_cache(maxsize=64)
def _gaussian_taps(sigma: float) -> np.ndarray:
    radius = gaussian_radius(sigma)
    if radius == 0:
        return np.ones(1)
    taps = np.exp(-0.5 * (np.arange(radius + 1) / sigma) ** 2)
    return taps / (2 * taps.sum() - taps[0])


def _filter(source: np.ndarray, down: np.ndarray, across: np.ndarray, result: np.ndarray) -> None:
    line = aligned([source.shape[2] + 2 * whole_vectors(len(across))], source.dtype)
    _filter_planes(source, down, across, np.empty(2 * _PAIRS, np.intp), line, result)


@kernel
def _filter_planes(
    source: np.ndarray,
    down: np.ndarray,
    across: np.ndarray,
    rows: np.ndarray,
    line: np.ndarray,
    result: np.ndarray,
) -> None:
    count, height, width = source.shape
    pad = (line.size - width) >> 1
    for plane in range(count):
        for y in range(height):
            for done in range(0, down.size - (down.size > 1), _PAIRS):
                for k in range(2 * _PAIRS):
                    offset = done + 1 + (k >> 1) if done + 1 + (k >> 1) < down.size else 0
                    rows[k] = mirrored(y + offset if k & 1 else y - offset, height)
                _filter_down(width, source, (plane, y), rows, down, done, line, pad, result)
            mirror_ends(line, pad, width, across.size - 1)
            for done in range(0, across.size - (across.size > 1), _PAIRS):
                _filter_across(width, line, pad, across, done, result, (plane, y), source, down)


@kernel
def mirror_ends(line: np.ndarray, pad: int, width: int, reach: int) -> None:
    """Mirror a row, which starts at `pad` in a line, some way beyond each of its ends."""
    for beyond in range(-reach, reach):
        x = beyond if beyond < 0 else width + beyond
        line[pad + x] = line[pad + mirrored(x, width)]


def _weighed(
    taps: Lanes, done: Lanes, so_far: Lanes, centre: Lanes, pair: Callable[[int, Lanes], Lanes]
) -> Lanes:
    """Add the next pairs of samples to a sum. Those beyond the last tap count for nothing."""
    total = where(done > 0, so_far, taps[0] * centre)
    for k in range(_PAIRS):
        is_tap = done + 1 + k < taps.shape[0]
        offset = where(is_tap, done + 1 + k, 0)
        total += where(is_tap, taps[offset], 0) * pair(k, offset)
    return total


@lanewise
def _filter_down(
    x: Lanes,
    source: Lanes,
    row: Lanes,
    rows: Lanes,
    taps: Lanes,
    done: Lanes,
    line: Lanes,
    pad: Lanes,
    result: Lanes,
) -> None:
    def pair(k: int, _: Lanes) -> Lanes:
        return source[row[0], rows[2 * k], x] + source[row[0], rows[2 * k + 1], x]

    prefetch(result, *row, x)
    line[x + pad] = _weighed(taps, done, line[x + pad], source[row][x], pair)


@lanewise
def _filter_across(
    x: Lanes,
    line: Lanes,
    pad: Lanes,
    taps: Lanes,
    done: Lanes,
    result: Lanes,
    row: Lanes,
    source: Lanes,
    down: Lanes,
) -> None:
    def pair(_: int, offset: Lanes) -> Lanes:
        return line[x + pad - offset] + line[x + pad + offset]

    prefetch(source, row[0], row[1] + down.shape[0], x)
    result[row][x] = _weighed(taps, done, result[row][x], line[x + pad], pair)
