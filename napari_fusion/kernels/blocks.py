"""Between an array and its blocks of one or two samples a side.

A band is shaped (channels, *space). Its blocks are shaped as `pyramid.reduce` would leave its
space, and a block that sticks out repeats the last sample.
"""

from collections.abc import Sequence

import numpy as np

from napari_fusion.kernels.compiling import kernel


def block_energy(band: np.ndarray, shares: Sequence[float], shape: Sequence[int]) -> np.ndarray:
    """Return each block's mean square, summed over the channels by their shares."""
    energy = np.zeros(shape, band.dtype)
    _add_squares(_volumes(band, len(shape)), np.array(shares, band.dtype), _volume(energy))
    return energy


def blend_into(
    sums: np.ndarray,
    band: np.ndarray,
    kept: np.ndarray,
    added: np.ndarray,
    plain: np.ndarray | None = None,
    rows: slice = slice(None),
) -> None:
    """Set `sums` to sums * kept + band * added, where the two factors hold a value a block.

    The same pass adds the band to `plain`. It leaves out the blocks outside `rows`.
    """
    arrays = (_volumes(a, kept.ndim) for a in (sums, band, sums if plain is None else plain))
    start, stop, _ = rows.indices(kept.shape[-2])
    _blend(tuple(arrays), _volume(kept), _volume(added), plain is not None, start, stop)


def scale_blocks(band: np.ndarray, factors: np.ndarray) -> None:
    """Multiply a band, in place, by a factor for each block."""
    volumes, scales = _volumes(band, factors.ndim), _volume(factors)
    _blend((volumes, volumes[:0], volumes), scales, scales, False, 0, factors.shape[-2])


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
def _add_squares(band: np.ndarray, shares: np.ndarray, energy: np.ndarray) -> None:
    depth, height, width = band.shape[1:]
    thick = 1 if energy.shape[0] == depth else 2
    tall = 1 if energy.shape[1] == height else 2
    squares = np.empty(width + 1, band.dtype)
    for z in range(energy.shape[0]):
        for y in range(energy.shape[1]):
            out = energy[z, y]
            for channel in range(band.shape[0]):
                share = shares[channel] / band.dtype.type(4 * thick)
                for layer in range(thick):
                    plane = band[channel, min(thick * z + layer, depth - 1)]
                    upper, lower = plane[tall * y], plane[min(tall * y + tall - 1, height - 1)]
                    for x in range(width):
                        squares[x] = share * (upper[x] * upper[x] + lower[x] * lower[x])
                    squares[width] = squares[width - 1]
                    if len(out) == width:
                        for x in range(width):
                            out[x] += squares[x] + squares[x]
                    else:
                        for x in range(len(out)):
                            out[x] += squares[2 * x] + squares[2 * x + 1]


@kernel
def _blend(
    arrays: tuple[np.ndarray, ...],
    kept: np.ndarray,
    added: np.ndarray,
    with_plain: bool,
    start: int,
    stop: int,
) -> None:
    sums, band, plain = arrays
    depth, height, width = sums.shape[1:]
    thick = 1 if kept.shape[0] == depth else 2
    tall = 1 if kept.shape[1] == height else 2
    old, new = np.empty(width + 1, band.dtype), np.empty(width + 1, band.dtype)
    for z in range(depth):
        for y in range(start, stop):
            keep, add = kept[z // thick, y], added[z // thick, y]
            if len(keep) == width:
                for x in range(width):
                    old[x], new[x] = keep[x], add[x]
            else:
                for x in range(len(keep)):
                    old[2 * x] = old[2 * x + 1] = keep[x]
                    new[2 * x] = new[2 * x + 1] = add[x]
            for channel in range(len(sums)):
                for row in range(tall * y, min(tall * y + tall, height)):
                    total = sums[channel, z, row]
                    if not len(band):
                        for x in range(width):
                            total[x] *= old[x]
                        continue
                    values = band[channel, z, row]
                    if with_plain:
                        unweighted = plain[channel, z, row]
                        for x in range(width):
                            value = values[x]
                            total[x] = total[x] * old[x] + value * new[x]
                            unweighted[x] += value
                    else:
                        for x in range(width):
                            total[x] = total[x] * old[x] + values[x] * new[x]
