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
_FRAMES, _GRID, _SIDE = 13, (2, 3), 64  # Of the closeups; the side is in their binned pixels.


def movement_of(sample: StackSample, thumbnails: Thumbnails, order: FocusOrder) -> Drift | None:
    """Return how the scene moves, if that would show in the result."""
    drift = find_movement(thumbnails, order)
    if drift is None and sample.read is not None and sample.factor >= _COARSE:
        rows = np.searchsorted(sample.indices, order.frames)
        if _creep(sample.patches[rows]) > _VISIBLE:
            drift = _in_closeups(sample, thumbnails, rows[evenly(len(rows), _FRAMES)].tolist())
    return drift if drift is not None and drift.reach >= _VISIBLE else None


def _creep(patches: np.ndarray) -> float:
    """Return how far one place seems to move. A slanting structure does too, so this only hints."""
    grey = np.nan_to_num(patches[..., min(1, patches.shape[-1] - 1)]).sum(axis=1)
    grey = grey[:, :-1:2] + grey[:, 1::2]
    soft = smoothed(grey[..., :-1:2] + grey[..., 1::2])
    both, change = soft[1:] + soft[:-1], (soft[1:] - soft[:-1])[:, 1:-1, 1:-1]
    down, across = both[:, 2:, 1:-1] - both[:, :-2, 1:-1], both[:, 1:-1, 2:] - both[:, 1:-1, :-2]
    slopes = np.array([down, across]).reshape(2, -1)
    normal = (slopes @ slopes.T).astype(float)
    step = np.linalg.solve(
        normal + np.eye(2) * (0.01 * normal.trace() + 1e-30), slopes @ change.ravel()
    )
    return 8 * math.hypot(*step) * len(change)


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
    return find_movement(closeups, FocusOrder(tuple(range(len(rows)))))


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
