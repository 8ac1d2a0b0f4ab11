"""How a stack moves: from its thumbnails, or from closeups where they are too coarse to show it."""

import math
from dataclasses import replace
from itertools import product

import numpy as np

from napari_fusion.api.survey.sampling import Closeup, StackSample
from napari_fusion.prepare.frames.order import FocusOrder
from napari_fusion.prepare.frames.reading import binned, evenly
from napari_fusion.prepare.frames.thumbnails import Thumbnails, smoothed
from napari_fusion.prepare.geometry.drift import Drift, find_movement

_VISIBLE = 1.5  # Pixels, over the whole stack. Resampling would cost more than a smaller drift.
_COARSE = 7  # Thumbnails that are reduced less show whatever is visible.
_AGREEMENT = 0.3  # The share by which the places' creeps may differ.
_FRAMES, _GRID, _SIDE = 13, (2, 3), 64  # Of the closeups; the side is in their binned pixels.


def movement_of(sample: StackSample, thumbnails: Thumbnails, order: FocusOrder) -> Drift | None:
    """Return how the scene moves, if that would show in the result."""
    drift = find_movement(thumbnails, order)
    if drift is None and sample.read is not None and sample.factor >= _COARSE:
        rows = np.searchsorted(sample.indices, order.frames)
        patches = sample.patches[rows, ..., min(1, sample.patches.shape[-1] - 1)].sum(axis=1)
        patches = patches[:, :-1:2] + patches[:, 1::2]
        # A slanting structure creeps too, so one place only hints.
        if 2 * math.hypot(*_creep(patches[..., :-1:2] + patches[..., 1::2])) > _VISIBLE:
            drift = _in_closeups(sample, thumbnails, rows[evenly(len(rows), _FRAMES)].tolist())
    if drift is None or drift.reach < _VISIBLE:
        return None
    return replace(drift, is_partial=len(sample.corners) > 1)


def _creep(pictures: np.ndarray) -> np.ndarray:
    """Return how far (frames, Y, X) moves from first to last, if it does so evenly."""
    soft = smoothed(np.nan_to_num(pictures))
    both, change = soft[1:] + soft[:-1], (soft[1:] - soft[:-1])[:, 1:-1, 1:-1]
    down, across = both[:, 2:, 1:-1] - both[:, :-2, 1:-1], both[:, 1:-1, 2:] - both[:, 1:-1, :-2]
    terms = np.array([down, across, change]).reshape(3, -1)
    sums = np.einsum("ap,bp->ab", terms[:2], terms).astype(float)
    step = np.linalg.solve(sums[:, :2] + np.eye(2) * (0.01 * sums.trace() + 1e-30), sums[:, 2])
    return -4 * step * len(change)


def _in_closeups(sample: StackSample, thumbnails: Thumbnails, rows: list[int]) -> Drift | None:
    """Follow the busiest place in each part of the picture through some frames."""
    assert sample.read is not None
    factor = max(2, sample.factor // 6)
    side, places = _SIDE * factor, _busiest_places(thumbnails, _SIDE * factor // sample.factor + 1)
    if len(places) < 2:
        return None
    boxes = [(w, tuple(slice(at, at + side) for at in corner)) for w, *corner in places]
    parts = sample.read([Closeup(row, *box) for row in rows for box in boxes])
    small = np.array([np.concatenate(binned(part, factor), axis=-1) for part in parts])
    corners = [np.add(sample.corners[window], corner).tolist() for window, *corner in places]
    pictures = small.reshape(len(rows), len(places), *small.shape[1:])
    closeups = replace(thumbnails, pictures=pictures, factor=factor, corners=corners, indices=None)
    if drift := find_movement(closeups, FocusOrder(tuple(range(len(rows))))):
        return drift
    # Small objects change more by their blur than by a slow drift, but all creep alike.
    creeps = factor * np.array([_creep(place) for place in closeups.grey.swapaxes(0, 1)])
    usual = np.median(creeps, axis=0)
    alike = np.hypot(*(creeps - usual).T) < _AGREEMENT * math.hypot(*usual)
    if alike.sum() < max(3, len(alike) - 1):
        return None
    return Drift(0, math.hypot(*usual), 0, math.hypot(*sample.shape) / 2)


def _busiest_places(thumbnails: Thumbnails, side: int) -> list[tuple[int, int, int]]:
    """Return the window, top and left of squares that are `side` pixels of a thumbnail wide."""
    grey = thumbnails.grey
    detail = np.abs(grey[..., 1:-1, 1:-1] - smoothed(grey)).mean(axis=0)
    if min(detail.shape[1:]) < side + max(_GRID):
        return []
    sums = detail.cumsum(axis=1).cumsum(axis=2)
    sums = sums[:, side:] - sums[:, :-side]
    sums, places = sums[..., side:] - sums[..., :-side], []
    for window, busy in enumerate(sums):
        rows, columns = (
            np.array_split(np.arange(length), parts if len(sums) == 1 else 1)
            for length, parts in zip(busy.shape, _GRID, strict=True)
        )
        for down, across in product(rows, columns):
            y, x = divmod(int(busy[np.ix_(down, across)].argmax()), len(across))
            top, left = (int(at + 2) * thumbnails.factor for at in (down[y], across[x]))
            places.append((window, top, left))
    return places
