"""TMQI (Yeganeh and Wang 2013): a picture against the radiance map of its scene."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from napari_fusion.core.boxes import split, whole
from napari_fusion.quality.levels import GAUSSIAN, SIDE, combine_scales, ratio, total_and_count

LUMINANCE = (0.2126, 0.7152, 0.0722)

_BRIGHTEST = 2.0**32 - 1
_EXPONENTS = (0.0448, 0.2856, 0.3001, 0.2363, 0.1333)
_FREQUENCIES = (16, 8, 4, 2, 1)
_BLOCK = (128, 128)


class Tmqi(NamedTuple):
    quality: float
    structure: float
    naturalness: float


def stretched(parts: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Return the parts of a radiance map, scaled to span 32 bits together."""
    darkest = min(np.nanmin(part, initial=np.inf) for part in parts)
    brightest = max(np.nanmax(part, initial=-np.inf) for part in parts)
    return [(part - darkest) * (_BRIGHTEST / (brightest - darkest or 1)) for part in parts]


def tally_tones(radiance: np.ndarray, picture: np.ndarray) -> np.ndarray:
    """Return sums and counts: each scale's fidelity, then brightness, then block deviation.

    `radiance` is `stretched`.
    """
    tally = np.zeros((len(_FREQUENCIES) + 2, 2))
    deviations = _blocks(picture, SIDE).std((1, 3), ddof=1)
    tally[-2:] = total_and_count(picture), total_and_count(deviations)
    for scale, frequency in zip(tally, _FREQUENCIES, strict=False):
        if min(picture.shape) < SIDE:
            break
        for corners in split(whole([length - SIDE + 1 for length in picture.shape]), _BLOCK):
            box = tuple(slice(side.start, side.stop + SIDE - 1) for side in corners)
            scale += total_and_count(_fidelity(radiance[box], picture[box], frequency))
        radiance, picture = (_blocks(plane, 2).mean((1, 3)) for plane in (radiance, picture))
    return tally


def tone_scores(tally: np.ndarray) -> Tmqi:
    structure = combine_scales(tally[:-2], _EXPONENTS)
    brightness, deviation = ratio(tally[-2]), min(ratio(tally[-1]) / 64.29, 1)
    # A Gaussian and a beta density, each divided by its peak.
    a, b = 4.4 - 1, 10.1 - 1
    mode = a / (a + b)
    naturalness = float(np.exp(-(((brightness - 115.94) / 27.99) ** 2) / 2))
    naturalness *= (deviation / mode) ** a * ((1 - deviation) / (1 - mode)) ** b
    return Tmqi(0.8012 * structure**0.3046 + 0.1988 * naturalness**0.7088, structure, naturalness)


def _fidelity(radiance: np.ndarray, picture: np.ndarray, frequency: float) -> np.ndarray:
    deviations, covariance = _deviations(radiance, picture)
    sensitivity = 260 * (0.0192 + 0.114 * frequency) * np.exp(-((0.114 * frequency) ** 1.1))
    threshold = 128 / (1.4 * sensitivity)
    seen = ndtr(3 * (deviations / threshold - 1))
    visibility = (2 * seen.prod(0) + 0.01) / ((seen**2).sum(0) + 0.01)
    return visibility * (covariance + 10) / (deviations.prod(0) + 10)


def _deviations(radiance: np.ndarray, picture: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return both planes' local deviations, and their covariance.

    Near 2³², a mean square less a squared mean is mostly rounding error, and flat highlights
    would seem textured. So the variance is built up axis by axis from differences.
    """
    means = np.stack([radiance, picture])
    moments = np.zeros((3, *picture.shape))
    for _ in range(2):
        length = means.shape[1] - SIDE + 1
        taps = [(share, slice(at, at + length)) for at, share in enumerate(GAUSSIAN)]
        centre = sum(share * means[:, rows] for share, rows in taps)
        spread = np.zeros((3, length, means.shape[2]))
        for share, rows in taps:
            offsets = means[:, rows] - centre
            spread += share * (moments[:, rows] + offsets[[0, 1, 0]] * offsets[[0, 1, 1]])
        means, moments = np.swapaxes(centre, 1, 2), np.swapaxes(spread, 1, 2)
    return np.sqrt(moments[:2]), moments[2]


def _blocks(plane: np.ndarray, side: int) -> np.ndarray:
    """Return the whole blocks, shaped (rows, side, columns, side)."""
    rows, columns = (length // side for length in plane.shape)
    return plane[: rows * side, : columns * side].reshape(rows, side, columns, side)
