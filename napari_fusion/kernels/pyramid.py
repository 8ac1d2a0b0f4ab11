"""Burt and Adelson's pyramid steps: a 5-tap binomial filter, mirrored at the border.

Arrays are float32 or float64, with any leading axes. Coarse sample i lies on fine sample 2i.
"""

import math
from collections.abc import Sequence

import numpy as np

from napari_fusion.kernels.compiling import VECTOR, at, kernel
from napari_fusion.kernels.filters import as_floats, mirrored, stacked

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
        _reduce_planes(stacked(fine, axis), stacked(array, axis))
    if halved and not halved & {rows, columns}:
        return array
    last = [(n + 1) // 2 if axis in halved else n for axis, n in enumerate(array.shape)][-2:]
    coarse = np.empty((*array.shape[:-2], *last), array.dtype) if out is None else out
    _reduce_planes(stacked(array, rows), stacked(coarse, rows))
    return coarse


def expand(array: np.ndarray, shape: Sequence[int], out: np.ndarray | None = None) -> np.ndarray:
    """Interpolate the last axes to `shape`, which they had before they were reduced."""
    array = as_floats(array)
    leading = array.shape[: array.ndim - len(shape)]
    fine = np.empty((*leading, *shape), array.dtype) if out is None else out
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
            _expand_planes(stacked(coarse, axis), stacked(wider, axis), 0.0)
            coarse = wider
    _expand_planes(stacked(coarse, fine.ndim - 2), stacked(fine, fine.ndim - 2), float(times))


@kernel
def _reduce_planes(fine: np.ndarray, coarse: np.ndarray) -> None:
    height, width = fine.shape[1:]
    four, six, sixteenth = fine.dtype.type(4), fine.dtype.type(6), fine.dtype.type(1 / 16)
    narrows = coarse.shape[2] != width
    padded = np.empty(width + 2 * VECTOR, fine.dtype)[VECTOR - 2 :]
    halves = np.empty((2, (width // (2 * VECTOR) + 2) * VECTOR), fine.dtype)
    for plane in range(fine.shape[0]):
        for y in range(coarse.shape[1]):
            out = coarse[plane, y]
            row = padded[2:] if narrows else out
            if coarse.shape[1] == height:
                for x in range(width):
                    row[x] = fine[plane, y, x]
            else:
                a = fine[plane, mirrored(2 * y - 2, height)]
                b = fine[plane, mirrored(2 * y - 1, height)]
                c = fine[plane, 2 * y]
                d = fine[plane, mirrored(2 * y + 1, height)]
                e = fine[plane, mirrored(2 * y + 2, height)]
                for x in range(width):
                    row[x] = (a[x] + e[x] + four * (b[x] + d[x]) + six * c[x]) * sixteenth
            if narrows:
                for x in (-2, -1, width, width + 1):
                    padded[x + 2] = row[mirrored(x, width)]
                halve_row(padded, sixteenth, halves, out)


@kernel
def halve_row(padded: np.ndarray, scale: float, halves: np.ndarray, out: np.ndarray) -> None:
    """Reduce a row that has two more samples before it and four after. `halves` is overwritten."""
    four, six = out.dtype.type(4), out.dtype.type(6)
    # Parted first: five taps at every other sample would compile to a slow gather.
    even, odd = halves[0], halves[1]
    for x in range(len(out) + 2):
        even[x], odd[x] = padded[at(2 * x)], padded[at(2 * x + 1)]
    for x in range(len(out)):
        outer, inner = even[x] + even[at(x + 2)], odd[x] + odd[at(x + 1)]
        out[x] = (outer + four * inner + six * even[at(x + 1)]) * scale


@kernel
def _expand_planes(coarse: np.ndarray, fine: np.ndarray, times: float) -> None:
    """Write the expansion to `fine` if `times` is 0, else add that multiple of it."""
    height, width = fine.shape[1:]
    narrow = coarse.shape[2]
    real = fine.dtype.type
    half, six, eighth, scale = real(0.5), real(6), real(0.125), real(times)
    padded = np.empty(narrow + 2, fine.dtype)
    addend = np.empty(width, fine.dtype)
    for plane in range(fine.shape[0]):
        for y in range(height):
            target = fine[plane, y]
            out = addend if times else target
            row = out if narrow == width else padded[1:]
            if coarse.shape[1] == height:
                for x in range(narrow):
                    row[x] = coarse[plane, y, x]
            else:
                b = coarse[plane, y // 2]
                c = coarse[plane, mirrored(y // 2 * 2 + 2, height) // 2]
                if y % 2:
                    for x in range(narrow):
                        row[x] = (b[x] + c[x]) * half
                else:
                    a = coarse[plane, mirrored(y - 2, height) // 2]
                    for x in range(narrow):
                        row[x] = (a[x] + c[x] + six * b[x]) * eighth
            if narrow != width:
                padded[0] = row[mirrored(-2, width) // 2]
                padded[narrow + 1] = row[mirrored(2 * narrow, width) // 2]
                for x in range(width // 2):
                    left, centre, right = padded[x], padded[x + 1], padded[x + 2]
                    out[2 * x] = (left + right + six * centre) * eighth
                    out[2 * x + 1] = (centre + right) * half
                if width % 2:
                    sides = padded[narrow - 1] + padded[narrow + 1]
                    out[width - 1] = (sides + six * padded[narrow]) * eighth
            if times:
                for x in range(width):
                    target[x] += scale * addend[x]
