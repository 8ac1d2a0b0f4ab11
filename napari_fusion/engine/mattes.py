"""The silhouette of a specimen that is matted out in every plane of a focus stack.

The matte is blurred with its plane, so the greatest opacity would be as wide as the worst blur.
Yet transparency also marks what a frame lacks, so whatever is opaque in any plane stays opaque.
"""

import numpy as np

from napari_fusion.core.boxes import Box, grow, relative
from napari_fusion.engine.scene import TiledScene

_REACH = 3
_SHARP = 0.12  # A full edge that is blurred by 1.5 pixels has a smaller second derivative.
_LEVEL = 0.03  # Of the opacity, across three pixels: a blur's tail falls faster.
_FAINT = 0.05


def sharp_matte(scene: TiledScene, core: Box, greatest: np.ndarray | None) -> np.ndarray | None:
    """Return the opacity within `core` as the plane that is in focus there has it."""
    if greatest is None or greatest.dtype == bool or not ((greatest > 0) & (greatest < 1)).any():
        return greatest
    from scipy import ndimage

    box = grow(core, (_REACH,) * len(core), (1,) * len(core), scene.shape)
    inner = relative(core, box)
    least = np.ones(greatest.shape, np.float32)
    best, sharpest = np.zeros_like(least), np.zeros_like(least)
    is_level = np.zeros(greatest.shape, bool)  # As a translucent wing is.
    for index in range(scene.count):
        opacity = scene.loader.load(index, box, None, False)[1]
        if opacity is None:
            return greatest
        opacity = opacity.astype(np.float32, copy=False)
        own = opacity[inner]
        bends = np.abs(ndimage.laplace(opacity, mode="nearest"))
        sharpness = ndimage.maximum_filter(bends, 2 * _REACH - 1)[inner]
        np.copyto(sharpest, own, where=sharpness > best)
        np.maximum(best, sharpness, out=best)
        np.minimum(least, own, out=least)
        fall = ndimage.morphological_gradient(opacity, 3)[inner]
        is_level |= (own == greatest) & (own > _FAINT) & (fall < _LEVEL * own)
    # Away from a sharp edge, blur has only drawn the opacity towards a half.
    decided = np.where(is_level | (least + greatest >= 1), greatest, least)
    matte = np.where(best > _SHARP, sharpest, decided)
    # A hard edge next to a level matte is the border of a frame.
    return np.where((greatest >= 1) | (is_level & (matte == 0)), greatest, matte)
