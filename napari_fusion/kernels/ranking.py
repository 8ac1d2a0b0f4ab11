"""The least and the greatest: of two values, among neighbours, and as limits."""

import numpy as np

from napari_fusion.kernels.compiling import kernel


@kernel
def most(a: float, b: float) -> float:
    return a if a > b else b  # One instruction, where `max` must also mind NaN.


@kernel
def least(a: float, b: float) -> float:
    return a if a < b else b


def dilate(plane: np.ndarray, radius: int) -> np.ndarray:
    """Return the greatest value in the square around each sample, whose side is a power of 3."""
    step = 1
    while step <= radius:
        plane, source = np.empty_like(plane), plane
        _dilate(source, step, plane.dtype.type(1), plane)
        step *= 3
    return plane


def erode(plane: np.ndarray) -> np.ndarray:
    """Return the least value among each sample and its eight neighbours."""
    out = np.empty_like(plane)
    _dilate(plane, 1, plane.dtype.type(-1), out)
    return out


def clamp(values: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    """Clip contiguous `values` in place, except where the range is empty."""
    _clamp(values.reshape(-1), low.reshape(-1), high.reshape(-1))


@kernel
def _clamp(values: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    for x in range(len(values)):
        value, bottom, top = values[x], low[x], high[x]
        values[x] = least(most(value, bottom), top) if bottom <= top else value


@kernel
def _dilate(plane: np.ndarray, step: int, sign: float, out: np.ndarray) -> None:
    """Take the greatest of nine samples that are `step` apart; the least, if `sign` is -1."""
    height, width = plane.shape
    padded = np.empty(width + 2 * step, plane.dtype)
    row, ahead = padded[step:], padded[2 * step :]
    for y in range(height):
        above, centre, below = plane[max(y - step, 0)], plane[y], plane[min(y + step, height - 1)]
        for x in range(width):
            row[x] = most(sign * centre[x], most(sign * above[x], sign * below[x]))
        for x in range(step):
            padded[x], row[width + x] = row[0], row[width - 1]
        result = out[y]
        for x in range(width):
            result[x] = sign * most(row[x], most(padded[x], ahead[x]))
