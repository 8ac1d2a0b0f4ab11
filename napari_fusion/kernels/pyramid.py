"""Burt and Adelson's pyramid steps: a 5-tap binomial filter, mirrored at the border.

Arrays are float32 or float64, with any leading axes. Coarse sample i lies on fine sample 2i.
"""

import math
from collections.abc import Sequence

import numpy as np

from napari_fusion.kernels.compiling import kernel
from napari_fusion.kernels.filters import as_floats, mirror_ends, mirrored, stacked
from napari_fusion.kernels.lanes import VECTOR, Lanes, aligned, lanewise, prefetch, singly, where

Axes = tuple[int, ...]

# An axis is thick while halving the finest one alone would leave the voxels nearer to cubes.
_THICK = math.sqrt(2)


def schedule(shape: Sequence[int], spacing: Sequence[float]) -> tuple[Axes, ...]:
    """Return the axes that each level halves, counted from the end, down to a single pixel.

    A thick axis waits until the others have caught up. Slice the result for fewer levels.
    """
    lengths, sizes = list(shape), [abs(size) for size in spacing]
    steps = []
    while open_axes := [axis for axis in range(-len(lengths), 0) if lengths[axis] > 1]:
        finest = min(sizes[axis] for axis in open_axes)
        steps.append(tuple(axis for axis in open_axes if sizes[axis] <= finest * _THICK))
        for axis in steps[-1]:
            lengths[axis] = (lengths[axis] + 1) // 2
            sizes[axis] *= 2
    return tuple(steps)


def factors(steps: Sequence[Axes], ndim: int) -> tuple[int, ...]:
    """Return how much coarser each axis is after these steps of a schedule."""
    return tuple(2 ** sum(axis in axes for axes in steps) for axis in range(-ndim, 0))


def reduce(array: np.ndarray, axes: Sequence[int], out: np.ndarray | None = None) -> np.ndarray:
    """Blur and halve along `axes`; odd lengths round up. `out` may take a flat result."""
    array = as_floats(array)
    halved = {axis % array.ndim for axis in axes}
    rows, columns = array.ndim - 2, array.ndim - 1
    for axis in sorted(halved - {rows, columns}):
        shape = (*array.shape[:axis], (array.shape[axis] + 1) // 2, *array.shape[axis + 1 :])
        array, fine = np.empty(shape, array.dtype), array
        _reduce(stacked(fine, axis), stacked(array, axis))
    if halved and not halved & {rows, columns}:
        return array
    last = [(n + 1) // 2 if axis in halved else n for axis, n in enumerate(array.shape)][-2:]
    coarse = aligned((*array.shape[:-2], *last), array.dtype) if out is None else out
    _reduce(stacked(array, rows), stacked(coarse, rows))
    return coarse


def expand(array: np.ndarray, shape: Sequence[int], out: np.ndarray | None = None) -> np.ndarray:
    """Interpolate the last axes to `shape`, which they had before they were reduced."""
    array = as_floats(array)
    leading = array.shape[: array.ndim - len(shape)]
    fine = aligned((*leading, *shape), array.dtype) if out is None else out
    _expand_into(fine, array, 0)
    return fine


def add_expanded(fine: np.ndarray, coarse: np.ndarray, times: float = 1) -> np.ndarray:
    """Add a multiple, not 0, of the expansion of `coarse` to a C-contiguous array, in place."""
    _expand_into(fine, as_floats(coarse), times)
    return fine


def _expand_into(fine: np.ndarray, coarse: np.ndarray, times: float) -> None:
    if not fine.flags.c_contiguous:
        raise ValueError("only a C-contiguous array can be changed in place")
    if any(m not in (n, (n + 1) // 2) for n, m in zip(fine.shape, coarse.shape, strict=True)):
        raise ValueError(f"{coarse.shape} is not a reduction of {fine.shape}")
    for axis in range(fine.ndim - 2):
        if coarse.shape[axis] != fine.shape[axis]:
            wider = np.empty((*fine.shape[: axis + 1], *coarse.shape[axis + 1 :]), coarse.dtype)
            _expand(stacked(coarse, axis), stacked(wider, axis), 0.0)
            coarse = wider
    _expand(stacked(coarse, fine.ndim - 2), stacked(fine, fine.ndim - 2), float(times))


def binomial(a: Lanes, b: Lanes, c: Lanes, d: Lanes, e: Lanes) -> Lanes:
    """Return 16 times the filtered value of c."""
    return a + e + 4 * (b + d) + 6 * c


def _reduce(fine: np.ndarray, coarse: np.ndarray) -> None:
    _reduce_planes(fine, aligned([fine.shape[2] + 2 * VECTOR], fine.dtype, 0), coarse)


@kernel
def _reduce_planes(fine: np.ndarray, line: np.ndarray, coarse: np.ndarray) -> None:
    count, height, width = fine.shape
    step = 0 if coarse.shape[1] == height else 1
    for plane in range(count):
        for y in range(coarse.shape[1]):
            centre = y << step
            above = mirrored(centre - 2 * step, height), mirrored(centre - step, height)
            below = mirrored(centre + step, height), mirrored(centre + 2 * step, height)
            _reduce_down(width, fine, plane, above, centre, below, line)
            if coarse.shape[2] == width:
                _put_line(width, line, coarse, plane, y, 0.0)
            else:
                mirror_ends(line, VECTOR, width, 2)
                _reduce_across(coarse.shape[2], line, coarse, plane, y, fine)


@lanewise
def _reduce_down(
    x: Lanes, fine: Lanes, plane: Lanes, above: Lanes, centre: Lanes, below: Lanes, line: Lanes
) -> None:
    prefetch(fine, plane, centre + 3, x)
    line[x + VECTOR] = binomial(*(fine[plane, y, x] for y in (*above, centre, *below))) * (1 / 16)


@lanewise
def _reduce_across(
    x: Lanes, line: Lanes, coarse: Lanes, plane: Lanes, y: Lanes, fine: Lanes
) -> None:
    prefetch(fine, plane, 2 * y + 4, 2 * x)
    (a, b), (c, d), (e, _) = (
        line[2 * x + at : 2 * x + at + 2] for at in range(VECTOR - 2, VECTOR + 4, 2)
    )
    coarse[plane, y, x] = binomial(a, b, c, d, e) * (1 / 16)


def _expand(coarse: np.ndarray, fine: np.ndarray, times: float) -> None:
    """Write the expansion to `fine` if `times` is 0, else add that multiple of it."""
    _expand_planes(coarse, aligned([coarse.shape[2] + 2 * VECTOR], fine.dtype), fine, times)


@kernel
def _expand_planes(coarse: np.ndarray, line: np.ndarray, fine: np.ndarray, times: float) -> None:
    count, height, width = fine.shape
    narrow = coarse.shape[2]
    for plane in range(count):
        for y in range(height):
            rows = y, y, y
            if coarse.shape[1] != height:
                even = y & -2
                above = y if y & 1 else mirrored(even - 2, height)
                rows = above >> 1, y >> 1, mirrored(even + 2, height) >> 1
            _expand_down(narrow, coarse, plane, rows, 0.5 if y & 1 else 0.125, line)
            if narrow == width:
                _put_line(width, line, fine, plane, y, times)
                continue
            line[VECTOR - 1] = line[VECTOR + (mirrored(-2, width) >> 1)]
            line[VECTOR + narrow] = line[VECTOR + (mirrored(2 * narrow, width) >> 1)]
            _expand_across(width >> 1, line, fine, plane, y, times)
            _expand_last(width & 1, line, narrow - 1, fine, plane, y, times)


@lanewise
def _expand_down(
    x: Lanes, coarse: Lanes, plane: Lanes, rows: Lanes, outer: Lanes, line: Lanes
) -> None:
    above, centre, below = (coarse[plane, y, x] for y in rows)
    line[x + VECTOR] = outer * (above + below) + (1 - 2 * outer) * centre


def _widened(line: Lanes, x: Lanes) -> tuple[Lanes, Lanes]:
    left, centre, right = (line[x + VECTOR + at] for at in (-1, 0, 1))
    return (left + right + 6 * centre) * 0.125, (centre + right) * 0.5


def _added(old: Lanes, new: Lanes, times: Lanes) -> Lanes:
    return where(times == 0, new, old + times * new)


@lanewise
def _expand_across(
    x: Lanes, line: Lanes, fine: Lanes, plane: Lanes, y: Lanes, times: Lanes
) -> None:
    prefetch(fine, plane, y + 1, 2 * x)
    pairs = zip(fine[plane, y, 2 * x : 2 * x + 2], _widened(line, x), strict=True)
    fine[plane, y, 2 * x : 2 * x + 2] = [_added(old, new, times) for old, new in pairs]


@singly
def _expand_last(
    x: Lanes, line: Lanes, at: Lanes, fine: Lanes, plane: Lanes, y: Lanes, times: Lanes
) -> None:
    place = x + 2 * at
    fine[plane, y, place] = _added(fine[plane, y, place], _widened(line, x + at)[0], times)


@lanewise
def _put_line(x: Lanes, line: Lanes, out: Lanes, plane: Lanes, y: Lanes, times: Lanes) -> None:
    out[plane, y, x] = _added(out[plane, y, x], line[x + VECTOR], times)
