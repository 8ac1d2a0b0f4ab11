"""The order in which a stack's frames were focused, judged by where each is sharp.

The names are believed unless other frames plainly lie between two that follow each other. The
likest frame is no guide by itself: a flat specimen looks the same on both sides of its focus.
"""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from napari_fusion.prepare.frames.thumbnails import Thumbnails, cell_means, smoothed

_FEWEST_FRAMES, _SMALLEST_SIDE = 5, 16
_CELLS = 36
_NEARER = 0.8  # A frame between two others is at most this share of their distance from each.
_ALIKE = 0.08  # Frames whose detail differs by a smaller share have no order.
_SKIP, _RENAME = 0.45, 0.4  # The costs of a step over one frame, and of one against the names.
_LONGEST_MOVE = 3  # Frames; longer runs move by reversals.


@dataclass(frozen=True)
class FocusOrder:
    """The frames' indices from one end of the focus to the other."""

    frames: tuple[int, ...]
    turns_back: bool = False  # The focus sweeps there and back, so an index is no height.

    @property
    def misplaced(self) -> tuple[int, ...]:
        """The fewest frames without which the rest are in order."""
        return tuple(sorted(set(self.frames).difference(_longest_rise(self.frames))))

    @property
    def places(self) -> np.ndarray:
        """The plane that each of `frames` stands for: its own, or one between its neighbours'."""
        kept, count = _longest_rise(self.frames), len(self.frames)
        ranks = [self.frames.index(frame) for frame in kept]
        ends = {0: min(self.frames), count - 1: max(self.frames)}
        known = sorted((ends | dict(zip(ranks, kept, strict=True))).items())
        return np.interp(np.arange(count), *np.transpose(known))


def find_order(thumbnails: Thumbnails) -> FocusOrder:
    names = np.array(thumbnails.frames)
    if len(names) < _FEWEST_FRAMES or min(thumbnails.pictures.shape[2:4]) < _SMALLEST_SIDE:
        return FocusOrder(tuple(names.tolist()))
    detail = _detail(thumbnails.grey)
    squares = np.square(detail).sum(axis=1)
    distances = np.sqrt(np.maximum(squares + squares[:, None] - 2 * detail @ detail.T, 0))
    distances /= np.sqrt(detail.shape[1])
    path = np.arange(len(names))
    if _between(distances, path[:-1], path[1:]).sum() > 1:
        path = _sorted(distances)
    turns_back = _turns_back(distances[np.ix_(path, path)], detail[path].mean(axis=1))
    return FocusOrder(tuple(names[path].tolist()), turns_back)


def _detail(grey: np.ndarray) -> np.ndarray:
    """Return the log of each cell's contrast at two scales, which a small shift hardly changes."""
    soft = smoothed(grey)
    coarse = np.ascontiguousarray(soft[..., ::2, ::2])
    bands = grey[..., 1:-1, 1:-1] - soft, coarse[..., 1:-1, 1:-1] - smoothed(coarse)
    energies = [cell_means(np.square(band), _CELLS).astype(float) for band in bands]
    # The floor keeps empty cells, whose contrast is noise, from having a say.
    return np.hstack([np.log(each + 0.05 * each.mean() + 1e-12) / 2 for each in energies])


def _between(distances: np.ndarray, firsts: np.ndarray | int, seconds: np.ndarray) -> np.ndarray:
    """Count the frames that lie between each pair."""
    apart = distances[firsts, seconds][:, None]
    nearer = np.maximum(distances[firsts], distances[seconds]) < _NEARER * apart
    return (nearer & (apart > _ALIKE)).sum(axis=1)


def _sorted(distances: np.ndarray) -> np.ndarray:
    """Mend the names' order, one move at a time, into a path that steps over few frames."""
    count = len(distances)
    frames = np.arange(count)
    skipped = np.array([_between(distances, frame, frames) for frame in frames])
    costs = np.where(skipped > 1, skipped - 1 + _SKIP, skipped * _SKIP)
    # A last, free stop joins the path's ends into a ring.
    costs = np.pad(costs + 0.02 * distances / distances.max(), (0, 1))
    ring = np.arange(count + 1)
    costs += _RENAME * ~np.isin(np.abs(ring - ring[:, None]), (1, count))
    while (best := max(_moves(costs, ring), key=lambda move: move[0]))[0] > 1e-9:
        ring = best[1]
    path = np.roll(ring, -1 - int(ring.argmax()))[:-1]
    return max(path, path[::-1], key=lambda way: len(_longest_rise(way.tolist())))


def _moves(costs: np.ndarray, ring: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
    """Yield the best change of each kind, after what it saves."""
    size, at = len(ring), np.arange(len(ring))
    costs = costs[np.ix_(ring, ring)]
    onward = np.roll(costs, -1, axis=1)  # From each stop to the one after each stop.
    steps = onward.diagonal()
    savings = np.triu(steps + steps[:, None] - costs - np.roll(onward, -1, axis=0), 2)
    a, b = np.unravel_index(savings.argmax(), savings.shape)
    yield savings[a, b], np.r_[ring[: a + 1], ring[b:a:-1], ring[b + 1 :]]
    for length in range(1, _LONGEST_MOVE + 1):
        last = (at + length - 1) % size
        freed = steps[at - 1] + steps[last] - onward[at - 1, last]
        savings = freed[:, None] + steps - costs - onward[last]
        savings[(at - at[:, None] + 1) % size <= length] = 0
        a, b = np.unravel_index(savings.argmax(), savings.shape)
        turned, cut = np.roll(ring, -a), (b - a) % size + 1
        yield savings[a, b], np.r_[turned[length:cut], turned[:length], turned[cut:]]


def _turns_back(distances: np.ndarray, sharpness: np.ndarray) -> bool:
    """Say whether two frames, both sharper than one between them, show the same focus."""
    count, returns = len(distances), set()
    for first in range(count - 3):
        farthest = np.maximum.accumulate(distances[first, first:])
        dullest = np.minimum.accumulate(sharpness[first:])
        again = (distances[first, first:] < 0.3 * farthest) & (farthest > 3 * _ALIKE)
        again &= np.minimum(sharpness[first], sharpness[first:]) > dullest + _ALIKE
        # One blank or odd frame is no excursion.
        away = np.cumsum(distances[first, first:] > 0.5 * farthest[-1]) > 2
        returns |= set(first + np.flatnonzero(again & away))
    return len(returns) >= max(2, count // 8)


def _longest_rise(values: Sequence[int]) -> list[int]:
    rises: list[list[int]] = []  # For each length, the rise that ends lowest.
    for value in values:
        length = bisect_left(rises, value, key=lambda rise: rise[-1])
        rises[length : length + 1] = [[*(rises[length - 1] if length else ()), value]]
    return rises[-1]
