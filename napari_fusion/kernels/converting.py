"""Between stored pixels and the planar floats that methods work on, in one pass each way."""

import numpy as np
from numpy.lib.stride_tricks import as_strided

from napari_fusion.kernels.compiling import at, kernel


def to_floats(raw: np.ndarray, dtype: np.dtype, black: float, scale: float) -> np.ndarray:
    """Return (raw - black) * scale as a new C-contiguous array; channels are the first axis."""
    size = raw.itemsize
    interleaved = len(raw) == 3 and (raw.strides[0], raw.strides[-1]) == (size, 3 * size)
    if not (interleaved and raw.dtype.kind == "u" and raw.strides[-2] > 0):
        values = np.array(raw, dtype, order="C")
        if black:
            values -= dtype.type(black)
        if scale != 1:
            values *= dtype.type(scale)
        return values
    values = np.empty(raw.shape, dtype)
    rows, columns = raw.shape[-2:]
    pitch = raw.strides[-2] // size
    for index in np.ndindex(raw.shape[1:-2]):
        # A crop is not contiguous, but the memory that it spans is, and that vectorises.
        span = ((rows - 1) * pitch + 3 * columns,)
        memory = as_strided(raw[(0, *index)], span, (size,), writeable=False)
        red, green, blue = (channel[index] for channel in values)
        _separate(memory, pitch, red, green, blue, dtype.type(black), dtype.type(scale))
    return values


def from_floats(values: np.ndarray, dtype: np.dtype, black: float, scale: float) -> np.ndarray:
    """Return values * scale + black, rounded and clipped to `dtype`."""
    real = values.dtype.type
    if dtype.kind in "fb":
        values = values if (black, scale) == (0, 1) else values * real(scale) + real(black)
        if dtype.kind == "b":
            return values > 0.5
        if dtype.itemsize < values.itemsize:
            values = values.clip(np.finfo(dtype).min, np.finfo(dtype).max)
        return values.astype(dtype, copy=False)
    low, high = float(np.iinfo(dtype).min), float(np.iinfo(dtype).max)
    if dtype.itemsize == 8:  # As a float, the largest integer rounds up and out of range.
        high = np.nextafter(high, 0)
    rounded = np.empty(values.shape, dtype)
    _round(values.ravel(), rounded.ravel(), real(black), real(scale), real(low), real(high))
    return rounded


@kernel
def _separate(
    memory: np.ndarray,
    pitch: int,
    red: np.ndarray,
    green: np.ndarray,
    blue: np.ndarray,
    black: float,
    scale: float,
) -> None:
    real = red.dtype.type
    for y in range(red.shape[0]):
        row, reds, greens, blues = memory[y * pitch :], red[y], green[y], blue[y]
        for x in range(len(reds)):
            r, g, b = row[at(3 * x)], row[at(3 * x + 1)], row[at(3 * x + 2)]
            reds[x] = (real(r) - black) * scale
            greens[x] = (real(g) - black) * scale
            blues[x] = (real(b) - black) * scale


@kernel
def _round(
    values: np.ndarray, rounded: np.ndarray, black: float, scale: float, low: float, high: float
) -> None:
    for index in range(values.size):
        rounded[index] = min(max(np.rint(values[index] * scale + black), low), high)
