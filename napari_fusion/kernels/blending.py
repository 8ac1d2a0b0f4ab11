"""Running sums and selections over sources, shaped (channels, ...) with weights shaped (...)."""

import math
from collections.abc import Sequence

import numpy as np

from napari_fusion.kernels.compiling import kernel
from napari_fusion.kernels.filters import as_floats

_RUN = 1024  # Pixels that are worked on at a time, so that they stay in the cache.


def mix_channels(values: np.ndarray, shares: Sequence[float]) -> np.ndarray:
    """Return a weighted sum of the channels; unlike BLAS, it rounds every pixel alike."""
    mixed = np.empty(values.shape[1:], values.dtype)
    _mix_channels(_rows(values), np.array(shares, values.dtype), mixed.reshape(-1))
    return mixed


def add_weighted(total: np.ndarray, values: np.ndarray, weight: np.ndarray) -> None:
    """Add weight × values to `total`, and the weight itself to its extra last channel."""
    _add_weighted(total.reshape(len(total), -1), _rows(values), as_floats(weight).reshape(-1))


def keep_best(
    total: np.ndarray, best: np.ndarray, values: np.ndarray, keys: Sequence[np.ndarray]
) -> None:
    """Put `values` in `total` where three `keys` beat those in `best`, and add them on a tie.

    Later keys break the ties of earlier ones. The last channel of `total` counts the winners.
    """
    first, second, third = (as_floats(key).reshape(-1) for key in keys)
    _keep_best(total.reshape(len(total), -1), _rows(best), _rows(values), first, second, third)


def boost_edges(
    edges: np.ndarray, gain: np.ndarray, alpha: float, weight: np.ndarray
) -> np.ndarray:
    """Turn `edges`, in place, into weight + alpha × |edges| × min(gain, 1)."""
    _boost_edges(edges.reshape(-1), gain.reshape(-1), alpha, as_floats(weight).reshape(-1))
    return edges


def _rows(values: np.ndarray) -> np.ndarray:
    return as_floats(values).reshape(len(values), math.prod(values.shape[1:]))


@kernel
def _mix_channels(values: np.ndarray, shares: np.ndarray, mixed: np.ndarray) -> None:
    if len(values) == 3:
        red, green, blue = values[0], values[1], values[2]
        of_red, of_green, of_blue = shares[0], shares[1], shares[2]
        for x in range(len(mixed)):
            mixed[x] = of_red * red[x] + of_green * green[x] + of_blue * blue[x]
        return
    mixed.fill(0)
    for channel in range(len(values)):
        row, share = values[channel], shares[channel]
        for x in range(len(mixed)):
            mixed[x] += share * row[x]


@kernel
def _add_weighted(total: np.ndarray, values: np.ndarray, weight: np.ndarray) -> None:
    for start in range(0, len(weight), _RUN):
        run = weight[start : start + _RUN]
        for channel in range(len(values)):
            out, row = total[channel, start:], values[channel, start:]
            for x in range(len(run)):
                out[x] += run[x] * row[x]
        out = total[len(values), start:]
        for x in range(len(run)):
            out[x] += run[x]


@kernel
def _boost_edges(edges: np.ndarray, gain: np.ndarray, alpha: float, weight: np.ndarray) -> None:
    strength, one = edges.dtype.type(alpha), edges.dtype.type(1)
    for x in range(len(edges)):
        edges[x] = weight[x] + strength * abs(edges[x]) * min(gain[x], one)


@kernel
def _keep_best(
    total: np.ndarray,
    best: np.ndarray,
    values: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    third: np.ndarray,
) -> None:
    keep, take = np.empty(_RUN, total.dtype), np.empty(_RUN, total.dtype)
    for start in range(0, len(first), _RUN):
        a, b, c = first[start : start + _RUN], second[start:], third[start:]
        p, q, r = best[0, start:], best[1, start:], best[2, start:]
        for x in range(len(a)):
            level = (a[x] == p[x]) & (b[x] == q[x])
            wins = (a[x] > p[x]) | ((a[x] == p[x]) & (b[x] > q[x])) | (level & (c[x] > r[x]))
            keep[x], take[x] = not wins, wins | (level & (c[x] == r[x]))
        for key, leading in ((a, p), (b, q), (c, r)):
            for x in range(len(a)):
                new, old = key[x], leading[x]
                leading[x] = old if keep[x] else new
        for channel in range(len(values)):
            out, row = total[channel, start:], values[channel, start:]
            for x in range(len(a)):
                out[x] = keep[x] * out[x] + take[x] * row[x]
        out = total[len(values), start:]
        for x in range(len(a)):
            out[x] = keep[x] * out[x] + take[x]
