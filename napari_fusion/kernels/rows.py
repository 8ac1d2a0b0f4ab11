"""Planes taken a row at a time, as they are stored, so that no float copy of them is made.

Planes are shaped (channels, rows, columns), with at least `SMALLEST_SIDE` of each of the last two.
"""

import numpy as np
from numpy.lib.stride_tricks import as_strided

from napari_fusion.kernels.compiling import at, kernel
from napari_fusion.kernels.filters import mirrored

SMALLEST_SIDE = 4

# A plane's bytes; then the size of a sample, and the bytes between channels, rows and columns.
# One compiled signature thus serves every type and layout.
Rows = tuple[np.ndarray, tuple[int, int, int, int]]


def as_rows(plane: np.ndarray, dtype: np.dtype) -> Rows:
    """Prepare a plane for `load_row` into floats of `dtype`. Usual layouts are not copied."""
    size, step = plane.itemsize, plane.strides[-1]
    if plane.dtype in (np.uint8, np.uint16):
        is_usual = step in (size, 3 * size)
    else:
        is_usual = plane.dtype == dtype and step == size
    if not (is_usual and min(plane.strides) >= 0 and plane.flags.aligned):
        plane = np.array(plane, dtype, order="C")
    span = plane.itemsize + sum(
        (n - 1) * s for n, s in zip(plane.shape, plane.strides, strict=True)
    )
    memory = as_strided(plane[0, 0, :1].view(np.uint8), (span,), (1,), writeable=False)
    channels, rows, columns = plane.strides
    return memory, (plane.itemsize, channels, rows, columns)


@kernel
def load_row(plane: Rows, channel: int, y: int, out: np.ndarray) -> None:
    memory, (size, channels, rows, columns) = plane
    start = channel * channels + y * rows
    row = memory[start : start + (len(out) - 1) * columns + size]
    if size == 1:
        _load_integers(row, columns > size, out)
    elif size == 2:
        _load_integers(row.view(np.uint16), columns > size, out)
    else:
        floats = row.view(out.dtype)
        for x in range(len(out)):
            out[x] = floats[x]


@kernel
def _load_integers(row: np.ndarray, interleaved: bool, out: np.ndarray) -> None:
    if interleaved:
        for x in range(len(out)):
            out[x] = np.int32(row[at(3 * x)])
    else:
        for x in range(len(out)):
            out[x] = np.int32(row[x])


@kernel
def widen_row(row: np.ndarray, out: np.ndarray) -> None:
    """Expand a row of the next coarser level along its length."""
    half, six, eighth = row.dtype.type(0.5), row.dtype.type(6), row.dtype.type(0.125)
    narrow, width = len(row), len(out)
    for x in range(narrow - 2):
        left, centre, right = row[x], row[at(x + 1)], row[at(x + 2)]
        out[at(2 * x + 2)] = (left + right + six * centre) * eighth
        out[at(2 * x + 3)] = (centre + right) * half
    for x in (0, narrow - 1):
        left, right = row[mirrored(2 * x - 2, width) // 2], row[mirrored(2 * x + 2, width) // 2]
        out[2 * x] = (left + right + six * row[x]) * eighth
        if 2 * x + 1 < width:
            out[2 * x + 1] = (row[x] + right) * half


@kernel
def around(widened: np.ndarray, j: int, height: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return coarse row j and its neighbours, from the last three rows that were widened."""
    above, below = mirrored(2 * j - 2, height) // 2, mirrored(2 * j + 2, height) // 2
    return widened[above % 3], widened[j % 3], widened[below % 3]


@kernel
def band_pair(
    upper: float, lower: float, above: float, centre: float, below: float, real: type
) -> tuple[float, float]:
    """Take the expansion of three widened samples off the two samples that lie on the centre."""
    even = upper - (above + below + real(6) * centre) * real(0.125)
    return even, lower - (centre + below) * real(0.5)
