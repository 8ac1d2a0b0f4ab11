"""The least and the greatest: among neighbours, and as limits."""

import numpy as np

from napari_fusion.kernels.compiling import kernel
from napari_fusion.kernels.lanes import VECTOR, Lanes, aligned, lanewise, least, most, where


def dilate(plane: np.ndarray, out: np.ndarray, step: int = 1, sign: float = 1.0) -> np.ndarray:
    """Give the greatest of the nine samples around each one that lie `step` apart."""
    _dilate(plane, step, sign, aligned([plane.shape[1] + 2 * VECTOR], plane.dtype), out)
    return out


def erode(plane: np.ndarray, out: np.ndarray) -> np.ndarray:
    """Give the least of the nine samples around each one."""
    return dilate(plane, out, sign=-1.0)


def clamp(values: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    """Clip contiguous `values` in place, except where the range is empty."""
    _clamp(values.reshape(-1), low.reshape(-1), high.reshape(-1))


@kernel
def _clamp(values: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    _clamp_each(values.size, values, low, high)


@lanewise
def _clamp_each(x: Lanes, values: Lanes, low: Lanes, high: Lanes) -> None:
    value, bottom, top = values[x], low[x], high[x]
    values[x] = where(bottom > top, value, least(most(value, bottom), top))


@kernel
def _dilate(plane: np.ndarray, step: int, sign: float, line: np.ndarray, out: np.ndarray) -> None:
    height, width = plane.shape
    for y in range(height):
        rows = y - step if y > step else 0, y, y + step if y + step < height else height - 1
        _dilate_down(width, plane, rows, sign, line)
        for x in range(step):
            line[VECTOR - 1 - x], line[VECTOR + width + x] = line[VECTOR], line[VECTOR + width - 1]
        _dilate_across(width, line, step, sign, out, y)


@lanewise
def _dilate_down(x: Lanes, plane: Lanes, rows: Lanes, sign: Lanes, line: Lanes) -> None:
    above, centre, below = (sign * plane[y, x] for y in rows)
    line[x + VECTOR] = most(centre, most(above, below))


@lanewise
def _dilate_across(x: Lanes, line: Lanes, step: Lanes, sign: Lanes, out: Lanes, y: Lanes) -> None:
    at = x + VECTOR
    out[y, x] = sign * most(line[at], most(line[at - step], line[at + step]))
