"""Adding the bands of several planes to a `PowerMean` in one pass over its sums.

A band is never stored: it is a plane less the expansion of the next level, a row at a time.
"""

import numpy as np

from napari_fusion.kernels.compiling import at, kernel
from napari_fusion.kernels.ranking import least, most
from napari_fusion.kernels.rows import Rows, around, load_row, widen_row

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
    pitch = (width // 16 + 3) * 16
    widened = np.empty((channels, 3, count, pitch), sums.dtype)
    weights = np.empty((count + 1, narrow), sums.dtype)
    spread = np.zeros((BATCH + 1, pitch), sums.dtype)  # The last is for the sums so far.
    spare = np.empty(pitch, sums.dtype)
    picks = np.empty(pitch, sums.dtype)
    loaded = np.empty((BATCH, pitch), sums.dtype)
    for j in range(start, stop):
        _weigh_row(scores, j, best[j], total[j], squares[j], power, cutoff, weights, spare)
        for k in range(count + 1):
            row, out = weights[k], spread[k if k < count else BATCH]
            for x in range(narrow):
                out[at(2 * x)] = out[at(2 * x + 1)] = row[x]
        if len(picked) and (j == start or j % 2 == 0):
            row = slots[j // 2]
            for x in range(len(row)):
                picks[at(4 * x)] = picks[at(4 * x + 1)] = row[x]
                picks[at(4 * x + 2)] = picks[at(4 * x + 3)] = row[x]
        for channel in range(channels):
            rings = widened[channel]
            for k in range(count):
                for ahead in range(max(j - 1, 0) if j == start else j + 1, min(j + 2, len(best))):
                    widen_row(coarse[k, channel, ahead], rings[ahead % 3, k, :width])
            above, centre, below = around(rings, j, height)
            for y in range(2 * j, min(2 * j + 2, height)):
                for k in range(BATCH):
                    load_row(planes[k], channel, y, loaded[k, :width])
                if len(low):
                    _stretch_range(loaded, low[channel, y], high[channel, y])
                if len(picked):
                    _pick(loaded, picks, picked[channel, y])
                for k in range(count):
                    _take_off_expansion(loaded[k, :width], above[k], centre[k], below[k], y % 2)
                _add_rows(loaded, spread, sums[channel, y])
                if len(plain):
                    _add_plainly(loaded, count, plain[channel, y])


@kernel
def _take_off_expansion(
    row: np.ndarray, above: np.ndarray, centre: np.ndarray, below: np.ndarray, is_odd: int
) -> None:
    real = row.dtype.type
    if is_odd:
        for x in range(len(row)):
            row[x] -= (centre[x] + below[x]) * real(0.5)
    else:
        for x in range(len(row)):
            row[x] -= (above[x] + below[x] + real(6) * centre[x]) * real(0.125)


# These take a row of all four planes at once, so that each running row is visited only once.


@kernel
def _add_rows(rows: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    a, b, c, d = rows[0], rows[1], rows[2], rows[3]
    p, q, r, s, kept = weights[0], weights[1], weights[2], weights[3], weights[4]
    for x in range(len(out)):
        out[x] = out[x] * kept[x] + p[x] * a[x] + q[x] * b[x] + r[x] * c[x] + s[x] * d[x]


@kernel
def _add_plainly(rows: np.ndarray, count: int, out: np.ndarray) -> None:
    a, b, c, d = rows[0], rows[1], rows[2], rows[3]
    real = out.dtype.type
    q, r, s = real(count > 1), real(count > 2), real(count > 3)
    for x in range(len(out)):
        out[x] = out[x] + a[x] + q * b[x] + r * c[x] + s * d[x]


@kernel
def _stretch_range(rows: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    a, b, c, d = rows[0], rows[1], rows[2], rows[3]
    real = rows.dtype.type
    for x in range(len(low)):
        p, q, r, s = a[x], b[x], c[x], d[x]
        low[x] = least(real(low[x]), least(least(p, q), least(r, s)))
        high[x] = most(real(high[x]), most(most(p, q), most(r, s)))


@kernel
def _pick(rows: np.ndarray, picks: np.ndarray, out: np.ndarray) -> None:
    a, b, c, d = rows[0], rows[1], rows[2], rows[3]
    real = rows.dtype.type
    for x in range(len(out)):
        slot, p, q, r, s = picks[x], a[x], b[x], c[x], d[x]
        new = (p if slot < real(1) else q) if slot < real(2) else (r if slot < real(3) else s)
        # Arithmetic on purpose: a choice would compile to a slow masked store.
        kept = real(1) if slot < real(0) else real(0)
        out[x] = kept * real(out[x]) + (real(1) - kept) * new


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
            best[x] = most(score[x], best[x])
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
