"""Between stored pixels and the planar floats that methods work on, in one pass each way."""

import numpy as np
from numpy.lib.stride_tricks import as_strided

from napari_fusion.kernels.compiling import kernel
from napari_fusion.kernels.lanes import Lanes, lanewise, least, most, rounded

_SMALL = 2**15  # For so few samples, NumPy is quick enough, and needs no compiling.


def to_floats(raw: np.ndarray, dtype: np.dtype, black: float, scale: float) -> np.ndarray:
    """Return (raw - black) * scale as a new C-contiguous array; channels are the first axis."""
    size = raw.itemsize
    interleaved = len(raw) == 3 and (raw.strides[0], raw.strides[-1]) == (size, 3 * size)
    if not (interleaved and raw.dtype.kind == "u" and raw.strides[-2] > 0 and raw.size > _SMALL):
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
    integers = np.empty(values.shape, dtype)
    _round(values.ravel(), integers.ravel(), real(black), real(scale), real(low), real(high))
    return integers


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
    for y in range(red.shape[0]):
        _separate_row(red.shape[1], (red, green, blue), y, memory, y * pitch, black, scale)


@lanewise
def _separate_row(
    x: Lanes, channels: Lanes, y: Lanes, memory: Lanes, start: Lanes, black: Lanes, scale: Lanes
) -> None:
    for channel, value in zip(channels, memory[start:][3 * x : 3 * x + 3], strict=True):
        channel[y, x] = (value - black) * scale


@kernel
def _round(
    values: np.ndarray, integers: np.ndarray, black: float, scale: float, low: float, high: float
) -> None:
    _round_each(values.size, values, integers, black, scale, low, high)


@lanewise
def _round_each(
    x: Lanes, values: Lanes, integers: Lanes, black: Lanes, scale: Lanes, low: Lanes, high: Lanes
) -> None:
    integers[x] = least(most(rounded(values[x] * scale + black), low), high)
