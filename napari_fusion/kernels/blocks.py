"""Between an array and its blocks of one or two samples a side.

A band is shaped (channels, *space). Its blocks are shaped as `pyramid.reduce` would leave its
space, and a block that sticks out repeats the last sample.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from napari_fusion.kernels.compiling import kernel
from napari_fusion.kernels.lanes import Lanes, aligned, fold, lanewise, singly


def block_energy(
    band: np.ndarray, shares: Sequence[float], shape: Sequence[int], less: np.ndarray | None = None
) -> np.ndarray:
    """Return each block's mean square, summed over the channels by their shares.

    `less` is first taken off the band.
    """
    bands = [_volumes(array, len(shape)) for array in (band, band if less is None else less)]
    if band.shape[-1] == shape[-1]:  # The kernel takes pairs.
        bands = [array.repeat(2, -1) for array in bands]
    energy, times = aligned(shape, band.dtype, 0), float(less is not None)
    _add_squares(bands[0], bands[1], times, np.array(shares, band.dtype), _volume(energy))
    return energy


def blend_into(sums: np.ndarray, band: np.ndarray, kept: np.ndarray, added: np.ndarray) -> None:
    """Set `sums` to sums * kept + band * added, where the two factors hold a value a block."""
    _blend(_volumes(sums, kept.ndim), _volumes(band, kept.ndim), _volume(kept), _volume(added))


def repeat_blocks(blocks: np.ndarray, factors: Sequence[int], shape: Sequence[int]) -> np.ndarray:
    """Give every sample of an array of `shape` the value of its block."""
    for axis, factor in reversed(list(enumerate(factors))):
        blocks = blocks.repeat(factor, axis)
    return blocks[tuple(slice(length) for length in shape)]


def _volume(array: np.ndarray) -> np.ndarray:
    return array.reshape((1,) * (3 - array.ndim) + array.shape)


def _volumes(band: np.ndarray, ndim: int) -> np.ndarray:
    return band.reshape((len(band),) + (1,) * (3 - ndim) + band.shape[1:])


@kernel
def _add_squares(
    band: np.ndarray, less: np.ndarray, times: float, shares: np.ndarray, energy: np.ndarray
) -> None:
    _, depth, height, width = band.shape
    thick, tall = energy.shape[0] != depth, energy.shape[1] != height
    bands, scale = (band, less, times, shares), 0.125 if thick else 0.25
    for z in range(energy.shape[0]):
        for y in range(energy.shape[1]):
            upper = y << tall
            lower = upper + 1 if tall and upper + 1 < height else upper
            for layer in range(z << thick, (z + 1) << thick):
                rows = layer if layer < depth else depth - 1, upper, lower
                _add_pairs(width >> 1, bands, rows, scale, energy, z, y)
                _add_single(width & 1, bands, rows, 2 * scale, energy, z, y, width >> 1)


def _squares(bands: Lanes, rows: Lanes, read: Callable[[Lanes], Lanes]) -> Lanes:
    (band, less, times, shares), (z, *ys) = bands, rows

    def add(channel: Lanes, total: Lanes) -> list[Lanes]:
        pairs = (zip(read(band[channel, z, y]), read(less[channel, z, y]), strict=True) for y in ys)
        values = [value - times * taken for pair in pairs for value, taken in pair]
        return [total + shares[channel] * sum(value * value for value in values)]

    return fold(band.shape[0], add, 0)[0]


@lanewise
def _add_pairs(
    x: Lanes, bands: Lanes, rows: Lanes, scale: Lanes, energy: Lanes, z: Lanes, y: Lanes
) -> None:
    energy[z, y, x] += scale * _squares(bands, rows, lambda row: row[2 * x : 2 * x + 2])


@singly
def _add_single(
    x: Lanes, bands: Lanes, rows: Lanes, scale: Lanes, energy: Lanes, z: Lanes, y: Lanes, at: Lanes
) -> None:
    energy[z, y, x + at] += scale * _squares(bands, rows, lambda row: [row[x + 2 * at]])


@kernel
def _blend(sums: np.ndarray, band: np.ndarray, kept: np.ndarray, added: np.ndarray) -> None:
    channels, depth, height, width = sums.shape
    thick, tall = kept.shape[0] != depth, kept.shape[1] != height
    for z in range(depth):
        for y in range(height):
            for channel in range(channels):
                row, blocks = (channel, z, y), (z >> thick, y >> tall)
                if kept.shape[2] == width:
                    _blend_singles(width, sums, band, row, kept, added, blocks)
                else:
                    _blend_pairs(width, sums, band, row, kept, added, blocks)


def _blend_row(
    side: int, x: Lanes, sums: Lanes, band: Lanes, row: Lanes, kept: Lanes, added: Lanes, at: Lanes
) -> None:
    sums[row][x] = sums[row][x] * kept[at][x // side] + band[row][x] * added[at][x // side]


_blend_singles, _blend_pairs = (lanewise(partial(_blend_row, side)) for side in (1, 2))
