"""Finding how two pictures of an overlap lie to each other.

Pictures are (C, Y, X, S). A shift is the place of the second one's first pixel in the first.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from napari_fusion.core.boxes import Box, absolute, shape_of
from napari_fusion.kernels.stitching import BEFORE, TAPS, lanczos
from napari_fusion.prepare.frames.reading import binned

_SEARCHED_PIXELS = 30_000  # A larger overlap is searched at a smaller scale.
_LONG, _WINDOWS, _REFINED_PIXELS = 400, 5, 8000  # A long one is refined in windows of this area.
_BENT = 3  # Pixels by which a lens may make the shift vary along an overlap.
_NARROWEST = 5
_CHANCE = 3.0  # Unrelated detail correlates by less than this over the root of its grains.
_GRAINS = (4, 16)  # The least and the most pixels that a grain is taken to have.
_LEAST_SCORE = 0.08
_RIVAL = 0.72  # A second peak this high, as a share of the first, marks a repeating pattern.
_RIM = 2  # Pixels of an overlap that its filtered border spoils.
_MOST_STEPS = 12


class Spot(NamedTuple):
    """The shift in one part of an overlap."""

    centre: np.ndarray  # In the first picture.
    shift: np.ndarray
    precision: np.ndarray  # (2, 2), in proportion to the inverse of its covariance.


def mean_shift(spots: Sequence[Spot]) -> np.ndarray:
    weighted = np.sum([spot.precision @ spot.shift for spot in spots], axis=0)
    return np.linalg.solve(np.sum([spot.precision for spot in spots], axis=0), weighted)


class ShiftFound(NamedTuple):
    shift: np.ndarray
    score: float  # The correlation, less what chance could give.
    channel: int
    spots: tuple[Spot, ...] = ()

    @property
    def precision(self) -> float:
        """That of the less certain direction."""
        return float(np.linalg.eigvalsh(np.sum([s.precision for s in self.spots], axis=0))[0])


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
    spots = _refined(first[rough.channel], second[rough.channel], rough.shift, 1 + factor)
    return rough._replace(shift=mean_shift(spots), spots=tuple(spots)) if spots else None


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
        details = [_detail(a[channel]), _detail(b[channel])]
        for is_second_try in (False, True):
            first_detail, second_detail = map(_whitened, details) if is_second_try else details
            scores = _scores(first_detail, second_detail, lags)
            scores[np.ix_(*near)] = -1
            if (peak := _summit(scores)) is not None and not _has_rival(scores):
                shift = (peak + np.array([lags[0][0], lags[1][0]])) * factor
                found.append(ShiftFound(shift, float(scores.max()), channel))
                break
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


def _whitened(detail: np.ndarray) -> np.ndarray:
    """Subdue lines and patterns, whose few frequencies hide whatever does not repeat."""
    spectrum = fft.dctn(detail, norm="ortho")
    power = np.maximum(ndimage.uniform_filter(spectrum * spectrum, 3), 0)
    even = fft.idctn(spectrum / np.sqrt(power + np.percentile(power, 70) + 1e-12), norm="ortho")
    # Where the border cuts a pattern off, it leaves a trace that both pictures share.
    for axis, length in enumerate(even.shape):
        inside = np.minimum(np.arange(length), np.arange(length)[::-1])
        even *= np.expand_dims(np.clip((inside - 1) / 5, 0, 1), 1 - axis)
    return even / (even.std() or 1)


def _scores(a: np.ndarray, b: np.ndarray, lags: list[np.ndarray]) -> np.ndarray:
    """Return the correlation over what the pictures share at each lag, less that of chance."""
    size = [
        fft.next_fast_len(int(max(n, m, n - lag[0], m + lag[-1])), real=True)
        for n, m, lag in zip(a.shape, b.shape, lags, strict=True)
    ]
    everywhere = fft.irfft2(fft.rfft2(a, size) * fft.rfft2(b, size).conj(), size)
    products = everywhere[np.ix_(*lags)]
    # Smooth or sparse detail has few independent pixels, and agrees by chance more readily.
    grain = np.vdot(everywhere, everywhere) / (np.vdot(a, a) * np.vdot(b, b) + 1e-20)
    chance = _CHANCE * math.sqrt(np.clip(grain, *_GRAINS))
    starts = [np.maximum(lag, 0) for lag in lags]
    stops = [np.minimum(n, m + lag) for n, m, lag in zip(a.shape, b.shape, lags, strict=True)]
    in_second = [[end - lag for end, lag in zip(e, lags, strict=True)] for e in (starts, stops)]
    area = np.outer(stops[0] - starts[0], stops[1] - starts[1])
    energies = _sums(a * a, starts, stops) * _sums(b * b, *in_second)
    return products / np.sqrt(energies + (1e-3 * area) ** 2) - chance / np.sqrt(area)


def _sums(values: np.ndarray, starts: list[np.ndarray], stops: list[np.ndarray]) -> np.ndarray:
    for start, stop in zip(starts, stops, strict=True):
        totals = np.zeros((len(values) + 1, values.shape[1]))
        np.cumsum(values, axis=0, out=totals[1:])
        values = (totals[stop] - totals[start]).T
    return values


def _summit(scores: np.ndarray) -> np.ndarray | None:
    """Return where the scores peak, between pixels, unless weakly or at their border."""
    y, x = np.unravel_index(scores.argmax(), scores.shape)
    is_inside = 0 < y < len(scores) - 1 and 0 < x < scores.shape[1] - 1
    if not (is_inside and scores[y, x] >= _LEAST_SCORE):
        return None
    lines = scores[y - 1 : y + 2, x], scores[y, x - 1 : x + 2]
    return np.array([y, x]) + [(c - a) / (2 * (2 * b - a - c) or 1) for a, b, c in lines]


def _has_rival(scores: np.ndarray) -> bool:
    """The peak's own slopes are no rivals, but a ridge is: a straight edge fixes only one axis."""
    y, x = np.unravel_index(scores.argmax(), scores.shape)
    peaks = np.where(scores == ndimage.maximum_filter(scores, 3), scores, -1)
    peaks[max(0, y - 3) : y + 4, max(0, x - 3) : x + 4] = -1
    far = scores.copy()
    far[max(0, y - 8) : y + 9, max(0, x - 8) : x + 9] = -1
    best, rival = scores[y, x], max(peaks.max(), far.max())
    # Near a perfect match, it is what remains unexplained that tells the two apart.
    return rival > min(max(_RIVAL * best, 2 * best - 1), best - _LEAST_SCORE)


def _refined(first: np.ndarray, second: np.ndarray, start: np.ndarray, leash: int) -> list[Spot]:
    """Return the shift in a small overlap, or in some windows along a large one."""
    whole = np.rint(start).astype(int)
    box = common(first, second, whole)[0]
    windows = _busiest(first[box])
    spots = []
    for window in windows:
        inside = absolute(window, box)
        corner = np.array([side.start for side in inside])
        a, shift = first[inside].mean(axis=-1, dtype=np.float32), start - corner
        if len(windows) > 1:  # A lens bends the overlap, so each window has a shift of its own.
            shift = _nearest_peak(a, second, whole - corner, leash + _BENT)
        if shift is not None and (found := _descend(a, second, shift, leash)) is not None:
            centre = corner + (np.array(a.shape) - 1) / 2
            spots.append(Spot(centre, found[0] + corner, found[1]))
    return spots


def _bands(a: np.ndarray, second: np.ndarray, shift: np.ndarray) -> list[np.ndarray]:
    """Return the detail, with a variance of 1, of what both show at a whole shift."""
    box, other = common(a[..., None], second, shift)
    if min(shape_of(box)) <= 2 * _RIM + 2:
        return []
    bands = [_band(part, 1.0) for part in (a[box], second[other].mean(axis=-1, dtype=np.float32))]
    bands = [band / (np.abs(band).max() or 1) for band in bands]
    return [band / (band.std() or 1) for band in bands]


def _nearest_peak(
    a: np.ndarray, second: np.ndarray, shift: np.ndarray, reach: int
) -> np.ndarray | None:
    bands = _bands(a, second, shift)
    if not bands or min(bands[0].shape) < 2 * reach:
        return shift if bands else None
    scores = _scores(bands[0], bands[1], [np.arange(-reach, reach + 1)] * 2)
    peak = _summit(scores)
    return None if peak is None else shift + peak - reach


def _descend(
    a: np.ndarray, second: np.ndarray, start: np.ndarray, leash: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the shift of least squared difference, and its precision, by Gauss and Newton."""
    shift, whole = start, np.full(2, np.inf)
    for _ in range(_MOST_STEPS):
        if np.abs(shift - whole).max() > 0.8:
            whole = np.rint(shift)
            if not (bands := _bands(a, second, whole)):
                return None
            slopes = _slopes(bands[0])
        sums, variance = _moments(bands[0], bands[1], slopes, whole - shift)
        curvature = (sums[:, :2] + sums[:, :2].T).astype(float) / 2
        if not np.isfinite(sums).all() or np.linalg.eigvalsh(curvature)[0] <= 0:
            return None
        step = np.linalg.solve(curvature, sums[:, 2]).clip(-1, 1)
        shift = shift + step
        if np.abs(shift - start).max() > leash:
            return None
        if np.abs(step).max() < 0.05:
            return shift, curvature / (variance + 0.05)
    return None


def _busiest(picture: np.ndarray) -> list[Box]:
    """Return the overlap or, of a long one, the window with most detail in each of its parts."""
    rows, columns = picture.shape[:2]
    if max(rows, columns) < _LONG or min(rows, columns) < 12:
        return [(slice(0, rows), slice(0, columns))]
    if rows < columns:
        return [box[::-1] for box in _busiest(picture.swapaxes(0, 1))]
    step, length, width = 6, rows // _WINDOWS, min(columns, math.isqrt(_REFINED_PIXELS))
    sides = np.array([min(length, _REFINED_PIXELS // width), width])
    points = np.nan_to_num(picture[::step, ::step].mean(axis=-1, dtype=np.float32))
    detail = np.abs(ndimage.laplace(points))
    detail = ndimage.uniform_filter(detail, sides // step + 1, mode="constant")
    boxes: list[Box] = []
    for top in range(0, _WINDOWS * length, length):
        part = detail[top // step : (top + length) // step]
        centre = np.array(np.unravel_index(part.argmax(), part.shape)) * step
        y, x = (centre - sides // 2).clip(0, np.array([length, columns]) - sides).tolist()
        boxes.append((slice(top + y, top + y + int(sides[0])), slice(x, x + width)))
    return boxes


def _slopes(band: np.ndarray) -> np.ndarray:
    inner = slice(_RIM, -_RIM)
    before, after = slice(_RIM - 1, -_RIM - 1), slice(_RIM + 1, 1 - _RIM)
    down, across = (
        band[after, inner] - band[before, inner],
        band[inner, after] - band[inner, before],
    )
    return np.stack([down.ravel(), across.ravel()]) * np.float32(0.55)


def _moments(
    a: np.ndarray, b: np.ndarray, slopes: np.ndarray, move: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return the normal equations and the variance. Slopes of both keep noise out of them."""
    for axis, distance in enumerate(move):
        taps, whole = np.zeros(TAPS + 1), math.floor(distance)
        taps[TAPS // 2 - BEFORE + whole :][:TAPS] = lanczos(distance - whole)
        b = ndimage.correlate1d(b, taps, axis, mode="nearest")
    difference, others = (b - a)[_RIM:-_RIM, _RIM:-_RIM].ravel(), _slopes(b)
    sums = np.column_stack([slopes @ others.T, (slopes + others) @ difference / 2])
    return sums, float(difference @ difference) / len(difference)
