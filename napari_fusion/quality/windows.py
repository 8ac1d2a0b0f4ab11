"""Statistics of the 11 × 11 windows that lie wholly inside a plane."""

import numpy as np
from scipy import ndimage

SIDE = 11
REACH = SIDE // 2
FLAT = np.full(SIDE, 1 / SIDE)
GAUSSIAN = np.exp(-(np.arange(-REACH, REACH + 1) ** 2) / (2 * 1.5**2))
GAUSSIAN /= GAUSSIAN.sum()


def local_mean(plane: np.ndarray, taps: np.ndarray) -> np.ndarray:
    # Unlike a running sum, a correlation keeps a missing pixel's NaN within its windows.
    rows = ndimage.correlate1d(plane, taps, 1, float)[:, REACH:-REACH]
    return ndimage.correlate1d(rows, taps, 0)[REACH:-REACH]


def local_moments(plane: np.ndarray, taps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each window's mean and variance."""
    mean = local_mean(plane, taps)
    return mean, np.maximum(local_mean(np.square(plane, dtype=float), taps) - mean**2, 0)


def combine_scales(tally: np.ndarray, exponents: tuple[float, ...]) -> float:
    """Return the weighted geometric mean of the scales that the image has room for."""
    present = tally[:, 1] > 0
    if not present.any():
        return np.nan
    shares = np.array(exponents)[present]
    means = np.maximum(tally[present, 0] / tally[present, 1], 0)
    return float(np.prod(means ** (shares / shares.sum())))
