"""Flicker: light that jumps from frame to frame, by the same share all over the picture."""

import numpy as np

from napari_fusion.prepare.frames.order import FocusOrder
from napari_fusion.prepare.frames.thumbnails import Thumbnails, cell_means

FLICKER = 0.015  # A smaller share leaves no mark on the result.

_CELLS = 16
_BLANK = 0.1  # Of the usual brightness.


def find_flicker(thumbnails: Thumbnails, order: FocusOrder) -> np.ndarray:
    """Return, for each colour, the largest share by which a frame leaves its neighbours' course."""
    path = np.searchsorted(thumbnails.frames, order.frames)
    cells = cell_means(thumbnails.colours, _CELLS)[:, path].astype(float)
    return np.array([np.expm1(_jump(colour)) for colour in cells])


def _jump(cells: np.ndarray) -> float:
    """Return the largest jump in the log of (frames, cells)."""
    levels = cells.mean(axis=1)
    cells = cells[levels > _BLANK * max(float(_middle(levels)), 0)]
    # Black cells and clipped ones do not follow the light.
    cells = cells[:, (cells > 0).all(axis=0) & (cells != cells[:1]).any(axis=0)]
    if len(cells) < 2 or not cells.size:
        return 0.0
    light = np.log(cells)
    steps = _shared(np.diff(light, axis=0))
    if len(cells) == 2:
        return float(abs(steps[0]))
    bends = _shared(np.diff(light, 2, axis=0))
    # A smooth course bends one way for several frames. A jump bends it one way and straight back.
    sizes = np.abs(bends)
    zigzags = np.min([sizes[:-1], sizes[1:], abs(steps[1:-1])], axis=0)
    zigzags *= bends[:-1] * bends[1:] < 0
    ends = [
        min(sizes[end], abs(steps[end])) - 3 * np.abs(steps[inner]).max()
        for end, inner in ((0, slice(1, 3)), (-1, slice(-3, -1)))
    ]
    # Optical sections brighten and fade steeply, and are allowed corners in proportion.
    course = light.mean(axis=1)
    course = _middle(np.stack([course[:-2], course[1:-1], course[2:]], axis=1))
    largest = max(zigzags.max(initial=0), *ends)
    return float(largest) if largest > 0.5 * np.ptp(course) else 0.0


def _shared(changes: np.ndarray) -> np.ndarray:
    """Return each row's middle value, or 0 if its cells disagree: then the scene has changed."""
    usual = _middle(changes)
    return usual * (_middle(np.abs(changes - usual[:, None])) < 0.25 * np.abs(usual))


def _middle(values: np.ndarray) -> np.ndarray:
    return np.sort(values)[..., values.shape[-1] // 2]
