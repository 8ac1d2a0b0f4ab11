"""What is kept of optical sections that pass by one at a time."""

from collections.abc import Sequence

import numpy as np

from napari_fusion.kernels.compiling import kernel
from napari_fusion.kernels.filters import gaussian

_RUN = 512
_NEGLIGIBLE = 20  # Weights below exp(-20) are dropped.


class SectionSums:
    """Each pixel's brightest value, and its mean over the planes that are brightest around it.

    A plane's weight in that mean is its gain times exp(glow / softness), where the glow is its
    smoothed brightness. The weights would overflow, so they are relative to the greatest glow.
    """

    def __init__(self, shape: tuple[int, ...], dtype: np.dtype, softness: float) -> None:
        self.rate = dtype.type(1 / softness)
        self._pixels = np.zeros((6, *shape[1:]), dtype)
        self.peak, self.ties, self.glow, self.total, self.roughness, self.count = self._pixels
        self._channels = np.zeros((4, *shape), dtype)
        self.mean, self.brightest, self.lowest, self.highest = self._channels
        self.peak[...] = self.glow[...] = 2 * last_resort(dtype)
        self.lowest[...], self.highest[...] = np.inf, -np.inf

    def add(
        self, values: np.ndarray, level: np.ndarray, glow: np.ndarray, gain: np.ndarray
    ) -> None:
        """Add a plane's channels, its brightness, that smoothed, and a gain that is 0 in holes."""
        _add_section(
            values.reshape(len(values), -1),
            (level.ravel(), glow.ravel(), gain.ravel()),
            self._pixels.reshape(6, -1),
            self._channels.reshape(4, len(values), -1),
            self.rate,
        )

    def weight(self, glow: np.ndarray, gain: np.ndarray) -> np.ndarray:
        """Return a plane's share of the mean, once all are added."""
        below = (self.glow - glow).astype(float) * self.rate
        weight = gain * np.exp(-below.clip(0, _NEGLIGIBLE)) * (below < _NEGLIGIBLE)
        return weight / np.where(self.total > 0, self.total, 1)


def smoothed(values: np.ndarray, known: np.ndarray, sigmas: Sequence[float]) -> np.ndarray:
    """Blur the values that are known, so that the rim of a hole is no edge."""
    if known.all():
        return gaussian(values, sigmas)
    cover = gaussian(known.astype(values.dtype), sigmas)
    return gaussian(np.where(known, values, 0), sigmas) / np.maximum(cover, 1e-12)


def last_resort(dtype: np.dtype) -> float:
    """Return the brightness that stands for a pixel which serves only if no other does."""
    return dtype.type(-1e37)


@kernel
def _add_section(
    values: np.ndarray,
    plane: tuple[np.ndarray, ...],
    pixels: np.ndarray,
    channels: np.ndarray,
    rate: float,
) -> None:
    real = values.dtype.type
    zero, one, tiny, masked = real(0), real(1), real(1e-36), real(-1e37)
    blend, take = np.empty(_RUN, values.dtype), np.empty(_RUN, values.dtype)
    # Short loops over few arrays, since those vectorise.
    for start in range(0, values.shape[1], _RUN):
        length = min(_RUN, values.shape[1] - start)
        level, glow, gain = plane[0][start:], plane[1][start:], plane[2][start:]
        peak, ties, best = pixels[0, start:], pixels[1, start:], pixels[2, start:]
        total, roughness, count = pixels[3, start:], pixels[4, start:], pixels[5, start:]
        for x in range(length):
            blend[x] = _decay(abs(glow[x] - best[x]) * rate, real)
        for x in range(length):
            new, old, factor = glow[x], best[x], blend[x]
            wins = one if new > old else zero
            added = gain[x] * (wins + (one - wins) * factor)
            weights = total[x] * (wins * factor + (one - wins)) + added
            total[x], blend[x] = weights, added / max(weights, tiny)
        for x in range(length):
            best[x] = max(best[x], glow[x])
        for x in range(length):
            new, old = level[x], peak[x]
            joins = (one if new >= old else zero) * (one if gain[x] > zero else zero)
            equals = ties[x] * (zero if new > old else one) + joins
            ties[x], take[x] = equals, joins / max(equals, one)
        for x in range(length):
            peak[x] = max(peak[x], level[x])
        for x in range(length):
            roughness[x] += abs(level[x] - glow[x])
            count[x] += one if level[x] > masked else zero
        for channel in range(len(values)):
            own = values[channel, start:]
            mean, brightest = channels[0, channel, start:], channels[1, channel, start:]
            lowest, highest = channels[2, channel, start:], channels[3, channel, start:]
            for x in range(length):
                mean[x] += blend[x] * (own[x] - mean[x])
                brightest[x] = take[x] * own[x] + (one - take[x]) * brightest[x]
            for x in range(length):
                lowest[x] = min(lowest[x], own[x] if gain[x] > zero else real(np.inf))
                highest[x] = max(highest[x], own[x] if gain[x] > zero else real(-np.inf))


@kernel
def _decay(exponent: float, real: type) -> float:
    """Return exp(-exponent) as a series to the 16th power; the library's is not vectorised."""
    x = min(exponent, real(_NEGLIGIBLE)) * real(1 / 16)
    series = real(1 / 120) + x * (real(1 / 720) + x * real(1 / 5040))
    series = real(1 / 2) + x * (real(1 / 6) + x * (real(1 / 24) + x * series))
    root = real(1) / (real(1) + x * (real(1) + x * series))
    root *= root
    root *= root
    root *= root
    return root * root * (real(1) if exponent < real(_NEGLIGIBLE) else real(0))
