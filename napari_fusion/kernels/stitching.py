"""Laying the fields of a mosaic on a canvas, and picking their sharpest blocks.

Pictures come as rows in which each pixel's samples lie side by side.
"""

import numpy as np

from napari_fusion.kernels.compiling import at, kernel

TAPS = 6
BEFORE = 2  # How many of the taps lie before the pixel that a point follows.
BLOCK = 16  # The side of the blocks whose sharpness is judged.
_JUDGED_ROWS = 4  # Every so many rows of a block are judged.


def lanczos(fraction: float) -> np.ndarray:
    """Return the taps that give the value `fraction` of a pixel after the third of six."""
    if fraction == 0:
        return np.eye(TAPS, dtype=np.float32)[BEFORE]
    distances = np.arange(TAPS) - BEFORE - fraction
    taps = np.sinc(distances) * np.sinc(distances / (TAPS // 2))
    return (taps / taps.sum()).astype(np.float32)


def feather(length: int) -> np.ndarray:
    """Return a field's weight along one axis.

    The cube keeps a seam to the middle of an overlap, where lenses distort both fields alike.
    """
    inside = np.arange(length) + 0.5
    return ((np.minimum(inside, inside[::-1]) / length) ** 3).astype(np.float32)


@kernel
def lay_field(
    canvas: np.ndarray,
    source: np.ndarray,
    part: np.ndarray,
    first: np.ndarray,
    taps: np.ndarray,
    corners: np.ndarray,
    down: np.ndarray,
    across: np.ndarray,
    shading: np.ndarray,
    light: np.ndarray,
    limits: np.ndarray,
    samples: int,
) -> None:
    """Shift a field by a fraction of a pixel, correct its light, and blend it into the canvas.

    Columns count samples. `part` is the top, left, bottom and right of the canvas to paint, and
    `first` the row and column of `source` under the first tap of its first pixel. `corners` are
    those of the fields that lie there already and, last, of this one. `down` and `across` are a
    field's weights. `shading` has evenly spaced rows of multipliers, `light` is the gain and the
    dark level of each sample, and `limits` are those of an integer canvas, or both 0.
    """
    top, left, bottom, right = part[0], part[1], part[2], part[3]
    width, span = right - left, right - left + (TAPS - 1) * samples
    line, values = np.empty(span, taps.dtype), np.empty(width, taps.dtype)
    others = np.zeros(width, np.float32)
    gains, darks = np.empty(width, taps.dtype), np.empty(width, taps.dtype)
    for x in range(width):
        gains[x], darks[x] = light[0, x % samples], light[1, x % samples]
    offset = left - corners[-1, 1]
    for y in range(top, bottom):
        _filter_down(source, first[0] + y - top, first[1], taps[0], samples, line)
        _filter_across(line, taps[1], samples, values)
        row = y - corners[-1, 0]
        if len(shading):
            _correct(values, shading, row / max(1, len(down) - 1), offset, gains, darks)
        target = canvas[y, left:right]
        for other in range(len(corners) - 1):
            if 0 <= y - corners[other, 0] < len(down):
                start, stop = _shared(corners[other, 1] - left, len(across), width)
                weights = across[start + left - corners[other, 1] :]
                _add(others[start:stop], weights, down[y - corners[other, 0]])
        for other in range(len(corners) - 1):
            if 0 <= y - corners[other, 0] < len(down):
                start, stop = _shared(corners[other, 1] - left, len(across), width)
                own = across[offset + start :]
                _blend(values[start:stop], target[start:], others[start:], own, down[row])
        _store(values, target, limits)


@kernel
def _shared(start: int, length: int, width: int) -> tuple[int, int]:
    return min(width, max(0, start)), max(0, min(width, start + length))


@kernel
def _filter_down(
    source: np.ndarray, row: int, column: int, taps: np.ndarray, samples: int, line: np.ndarray
) -> None:
    """Beyond the source, its outermost pixels repeat."""
    last = len(source) - 1
    start, stop = max(0, -column), min(len(line), source.shape[1] - column)
    inner, skip = line[start:stop], column + start
    c = source[min(max(row + 2, 0), last), skip:]
    if taps[BEFORE] == 1:  # Without products, so that a NaN does not spread.
        for x in range(len(inner)):
            inner[x] = c[x]
    else:
        a, b = source[min(max(row, 0), last), skip:], source[min(max(row + 1, 0), last), skip:]
        d, e = source[min(max(row + 3, 0), last), skip:], source[min(row + 4, last), skip:]
        f = source[min(row + 5, last), skip:]
        t0, t1, t2, t3, t4, t5 = taps[0], taps[1], taps[2], taps[3], taps[4], taps[5]
        real = taps.dtype.type
        for x in range(len(inner)):
            near = t0 * real(a[x]) + t1 * real(b[x]) + t2 * real(c[x])
            inner[x] = near + t3 * real(d[x]) + t4 * real(e[x]) + t5 * real(f[x])
    for x in range(start - 1, -1, -1):
        line[x] = line[x + samples]
    for x in range(stop, len(line)):
        line[x] = line[x - samples]


@kernel
def _filter_across(line: np.ndarray, taps: np.ndarray, samples: int, values: np.ndarray) -> None:
    b, c, d = line[samples:], line[2 * samples :], line[3 * samples :]
    e, f = line[4 * samples :], line[5 * samples :]
    t0, t1, t2, t3, t4, t5 = taps[0], taps[1], taps[2], taps[3], taps[4], taps[5]
    if t2 == 1:
        for x in range(len(values)):
            values[x] = c[x]
        return
    for x in range(len(values)):
        values[x] = t0 * line[x] + t1 * b[x] + t2 * c[x] + t3 * d[x] + t4 * e[x] + t5 * f[x]


@kernel
def _correct(
    values: np.ndarray,
    shading: np.ndarray,
    share: float,
    offset: int,
    gains: np.ndarray,
    darks: np.ndarray,
) -> None:
    place = share * (len(shading) - 1)
    row = min(int(place), len(shading) - 2)
    above, below, rest = shading[row, offset:], shading[row + 1, offset:], np.float32(place - row)
    for x in range(len(values)):
        factor = (above[x] + rest * (below[x] - above[x])) * gains[x]
        values[x] = (values[x] - darks[x]) * factor + darks[x]


@kernel
def _add(totals: np.ndarray, weights: np.ndarray, factor: np.float32) -> None:
    for x in range(len(totals)):
        totals[x] += factor * weights[x]


@kernel
def _blend(
    values: np.ndarray, old: np.ndarray, others: np.ndarray, own: np.ndarray, factor: np.float32
) -> None:
    """Mix in what lies there, unless either is NaN. The weights are used up, so it happens once."""
    real = values.dtype.type
    for x in range(len(values)):
        new, there, weight = values[x], real(old[x]), others[x]
        mixed = new + (there - new) * (weight / (weight + factor * own[x]))
        mixed = there if new != new else mixed
        values[x] = mixed if weight > 0 and there == there else new
        others[x] = 0


@kernel
def _store(values: np.ndarray, target: np.ndarray, limits: np.ndarray) -> None:
    low, high = limits[0], limits[1]
    if low == high:
        for x in range(len(values)):
            target[x] = values[x]
    elif high < 2**16:  # By way of 32 bits, which the processor converts many of at once.
        for x in range(len(values)):
            target[x] = np.int32(np.rint(min(max(values[x], low), high)))
    else:
        for x in range(len(values)):
            target[x] = np.rint(min(max(values[x], low), high))


@kernel
def straighten(
    source: np.ndarray,
    target: np.ndarray,
    corners: np.ndarray,
    shape: np.ndarray,
    bends: np.ndarray,
    taps: np.ndarray,
) -> None:
    """Resample a field along y, then along x, by half a bend times y · (x² − ½) or x · (y² − ½).

    `corners` are those of the source and the target in the field; `taps` has a row for each phase.
    """
    rows, columns = source.shape
    phases, line = len(taps), np.empty(columns, source.dtype)
    across = (np.arange(columns) + corners[0, 1] + 0.5) / shape[1] * 2 - 1
    top, left = corners[1, 0] - corners[0, 0], corners[1, 1] - corners[0, 1]
    for y in range(len(target)):
        down = (y + corners[1, 0] + 0.5) / shape[0] * 2 - 1
        for x in range(columns):
            move = round(bends[0] / 2 * down * (across[x] ** 2 - 0.5) * phases)
            first, weights, total = y + top + move // phases - BEFORE, move % phases, 0.0
            for tap in range(TAPS):
                row = min(max(first + tap, 0), rows - 1)
                total += taps[at(weights), tap] * source[at(row), x]
            line[x] = total
        for x in range(target.shape[1]):
            move = round(bends[1] / 2 * across[x + left] * (down**2 - 0.5) * phases)
            first, weights, total = x + left + move // phases - BEFORE, move % phases, 0.0
            for tap in range(TAPS):
                total += taps[at(weights), tap] * line[at(min(max(first + tap, 0), columns - 1))]
            target[y, x] = total


@kernel
def nearest_covered(
    boxes: np.ndarray, hole: np.ndarray, reach: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the row and column of the nearest pixel in any box, for each pixel of `hole`.

    Boxes are top, left, bottom and right. Where none is within reach, a pixel names itself.
    """
    shape = (hole[2] - hole[0], hole[3] - hole[1])
    rows, columns = np.empty(shape, np.int32), np.empty(shape, np.int32)
    for y in range(hole[0], hole[2]):
        for x in range(hole[1], hole[3]):
            best, found = reach * reach, (y, x)
            for box in boxes:
                row, column = min(max(y, box[0]), box[2] - 1), min(max(x, box[1]), box[3] - 1)
                distance = (row - y) ** 2 + (column - x) ** 2
                if distance < best:
                    best, found = distance, (row, column)
            rows[y - hole[0], x - hole[1]], columns[y - hole[0], x - hole[1]] = found
    return rows, columns


@kernel
def keep_sharper(plane: np.ndarray, samples: int, sharpest: np.ndarray, best: np.ndarray) -> None:
    """Copy each block of `plane` whose gradients outdo `best` into `sharpest`, and note them."""
    rows, columns = plane.shape
    side, sums = BLOCK * samples, np.empty(columns, np.float32)
    wins = np.empty(columns, np.bool_)
    for block in range(len(best)):
        top, bottom = block * BLOCK, min(rows, (block + 1) * BLOCK)
        sums[:] = 0
        for y in range(top + 1, min(bottom, rows - 1), _JUDGED_ROWS):
            here, below, beside = plane[y], plane[y + 1], plane[y, samples:]
            for x in range(columns - samples):
                down = np.float32(below[x]) - np.float32(here[x])
                along = np.float32(beside[x]) - np.float32(here[x])
                sums[x] += down * down + along * along
        for cell in range(best.shape[1]):
            start, stop, energy = cell * side, min(columns, (cell + 1) * side), np.float32(0)
            for x in range(start, stop):
                energy += sums[at(x)]
            is_sharper = energy > best[block, cell] or best[block, cell] < 0
            wins[start:stop] = is_sharper
            if is_sharper:
                best[block, cell] = energy if energy == energy else -1
        for y in range(top, bottom):
            new, kept = plane[y], sharpest[y]
            for x in range(columns):
                kept[x] = new[x] if wins[x] else kept[x]
