"""Accelerated projected gradient descent of a quadratic energy, over weights on the simplex.

Arrays are float32 and C-contiguous. Space is (depth, height, width), with a depth of 1 in 2-D.
"""

import numpy as np

from napari_fusion.kernels.compiling import kernel

# Iterations that follow each other down the image, a row apart, while the rows are in the cache.
_WAVE = 10


@kernel
def descend(
    weights: np.ndarray,
    features: np.ndarray,
    pull: np.ndarray,
    steps: np.ndarray,
    curvatures: np.ndarray,
    smoothness: np.ndarray,
    momenta: np.ndarray,
    ahead: np.ndarray,
) -> None:
    """Take one of Nesterov's steps for each of `momenta`, changing `weights` in place.

    With u = Σ weights · features, for each of the 1 or 3 channels of `features` (channels,
    sources, *space), the energy is Σ curvatures · u² / 2 - pull · u[0], plus
    Σ smoothness · (difference of neighbouring weights)² / 2 along each axis. `steps` holds each
    pixel's step. `ahead` is the extrapolated weights, (2, sources, depth, height, width + 2):
    the first copy is current before and after an even number of steps.
    """
    count, depth, height, width = weights.shape
    forces = np.empty((3, width), np.float32)
    moved = np.empty((count, width), np.float32)
    work = np.empty((2, width), np.float32)
    lag, wave = (1, _WAVE) if depth == 1 else (height, 2)
    for first in range(0, len(momenta), wave):
        length = min(wave, len(momenta) - first)
        for front in range(depth * height + lag * (length - 1)):
            for turn in range(first, first + length):
                row = front - lag * (turn - first)
                if not 0 <= row < depth * height:
                    continue
                z, y = divmod(row, height)
                old, new = ahead[turn % 2], ahead[1 - turn % 2]
                _forces(old, features, pull, curvatures, z, y, forces)
                _move(old, features, forces, steps, smoothness, z, y, moved)
                find_thresholds(moved, weights, z, y, work)
                _advance(moved, work, momenta[turn], z, y, weights, new)


@kernel
def _forces(
    old: np.ndarray,
    features: np.ndarray,
    pull: np.ndarray,
    curvatures: np.ndarray,
    z: int,
    y: int,
    forces: np.ndarray,
) -> None:
    """Find the energy's derivative by each channel of the result, along a row."""
    channels, count, _, _, width = features.shape
    bright, vivid = curvatures[0], curvatures[1]
    for x in range(width):
        forces[0, x] = -pull[z, y, x]
        forces[1, x] = forces[2, x] = 0
    for i in range(count):
        if channels == 1:
            for x in range(width):
                forces[0, x] += bright * old[i, z, y, x + 1] * features[0, i, z, y, x]
        else:
            for x in range(width):
                weight = old[i, z, y, x + 1]
                forces[0, x] += bright * weight * features[0, i, z, y, x]
                forces[1, x] += vivid * weight * features[1, i, z, y, x]
                forces[2, x] += vivid * weight * features[2, i, z, y, x]


@kernel
def _move(
    old: np.ndarray,
    features: np.ndarray,
    forces: np.ndarray,
    steps: np.ndarray,
    smoothness: np.ndarray,
    z: int,
    y: int,
    moved: np.ndarray,
) -> None:
    """Step down the gradient, along a row. Beyond the border, the weights are mirrored."""
    channels, count, depth, height, width = features.shape
    deep, down, across = smoothness[0], smoothness[1], smoothness[2]
    above, below = max(y - 1, 0), min(y + 1, height - 1)
    before, behind = max(z - 1, 0), min(z + 1, depth - 1)
    for i in range(count):
        for x in range(width):
            here = old[i, z, y, x + 1]
            rows = old[i, z, above, x + 1] + old[i, z, below, x + 1] - (here + here)
            columns = old[i, z, y, x] + old[i, z, y, x + 2] - (here + here)
            slope = features[0, i, z, y, x] * forces[0, x] - down * rows - across * columns
            moved[i, x] = here - steps[z, y, x] * slope
        if channels > 1:
            for x in range(width):
                blue, red = features[1, i, z, y, x], features[2, i, z, y, x]
                moved[i, x] -= steps[z, y, x] * (blue * forces[1, x] + red * forces[2, x])
        if depth > 1:
            for x in range(width):
                here = old[i, z, y, x + 1]
                planes = old[i, before, y, x + 1] + old[i, behind, y, x + 1] - (here + here)
                moved[i, x] += steps[z, y, x] * deep * planes


@kernel
def find_thresholds(
    points: np.ndarray, weights: np.ndarray, z: int, y: int, work: np.ndarray
) -> None:
    """Set work[0] so that max(points - work[0], 0) is each column's projection onto the simplex.

    The sources that have weight now nearly always keep it, so that guess is tried on the whole
    row at once. Where it is wrong, Michelot's method mends it, which needs no sorting.
    """
    count, width = points.shape
    zero, one = np.float32(0), np.float32(1)
    for x in range(width):
        work[0, x] = -one
        work[1, x] = zero
    for i in range(count):
        for x in range(width):
            used = one if weights[i, z, y, x] > 0 else zero
            work[0, x] += used * points[i, x]
            work[1, x] += used
    for x in range(width):
        work[0, x] /= work[1, x]
        work[1, x] = zero
    for i in range(count):
        for x in range(width):
            work[1, x] += max(points[i, x] - work[0, x], zero)
    for x in range(width):
        if work[1, x] > np.float32(1 + 1e-6):
            before = count + 1
            for _ in range(count):
                total, kept = -one, 0
                for i in range(count):
                    if points[i, x] > work[0, x]:
                        total, kept = total + points[i, x], kept + 1
                if kept == before:
                    break
                work[0, x], before = total / np.float32(kept), kept


@kernel
def _advance(
    moved: np.ndarray,
    thresholds: np.ndarray,
    momentum: float,
    z: int,
    y: int,
    weights: np.ndarray,
    new: np.ndarray,
) -> None:
    count, width = moved.shape
    for i in range(count):
        for x in range(width):
            weight = max(moved[i, x] - thresholds[0, x], np.float32(0))
            new[i, z, y, x + 1] = weight + momentum * (weight - weights[i, z, y, x])
            weights[i, z, y, x] = weight
        new[i, z, y, 0] = new[i, z, y, 1]
        new[i, z, y, width + 1] = new[i, z, y, width]
