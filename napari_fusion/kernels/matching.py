"""Small shifts between two band-passed frames, measured block by block.

In each block the frames' difference is regressed on the gradient of their mean, as by Lucas and
Kanade (1981), beside terms that absorb a change of brightness or of defocus.
"""

from typing import NamedTuple

import numpy as np

from napari_fusion.kernels.compiling import kernel

_MARGIN = 3  # Nearer to the border, a filtered frame shows its mirror image, which never moves.
_SIDE = 16

# On a slope, the more blurred side spreads its light further, which looks like a shift: a change
# of defocus a(x) adds a∇²I + 2∇a·∇I. The band-pass filter cancels about a third of that 2.
SPREADING = 1.3

# The regressors: five nuisances, then the gradient; then the difference, and its own gradient.
_NUISANCES, _DIFFERENCE, _TERMS = 5, 7, 10
_PAIRS = np.array([*zip(*np.triu_indices(_DIFFERENCE + 1), strict=True), (8, 8), (8, 9), (9, 9)])
_RESIDUAL_AREA = 12  # Pixels for each independent sample of band-passed noise.


class Shifts(NamedTuple):
    """Two measurements a block, each along its own direction, since an edge fixes only one."""

    directions: np.ndarray  # (blocks, 2, 2): unit vectors, as Y and X.
    distances: np.ndarray  # (blocks, 2)
    variances: np.ndarray  # (blocks, 2); infinite where the frames have nothing in common.
    energies: np.ndarray  # (blocks,): the mean square of the two frames.
    common: np.ndarray  # (blocks,): the mean of their product.


def block_edges(shape: tuple[int, ...]) -> list[np.ndarray]:
    """Return the rows and the columns at which blocks begin and end."""
    inner = [length - 2 * _MARGIN for length in shape]
    counts = [max(round(length / _SIDE), min(4, length // 7), 1) for length in inner]
    return [
        _MARGIN + np.arange(n + 1) * length // n for n, length in zip(counts, inner, strict=True)
    ]


def block_energies(band: np.ndarray, edges: list[np.ndarray]) -> np.ndarray:
    """Return each block's mean square."""
    rows, columns = edges
    sums = np.add.reduceat(np.square(band[: rows[-1], : columns[-1]]), columns[:-1], axis=1)
    sums = np.add.reduceat(sums, rows[:-1], axis=0)
    return (sums / np.outer(np.diff(rows), np.diff(columns))).ravel()


def block_shifts(
    first: np.ndarray, second: np.ndarray, edges: list[np.ndarray], spreading: float
) -> Shifts:
    """Measure where each block of `first` lies in `second`, which is NaN where it is unknown."""
    areas = np.outer(*map(np.diff, edges)).ravel()
    moments = np.zeros((len(areas), _TERMS, _TERMS))
    (rows, columns), average = edges, (first + second) * np.float32(0.5)
    _sum_moments(average, second - first, rows, columns, np.float32(spreading), _PAIRS, moments)
    counts = np.maximum(moments[:, 0, 0], 1)
    mean, change = moments[:, 1, 1] / counts, moments[:, _DIFFERENCE, _DIFFERENCE] / counts / 4
    _eliminate_nuisances(moments)
    gradient = moments[:, _NUISANCES:_DIFFERENCE, _NUISANCES:_DIFFERENCE]
    # Noise adds equally to the gradients of the mean and of half the difference: this has none.
    shared = gradient - moments[:, 8:, 8:]
    angle = 0.5 * np.arctan2(2 * shared[:, 0, 1], shared[:, 0, 0] - shared[:, 1, 1])
    cos, sin = np.cos(angle), np.sin(angle)
    directions = np.stack([cos, sin, -sin, cos], axis=1).reshape(-1, 2, 2)
    signal, total = (((directions @ m) * directions).sum(axis=2) for m in (shared, gradient))
    slopes = (directions * moments[:, None, _NUISANCES:_DIFFERENCE, _DIFFERENCE]).sum(axis=2)
    usable = (signal > 0.3 * total) & (signal > 1e-10) & (counts > areas / 2)[:, None]
    signal, total = np.where(usable, signal, 1), np.where(usable, total, 1)
    residual = moments[:, _DIFFERENCE, _DIFFERENCE] - (usable * slopes**2 / total).sum(axis=1)
    noise = (np.maximum(residual, 0) * _RESIDUAL_AREA / counts)[:, None]
    variances = np.where(usable, noise * total / signal**2, np.inf)
    return Shifts(directions, -slopes / signal, variances, mean + change, mean - change)


@kernel
def _sum_moments(
    mean: np.ndarray,
    change: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    spreading: np.float32,
    pairs: np.ndarray,
    moments: np.ndarray,
) -> None:
    """Sum the products of pairs of terms over each block."""
    width, blocks = columns[-1] - columns[0], len(columns) - 1
    terms = np.empty((_TERMS, width), np.float32)
    offsets = np.empty(width, np.float32)
    for block in range(blocks):
        for x in range(columns[block], columns[block + 1]):
            offsets[x - columns[0]] = x - (columns[block] + columns[block + 1] - 1) / 2
    for strip in range(len(rows) - 1):
        sums = np.zeros((len(pairs), width), np.float32)
        for y in range(rows[strip], rows[strip + 1]):
            offset = np.float32(y - (rows[strip] + rows[strip + 1] - 1) / 2)
            _row_terms(mean, change, y, offset, offsets, spreading, terms)
            for pair in range(len(pairs)):
                a, b, total = terms[pairs[pair, 0]], terms[pairs[pair, 1]], sums[pair]
                for x in range(width):
                    total[x] += a[x] * b[x]
        for pair in range(len(pairs)):
            i, j = pairs[pair, 0], pairs[pair, 1]
            for block in range(blocks):
                moment = 0.0
                for x in range(columns[block], columns[block + 1]):
                    moment += sums[pair, np.uint64(x - _MARGIN)]
                moments[strip * blocks + block, i, j] = moment
                moments[strip * blocks + block, j, i] = moment


@kernel
def _row_terms(
    mean: np.ndarray,
    change: np.ndarray,
    y: int,
    offset: np.float32,
    offsets: np.ndarray,
    spreading: np.float32,
    terms: np.ndarray,
) -> None:
    real, width = np.float32, len(offsets)
    _gradient(mean, y, real(1), terms[5], terms[6])
    _gradient(change, y, real(0.5), terms[8], terms[9])
    for i in range(width):
        x = i + _MARGIN
        sides = mean[y - 1, x] + mean[y + 1, x] + mean[y, x - 1] + mean[y, x + 1]
        terms[2, i] = sides - real(4) * mean[y, x]
    for i in range(width):
        terms[0, i], terms[1, i] = 1, mean[y, i + _MARGIN]
        terms[_DIFFERENCE, i] = change[y, i + _MARGIN]
    for i in range(width):
        terms[3, i] = offset * terms[2, i] + spreading * terms[5, i]
    for i in range(width):
        terms[4, i] = offsets[i] * terms[2, i] + spreading * terms[6, i]
    for i in range(width):
        if np.isnan(terms[3, i] + terms[4, i]):
            for term in range(_TERMS):
                terms[term, i] = 0


@kernel
def _gradient(
    plane: np.ndarray, y: int, gain: np.float32, down: np.ndarray, across: np.ndarray
) -> None:
    near, far = gain * np.float32(2 / 3), gain * np.float32(1 / 12)
    for i in range(len(down)):
        x = i + _MARGIN
        down[i] = near * (plane[y + 1, x] - plane[y - 1, x]) - far * (
            plane[y + 2, x] - plane[y - 2, x]
        )
    for i in range(len(down)):
        x = i + _MARGIN
        across[i] = near * (plane[y, x + 1] - plane[y, x - 1]) - far * (
            plane[y, x + 2] - plane[y, x - 2]
        )


@kernel
def _eliminate_nuisances(moments: np.ndarray) -> None:
    for block in range(len(moments)):
        for k in range(_NUISANCES):
            if moments[block, k, k] > 1e-14:
                for i in range(k + 1, _DIFFERENCE + 1):
                    share = moments[block, i, k] / moments[block, k, k]
                    for j in range(k + 1, _DIFFERENCE + 1):
                        moments[block, i, j] -= share * moments[block, k, j]
