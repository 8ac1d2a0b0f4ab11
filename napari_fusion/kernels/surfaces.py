"""Smoothing a depth map without blurring its steps, and reading planes off it.

A depth is a fractional plane index. Arrays are 2-D or 3-D.
"""

from collections.abc import Sequence

import numpy as np

from napari_fusion.kernels.compiling import kernel

_SAME_SURFACE = 1.5  # Planes; neighbours that differ by more lie across a step.
_CLEAR_CONTRAST = 1 / 3  # A neighbour that differs this much in brightness counts half.


def robust_mean(
    depth: np.ndarray, weight: np.ndarray, brightness: np.ndarray, radii: Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean depth of the neighbours that are near their weighted median, and its support.

    Neighbours count by their `weight`, and by how like the centre they are in brightness. Support
    is their mean weight, or less if under half of them agree; at a step, half do.
    """
    volume = (1,) * (3 - depth.ndim) + depth.shape
    result, support = np.empty((2, *volume), depth.dtype)
    depths, weights, levels = (array.reshape(volume) for array in (depth, weight, brightness))
    votes = np.zeros(int(depth.max()) + 2)
    _robust_mean(depths, weights, levels, result, support, np.array([0, *radii][-3:]), votes)
    return result.reshape(depth.shape), support.reshape(depth.shape)


class Bracket:
    """For each pixel, the nearest plane at or below a depth, and the nearest at or above it."""

    def __init__(self, depth: np.ndarray, channels: int) -> None:
        self.depth = np.ascontiguousarray(depth)
        self.indices = np.empty((2, *depth.shape), depth.dtype)
        self.indices[0], self.indices[1] = -np.inf, np.inf
        self.values = np.zeros((2, channels, *depth.shape), depth.dtype)

    def offer(self, index: int, values: np.ndarray, usable: np.ndarray) -> None:
        """Take a plane's values where it is usable, and nearer than those taken before."""
        _offer(
            self.depth.dtype.type(index),
            values.reshape(len(values), -1),
            usable.ravel(),
            self.depth.ravel(),
            self.indices.reshape(2, -1),
            self.values.reshape(2, len(values), -1),
        )

    def upper_share(self) -> np.ndarray:
        """Return the upper plane's share in a linear blend; a side with no plane gets none."""
        below, above = self.indices
        between = np.isfinite(below) & np.isfinite(above) & (below < above)
        share = np.isinf(below).astype(below.dtype)
        return np.divide(self.depth - below, above - below, out=share, where=between)


@kernel
def _offer(
    index: float,
    plane: np.ndarray,
    usable: np.ndarray,
    depth: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
) -> None:
    for at in range(len(depth)):
        if indices[0, at] < index < indices[1, at] and usable[at]:
            for side in range(index > depth[at], 1 + (index >= depth[at])):
                indices[side, at] = index
                for channel in range(len(plane)):
                    values[side, channel, at] = plane[channel, at]


@kernel
def _robust_mean(
    depth: np.ndarray,
    weight: np.ndarray,
    brightness: np.ndarray,
    result: np.ndarray,
    support: np.ndarray,
    radii: np.ndarray,
    votes: np.ndarray,
) -> None:
    depths, weights = np.empty((2, np.prod(2 * radii + 1)))
    for z, y, x in np.ndindex(depth.shape):
        count, likeness, own = 0, 0.0, brightness[z, y, x]
        for k in range(max(0, z - radii[0]), min(depth.shape[0], z + radii[0] + 1)):
            for j in range(max(0, y - radii[1]), min(depth.shape[1], y + radii[1] + 1)):
                for i in range(max(0, x - radii[2]), min(depth.shape[2], x + radii[2] + 1)):
                    at = np.uint64(k), np.uint64(j), np.uint64(i)
                    clear = (_CLEAR_CONTRAST * (abs(own) + abs(brightness[at]))) ** 2 + 1e-200
                    like = clear / (clear + (brightness[at] - own) ** 2)
                    likeness += like
                    if weight[at] > 0:
                        depths[count], weights[count] = depth[at], like * weight[at]
                        count += 1
        median = _weighted_median(depths, weights, count, votes)
        total, agreeing, voting = 0.0, 0.0, 0.0
        for n in range(count):
            share = weights[n] * max(0.0, 1 - (depths[n] - median) ** 2 * _SAME_SURFACE**-2)
            total += share * depths[n]
            agreeing += share
            voting += weights[n]
        result[z, y, x] = total / agreeing if agreeing > 0 else median
        support[z, y, x] = min(2 * agreeing, voting) / likeness


@kernel
def _weighted_median(
    depths: np.ndarray, weights: np.ndarray, count: int, votes: np.ndarray
) -> float:
    """Interpolate the median in a histogram of whole planes, and leave `votes` empty again."""
    first, last, half = len(votes), -1, 0.0
    for n in range(count):
        plane = int(depths[n] + 0.5)
        votes[plane] += weights[n]
        first, last, half = min(first, plane), max(last, plane), half + weights[n] / 2
    median, below = 0.0, 0.0
    for plane in range(first, last + 1):
        if below < half <= below + votes[plane]:
            median = plane - 0.5 + (half - below) / votes[plane]
        below += votes[plane]
        votes[plane] = 0
    return median
