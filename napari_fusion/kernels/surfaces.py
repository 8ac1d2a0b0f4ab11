"""Smoothing a depth map without blurring its steps, and reading planes off it.

A depth is a fractional plane index. Arrays are 2-D or 3-D.
"""

from collections.abc import Sequence

import numpy as np

from napari_fusion.kernels.compiling import kernel

_SAME_SURFACE = 1.5  # Planes; neighbours that differ by more lie across a step.
_BEYOND = 64  # Planes past the greatest depth to which a slope may carry a neighbour.
_CLEAR_CONTRAST = 1 / 3  # A neighbour that differs this much in brightness counts half.


def robust_mean(
    depth: np.ndarray,
    weight: np.ndarray,
    brightness: np.ndarray,
    radii: Sequence[int],
    slopes: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean depth of the neighbours that are near their weighted median, and its support.

    Neighbours count by their `weight`, and by how like the centre they are in brightness. Support
    is their mean weight, or less if under half of them agree; at a step, half do. With `slopes`
    along each axis, the neighbours' depths are first carried to the centre along its slope.
    """
    volume = (1,) * (3 - depth.ndim) + depth.shape
    result, support = np.empty((2, *volume), depth.dtype)
    depths, weights, levels = (array.reshape(volume) for array in (depth, weight, brightness))
    votes = np.zeros(int(depth.max()) + 2 + _BEYOND)
    tilts = np.zeros((3, *volume), depth.dtype)
    if slopes is not None:
        tilts[-depth.ndim :] = slopes.reshape(-1, *volume)
    _robust_mean(depths, weights, levels, tilts, result, support, np.array([0, *radii][-3:]), votes)
    return result.reshape(depth.shape), support.reshape(depth.shape)


def best_supported(votes: np.ndarray, slopes: np.ndarray, radii: Sequence[int]) -> np.ndarray:
    """Return the plane through which a surface of each sample's slopes meets most votes nearby.

    `votes` is shaped (*space, planes), and `slopes` (axes, *space).
    """
    space = votes.shape[:-1]
    volume = (1,) * (3 - len(space)) + space
    result, tilts = np.empty(volume, slopes.dtype), np.zeros((3, *volume), slopes.dtype)
    tilts[-len(space) :] = slopes.reshape(-1, *volume)
    _best_supported(votes.reshape(*volume, -1), tilts, np.array([0, *radii][-3:]), result)
    return result.reshape(space)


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
def _best_supported(
    votes: np.ndarray, tilts: np.ndarray, radii: np.ndarray, result: np.ndarray
) -> None:
    count = votes.shape[3]
    sums = np.empty(count, votes.dtype)
    for z, y, x in np.ndindex(result.shape):
        sums[:] = 0
        deep, down, across = tilts[0, z, y, x], tilts[1, z, y, x], tilts[2, z, y, x]
        for k in range(max(0, z - radii[0]), min(result.shape[0], z + radii[0] + 1)):
            for j in range(max(0, y - radii[1]), min(result.shape[1], y + radii[1] + 1)):
                first, stop = max(0, x - radii[2]), min(result.shape[2], x + radii[2] + 1)
                # Every other neighbour is enough, since the votes are smooth.
                for i in range(first + (first - x + j - y) % 2, stop, 2):
                    shift = round(deep * (k - z) + down * (j - y) + across * (i - x))
                    own, out = votes[k, j, i, max(shift, 0) :], sums[max(-shift, 0) :]
                    for plane in range(count - abs(shift)):
                        out[plane] += own[plane]
        result[z, y, x] = np.argmax(sums)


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
    tilts: np.ndarray,
    result: np.ndarray,
    support: np.ndarray,
    radii: np.ndarray,
    votes: np.ndarray,
) -> None:
    depths, weights = np.empty((2, np.prod(2 * radii + 1)))
    for z, y, x in np.ndindex(depth.shape):
        count, likeness, own = 0, 0.0, brightness[z, y, x]
        deep, down, across = tilts[0, z, y, x], tilts[1, z, y, x], tilts[2, z, y, x]
        for k in range(max(0, z - radii[0]), min(depth.shape[0], z + radii[0] + 1)):
            for j in range(max(0, y - radii[1]), min(depth.shape[1], y + radii[1] + 1)):
                for i in range(max(0, x - radii[2]), min(depth.shape[2], x + radii[2] + 1)):
                    at = np.uint64(k), np.uint64(j), np.uint64(i)
                    clear = (_CLEAR_CONTRAST * (abs(own) + abs(brightness[at]))) ** 2 + 1e-200
                    like = clear / (clear + (brightness[at] - own) ** 2)
                    likeness += like
                    if weight[at] > 0:
                        carried = depth[at] - deep * (k - z) - down * (j - y) - across * (i - x)
                        depths[count] = min(max(carried, 0.0), len(votes) - 1.0)
                        weights[count] = like * weight[at]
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
