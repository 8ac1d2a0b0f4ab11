"""The least and the greatest: among a sample's neighbours, and among planes that pass by."""

import numpy as np

from napari_fusion.kernels.compiling import at, kernel


@kernel
def most(a: float, b: float) -> float:
    return a if a > b else b  # One instruction, where `max` must also mind NaN.


@kernel
def least(a: float, b: float) -> float:
    return a if a < b else b


def dilate(plane: np.ndarray, radius: int) -> np.ndarray:
    """Return the greatest value in the square around each sample."""
    out = np.empty_like(plane)
    _dilate(plane, radius, plane.dtype.type(1), out)
    return out


def erode(plane: np.ndarray, radius: int) -> np.ndarray:
    """Return the least value in the square around each sample."""
    out = np.empty_like(plane)
    _dilate(plane, radius, plane.dtype.type(-1), out)
    return out


def clamp(values: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    """Clip contiguous `values` in place, except where the range is empty."""
    _clamp(values.reshape(-1), low.reshape(-1), high.reshape(-1))


@kernel
def stretch_range(row: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    """Make a row of ranges hold a row of values."""
    for x in range(len(row)):
        value = row[x]
        low[x], high[x] = least(low[x], value), most(high[x], value)


@kernel
def _clamp(values: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    for x in range(len(values)):
        value, bottom, top = values[x], low[x], high[x]
        values[x] = least(most(value, bottom), top) if bottom <= top else value


@kernel
def _dilate(plane: np.ndarray, radius: int, sign: float, out: np.ndarray) -> None:
    height, width = plane.shape
    padded = np.full(width + 2 * radius, -np.inf, plane.dtype)
    row, line = padded[radius : radius + width], np.empty(width, plane.dtype)
    for y in range(height):
        centre = plane[y]
        for x in range(width):
            row[x] = sign * centre[x]
        for offset in range(1, radius + 1):
            above, below = plane[max(y - offset, 0)], plane[min(y + offset, height - 1)]
            for x in range(width):
                row[x] = most(row[x], most(sign * above[x], sign * below[x]))
        for x in range(width):
            line[x] = row[x]
        for offset in range(1, radius + 1):
            before, after = radius - offset, radius + offset
            for x in range(width):
                line[x] = most(line[x], most(padded[at(x + before)], padded[at(x + after)]))
        result = out[y]
        for x in range(width):
            result[x] = sign * line[x]
