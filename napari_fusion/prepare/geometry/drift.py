"""Whether a stack moves, and roughly how far, from its thumbnails. Nothing is compiled.

A fitted motion alone misleads, since defocus moves light too. A stack moves if one motion of the
whole frame explains much of the difference between frames, in most parts of the picture.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from napari_fusion.prepare.frames.order import FocusOrder
from napari_fusion.prepare.frames.reading import evenly
from napari_fusion.prepare.frames.thumbnails import Thumbnails, smoothed

_SMALLEST_SIDE = 32
_BLOCK = 12
_MARGIN = 3  # What a band loses on each side.
_ROUNDS = 2
_PAIRS = 4  # At each distance.
_STOPS = 33  # The most frames that the whole motion is followed through.
_OFTEN, _ONCE = 0.2, 0.7  # The share that motion must explain in most pairs, or in one.
_SHALLOW = 0.88  # A gradient from two taps, as a share of the true one in these bands.
_VISIBLE = 1.0  # Pixels.
_SPREADING = 1.3  # As in `kernels.matching`.
_ALIKE, _GAINED = 0.6, 0.15  # The correlation of frames that match, and what a shift must add.
_FAINT = 0.3


@dataclass(frozen=True)
class Drift:
    """The range of the scene's motion through a stack."""

    growth: float  # A share; negative if the scene shrinks.
    shift: float  # Of the centre, in pixels.
    degrees: float
    radius: float  # From the centre to a corner.
    is_partial: bool = False  # Seen in parts of the frames, which understate it and blur its kind.

    @property
    def reach(self) -> float:
        """About how many pixels a corner moves."""
        turning = math.hypot(self.growth, math.radians(self.degrees))
        return math.hypot(self.shift, self.radius * turning)

    def __str__(self) -> str:
        if self.is_partial:
            return f"parts of the scene move by {self.reach:.0f} pixels or more"
        growth = f"{abs(self.growth):.{int(abs(self.growth) < 0.02)}%}"
        pixels = f"{self.shift:.{int(self.shift < 3)}f}"
        ways = {
            f"{'grows' if self.growth > 0 else 'shrinks'} by {growth}": abs(self.growth),
            f"shifts by {pixels} pixels": self.shift / self.radius,
            f"turns by {self.degrees:.1f}°": math.radians(self.degrees),
        }
        most = max(ways.values())
        return "the scene " + " and ".join(way for way, size in ways.items() if size >= most / 2)


class BestShift(NamedTuple):
    shift: np.ndarray  # Where a point of the first picture lies in the second, relative to itself.
    correlation: float
    unshifted: float  # The correlation with no shift.


def best_shift(first: np.ndarray, second: np.ndarray) -> BestShift:
    """Correlate two band-passed pictures, over shifts of up to a third of their sides."""
    reach = np.array(first.shape) // 3
    padded = tuple(-(-(first.shape + reach) // 16) * 16)
    spectra = np.fft.rfft2([first, second], padded)
    products = np.fft.irfft2(spectra[0].conj() * spectra[1], padded)
    products = np.roll(products, reach, (0, 1))[: 2 * reach[0] + 1, : 2 * reach[1] + 1]
    place = np.unravel_index(products.argmax(), products.shape)
    norm = np.sqrt(np.square(first, dtype=float).sum() * np.square(second, dtype=float).sum()) or 1
    return BestShift(place - reach, products[place] / norm, products[tuple(reach)] / norm)


def find_movement(thumbnails: Thumbnails, order: FocusOrder) -> Drift | None:
    """Return how the scene moves, or `None` unless it clearly does."""
    path = np.searchsorted(thumbnails.frames, order.frames)
    if len(path) < 2 or min(thumbnails.pictures.shape[2:4]) < _SMALLEST_SIDE:
        return None
    if (least := _least_movement(thumbnails, path)) is None:
        return None
    stops = path[evenly(len(path), _STOPS)]
    steps = _followed(thumbnails, stops[:-1], stops[1:])
    course = np.cumsum(np.vstack([np.zeros(4), steps]), axis=0)
    radius, spans = math.hypot(*thumbnails.shape) / 2, np.ptp(course, axis=0)
    if spans.max() < least:
        return None
    growth = math.expm1(math.copysign(spans[2], course[-1, 2]) / radius)
    return Drift(growth, math.hypot(*spans[:2]), math.degrees(spans[3] / radius), radius)


def _least_movement(thumbnails: Thumbnails, path: np.ndarray) -> float | None:
    """Return how far the stack must move to explain what a few pairs show; `None` if steady.

    They are frames a quarter of the stack apart, which show a slow drift, and some neighbours.
    """
    stops = path[evenly(len(path), _PAIRS + 1)]
    sparse = thumbnails.grey[path, :, ::3, ::3].reshape(len(path), -1)
    jolt = np.square(np.diff(sparse, axis=0)).sum(axis=1).argmax()
    starts = np.r_[np.array(evenly(len(path) + 1, _PAIRS + 1)[1:-1]) - 1, jolt]
    firsts, seconds = np.r_[stops[:-1], path[starts]], np.r_[stops[1:], path[starts + 1]]
    first, second = (_band(thumbnails.grey[frames]) for frames in (firsts, seconds))
    fit = _fit(thumbnails, first, second)
    far, near = np.split(fit.explained[:-1], [len(stops) - 1])
    if fit.explained.max() > _ONCE or max(np.median(far), np.median(near)) > _OFTEN:
        return _VISIBLE
    # A gradient sees no further than a few pixels. But between far frames, one piece of debris can
    # pass for another, so following the frames must bear a leap out.
    unlike = np.flatnonzero(fit.likeness < _ALIKE)
    leaps = [np.abs(_leap(first[at], second[at])).max() for at in unlike]
    return max(_VISIBLE, min(filter(None, leaps)) * thumbnails.factor / 2) if any(leaps) else None


def _leap(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return each window's whole-pixel shift, if most windows plainly have one; else zeros."""
    peaks = [best_shift(*pair) for pair in zip(first, second, strict=True)]
    plain = np.array([p.correlation > max(_ALIKE, p.unshifted + _GAINED) for p in peaks])
    shifts = np.array([peak.shift for peak in peaks])
    # Frames that differ much in focus match faintly, but chance puts few peaks so near.
    faint = np.array([p.correlation > max(_FAINT, p.unshifted + 1.5 * _GAINED) for p in peaks])
    if len(peaks) > 1 and faint.all() and np.abs(shifts).max() < min(first.shape[1:]) / 8:
        return shifts
    return shifts * plain[:, None] * (plain.mean() > 0.5)


def _followed(thumbnails: Thumbnails, firsts: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """Return the motion of each pair: whole pixels first, and then what is left, in rounds.

    One fit falls short, since noise and aliasing add to the gradients.
    """
    from scipy import ndimage

    first, second = (_band(thumbnails.grey[frames]) for frames in (firsts, seconds))
    leaps = np.array([_leap(*pair) for pair in zip(first, second, strict=True)])
    moved = second.copy()
    for at in np.ndindex(leaps.shape[:2]):
        moved[at] = np.roll(second[at], -leaps[at], (0, 1))
    motions = _fit(thumbnails, first, moved, leaps).motions
    grid = np.indices(first.shape[2:])
    ways = _ways(thumbnails, grid.reshape(2, -1).T + _MARGIN + 0.5) / thumbnails.factor
    for _ in range(_ROUNDS):
        for pair, window in np.ndindex(leaps.shape[:2]):
            places = grid + (motions[pair] @ ways[window]).T.reshape(grid.shape)
            values = ndimage.map_coordinates(second[pair, window], places, order=2, cval=np.nan)
            moved[pair, window] = np.where(np.isnan(values), first[pair, window], values)
        motions += _fit(thumbnails, first, moved).motions
    return motions


def _band(pictures: np.ndarray) -> np.ndarray:
    soft = smoothed(pictures)
    return soft[..., 2:-2, 2:-2] - smoothed(soft, 2)


class _Fit(NamedTuple):
    """For each pair of frames."""

    motions: np.ndarray  # Down, across, scale and turn, as the pixels that a corner moves by.
    explained: np.ndarray  # The share of the difference that the motion accounts for.
    likeness: np.ndarray


def _fit(
    thumbnails: Thumbnails, first: np.ndarray, second: np.ndarray, leaps: np.ndarray | None = None
) -> _Fit:
    """Fit one similarity to each pair of (pairs, windows, Y, X), already shifted by `leaps`."""
    moments, centres = _block_moments(first, second)
    energy, change = moments[..., 0, 0].sum(axis=(1, 2)), moments[..., -1, -1].sum(axis=(1, 2)) / 4
    # Each block may change its contrast and its blur as it likes.
    floor = 1e-5 * moments[..., 0, 0].mean(axis=(1, 2), keepdims=True) + 1e-20
    for _ in range(moments.shape[-1] - 3):
        share = moments[..., 1:, :1] / (moments[..., :1, :1] + 1e-3 * floor[..., None, None])
        moments = moments[..., 1:, 1:] - share * moments[..., :1, 1:]
    gradients, slopes, rest = moments[..., :2, :2], -moments[..., :2, 2:], moments[..., 2, 2]
    # No block, however bright, has much more than one vote.
    weights = 1 / (
        rest + np.sort(rest.reshape(len(rest), -1))[:, None, [rest[0].size // 2]] + floor
    )
    gradients, slopes = (weights[..., None, None] * part for part in (gradients, slopes))
    if leaps is not None:
        slopes += gradients @ leaps[:, :, None, :, None] / _SHALLOW
    ways = _ways(thumbnails, centres)
    normal = (ways @ gradients @ ways.swapaxes(-1, -2)).sum(axis=(1, 2))
    pull = (ways @ slopes).sum(axis=(1, 2))
    ridge = 1e-4 * normal.trace(axis1=1, axis2=2)[:, None, None] + 1e-12
    motions = np.linalg.solve(normal + ridge * np.eye(4), pull)
    # Four parameters explain something of any few blocks.
    explained = (motions * pull).sum(axis=(1, 2)) / ((weights * rest).sum(axis=(1, 2)) + 2)
    likeness = (energy - change) / (energy + change + 1e-20)
    return _Fit(motions[..., 0] * _SHALLOW * thumbnails.factor, explained, likeness)


def _ways(thumbnails: Thumbnails, points: np.ndarray) -> np.ndarray:
    """Return how each motion moves some points of each window, as (windows, points, 4, 2)."""
    places = np.array(thumbnails.corners)[:, None] + points * thumbnails.factor
    y, x = np.moveaxis(places - np.divide(thumbnails.shape, 2), -1, 0)
    y, x = (2 * along / math.hypot(*thumbnails.shape) for along in (y, x))
    ways = np.array([[1 + 0 * y, 0 * y, y, -x], [0 * y, 1 + 0 * y, x, y]])
    return np.moveaxis(ways, (0, 1), (-1, -2))


def _block_moments(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return (pairs, windows, blocks, terms, terms), and the blocks' centres in a thumbnail.

    The terms are the mean, its blur, two slopes of blur, its gradient, and the difference.
    """
    side = min(_BLOCK, (min(first.shape[2:]) - 2) // 3)
    rows, columns = ((length - 2) // side for length in first.shape[2:])

    def blocks(pictures: np.ndarray, down: int = 0, across: int = 0) -> np.ndarray:
        part = pictures[..., 1 + down :, 1 + across :][..., : rows * side, : columns * side]
        part = part.reshape(*first.shape[:2], rows, side, columns, side).swapaxes(3, 4)
        return part.reshape(*first.shape[:2], rows * columns, side * side)

    both = (first + second) * np.float32(0.5)
    mean, up, down, left, right = (
        blocks(both, *offset) for offset in ((0, 0), (-1, 0), (1, 0), (0, -1), (0, 1))
    )
    blur, gradient = up + down + left + right - 4 * mean, [(down - up) / 2, (right - left) / 2]
    offsets = np.indices((side, side), np.float32).reshape(2, -1) - (side - 1) / 2
    slopes = [at * blur + _SPREADING * along for at, along in zip(offsets, gradient, strict=True)]
    terms = np.stack([mean, blur, *slopes, *gradient, blocks(second - first)], axis=-2)
    centres = (np.indices((rows, columns)).reshape(2, -1).T + 0.5) * side + _MARGIN + 1
    return (terms @ terms.swapaxes(-1, -2)).astype(float), centres
