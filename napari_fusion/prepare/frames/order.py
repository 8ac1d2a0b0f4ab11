"""The order in which a stack's frames were focused, judged by where each is sharp.

The names are believed unless other frames plainly lie between two that follow each other. The
likest frame is no guide by itself: a flat specimen looks the same on both sides of its focus.
"""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from napari_fusion.prepare.frames.thumbnails import Thumbnails, cell_means, smoothed

FEWEST_TO_SORT = 5

_SMALLEST_SIDE = 16
_CELLS = 64
_NEARER = 0.8  # A frame between two others is at most this share of their distance from each.
_ALIKE = 0.15  # Frames whose detail differs by a smaller share have no order.
# The costs of a step over one frame, of a step against the names, and of blaming a frame.
_SKIP, _RENAME, _BLAME = 0.45, 0.25, 0.3
_LEAST_DIP = 0.01  # What a move must mend.
_TRIES = 4  # Of each kind of move.
_COMPANY = 3  # A frame may be nearer to this many than to the next one, through mirror images.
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
    if len(names) < FEWEST_TO_SORT or min(thumbnails.pictures.shape[2:4]) < _SMALLEST_SIDE:
        return FocusOrder(tuple(names.tolist()))
    detail = _detail(thumbnails.grey)
    distances = _distances(detail)
    # The pictures themselves tell the two sides of the focus apart, unless the camera shakes.
    looks = _distances(_looks(thumbnails.grey))
    if _is_gradual(looks, np.arange(len(names)), 0.6):
        distances = np.hypot(distances, looks * np.median(distances) / np.median(looks))
    path, sharpness = np.arange(len(names)), detail.mean(axis=1)
    skipped = _skipped(distances, path[:-1], path[1:])
    both_ways = (distances, sharpness), (distances[::-1, ::-1], sharpness[::-1])
    if not _is_scrambled(skipped) and any(_turns_back(*way) for way in both_ways):
        return FocusOrder(tuple(names.tolist()), turns_back=True)
    if _dips(detail) > _LEAST_DIP and skipped.sum() > 1:
        path = _sorted(distances, detail)
    return FocusOrder(tuple(names[path].tolist()))


def _detail(grey: np.ndarray) -> np.ndarray:
    """Return the log of each cell's contrast at two scales, which a small shift hardly changes."""
    soft = smoothed(grey)
    coarse = np.ascontiguousarray(soft[..., ::2, ::2])
    bands = grey[..., 1:-1, 1:-1] - soft, coarse[..., 1:-1, 1:-1] - smoothed(coarse)
    energies = [cell_means(np.square(band), _CELLS).astype(float) for band in bands]
    # The floor keeps empty cells, whose contrast is noise, from having a say.
    return np.hstack([np.log(each + 0.05 * each.mean() + 1e-12) / 2 for each in energies])


def _looks(grey: np.ndarray) -> np.ndarray:
    """Return each frame's broad shapes, whatever their contrast."""
    soft = np.ascontiguousarray(smoothed(grey)[..., ::2, ::2])
    shapes = (soft[..., 2:-2, 2:-2] - smoothed(soft, 2)).reshape(len(grey), -1)
    return shapes / (np.linalg.norm(shapes, axis=1, keepdims=True) + 1e-12)


def _distances(features: np.ndarray) -> np.ndarray:
    # Not a matrix product, after which BLAS's threads would spin beside the fusion.
    products = np.einsum("af,bf->ab", features, features).astype(float) / features.shape[1]
    return np.sqrt(np.maximum(products.diagonal() + products.diagonal()[:, None] - 2 * products, 0))


def _is_gradual(distances: np.ndarray, path: np.ndarray, share: float) -> bool:
    """Say whether neighbours on a path are, as a rule, much more alike than other frames."""
    steps = np.sort(distances[path[:-1], path[1:]])
    return bool(steps[len(steps) // 3] < share * np.median(distances))


def _skipped(distances: np.ndarray, firsts: np.ndarray | int, seconds: np.ndarray) -> np.ndarray:
    """Estimate how many frames a step from each first to its second passes over."""
    apart = distances[firsts, seconds]
    near = [distances[ends] < _NEARER * apart[:, None] for ends in (firsts, seconds)]
    between = (near[0] & near[1]).sum(axis=1)
    # Frames far apart have nothing between them, but each has many that are nearer. A frame that
    # is like no other, such as a blank one, stays with its name.
    counts = [each.sum(axis=-1) - 1 - _COMPANY for each in near]
    named = np.abs(firsts - seconds) == 1
    nearer = np.where(named, np.minimum(*counts), np.maximum(*counts))
    return np.maximum(between, nearer) * (apart > _ALIKE * np.where(named, 1, 0.5))


def _is_scrambled(skipped: np.ndarray) -> bool:
    """Say whether so many steps are leaps that the names tell nothing."""
    return bool((skipped > 2).sum() > max(4, 0.4 * len(skipped)))


def _sorted(distances: np.ndarray, detail: np.ndarray) -> np.ndarray:
    """Mend the names' order, one move at a time, into a path that steps over few frames."""
    count = len(distances)
    frames = np.arange(count)
    skipped = np.array([_skipped(distances, frame, frames) for frame in range(count)])
    costs = np.where(skipped > 1, skipped - 1 + _SKIP, skipped * _SKIP)
    # A last, free stop joins the path's ends into a ring.
    costs = np.pad(costs + 0.3 * distances / distances.max(), (0, 1))
    stops = np.arange(count + 1)
    scrambled = _is_scrambled(np.diagonal(skipped, 1))
    costs += _RENAME * (not scrambled) * ~np.isin(np.abs(stops - stops[:, None]), (1, count))

    def cost(path: np.ndarray) -> float:
        ring = np.r_[count, path, count]
        blamed = 0 if scrambled else count - len(_longest_rise(path.tolist()))
        return float(costs[ring[:-1], ring[1:]].sum() + _BLAME * blamed)

    path = frames
    while True:
        bar, dips = cost(path) - 1e-9, np.inf if scrambled else _dips(detail[path]) - _LEAST_DIP
        better = sorted((way for way in _moves(costs, path) if cost(way) < bar), key=cost)
        if (best := next((way for way in better if _dips(detail[way]) < dips), None)) is None:
            break
        path = best
    path = max(path, path[::-1], key=lambda way: len(_longest_rise(way.tolist())))
    leaps = (skipped[path[:-1], path[1:]] > 2) & (np.abs(np.diff(path)) > 1)
    return path if _is_gradual(distances, path, 0.7) and not leaps.any() else frames


def _dips(detail: np.ndarray) -> float:
    """Return how far the cells' detail strays from rising to one peak and falling again."""
    before, after = np.maximum.accumulate(detail), np.maximum.accumulate(detail[::-1])[::-1]
    return float((np.minimum(before, after) - detail).sum(axis=0).mean())


def _moves(costs: np.ndarray, path: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the paths that the most promising reversals, swaps and relocations give."""
    size = len(path) + 1
    ring, at = np.r_[len(path), path], np.arange(size)
    costs = costs[np.ix_(ring, ring)]
    onward = np.roll(costs, -1, axis=1)  # From each stop to the one after each stop.
    steps = onward.diagonal()

    def best(savings: np.ndarray) -> Iterator[tuple[int, int]]:
        places = np.argpartition(savings, -_TRIES, axis=None)[-_TRIES:]
        return (divmod(int(place), size) for place in places if savings.flat[place] > 0)

    for a, b in best(np.triu(steps + steps[:, None] - costs - np.roll(onward, -1, axis=0), 2)):
        yield np.r_[ring[1 : a + 1], ring[b:a:-1], ring[b + 1 :]]
    instead = steps + steps[at - 1] - onward - np.roll(costs, 1, axis=1)
    for a, b in best(np.triu(instead + instead.T, 2) * (at > 0)[:, None]):
        swapped = ring.copy()
        swapped[[a, b]] = ring[[b, a]]
        yield swapped[1:]
    for length in range(1, _LONGEST_MOVE + 1):
        last = (at + length - 1) % size
        freed = steps[at - 1] + steps[last] - onward[at - 1, last]
        savings = freed[:, None] + steps - costs - onward[last]
        savings[(at - at[:, None] + 1) % size <= length] = 0
        for a, b in best(savings):
            turned, cut = np.roll(ring, -a), (b - a) % size + 1
            moved = np.r_[turned[length:cut], turned[:length], turned[cut:]]
            yield np.roll(moved, -int(moved.argmax()))[1:]


def _turns_back(distances: np.ndarray, sharpness: np.ndarray) -> bool:
    """Say whether the last frames repeat or retrace earlier ones, after a dull frame."""
    count, usual = len(distances), np.median(np.diagonal(distances, 1))
    for turn in range(count // 2 - 1, count - 3):
        if sharpness[turn] + _ALIKE / 2 > min(sharpness[:turn].max(), sharpness[turn:].max()):
            continue
        back = distances[turn + 1 :, : turn + 1]
        twins = back.argmin(axis=1)
        gaps, moves = back.min(axis=1), np.diff(twins)
        repeats = gaps.max() < 0.5 * usual and twins.max() < turn - 1
        retraces = gaps.max() < 0.8 * usual and -count / 3 < moves.min() <= moves.max() <= 0
        if (repeats or retraces) and len(set(twins)) > max(1 if repeats else 2, len(twins) / 3):
            return True
    return False


def _longest_rise(values: Sequence[int]) -> list[int]:
    rises: list[list[int]] = []  # For each length, the rise that ends lowest.
    for value in values:
        length = bisect_left(rises, value, key=lambda rise: rise[-1])
        rises[length : length + 1] = [[*(rises[length - 1] if length else ()), value]]
    return rises[-1]
