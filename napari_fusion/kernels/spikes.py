"""Lone bright pixels, which no lens can draw: a real point lights its neighbours too.

Arrays are C-contiguous floats whose last two axes are rows and columns.
"""

import numpy as np

from napari_fusion.kernels.compiling import kernel

# How many times the range of its eight neighbours a spike stands above the brightest of them.
# The peak of a Gaussian spot that is 1.5 pixels wide at half its height stands 3.4 times above.
CERTAIN, LIKELY = 4.0, 1.0


def find_spikes(planes: np.ndarray, height: float = CERTAIN) -> np.ndarray:
    """Return the flat indices of the spikes."""
    if min(planes.shape[-2:]) < 3:
        return np.empty(0, np.intp)
    planes = planes.reshape(-1, *planes.shape[-2:])
    flags = np.empty(planes.shape, bool)
    _flag(planes, planes.dtype.type(height), flags)
    return np.flatnonzero(flags)


def neighbours(planes: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """Return the four values next to each flat index, mirrored at the border, as (4, n)."""
    rows, width = planes.shape[-2:]
    steps = []
    for at, length, stride in ((indices // width % rows, rows, width), (indices % width, width, 1)):
        stride *= length > 1
        steps += [np.where(at > 0, -stride, stride), np.where(at < length - 1, stride, -stride)]
    return planes.ravel()[indices + np.array(steps)]


def remove_spikes(planes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Level the spikes in place; return their flat indices, and what was taken off each."""
    indices, flat = find_spikes(planes), planes.ravel()
    if not len(indices):
        return indices, flat[:0]
    levels = neighbours(planes, indices).mean(axis=0)
    amounts = flat[indices] - levels
    flat[indices] = levels
    return indices, amounts


@kernel
def _flag(planes: np.ndarray, height: float, flags: np.ndarray) -> None:
    count, rows, width = planes.shape
    for plane in range(count):
        for y in range(rows):
            above, row = planes[plane, abs(y - 1)], planes[plane, y]
            below, out = planes[plane, y + 1 if y + 1 < rows else y - 1], flags[plane, y]
            for x in range(width - 2):
                left, right = (above[x], row[x], below[x]), (above[x + 2], row[x + 2], below[x + 2])
                out[x + 1] = _stands_out(
                    row[x + 1], (above[x + 1], below[x + 1], *left, *right), height
                )
            for x, inner in ((0, 1), (width - 1, width - 2)):
                side = (above[inner], row[inner], below[inner])
                out[x] = _stands_out(row[x], (above[x], below[x], *side, *side), height)


@kernel
def _stands_out(value: float, around: tuple[float, ...], height: float) -> bool:
    high = low = around[0]
    for index in range(1, 8):
        high = high if high > around[index] else around[index]
        low = low if low < around[index] else around[index]
    return value - high > height * (high - low)
