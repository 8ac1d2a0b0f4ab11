"""The next level of a 2-D pyramid and the energy of the band between, in one pass over memory.

It does what `remove_spikes`, `reduce`, `add_expanded` and `block_energy` do in turn. Each of those
waits for memory, whereas here a row stays in the cache from the first step to the last.
"""

import numpy as np

from napari_fusion.core.boxes import Shape
from napari_fusion.kernels.compiling import VECTOR, at, kernel
from napari_fusion.kernels.filters import mirrored
from napari_fusion.kernels.pyramid import halve_row
from napari_fusion.kernels.ranking import least, most
from napari_fusion.kernels.rows import Rows, around, band_pair, load_row, widen_row
from napari_fusion.kernels.spikes import CERTAIN

_RING = 5  # The rows that one coarse row is made of.
_PAD = VECTOR  # Samples before a row, which then starts where a vector does.


@kernel
def split_level(
    plane: Rows,
    shape: Shape,
    shares: np.ndarray,
    ignore_spikes: bool,
    coarse: np.ndarray,
    energy: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Fill `coarse`, and the rows of `energy` from `start` to `stop`."""
    (height, width), channels = shape, len(coarse)
    pitch = (width // _PAD + 3) * _PAD
    stored = np.empty((channels, 3, pitch), coarse.dtype)
    levelled = np.empty((channels, _RING, pitch), coarse.dtype)
    widened = np.empty((channels, 3, pitch), coarse.dtype)
    line = np.empty(pitch, coarse.dtype)
    halves = np.empty((2, (width // (2 * _PAD) + 2) * _PAD), coarse.dtype)
    for j in range(coarse.shape[1] + 1):
        for channel in range(channels):
            ring = levelled[channel]
            for y in range(2 * j + 1 if j else 0, min(2 * j + 3, height)):
                if ignore_spikes:
                    _level_row(plane, channel, y, shape, stored[channel], ring[y % _RING])
                else:
                    load_row(plane, channel, y, ring[y % _RING, :width])
            if j < coarse.shape[1]:
                _reduce_row(ring, j, shape, line, halves, coarse[channel, j])
                if start - 1 <= j <= stop:
                    widen_row(coarse[channel, j], widened[channel, j % 3, :width])
            if start <= j - 1 < stop:
                _square_band(ring, widened[channel], j - 1, shape, line)
                out, share = energy[j - 1], shares[channel] * coarse.dtype.type(0.25)
                if channel == 0:
                    out[:] = 0
                for x in range(len(out)):
                    out[x] += share * (line[at(2 * x)] + line[at(2 * x + 1)])


@kernel
def _level_row(
    plane: Rows, channel: int, y: int, shape: Shape, stored: np.ndarray, out: np.ndarray
) -> None:
    """Give row y with its spikes levelled. `stored` keeps the rows around it for the next call."""
    height, width = shape
    for ahead in range(y + 1 if y else 0, min(y + 2, height)):
        row = stored[ahead % 3]
        load_row(plane, channel, ahead, row[_PAD : _PAD + width])
        row[_PAD - 1], row[_PAD + width] = row[_PAD + 1], row[_PAD + width - 2]
    above, below = stored[mirrored(y - 1, height) % 3], stored[mirrored(y + 1, height) % 3]
    row, times, quarter = stored[y % 3], out.dtype.type(CERTAIN), out.dtype.type(0.25)
    for x in range(width):
        left, here, right = at(x + _PAD - 1), at(x + _PAD), at(x + _PAD + 1)
        a, b, c, d = above[here], below[here], row[left], row[right]
        e, f, g, h = above[left], above[right], below[left], below[right]
        high = most(most(most(a, b), most(c, d)), most(most(e, f), most(g, h)))
        low = least(least(least(a, b), least(c, d)), least(least(e, f), least(g, h)))
        value = row[here]
        out[x] = (a + b + c + d) * quarter if value - high > times * (high - low) else value


@kernel
def _reduce_row(
    ring: np.ndarray, j: int, shape: Shape, line: np.ndarray, halves: np.ndarray, out: np.ndarray
) -> None:
    height, width = shape
    four, six, scale = out.dtype.type(4), out.dtype.type(6), out.dtype.type(1 / 256)
    a, b = ring[mirrored(2 * j - 2, height) % _RING], ring[mirrored(2 * j - 1, height) % _RING]
    d, e = ring[mirrored(2 * j + 1, height) % _RING], ring[mirrored(2 * j + 2, height) % _RING]
    c = ring[2 * j % _RING]
    for x in range(width):
        line[at(x + _PAD)] = a[x] + e[x] + four * (b[x] + d[x]) + six * c[x]
    for x in (-2, -1, width, width + 1):
        line[x + _PAD] = line[mirrored(x, width) + _PAD]
    halve_row(line[_PAD - 2 :], scale, halves, out)


@kernel
def _square_band(
    ring: np.ndarray, widened: np.ndarray, j: int, shape: Shape, squares: np.ndarray
) -> None:
    """Sum the band's squares in each column of coarse row j."""
    height, width = shape
    a, b, c = around(widened, j, height)
    upper, lower = ring[2 * j % _RING], ring[min(2 * j + 1, height - 1) % _RING]
    is_pair = 2 * j + 1 < height
    for x in range(width):
        even, odd = band_pair(upper[x], lower[x], a[x], b[x], c[x], squares.dtype.type)
        odd = odd if is_pair else even
        squares[x] = even * even + odd * odd
    squares[width] = squares[width - 1]
