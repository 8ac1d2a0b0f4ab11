"""Adding the bands of several planes to a `PowerMean` in one pass over it.

A band is never stored: it is a plane less the expansion of the next level, a row at a time. The
running arrays have room for whole blocks, so their odd sides are one longer.
"""

from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from napari_fusion.kernels.compiling import kernel
from napari_fusion.kernels.filters import mirrored
from napari_fusion.kernels.lanes import Lanes, fold, lanewise, least, most, prefetch, where
from napari_fusion.kernels.rows import (
    PAD,
    Rows,
    expanded_block,
    load_row,
    padded_lines,
    prefetch_row,
)
from napari_fusion.kernels.streaming import Exponent, PowerMean, raised

BATCH = 5  # More planes pass over the running arrays less often, but take more memory.


class Pixelwise(NamedTuple):
    """What is kept for each pixel of the finest level. On the others, `plain` is empty."""

    plain: np.ndarray  # The unweighted mean of the bands,
    share: float  # of which each has this share.
    low: np.ndarray
    high: np.ndarray
    picked: np.ndarray  # The value of a favoured plane,
    picks: np.ndarray  # whose index this gives for each square of four pixels a side.


def add_batch(
    mean: PowerMean,
    planes: Sequence[Rows],
    indices: Sequence[int],
    shape: Sequence[int],
    coarser: np.ndarray,
    scores: np.ndarray,
    rows: slice,
    pixels: Pixelwise,
) -> None:
    """Add the bands between up to `BATCH` planes of `shape` and their padded coarser levels."""
    dtype, blocks = scores.dtype, scores.shape[-1]
    batch = (*planes, *[planes[0]] * (BATCH - len(planes)))  # Each length would compile anew.
    lines = padded_lines((len(mean.values), 2 * len(planes), 2), blocks, dtype)
    weights = padded_lines((len(planes) + 1,), blocks, dtype)
    running = mean.best, mean.total, mean.squares, mean.exponent
    sizes = (*shape, rows.start, rows.stop)
    given = batch, np.array(indices, dtype), coarser, scores
    _add_batch(*given, sizes, lines, weights, running, mean.values, tuple(pixels))


@kernel
def _add_batch(
    planes: tuple[Rows, ...],
    indices: np.ndarray,
    coarser: np.ndarray,
    scores: np.ndarray,
    sizes: tuple[int, ...],
    lines: np.ndarray,
    weights: np.ndarray,
    running: tuple[np.ndarray, np.ndarray, np.ndarray, Exponent],
    sums: np.ndarray,
    pixels: tuple[Any, ...],
) -> None:
    height, width, start, stop = sizes
    count, blocks = indices.shape[0], scores.shape[2]
    for j in range(start, stop):
        _weigh(blocks, scores, count, j, running, weights)
        for slot in range(2 * count):
            load_row(planes[slot >> 1], mirrored(2 * j + (slot & 1), height), width, lines, slot)
        for channel in range(sums.shape[0]):
            batch = planes, lines, coarser, scores, weights
            if pixels[0].shape[0]:
                _add_finest(blocks, batch, channel, j, sums, indices, pixels)
            else:
                _add_coarser(blocks, batch, channel, j, sums)


@lanewise
def _weigh(x: Lanes, scores: Lanes, count: Lanes, j: Lanes, running: Lanes, out: Lanes) -> None:
    """Give each plane's weight, and after them the share of the mean so far."""
    bests, totals, squares, exponent = running
    (best,) = fold(count, lambda k, best: [most(scores[k, j, x], best)], bests[j, x])
    kept = raised(bests[j, x] / best, exponent)
    out[count, x] = earlier = totals[j, x] * kept

    def add(k: Lanes, total: Lanes, square: Lanes) -> list[Lanes]:
        out[k, x] = weight = raised(scores[k, j, x] / best, exponent)
        return [total + weight, square + weight * weight]

    total, squares[j, x] = fold(count, add, earlier, squares[j, x] * kept * kept)
    bests[j, x], totals[j, x], scale = best, total, 1 / total

    def normalise(k: Lanes) -> list[Lanes]:
        out[k, x] *= scale
        return []

    fold(count + 1, normalise)
    for array in (bests, totals, squares):
        prefetch(array, j + 1, x)


def _blocks(x: Lanes, arrays: Lanes, batch: Lanes, channel: Lanes, j: Lanes) -> list[Lanes]:
    """Return a block's four samples in each array, and scale down those of the first, the sums."""
    planes, *_, weights = batch
    samples: list[Lanes] = []
    for array, y in product(arrays, (2 * j, 2 * j + 1)):
        samples.extend(array[channel, y, 2 * x : 2 * x + 2])
        prefetch(array, channel, y + 2, 2 * x)
    for plane, y in product(planes, (2 * j + 2, 2 * j + 3)):
        prefetch_row(x, plane, channel, y, 2 if len(arrays) == 1 else 1)
    return [total * weights[weights.shape[0] - 1, x] for total in samples[:4]] + samples[4:]


def _set_blocks(x: Lanes, arrays: Lanes, channel: Lanes, j: Lanes, samples: Lanes) -> None:
    for at, (array, y) in enumerate(product(arrays, (2 * j, 2 * j + 1))):
        array[channel, y, 2 * x : 2 * x + 2] = samples[2 * at : 2 * at + 2]


def _block_of_plane(x: Lanes, batch: Lanes, k: Lanes, channel: Lanes, j: Lanes) -> Lanes:
    """Return the weight of plane k in a block, its four samples, and their band."""
    _, lines, coarser, scores, weights = batch
    prefetch(coarser, k, channel, j + 3, x + PAD)
    prefetch(scores, k, j + 1, x)
    values = [lines[channel, 2 * k + y, side, x + PAD] for y, side in np.ndindex(2, 2)]
    smooth = expanded_block(x, coarser[k, channel], j)
    return weights[k, x], values, [a - b for a, b in zip(values, smooth, strict=True)]


@lanewise
def _add_coarser(x: Lanes, batch: Lanes, channel: Lanes, j: Lanes, sums: Lanes) -> None:
    def add(k: Lanes, *totals: Lanes) -> list[Lanes]:
        weight, _, bands = _block_of_plane(x, batch, k, channel, j)
        return [total + weight * band for total, band in zip(totals, bands, strict=True)]

    count = batch[-1].shape[0] - 1
    _set_blocks(x, [sums], channel, j, fold(count, add, *_blocks(x, [sums], batch, channel, j)))


@lanewise
def _add_finest(
    x: Lanes, batch: Lanes, channel: Lanes, j: Lanes, sums: Lanes, indices: Lanes, pixels: Lanes
) -> None:
    plains, share, lows, highs, fronts, picks = pixels
    arrays, pick = [sums, plains, lows, highs, fronts], picks[j // 2, x // 2]

    def add(k: Lanes, *running: Lanes) -> list[Lanes]:
        weight, values, bands = _block_of_plane(x, batch, k, channel, j)
        is_picked, new = pick == indices[k], list(running)
        for at, (value, band) in enumerate(zip(values, bands, strict=True)):
            total, plain, low, high, picked = running[at::4]
            kept = least(value, low), most(value, high), where(is_picked, value, picked)
            new[at::4] = total + weight * band, plain + share * band, *kept
        return new

    running = _blocks(x, arrays, batch, channel, j)
    _set_blocks(x, arrays, channel, j, fold(indices.shape[0], add, *running))
