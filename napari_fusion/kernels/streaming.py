"""Choices among sources that pass by one at a time, in memory that does not grow with them."""

from collections.abc import Sequence

import numpy as np

from napari_fusion.kernels.batches import BATCH, Pixelwise, add_batch
from napari_fusion.kernels.blocks import blend_into, scale_blocks
from napari_fusion.kernels.compiling import kernel
from napari_fusion.kernels.rows import Rows

# Smaller weights are dropped: they change nothing, and subnormal numbers are slow.
_NEGLIGIBLE = 1e-10
_RUN = 1024


class PowerMean:
    """The mean of bands, each weighted by its score to a power. Scores hold a value a block.

    The weights would overflow, so the sums are kept relative to the best score so far.
    """

    def __init__(self, shape: Sequence[int], blocks: Sequence[int], dtype: np.dtype, power: int):
        self.power = power
        self.sums = np.zeros(shape, dtype)
        self.best, self.total, self.squares, self._kept, self._added = np.zeros((5, *blocks), dtype)
        self.total += 1  # The first band replaces it; rows that are left out stay finite.

    def add(
        self,
        band: np.ndarray,
        score: np.ndarray,
        plain: np.ndarray | None = None,
        rows: slice = slice(None),
    ) -> None:
        """Add a band, whose scores must be positive. `plain` and `rows` are `blend_into`'s."""
        _weigh(
            score.ravel(),
            self.best.ravel(),
            self.total.ravel(),
            self.squares.ravel(),
            self._kept.ravel(),
            self._added.ravel(),
            self.power,
            self._cutoff,
        )
        blend_into(self.sums, band, self._kept, self._added, plain, rows)

    def add_batch(
        self,
        planes: Sequence[Rows],
        coarser: np.ndarray,
        scores: np.ndarray,
        rows: slice,
        pixels: Pixelwise,
    ) -> None:
        """Add the bands that lie between up to `BATCH` planes and their next coarser levels."""
        batch = (*planes, *[planes[0]] * (BATCH - len(planes)))  # Each length would compile anew.
        running = self.sums, self.best, self.total, self.squares
        used = coarser, scores[: len(planes)]
        add_batch(batch, *used, running, self.power, self._cutoff, pixels, rows.start, rows.stop)

    def finish(self) -> np.ndarray:
        """Return the mean, in place of the sums."""
        scale_blocks(self.sums, 1 / self.total)
        return self.sums

    def weight(self, score: np.ndarray) -> np.ndarray:
        """Return the share that a band with these scores has, once all are added."""
        ratio = score / self.best
        return np.where(ratio > self._cutoff, ratio, 0) ** self.power / self.total

    @property
    def _cutoff(self) -> float:
        return self.best.dtype.type(_NEGLIGIBLE ** (1 / self.power))


class Peak:
    """The strongest of a sequence of positive scores, and its two neighbours."""

    def __init__(self, score: np.ndarray) -> None:
        self.best, self.before, self.after, self.index = (np.zeros_like(score) for _ in range(4))
        self._previous, self._previous_index = np.zeros_like(score), -2

    def add(self, index: int, score: np.ndarray) -> None:
        """Add the scores at an index above all earlier ones. They must not change afterwards."""
        previous = self._previous if index == self._previous_index + 1 else np.zeros_like(score)
        _follow_peak(
            score.ravel(),
            previous.ravel(),
            score.dtype.type(index),
            self.best.ravel(),
            self.before.ravel(),
            self.after.ravel(),
            self.index.ravel(),
        )
        self._previous, self._previous_index = score, index

    def position(self) -> np.ndarray:
        """Return the peak's fractional index, from a Gaussian through it and its neighbours."""
        inside = (self.before > 0) & (self.after > 0)
        rise, fall = (
            np.log(self.best) - np.log(np.where(inside, side, self.best))
            for side in (self.before, self.after)
        )
        return self.index + 0.5 * (rise - fall) / np.maximum(rise + fall, 1e-12)


@kernel
def _weigh(
    scores: np.ndarray,
    bests: np.ndarray,
    totals: np.ndarray,
    square_sums: np.ndarray,
    kept: np.ndarray,
    added: np.ndarray,
    power: int,
    cutoff: float,
) -> None:
    zero, one = scores.dtype.type(0), scores.dtype.type(1)
    base, raised = np.empty(_RUN, scores.dtype), np.empty(_RUN, scores.dtype)
    for start in range(0, scores.size, _RUN):
        count = min(_RUN, scores.size - start)
        score, best, total = scores[start:], bests[start:], totals[start:]
        squares, keep, add = square_sums[start:], kept[start:], added[start:]
        for x in range(count):
            new, old = score[x], best[x]
            ratio = (old if new > old else new) / (new if new > old else old)
            base[x] = ratio if ratio > cutoff else zero
            raised[x] = one
        # By squaring, a run at a time, so that each step is a loop that vectorises.
        remaining = power
        while remaining:
            if remaining & 1:
                for x in range(count):
                    raised[x] *= base[x]
            remaining >>= 1
            if remaining:
                for x in range(count):
                    base[x] *= base[x]
        for x in range(count):
            new, old, factor = score[x], best[x], raised[x]
            # Arithmetic on purpose: a choice would compile to a slow masked store.
            wins = one if new > old else zero
            keep[x] = wins * factor + (one - wins)
            add[x] = (one - wins) * factor + wins
            best[x] = wins * new + (one - wins) * old
        for x in range(count):
            total[x] = total[x] * keep[x] + add[x]
            squares[x] = squares[x] * keep[x] * keep[x] + add[x] * add[x]


@kernel
def _follow_peak(
    score: np.ndarray,
    previous: np.ndarray,
    at: float,
    best: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
    index: np.ndarray,
) -> None:
    zero, last = score.dtype.type(0), at - score.dtype.type(1)
    for x in range(score.size):
        new, old, left, right, place = score[x], best[x], before[x], after[x], index[x]
        earlier, wins = previous[x], new > old
        right = new if place == last else right
        before[x] = earlier if wins else left
        after[x] = zero if wins else right
        index[x] = at if wins else place
        best[x] = max(new, old)
