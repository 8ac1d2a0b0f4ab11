"""Lone bright pixels, which no lens can draw: a real point lights its neighbours too."""

import numpy as np

from napari_fusion.kernels.compiling import kernel

# How many times the range of its eight neighbours a spike stands above the brightest of them.
# The peak of a Gaussian spot whose deviation is 0.7 pixels stands 2.8 times above.
CERTAIN, LIKELY = 4.0, 1.0


def without_spikes(planes: np.ndarray, height: float = CERTAIN) -> np.ndarray:
    """Return float planes with each spike replaced by the mean of its four nearest neighbours."""
    planes = np.require(planes, None, "CW")
    if min(planes.shape[-2:]) < 3:
        return planes.copy()
    result = np.empty_like(planes)
    shape = (-1, *planes.shape[-2:])
    _flatten(planes.reshape(shape), planes.dtype.type(height), result.reshape(shape))
    return result


@kernel
def _flatten(planes: np.ndarray, height: float, result: np.ndarray) -> None:
    count, rows, width = planes.shape
    for plane in range(count):
        for y in range(rows):
            above, row = planes[plane, abs(y - 1)], planes[plane, y]
            below, out = planes[plane, y + 1 if y + 1 < rows else y - 1], result[plane, y]
            for x in range(width - 2):
                out[x + 1] = _judged(above, row, below, x, x + 1, x + 2, height)
            out[0] = _judged(above, row, below, 1, 0, 1, height)
            out[width - 1] = _judged(above, row, below, width - 2, width - 1, width - 2, height)


@kernel
def _judged(
    above: np.ndarray,
    row: np.ndarray,
    below: np.ndarray,
    left: int,
    x: int,
    right: int,
    height: float,
) -> float:
    a, b, c, d = above[x], row[left], row[right], below[x]
    e, f, g, h = above[left], above[right], below[left], below[right]
    high, low = max(a, b, c, d, e, f, g, h), min(a, b, c, d, e, f, g, h)
    mean = (a + b + c + d) * row.dtype.type(0.25)
    return mean if row[x] - high > height * (high - low) else row[x]
