"""Missing pixels and the user's gains, of which the paper's energy knows nothing.

The solver sees a source that is missing as the mean of the others, and one that is about to end
as part of the way there. So it needs no further constraint, and a border leaves no edge. Gains
act on the weights that it finds, since it would only make up for them.
"""

from collections.abc import Sequence

import numpy as np

from napari_fusion.core.boxes import Shape
from napari_fusion.kernels.filters import box
from napari_fusion.methods.base import Scene, Source
from napari_fusion.methods.shared.layers import fineness

_FADE_RADIUS = 16  # A source fades out over twice this many pixels before it ends.
_TINY = np.finfo(np.float32).tiny


def fade_radii(scene: Scene) -> Shape:
    return tuple(round(_FADE_RADIUS * share) for share in fineness(scene))


def usable(source: Source) -> np.ndarray | None:
    """Return where a source has a value and a gain above 0, or None if that is everywhere."""
    if source.gain is None or source.gain.all():
        return source.valid
    return source.gain > 0 if source.valid is None else (source.gain > 0) & source.valid


def presence(masks: Sequence[np.ndarray | None], radii: Shape, shape: Shape) -> np.ndarray | None:
    """Return each source's fade, from 0 where it is missing to 1 for the least faded one."""
    if all(mask is None for mask in masks):
        return None
    fades = np.ones((len(masks), *shape), np.float32)
    for fade, mask in zip(fades, masks, strict=True):
        if mask is not None:
            within = box((~mask).astype(np.float32), radii) == 0
            fade[...] = mask * np.maximum(box(within.astype(np.float32), radii), 1e-3)
    fades /= np.maximum(fades.max(axis=0), _TINY)
    return fades


def normalised(weights: np.ndarray) -> np.ndarray:
    return weights / np.maximum(weights.sum(axis=0), _TINY)


def true_weights(weights: np.ndarray, sources: Sequence[Source], radii: Shape) -> np.ndarray:
    """Turn the solver's weights into those of the real sources."""
    weights = weights.astype(sources[0].values.dtype, copy=False)
    present = presence([usable(source) for source in sources], radii, weights.shape[1:])
    if present is not None:
        weights = _shared_out(weights, present, present)
    if any(source.gain is not None for source in sources):
        gains = np.ones_like(weights)
        for gain, source in zip(gains, sources, strict=True):
            gain *= 1 if source.gain is None else source.gain
        claims = gains if present is None else gains * present
        most = np.maximum(claims.max(axis=0), _TINY)
        weights = _shared_out(weights, np.minimum(gains, most) / most, claims)
    return normalised(weights)


def _shared_out(weights: np.ndarray, kept: np.ndarray, claims: np.ndarray) -> np.ndarray:
    """Let each source keep a share of its weight, and divide the rest by their claims.

    A plain product would fail where the whole weight lies on a source that keeps none.
    """
    own = weights * kept
    return own + normalised(claims) * np.sum(weights - own, axis=0)
