"""The next level of a 2-D pyramid and the energy of the band between, in one pass over memory.

It does what `remove_spikes`, `reduce`, `add_expanded` and `block_energy` do in turn. Each of those
waits for memory, whereas here a row stays in the cache from the first step to the last.
"""

from collections.abc import Sequence

import numpy as np

from napari_fusion.core.boxes import Shape
from napari_fusion.kernels.compiling import kernel
from napari_fusion.kernels.filters import mirrored
from napari_fusion.kernels.lanes import (
    Lanes,
    in_whole_vectors,
    lanewise,
    least,
    most,
    prefetch,
    where,
    whole_vectors,
)
from napari_fusion.kernels.pyramid import binomial
from napari_fusion.kernels.rows import (
    PAD,
    Rows,
    expanded_block,
    load_row,
    padded_lines,
    prefetch_row,
)
from napari_fusion.kernels.spikes import CERTAIN

_RING = 6  # The rows that are in use at a time.
_REACH = 5  # The samples beyond a border that the band depends on.


class Splitter:
    """Splits planes of one shape. A coarser level has a mirrored border, which `inner` cuts off."""

    def __init__(self, shape: Shape, shares: Sequence[float], dtype: np.dtype) -> None:
        self.shape, self.shares = shape, np.array(shares, dtype)
        self.blocks = tuple((length + 1) // 2 for length in shape)
        self._loaded, self._levelled = padded_lines(
            (2, len(shares), _RING, 2), self.blocks[1], dtype
        )
        self._reduced = padded_lines([3], self.blocks[1], dtype)  # The first is only a margin.

    def make_coarser(self, count: int) -> np.ndarray:
        rows, columns = self.blocks
        return padded_lines((count, len(self.shares), rows + 2), columns, self.shares.dtype, None)

    def inner(self, coarser: np.ndarray) -> np.ndarray:
        return coarser[..., 1:-1, PAD : PAD + self.blocks[1]]

    def split(
        self, plane: Rows, ignore_spikes: bool, coarser: np.ndarray, energy: np.ndarray, rows: slice
    ) -> None:
        """Fill `coarser`, and some rows of `energy`."""
        lines = self._loaded, self._levelled if ignore_spikes else self._loaded, self._reduced
        start, stop, _ = rows.indices(len(energy))
        sizes = (*self.shape, whole_vectors(self.blocks[1] + 2) + PAD, start, stop)
        _split(plane, sizes, self.shares, ignore_spikes, *lines, coarser, energy)


@kernel
def _split(
    plane: Rows,
    sizes: Shape,
    shares: np.ndarray,
    ignore_spikes: bool,
    loaded: np.ndarray,
    levelled: np.ndarray,
    reduced: np.ndarray,
    coarser: np.ndarray,
    energy: np.ndarray,
) -> None:
    """Each turn loads two rows, and finishes coarser row j and the band of the one before."""
    height, width, length, start, stop = sizes
    for j in range(-4, energy.shape[0] + 1):
        for row in range(2, 4):
            slot = (2 * j + row) % _RING
            load_row(plane, mirrored(2 * j + row, height), width, loaded, slot)
            for beyond in range(-_REACH, _REACH):
                x = beyond if beyond < 0 else width + beyond
                twin = mirrored(x, width)
                for channel in range(loaded.shape[0]):
                    value = loaded[channel, slot, twin & 1, PAD + (twin >> 1)]
                    loaded[channel, slot, x & 1, PAD + (x >> 1)] = value
        for channel in range(loaded.shape[0]):
            turn = plane, channel, j
            if ignore_spikes:
                _level_spikes(length, turn, loaded, levelled, coarser)
            if j >= -1:
                _reduce_down(length, turn, levelled, reduced)
                _reduce_across(length, turn, reduced, coarser)
            if start < j <= stop:
                _add_energy(energy.shape[1], turn, sizes, levelled, coarser, shares, energy)


def _lines(ring: Lanes, turn: Lanes, rows: range) -> list[Lanes]:
    """Return the even and the odd line of some rows, which are counted from row 2j."""
    _, channel, j = turn
    return [ring[channel, (2 * j + (row + 2 * _RING)) % _RING] for row in rows]


@in_whole_vectors
def _level_spikes(x: Lanes, turn: Lanes, loaded: Lanes, levelled: Lanes, coarser: Lanes) -> None:
    plane, channel, j = turn
    prefetch_row(x - PAD, plane, channel, 2 * j + 4)
    prefetch(coarser, channel, j + 1, x)
    # Two by two pixels, and the ring of their neighbours.
    lines = _lines(loaded, turn, range(4))
    rows = [(line[1, x - 1], line[0, x], line[1, x], line[0, x + 1]) for line in lines]
    results = {}
    for y, side in np.ndindex(2, 2):
        outer, own, other = (rows[3], rows[2], rows[1]) if y else rows[:3]
        far, here, near = (3, 2, 1) if side else (0, 1, 2)
        # In this order, the four pixels share most of their comparisons.
        high, low = (
            pick(
                pick(pick(pick(outer[1], outer[2]), pick(other[1], other[2])), own[near]),
                pick(pick(rows[1][far], rows[2][far]), outer[far]),
            )
            for pick in (most, least)
        )
        level = 0.25 * ((outer[here] + other[here]) + (own[far] + own[near]))
        results[y, side] = where(own[here] - high > CERTAIN * (high - low), level, own[here])
    lines = _lines(levelled, turn, range(1, 3))
    for (y, side), value in results.items():
        lines[y][side, x] = value


@in_whole_vectors
def _reduce_down(x: Lanes, turn: Lanes, levelled: Lanes, reduced: Lanes) -> None:
    plane, channel, j = turn
    prefetch_row(x - PAD, plane, channel, 2 * j + 5, 2)
    lines = _lines(levelled, turn, range(-2, 3))
    for side in range(2):
        reduced[1 + side, x] = binomial(*(line[side, x] for line in lines))


@in_whole_vectors
def _reduce_across(x: Lanes, turn: Lanes, reduced: Lanes, coarser: Lanes) -> None:
    _, channel, j = turn
    samples = (reduced[1 + offset % 2, x + offset // 2] for offset in range(-2, 3))
    coarser[channel, j + 1, x] = binomial(*samples) * (1 / 256)


@lanewise
def _add_energy(
    x: Lanes, turn: Lanes, sizes: Lanes, levelled: Lanes, coarser: Lanes, shares: Lanes, out: Lanes
) -> None:
    (plane, channel, j), (height, width, *_) = turn, sizes
    prefetch(out, j, x)
    prefetch_row(x, plane, channel, 2 * j + 4, 2)
    lines = _lines(levelled, turn, range(-2, 0))
    samples = (line[side, x + PAD] for line in lines for side in range(2))
    smooth = expanded_block(x, coarser[channel], j - 1)
    a, b, c, d = (sample - part for sample, part in zip(samples, smooth, strict=True))
    # A block that sticks out repeats its last samples.
    c, d = where(2 * j > height, a, c), where(2 * j > height, b, d)
    even, odd = a * a + c * c, b * b + d * d
    squares = even + where(x < width // 2, odd, even)
    out[j - 1, x] = where(channel > 0, out[j - 1, x], 0) + (0.25 * shares[channel]) * squares
