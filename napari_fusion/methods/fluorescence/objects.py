"""Telling where a maximum is an object's and not the noise's, and how deep that object lies."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from napari_fusion.kernels.filters import gaussian_radius
from napari_fusion.kernels.sections import SectionSums, last_resort, smoothed
from napari_fusion.methods.fluorescence.planes import Dye, Section, noise_shares
from napari_fusion.methods.shared.layers import luminance

_POOL, _QUIET = 1.5, 5  # The noise is pooled with this deviation, then the least in this radius.
REACH = gaussian_radius(1) + 3 * gaussian_radius(_POOL) + _QUIET

# Between these many deviations of a maximum of noise, the mean gives way to the maximum.
_SPECK, _PATCH, _FAINT_PATCH = (2.4, 5.2), (3.5, 8.0), (1.5, 4.5)
_GRAIN = 0.3  # The maximum's least share: a mean would look like wax, with stray specks.
_MISJUDGED = 3.0, 5.0  # Where the noise is so many times the sample's, the mean is no use.
_AROUND = 3  # An object in focus is brighter than a blur of this deviation.
_UNREST = 0.8  # The least mean step of white noise beside its peak, in deviations.


class Objects(NamedTuple):
    share: np.ndarray  # The maximum's share of each pixel.
    speck: np.ndarray  # How clearly, from 0 to 1, a pixel stands out by itself.
    noise: np.ndarray  # The deviation of a glow, if the noise is white.
    chance: np.ndarray  # The range that noise alone would give to the glows, in deviations.


def find_objects(sums: SectionSums, dye: Dye, sigmas: tuple[float, ...], denoise: float) -> Objects:
    known = sums.count > 0
    table = _maximum_of_noise(int(sums.count.max())).astype(sums.peak.dtype)
    counts = sums.count.astype(np.intp)
    usual, spread = table[:, counts.max()] if np.ptp(counts) == 0 else table[:, counts]
    left, roughness = noise_shares(sigmas)
    mean = luminance(sums.mean, dye.guide)
    excess = np.where(known, sums.peak - mean, 0)

    # Few photons give higher maxima than their deviation suggests, so the maxima are asked too.
    noise = _quietest(sums.roughness / np.maximum(sums.count, 1), known, sigmas) / roughness
    noise *= 1 + 0.3 / np.sqrt(np.maximum(sums.count, 1))  # The least of several is too low.
    noise = np.maximum(noise, _quietest(excess, known, sigmas) / (usual - 0.3 * spread))

    def stands_out(
        height: np.ndarray, deviation: np.ndarray, ends: tuple[float, float]
    ) -> np.ndarray:
        low, high = (denoise * deviation * (usual + end * spread) for end in ends)
        return _ramp(height, low, high)

    speck = stands_out(excess, noise, _SPECK)
    glow_excess = np.where(known, sums.glow - smoothed(mean, known, sigmas), 0)
    pool = [_POOL * sigma for sigma in sigmas]

    def patch(height: np.ndarray) -> np.ndarray:
        # A faint object is judged over a wider area, lest it break up into specks.
        faint = smoothed(stands_out(height, left * noise, _FAINT_PATCH), known, pool)
        return np.maximum(stands_out(height, left * noise, _PATCH), faint)

    # Haze stands out from the other planes, but not from its surroundings. It keeps the maximum's
    # level, since it may be a wide object, and loses the peaks that noise adds to that.
    level = _ramp(smoothed(excess, known, pool), 0, excess)
    above_haze = patch(glow_excess - _quietest(glow_excess, known, sigmas))
    share = np.maximum(speck, patch(glow_excess) * np.maximum(level, above_haze))
    if dye.noise:
        share = np.maximum(share, _ramp(noise, *(dye.noise * end for end in _MISJUDGED)))
    share = _GRAIN + (1 - _GRAIN) * share if denoise else np.ones_like(share)
    # A part that is quieter than the sample is no surer: what varies there is the lamp or haze.
    return Objects(
        share * known, speck, left * np.maximum(noise, dye.noise), 2 * (usual + 1.5 * spread)
    )


class Depths:
    """The plane of each pixel's maximum, and the peak of its glow."""

    def __init__(self, like: np.ndarray) -> None:
        self.of_peak, self.of_glow = np.zeros_like(like), np.zeros_like(like)
        self.unused = last_resort(like.dtype)
        self.before, self.after = np.full((2, *like.shape), self.unused)
        self.previous, self.won = self.before.copy(), np.zeros(like.shape, bool)
        self.least = np.full_like(like, -self.unused)
        self.least_before, self.least_after = self.least.copy(), self.least.copy()
        self.travel = np.zeros_like(like)  # The glow's rises and falls, summed.

    def add(self, index: int, section: Section, sums: SectionSums) -> None:
        """Add the next plane, before the sums have it."""
        glow = section.glow
        np.putmask(self.of_peak, section.brightness > sums.peak, index)
        np.putmask(self.after, self.won, glow)
        self.won = glow > sums.glow
        np.putmask(self.of_glow, self.won, index)
        np.putmask(self.before, self.won, self.previous)
        real = glow > self.unused
        np.minimum(self.least, glow, out=self.least, where=real)
        np.minimum(self.least_after, glow, out=self.least_after, where=real)
        np.putmask(self.least_before, self.won, self.least)
        np.putmask(self.least_after, self.won, glow)
        self.travel += np.abs(glow - self.previous) * (real & (self.previous > self.unused))
        self.previous = glow

    def finish(
        self, sums: SectionSums, objects: Objects, sigmas: tuple[float, ...]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the depth, from a parabola through the peak, and the confidence in it."""
        inside = (self.before > self.unused) & (self.after > self.unused) & ~self.won
        rise, fall = (np.where(inside, sums.glow - side, 0) for side in (self.before, self.after))
        depth = self.of_glow + 0.5 * (rise - fall) / np.maximum(rise + fall, 1e-36)
        apart = (objects.speck > 0.5) & (np.abs(self.of_peak - depth) > 1)
        return np.where(apart, self.of_peak, depth), self._confidence(sums, objects, sigmas)

    def _confidence(
        self, sums: SectionSums, objects: Objects, sigmas: tuple[float, ...]
    ) -> np.ndarray:
        """An object fades on both sides of its plane, or else outshines its surroundings.

        Haze does neither: it is smooth, and grows towards an end of the stack.
        """
        known = sums.glow > self.unused
        glow, least, *sides = (
            np.where(known, values, 0)
            for values in (sums.glow, self.least, self.least_before, self.least_after)
        )
        span, prominence = glow - least, glow - np.maximum(*sides)
        # Flicker and deconvolved noise look smooth within a plane, but not from one to the next.
        unrest = np.maximum(self.travel - span - prominence, 0) / np.maximum(sums.count - 3, 1)
        noise = np.maximum(objects.noise, _quietest(unrest, known, sigmas) / _UNREST)
        chance = objects.chance * noise
        contrast = glow - smoothed(glow, known, [_AROUND * sigma for sigma in sigmas])
        # Ripples on haze are small beside its span, so contrast counts from a quarter of that.
        height = np.maximum(prominence, np.minimum(span, 4 * contrast - span))
        sure = np.maximum(height - chance, 0) / np.maximum(height, 1e-36)
        # Noise reaches the foot of the ramp often, and its top hardly ever.
        speck = 0.8 * objects.speck**2 * _ramp(sums.peak - glow, chance, 2 * chance)
        return np.maximum(sure, speck * known)


def _quietest(values: np.ndarray, known: np.ndarray, sigmas: tuple[float, ...]) -> np.ndarray:
    """Return the least local mean nearby, which a bright object does not raise around itself."""
    pool = [_POOL * sigma for sigma in sigmas]
    least = np.where(known, smoothed(values, known, pool), np.inf)
    for axis, sigma in enumerate(sigmas):
        lines, radius = np.moveaxis(least, axis, 0), round(_QUIET * sigma)
        done = 0
        while done < radius:
            step, before = min(done + 1, radius - done), lines.copy("K")
            np.minimum(lines[step:], before[:-step], out=lines[step:])
            np.minimum(lines[:-step], before[step:], out=lines[:-step])
            done += step
    return np.maximum(smoothed(least, known, pool), 0)


def _ramp(values: np.ndarray, low: np.ndarray | float, high: np.ndarray | float) -> np.ndarray:
    width = np.maximum(np.subtract(high, low), 1e-36).astype(values.dtype)
    return np.minimum(np.maximum(values - low, 0), width) / width


@cache
def _maximum_of_noise(most: int) -> np.ndarray:
    """Return the mean and the deviation of max - mean of 0 to `most` standard normal values."""
    counts = np.arange(most + 1).clip(2)[:, None]
    quantiles = special.ndtri(((np.arange(256) + 0.5) / 256) ** (1 / counts))
    return np.array([quantiles.mean(axis=1), np.sqrt(quantiles.var(axis=1) - 1 / counts[:, 0])])
