"""Finding how two pictures of an overlap lie to each other.

Pictures are (C, Y, X, S). A shift is the place of the second one's first pixel in the first.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from napari_fusion.core.boxes import Box
from napari_fusion.kernels.stitching import BEFORE, TAPS, lanczos
from napari_fusion.prepare.frames.reading import binned

_SEARCHED_PIXELS = 30_000  # A larger overlap is searched at a smaller scale.
_REFINED_PIXELS = 20_000  # In each of its halves.
_NARROWEST = 5
_CHANCE = 6.0  # Unrelated detail correlates by less than this over the root of its area.
_LEAST_SCORE = 0.08
_RIVAL = 0.72  # A second peak this high, as a share of the first, marks a repeating pattern.
_RIM = 2  # Pixels of an overlap that its filtered border spoils.
_MOST_STEPS = 12


class ShiftFound(NamedTuple):
    shift: np.ndarray
    score: float  # The correlation, less what chance could give.
    channel: int


def find_shift(
    first: np.ndarray, second: np.ndarray, expected: np.ndarray, reach: np.ndarray
) -> ShiftFound | None:
    """Return the shift to a fraction of a pixel, or None if the overlap is blank or repetitive."""
    shared = [side.stop - side.start for side in common(first, second, np.rint(expected))[0]]
    factor = math.ceil(math.sqrt(math.prod(first.shape[1:3]) / _SEARCHED_PIXELS))
    factor = max(1, min(factor, min(shared) // 16))
    rough = search(first, second, expected - reach, expected + reach, factor)
    if rough is None:
        return None
    shift = _refined(first[rough.channel], second[rough.channel], rough.shift, 1.5 + factor)
    return None if shift is None else rough._replace(shift=shift)


def search(
    first: np.ndarray,
    second: np.ndarray,
    lowest: np.ndarray,
    highest: np.ndarray,
    factor: int,
    least_move: float = 0,
) -> ShiftFound | None:
    """Return the one shift within limits at which some channel's detail agrees, roughly.

    Shifts below `least_move` of the size are left out: there, dust on the sensor agrees.
    """
    a, b = (binned(picture, factor).mean(axis=-1) for picture in (first, second))
    lags = [
        np.arange(
            max(math.floor(low), _NARROWEST - m) - 1, min(math.ceil(high), n - _NARROWEST) + 2
        )
        for low, high, n, m in zip(
            lowest / factor, highest / factor, a.shape[1:], b.shape[1:], strict=True
        )
    ]
    if min(map(len, lags)) < 3 or min(*a.shape[1:], *b.shape[1:]) < _NARROWEST:
        return None
    near = [np.abs(lag) < least_move * n for lag, n in zip(lags, a.shape[1:], strict=True)]
    found = []
    for channel in range(len(a)):
        scores = _scores(_detail(a[channel]), _detail(b[channel]), lags)
        scores[np.ix_(*near)] = -1
        if (peak := _lone_peak(scores)) is not None:
            shift = (peak + np.array([lags[0][0], lags[1][0]])) * factor
            found.append(ShiftFound(shift, float(scores.max()), channel))
    return max(found, key=lambda each: each.score, default=None)


def common(first: np.ndarray, second: np.ndarray, shift: np.ndarray) -> tuple[Box, Box]:
    """Return the boxes that two pictures, which end in Y, X and S, share at a whole shift."""
    boxes = []
    for n, m, move in zip(first.shape[-3:-1], second.shape[-3:-1], map(int, shift), strict=True):
        start = max(0, move)
        stop = max(start, min(n, m + move))
        boxes.append((slice(start, stop), slice(start - move, stop - move)))
    return (boxes[0][0], boxes[1][0]), (boxes[0][1], boxes[1][1])


def _band(picture: np.ndarray, sigma: float) -> np.ndarray:
    """Return a picture without its shading and its finest noise."""
    known = np.isfinite(picture)
    level = picture.mean(where=known, dtype=float) if known.any() else 0
    values = np.where(known, picture - np.float32(level), np.float32(0))
    smooth = ndimage.gaussian_filter(values, sigma, radius=2)
    return smooth - ndimage.uniform_filter(smooth, 7)


def _detail(picture: np.ndarray) -> np.ndarray:
    """Return detail in which one strong edge does not drown the texture beside it."""
    band = _band(picture, 0.7)
    band /= np.abs(band).max() or 1
    energy = np.maximum(ndimage.uniform_filter(band * band, 9), 0)
    floor = 4 * np.median(energy[::3, ::3]) + 0.02 * energy.mean() + 1e-12
    return band / np.sqrt(energy + np.float32(floor))


def _scores(a: np.ndarray, b: np.ndarray, lags: list[np.ndarray]) -> np.ndarray:
    """Return the correlation over what the pictures share at each lag, less that of chance."""
    size = [
        fft.next_fast_len(int(max(n, m, n - lag[0], m + lag[-1])), real=True)
        for n, m, lag in zip(a.shape, b.shape, lags, strict=True)
    ]
    products = fft.irfft2(fft.rfft2(a, size) * fft.rfft2(b, size).conj(), size)[np.ix_(*lags)]
    starts = [np.maximum(lag, 0) for lag in lags]
    stops = [np.minimum(n, m + lag) for n, m, lag in zip(a.shape, b.shape, lags, strict=True)]
    in_second = [[end - lag for end, lag in zip(e, lags, strict=True)] for e in (starts, stops)]
    area = np.outer(stops[0] - starts[0], stops[1] - starts[1])
    energies = _sums(a * a, starts, stops) * _sums(b * b, *in_second)
    return products / np.sqrt(energies + (1e-3 * area) ** 2) - _CHANCE / np.sqrt(area)


def _sums(values: np.ndarray, starts: list[np.ndarray], stops: list[np.ndarray]) -> np.ndarray:
    for start, stop in zip(starts, stops, strict=True):
        totals = np.zeros((len(values) + 1, values.shape[1]))
        np.cumsum(values, axis=0, out=totals[1:])
        values = (totals[stop] - totals[start]).T
    return values


def _lone_peak(scores: np.ndarray) -> np.ndarray | None:
    """Return where the scores peak, between pixels, if they do so plainly and only once."""
    y, x = np.unravel_index(scores.argmax(), scores.shape)
    best = scores[y, x]
    if best < _LEAST_SCORE or not (0 < y < len(scores) - 1 and 0 < x < scores.shape[1] - 1):
        return None
    # The peak's own slopes are no rivals, but a ridge is: a straight edge fixes only one axis.
    rivals = np.where(scores == ndimage.maximum_filter(scores, 3), scores, -1)
    rivals[max(0, y - 2) : y + 3, max(0, x - 2) : x + 3] = -1
    far = scores.copy()
    far[max(0, y - 8) : y + 9, max(0, x - 8) : x + 9] = -1
    rival = max(rivals.max(), far.max())
    if rival > min(_RIVAL * best, best - _LEAST_SCORE):
        return None
    lines = scores[y - 1 : y + 2, x], scores[y, x - 1 : x + 2]
    return np.array([y, x]) + [(c - a) / (2 * (2 * b - a - c) or 1) for a, b, c in lines]


def _refined(
    first: np.ndarray, second: np.ndarray, start: np.ndarray, leash: float
) -> np.ndarray | None:
    """Descend on the squared difference of the detail, by the method of Gauss and Newton."""
    shift, whole, windows = start, np.full(2, np.inf), []
    for _ in range(_MOST_STEPS):
        if np.abs(shift - whole).max() > 0.8:
            whole = np.rint(shift)
            windows = _windows(first, second, whole)
        sums = sum((_moments(*window, whole - shift) for window in windows), np.zeros((2, 3)))
        curvature = (sums[:, :2] + sums[:, :2].T) / 2
        if not np.isfinite(sums).all() or np.linalg.eigvalsh(curvature)[0] <= 0:
            return None
        step = np.linalg.solve(curvature, sums[:, 2]).clip(-1, 1)
        shift = shift + step
        if np.abs(shift - start).max() > leash:
            return None
        if np.abs(step).max() < 0.02:
            return shift
    return shift if np.abs(step).max() < 0.1 else None


def _windows(
    first: np.ndarray, second: np.ndarray, shift: np.ndarray
) -> list[tuple[np.ndarray, ...]]:
    """Return the detail of both pictures, and the first one's slopes, where they have most."""
    box, other = common(first, second, shift)
    a, b = first[box], second[other]
    if min(a.shape[:2]) <= 2 * _RIM + 2:
        return []
    windows = []
    for part in _busiest(a):
        bands = [_band(picture[part].mean(axis=-1, dtype=np.float32), 1.0) for picture in (a, b)]
        bands = [band / (np.abs(band).max() or 1) for band in bands]
        bands = [band / (band.std() or 1) for band in bands]
        windows.append((*bands, _slopes(bands[0])))
    return windows


def _busiest(picture: np.ndarray) -> list[Box]:
    """Return the overlap or, of a large one, the window with most detail in each half.

    A camera that is turned against the stage shifts the two ends differently.
    """
    if math.prod(picture.shape[:2]) <= 2 * _REFINED_PIXELS:
        return [(slice(None), slice(None))]
    if picture.shape[0] < picture.shape[1]:
        return [box[::-1] for box in _busiest(picture.swapaxes(0, 1))]
    step, width = 4, min(picture.shape[1], math.isqrt(_REFINED_PIXELS))
    sides = np.array([min(len(picture) // 2, _REFINED_PIXELS // width), width])
    points = np.nan_to_num(picture[::step, ::step].mean(axis=-1, dtype=np.float32))
    slopes = np.minimum(
        *(
            ndimage.uniform_filter(np.abs(slope), sides // step + 1, mode="constant")
            for slope in np.gradient(points)
        )
    )
    boxes = []
    for top, half in (
        (0, slopes[: len(slopes) // 2]),
        (len(slopes) // 2, slopes[len(slopes) // 2 :]),
    ):
        centre = (np.array(np.unravel_index(half.argmax(), half.shape)) + np.array([top, 0])) * step
        corner = (centre - sides // 2).clip(0, picture.shape[:2] - sides)
        boxes.append(tuple(slice(c, c + side) for c, side in zip(corner, sides, strict=True)))
    return boxes


def _slopes(band: np.ndarray) -> np.ndarray:
    inner = slice(_RIM, -_RIM)
    before, after = slice(_RIM - 1, -_RIM - 1), slice(_RIM + 1, 1 - _RIM)
    down, across = (
        band[after, inner] - band[before, inner],
        band[inner, after] - band[inner, before],
    )
    return np.stack([down.ravel(), across.ravel()]) * np.float32(0.55)


def _moments(a: np.ndarray, b: np.ndarray, slopes: np.ndarray, move: np.ndarray) -> np.ndarray:
    """Return the normal equations. Slopes of both pictures keep their noise out of them."""
    for axis, distance in enumerate(move):
        taps, whole = np.zeros(TAPS + 1), math.floor(distance)
        taps[TAPS // 2 - BEFORE + whole :][:TAPS] = lanczos(distance - whole)
        b = ndimage.correlate1d(b, taps, axis, mode="nearest")
    difference = (b - a)[_RIM:-_RIM, _RIM:-_RIM].ravel()
    others = _slopes(b)
    return np.column_stack([slopes @ others.T, (slopes + others) @ difference / 2])
