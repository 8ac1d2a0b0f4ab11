"""One level of a 2-D Laplacian pyramid, with its energy, in one pass over memory.

It does what `remove_spikes`, `reduce`, `add_expanded` and `block_energy` do in turn. Each of those
waits for memory, whereas here a row stays in the cache from the first step to the last.
"""

from collections.abc import Sequence

import numpy as np

from napari_fusion.kernels.compiling import at, kernel
from napari_fusion.kernels.filters import mirrored
from napari_fusion.kernels.spikes import CERTAIN

SMALLEST_SIDE = 4
_RING = 8  # More rows than lie between the one that is levelled and the one that is finished.


def split_band(
    values: np.ndarray, shares: Sequence[float], ignore_spikes: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Turn (channels, rows, columns) into its band, in place; return the rest and the energy.

    Spikes that are ignored stay whole in the band, and count in neither of the two.
    """
    channels, height, width = values.shape
    coarse = np.empty((channels, (height + 1) // 2, (width + 1) // 2), values.dtype)
    energy = np.empty(coarse.shape[1:], values.dtype)
    for channel, share in enumerate(shares):
        quarter = values.dtype.type(share / 4)
        _split(values[channel], coarse[channel], energy, quarter, channel == 0, ignore_spikes)
    return coarse, energy


@kernel
def _split(
    plane: np.ndarray,
    coarse: np.ndarray,
    energy: np.ndarray,
    share: float,
    is_first: bool,
    ignore_spikes: bool,
) -> None:
    height, width = plane.shape
    line, wide = np.empty(width + 4, plane.dtype), np.empty((3, width), plane.dtype)
    removed, spiked = np.empty((_RING, width), plane.dtype), np.zeros(_RING, np.bool_)
    suspects = np.zeros(width // 8 + 1, np.uint64)
    levelled = 0
    for j in range(len(coarse) + 1):
        while ignore_spikes and levelled < min(2 * j + 3, height):
            spiked[levelled % _RING] = _level(plane, levelled, suspects, removed[levelled % _RING])
            levelled += 1
        if j < len(coarse):
            _reduce_row(plane, j, line, coarse[j])
            _widen_row(coarse[j], line, wide[j % 3])
        if j == 0:
            continue
        _subtract_rows(plane, j - 1, wide, line)
        out = energy[j - 1]
        if is_first:
            out[:] = 0
        for x in range(len(out)):
            out[x] += share * (line[at(2 * x)] + line[at(2 * x + 1)])
        for y in range(2 * j - 2, min(2 * j, height)):
            if spiked[y % _RING]:
                for x in range(width):
                    plane[y, x] += removed[y % _RING, x]


@kernel
def _level(plane: np.ndarray, y: int, suspects: np.ndarray, removed: np.ndarray) -> bool:
    """Level a row's spikes, and note what was taken off. Four neighbours clear most pixels."""
    height, width = plane.shape
    above, row, below = plane[mirrored(y - 1, height)], plane[y], plane[mirrored(y + 1, height)]
    flags, times = suspects.view(np.uint8), plane.dtype.type(CERTAIN)
    for x in range(width - 2):
        a, b, c, d = above[at(x + 1)], below[at(x + 1)], row[x], row[at(x + 2)]
        a, b, c, d = a if a > b else b, b if a > b else a, c if c > d else d, d if c > d else c
        high, low = a if a > c else c, b if b < d else d
        flags[at(x + 1)] = row[at(x + 1)] - high > times * (high - low)
    flags[0] = flags[width - 1] = 1
    found = False
    for word in range(len(suspects)):
        for x in range(8 * word, 8 * word + 8 if suspects[word] else 0):
            if not flags[x]:
                continue
            left, right = mirrored(x - 1, width), mirrored(x + 1, width)
            cross = (above[x], below[x], row[left], row[right])
            around = (*cross, above[left], above[right], below[left], below[right])
            if row[x] - max(around) > times * (max(around) - min(around)):
                if not found:
                    removed[:], found = 0, True
                level = (cross[0] + cross[1] + cross[2] + cross[3]) * plane.dtype.type(0.25)
                removed[x], row[x] = row[x] - level, level
    return found


@kernel
def _reduce_row(plane: np.ndarray, j: int, line: np.ndarray, out: np.ndarray) -> None:
    height, width = plane.shape
    four, six, scale = plane.dtype.type(4), plane.dtype.type(6), plane.dtype.type(1 / 256)
    a, b = plane[mirrored(2 * j - 2, height)], plane[mirrored(2 * j - 1, height)]
    c, d, e = plane[2 * j], plane[mirrored(2 * j + 1, height)], plane[mirrored(2 * j + 2, height)]
    for x in range(width):
        line[at(x + 2)] = a[x] + e[x] + four * (b[x] + d[x]) + six * c[x]
    for x in (-2, -1, width, width + 1):
        line[x + 2] = line[mirrored(x, width) + 2]
    for x in range(len(out)):
        outer, inner = (
            line[at(2 * x)] + line[at(2 * x + 4)],
            line[at(2 * x + 1)] + line[at(2 * x + 3)],
        )
        out[x] = (outer + four * inner + six * line[at(2 * x + 2)]) * scale


@kernel
def _widen_row(row: np.ndarray, line: np.ndarray, out: np.ndarray) -> None:
    half, six, eighth = row.dtype.type(0.5), row.dtype.type(6), row.dtype.type(0.125)
    narrow, width = len(row), len(out)
    for x in range(narrow):
        line[at(x + 1)] = row[x]
    line[0], line[narrow + 1] = row[1], row[mirrored(2 * narrow, width) // 2]
    for x in range(width // 2):
        left, centre, right = line[x], line[at(x + 1)], line[at(x + 2)]
        out[at(2 * x)] = (left + right + six * centre) * eighth
        out[at(2 * x + 1)] = (centre + right) * half
    if width % 2:
        out[width - 1] = (line[narrow - 1] + line[narrow + 1] + six * line[narrow]) * eighth


@kernel
def _subtract_rows(plane: np.ndarray, j: int, wide: np.ndarray, squares: np.ndarray) -> None:
    """Take the expansion off the rows of coarse row j, and sum each column's squares."""
    height, width = plane.shape
    half, six, eighth = plane.dtype.type(0.5), plane.dtype.type(6), plane.dtype.type(0.125)
    a, b = wide[mirrored(2 * j - 2, height) // 2 % 3], wide[j % 3]
    c, upper = wide[mirrored(2 * j + 2, height) // 2 % 3], plane[2 * j]
    for x in range(width):
        upper[x] -= (a[x] + c[x] + six * b[x]) * eighth
    lower = plane[min(2 * j + 1, height - 1)]
    for x in range(width if 2 * j + 1 < height else 0):
        lower[x] -= (b[x] + c[x]) * half
    for x in range(width):
        squares[x] = upper[x] * upper[x] + lower[x] * lower[x]
    squares[width] = squares[width - 1]
