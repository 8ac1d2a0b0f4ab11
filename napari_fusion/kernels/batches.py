"""Adding the bands of several planes to a `PowerMean` in one pass over its sums.

A band is never stored: it is a plane less the expansion of the next level, a row at a time.
"""

import numpy as np

from napari_fusion.kernels.compiling import at, kernel
from napari_fusion.kernels.ranking import stretch_range
from napari_fusion.kernels.rows import Rows, around, band_pair, load_row, widen_row

BATCH = 4

# What is kept for each pixel of the finest level, and empty on the others: the unweighted sum of
# the bands, the least and the greatest value, and the value of a favoured plane. Last comes that
# plane's place in the batch, if it has one, for each square of four pixels a side.
Pixelwise = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]


@kernel
def add_batch(
    planes: tuple[Rows, ...],
    coarse: np.ndarray,
    scores: np.ndarray,
    running: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    power: int,
    cutoff: float,
    pixels: Pixelwise,
    start: int,
    stop: int,
) -> None:
    sums, best, total, squares = running
    plain, low, high, picked, slots = pixels
    channels, height, width = sums.shape
    count, narrow = len(scores), scores.shape[2]
    pitch = (width // 8 + 3) * 8
    widened = np.empty((count, channels, 3, pitch), sums.dtype)
    weights = np.empty((count + 1, narrow), sums.dtype)
    spread = np.empty((count + 1, pitch), sums.dtype)
    lines = np.empty((4, pitch), sums.dtype)
    upper, lower = lines[0, :width], lines[1, :width]
    real = sums.dtype.type
    picks = np.empty(pitch, sums.dtype)
    for j in range(start, stop):
        _weigh_row(scores, j, best[j], total[j], squares[j], power, cutoff, weights, lines[2])
        for k in range(count + 1):
            row, out = weights[k], spread[k]
            for x in range(narrow):
                out[at(2 * x)] = out[at(2 * x + 1)] = row[x]
        if len(picked) and (j == start or j % 2 == 0):
            row = slots[j // 2]
            for x in range(len(row)):
                picks[at(4 * x)] = picks[at(4 * x + 1)] = row[x]
                picks[at(4 * x + 2)] = picks[at(4 * x + 3)] = row[x]
        is_pair = 2 * j + 1 < height
        for channel in range(channels):
            s0 = sums[channel, 2 * j]
            s1 = sums[channel, 2 * j + 1] if is_pair else lines[2]
            keep = spread[count]
            for x in range(width):
                s0[x] *= keep[x]
                s1[x] *= keep[x]
            for k in range(count):
                ring = widened[k, channel]
                for ahead in range(max(j - 1, 0) if j == start else j + 1, min(j + 2, len(best))):
                    widen_row(coarse[k, channel, ahead], ring[ahead % 3, :width])
                a, b, c = around(ring, j, height)
                load_row(planes[k], channel, 2 * j, upper)
                load_row(planes[k], channel, min(2 * j + 1, height - 1), lower)
                weight = spread[k]
                if len(low):
                    for y in range(2 * j, min(2 * j + 2, height)):
                        values = lower if y % 2 else upper
                        stretch_range(values, low[channel, y], high[channel, y])
                        if len(picked):
                            _pick(values, picks, real(k), picked[channel, y])
                if len(plain):
                    p0 = plain[channel, 2 * j]
                    p1 = plain[channel, 2 * j + 1] if is_pair else lines[3]
                    for x in range(width):
                        even, odd = band_pair(upper[x], lower[x], a[x], b[x], c[x], real)
                        w = weight[x]
                        s0[x] += w * even
                        s1[x] += w * odd
                        p0[x] += even
                        p1[x] += odd
                else:
                    for x in range(width):
                        even, odd = band_pair(upper[x], lower[x], a[x], b[x], c[x], real)
                        w = weight[x]
                        s0[x] += w * even
                        s1[x] += w * odd


@kernel
def _pick(values: np.ndarray, picks: np.ndarray, slot: float, out: np.ndarray) -> None:
    zero, one = out.dtype.type(0), out.dtype.type(1)
    for x in range(len(values)):
        wins = one if picks[x] == slot else zero
        out[x] = wins * values[x] + (one - wins) * out[x]


@kernel
def _weigh_row(
    scores: np.ndarray,
    j: int,
    best: np.ndarray,
    total: np.ndarray,
    squares: np.ndarray,
    power: int,
    cutoff: float,
    weights: np.ndarray,
    spare: np.ndarray,
) -> None:
    count, zero = len(scores), scores.dtype.type(0)
    keep = weights[count]
    for x in range(len(best)):
        keep[x] = best[x]
    for k in range(count):
        score = scores[k, j]
        for x in range(len(best)):
            best[x] = max(score[x], best[x])
    for k in range(count + 1):
        score, weight = scores[k, j] if k < count else keep, weights[k]
        for x in range(len(best)):
            ratio = score[x] / best[x]
            spare[x] = ratio if ratio > cutoff else zero
        raise_row(spare, power, weight)
    for x in range(len(best)):
        total[x] *= keep[x]
        squares[x] *= keep[x] * keep[x]
    for k in range(count):
        weight = weights[k]
        for x in range(len(best)):
            total[x] += weight[x]
            squares[x] += weight[x] * weight[x]


@kernel
def raise_row(base: np.ndarray, power: int, out: np.ndarray) -> None:
    """Raise by squaring, a loop for each step so that it vectorises. `base` is overwritten."""
    while power % 8 == 0:
        for x in range(len(out)):
            square = base[x] * base[x]
            square *= square
            base[x] = square * square
        power //= 8
    is_first = True
    while power:
        if power & 1:
            if is_first:
                for x in range(len(out)):
                    out[x] = base[x]
            else:
                for x in range(len(out)):
                    out[x] *= base[x]
            is_first = False
        power >>= 1
        if power:
            for x in range(len(out)):
                base[x] *= base[x]
