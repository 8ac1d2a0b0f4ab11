"""The least and the greatest: of two values, among neighbours, and as limits."""

import numpy as np

from napari_fusion.kernels.compiling import kernel


@kernel
def most(a: float, b: float) -> float:
    return a if a > b else b  # One instruction, where `max` must also mind NaN.


@kernel
def least(a: float, b: float) -> float:
    return a if a < b else b


def dilate(plane: np.ndarray, out: np.ndarray, step: int = 1) -> np.ndarray:
    """Give the greatest of the nine samples around each one that lie `step` apart."""
    _dilate(plane, step, plane.dtype.type(1), out)
    return out


def erode(plane: np.ndarray, out: np.ndarray) -> np.ndarray:
    """Give the least of the nine samples around each one."""
    _dilate(plane, 1, plane.dtype.type(-1), out)
    return out


def clamp(values: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    """Clip contiguous `values` in place, except where the range is empty."""
    _clamp(values.reshape(-1), low.reshape(-1), high.reshape(-1))


@kernel
def _clamp(values: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    for x in range(len(values)):
        value, bottom, top = values[x], values.dtype.type(low[x]), values.dtype.type(high[x])
        values[x] = least(most(value, bottom), top) if bottom <= top else value


@kernel
def _dilate(plane: np.ndarray, step: int, sign: float, out: np.ndarray) -> None:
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
