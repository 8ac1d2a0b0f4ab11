"""Planes taken a row at a time, as they are stored, so that no float copy of them is made.

Planes are shaped (channels, rows, columns), with at least `SMALLEST_SIDE` of each of the last two.
A row is loaded as two lines, of its even and its odd samples. Each lane of a vector then holds a
block of two by two pixels, and works with that block's one coarser sample, score and weight.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import as_strided

from napari_fusion.kernels.compiling import kernel
from napari_fusion.kernels.lanes import VECTOR, Lanes, aligned, lanewise, prefetch, whole_vectors

SMALLEST_SIDE = 4
PAD = VECTOR  # Samples before and after a line, which hold its mirror image.

# A plane's bytes; then the size of a sample, and the bytes between channels, rows and columns.
# One compiled signature thus serves every type and layout.
Rows = tuple[np.ndarray, tuple[int, int, int, int]]


def as_rows(plane: np.ndarray, dtype: np.dtype) -> Rows:
    """Prepare a plane for `load_row` into floats of `dtype`. Usual layouts are not copied."""
    size, (channels, _, step) = plane.itemsize, plane.strides
    if plane.dtype in (np.uint8, np.uint16):
        is_usual = step == size or (len(plane), channels, step) == (3, size, 3 * size)
    else:
        is_usual = plane.dtype == dtype and step == size
    if not (is_usual and min(plane.strides) >= 0 and plane.flags.aligned):
        plane = np.array(plane, dtype, order="C")
    span = plane.itemsize + sum(
        (n - 1) * s for n, s in zip(plane.shape, plane.strides, strict=True)
    )
    memory = as_strided(plane[0, 0, :1].view(np.uint8), (span,), (1,), writeable=False)
    channels, rows, columns = plane.strides
    if columns > plane.itemsize:  # Only for prefetching: each channel asks for a third of a row.
        channels = plane.shape[2] * plane.itemsize
    return memory, (plane.itemsize, channels, rows, columns)


def padded_lines(
    leading: Sequence[int], blocks: int, dtype: np.dtype, value: float | None = 0
) -> np.ndarray:
    """Return lines for rows of so many blocks, the first of which is at `PAD`."""
    # An odd number of vectors: lines that lie a power of two apart compete for the cache.
    return aligned((*leading, (whole_vectors(blocks) + 3 * PAD) | VECTOR), dtype, value)


@kernel
def load_row(plane: Rows, y: int, width: int, lines: np.ndarray, slot: int) -> None:
    """Load row y into `lines`, which are shaped (channels, slots, 2, length)."""
    memory, (size, channels, rows, columns) = plane
    count, start, first = width >> 1, y * rows, PAD
    # An odd last sample is loaded with the one before it, which is also its mirrored partner.
    for even in range(1 + (width & 1)):
        to = (lines, slot, even, first)
        if columns > size and size == 1:
            _load_colour_bytes(count, memory, start, to)
        elif columns > size:
            _load_colour_words(count, memory, start, to)
        else:
            for channel in range(lines.shape[0]):
                at = start + channel * channels
                if size == 1:
                    _load_bytes(count, memory, at, channel, to)
                elif size == 2:
                    _load_words(count, memory, at, channel, to)
                else:
                    _load_floats(count, memory, at, channel, to)
        count, start, first = 1, start + (width - 2) * columns, first + count


def prefetch_row(x: Lanes, plane: Lanes, channel: Lanes, y: Lanes, halves: int = 1) -> None:
    """Ask for block x of a channel's row. Floats fill two cache lines, and need two `halves`."""
    memory, (size, channels, rows, _) = plane
    for half in range(halves):
        prefetch(memory, 2 * size * x + (y * rows + channel * channels + half * VECTOR * size))


def _put(x: Lanes, pair: Sequence[Lanes], channel: Lanes, to: Lanes) -> None:
    lines, slot, even, first = to
    lines[channel, slot, even, x + first], lines[channel, slot, 1 - even, x + first] = pair


def _load(
    dtype: type | None, x: Lanes, memory: Lanes, at: Lanes, channel: Lanes, to: Lanes
) -> None:
    _put(x, memory[at:].view(dtype or to[0].dtype)[2 * x : 2 * x + 2], channel, to)


def _load_colour(dtype: type, x: Lanes, memory: Lanes, at: Lanes, to: Lanes) -> None:
    samples = memory[at:].view(dtype)[6 * x : 6 * x + 6]
    for channel in range(3):
        _put(x, samples[channel::3], channel, to)


_load_bytes, _load_words, _load_floats = (
    lanewise(partial(_load, dtype)) for dtype in (np.uint8, np.uint16, None)
)
_load_colour_bytes, _load_colour_words = (
    lanewise(partial(_load_colour, dtype)) for dtype in (np.uint8, np.uint16)
)


def expanded_block(x: Lanes, coarse: Lanes, j: Lanes) -> list[Lanes]:
    """Return the four samples that lie on block x of row j, in padded coarser rows."""
    even, odd = [], []
    for place in (x + (PAD - 1), x + PAD, x + (PAD + 1)):
        above, centre, below = (coarse[j + row, place] for row in range(3))
        even.append(above + below + 6 * centre)
        odd.append(centre + below)
    samples = []
    for (left, centre, right), scale in ((even, 1 / 8), (odd, 1 / 2)):
        samples += [(left + right + 6 * centre) * (scale / 8), (centre + right) * (scale / 2)]
    return samples
