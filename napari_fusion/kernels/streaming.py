"""Choices among sources that pass by one at a time, in memory that does not grow with them."""

from collections.abc import Sequence

import numpy as np

from napari_fusion.kernels.blocks import blend_into
from napari_fusion.kernels.compiling import kernel
from napari_fusion.kernels.lanes import Lanes, aligned, fold, lanewise, most, where

# Smaller weights are dropped: they change nothing, and subnormal numbers are slow.
_NEGLIGIBLE = 1e-10

# A power as an odd number and how often to square after it, led by the least ratio that counts.
Exponent = tuple[float, int, int]


class PowerMean:
    """The mean of bands, each weighted by its score to a power. Scores hold a value a block.

    The weights would overflow, so they are relative to the best score so far. `values` is the
    mean of the bands so far.
    """

    def __init__(self, shape: Sequence[int], blocks: Sequence[int], dtype: np.dtype, power: int):
        self.power, self._cutoff = power, _NEGLIGIBLE ** (1 / power)
        squarings = (power & -power).bit_length() - 1
        self.exponent: Exponent = self._cutoff, power >> squarings, squarings
        self.values = aligned(shape, dtype, 0)
        self.best, self.squares = (aligned(blocks, dtype, 0) for _ in range(2))
        # The first band replaces it; rows that are left out stay finite.
        self.total = aligned(blocks, dtype, 1)

    def add(self, band: np.ndarray, score: np.ndarray) -> None:
        """Add a band, whose scores must be positive."""
        kept, added = np.empty((2, *score.shape), score.dtype)
        arrays = score, self.best, self.total, self.squares, kept, added
        _weigh(tuple(array.ravel() for array in arrays), self.exponent)
        blend_into(self.values, band, kept, added)

    def weight(self, score: np.ndarray) -> np.ndarray:
        """Return the share that a band with these scores has, once all are added."""
        ratio = score / self.best
        return np.where(ratio > self._cutoff, ratio, 0) ** self.power / self.total


class Peak:
    """The strongest of a sequence of positive scores, and its two neighbours."""

    def __init__(self, score: np.ndarray) -> None:
        self.best, self.before, self.after, self.index = (np.zeros_like(score) for _ in range(4))
        self._previous, self._previous_index = np.zeros_like(score), -2

    def add(self, index: int, score: np.ndarray) -> None:
        """Add the scores at an index above all earlier ones. They must not change afterwards."""
        previous = self._previous if index == self._previous_index + 1 else np.zeros_like(score)
        arrays = score, previous, self.best, self.before, self.after, self.index
        _follow_peak(tuple(array.ravel() for array in arrays), index)
        self._previous, self._previous_index = score, index

    def position(self) -> np.ndarray:
        """Return the peak's fractional index, from a Gaussian through it and its neighbours."""
        inside = (self.before > 0) & (self.after > 0)
        rise, fall = (
            np.log(self.best) - np.log(np.where(inside, side, self.best))
            for side in (self.before, self.after)
        )
        return self.index + 0.5 * (rise - fall) / np.maximum(rise + fall, 1e-12)


def raised(ratio: Lanes, exponent: Lanes) -> Lanes:
    """Raise a ratio of at most 1 to an odd power, and square it some times; or drop it."""
    cutoff, odd, squarings = exponent
    base = where(ratio > cutoff, ratio, 0)
    (power,) = fold(odd - 1, lambda _, power: [power * base], base)
    return fold(squarings, lambda _, power: [power * power], power)[0]


@kernel
def _weigh(arrays: tuple[np.ndarray, ...], exponent: Exponent) -> None:
    _weigh_each(arrays[0].size, arrays, exponent)


@lanewise
def _weigh_each(x: Lanes, arrays: Lanes, exponent: Lanes) -> None:
    score, best, total, squares, kept, added = arrays
    new, old = score[x], best[x]
    wins = new > old
    factor = raised(where(wins, old, new) / where(wins, new, old), exponent)
    keep, add = where(wins, factor, 1), where(wins, 1, factor)
    earlier = total[x] * keep
    total[x] = whole = earlier + add
    kept[x], added[x] = earlier / whole, add / whole
    best[x], squares[x] = most(new, old), squares[x] * keep * keep + add * add


@kernel
def _follow_peak(arrays: tuple[np.ndarray, ...], at: int) -> None:
    _follow_each(arrays[0].size, arrays, at)


@lanewise
def _follow_each(x: Lanes, arrays: Lanes, at: Lanes) -> None:
    score, previous, best, before, after, index = arrays
    new, old, place = score[x], best[x], index[x]
    wins = new > old
    before[x] = where(wins, previous[x], before[x])
    after[x] = where(wins, 0, where(place == at - 1, new, after[x]))
    index[x], best[x] = where(wins, at, place), most(new, old)
