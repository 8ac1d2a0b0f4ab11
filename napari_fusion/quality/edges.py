"""Q^AB/F (Xydeas and Petrović 2000): how much of the sources' edges a fusion keeps."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from napari_fusion.core.boxes import Box

# Each sigmoid's height, steepness and midpoint.
_STRENGTH = (0.9994, -15, 0.5)
_ORIENTATION = (0.9879, -22, 0.8)
# Gradients below this many grey levels are rounding errors, and their direction is arbitrary.
_FLAT = 1e-4


def tally_edges(sources: Sequence[np.ndarray], fused: np.ndarray, inner: Box = ()) -> np.ndarray:
    """Return the sources' edge strength that is kept within `inner`, and all of it."""
    fused_gradient, fused_strength = _sobel(fused, inner)
    tally = np.zeros(2)
    for source in sources:
        gradient, strength = _sobel(source, inner)
        edges = (strength > 0) & ~np.isnan(fused_strength)
        before, after = strength[edges], fused_strength[edges]
        turn = _angle_between(gradient[:, edges], fused_gradient[:, edges])
        kept = _sigmoid(np.minimum(before, after) / np.maximum(before, after), *_STRENGTH)
        kept *= _sigmoid(1 - turn / (np.pi / 2), *_ORIENTATION)
        tally += (kept * before).sum(dtype=float), before.sum(dtype=float)
    return tally


def _sobel(image: np.ndarray, inner: Box) -> tuple[np.ndarray, np.ndarray]:
    # Published figures take the surroundings for black. In a thin volume, that edge would be all.
    mode = "constant" if image.ndim == 2 else "nearest"
    axes = range(image.ndim)
    gradient = np.stack([ndimage.sobel(image, axis, np.float32, mode)[inner] for axis in axes])
    gradient[np.abs(gradient) < _FLAT] = 0
    return gradient, np.linalg.norm(gradient, axis=0)


def _angle_between(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    if len(first) == 2:
        # As published, though it takes -89° and 89° to be far apart: scores stay comparable.
        return np.abs(_slope_angle(first) - _slope_angle(second))
    across = np.linalg.norm(np.cross(first, second, axis=0), axis=0)
    return np.arctan2(across, np.abs((first * second).sum(0)))


def _slope_angle(gradient: np.ndarray) -> np.ndarray:
    down, right = gradient
    return np.arctan(np.divide(down, right, out=np.full_like(down, np.inf), where=right != 0))


def _sigmoid(values: np.ndarray, height: float, steepness: float, middle: float) -> np.ndarray:
    return height / (1 + np.exp(steepness * (values - middle)))
