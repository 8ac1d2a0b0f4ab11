"""From each block's sharpest plane to a smooth surface without gaps."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from napari_fusion.core.boxes import Box, Shape
from napari_fusion.kernels import pyramid
from napari_fusion.kernels.filling import filled, pull, push
from napari_fusion.kernels.filters import gaussian, gaussian_radius
from napari_fusion.kernels.pyramid import Axes
from napari_fusion.kernels.surfaces import robust_mean
from napari_fusion.methods.base import Field, Scene, Tile
from napari_fusion.methods.shared.layers import Enlarged, Steps, fineness, footprint

_SMALL = 2**15  # A level with no more samples is filled in one piece.
_PLANES = 20
_GLARE_LEVELS, _GLARE_SIGMAS = 3, (1, 4)  # 16 and 64 pixels.
_SOFT, _LEAST_SUSPICION = 4, 0.05


@dataclass(frozen=True)
class Surface:
    sums: Field  # (1, 3, *blocks): weight × depth, weight, and confidence.
    background: Enlarged  # The depth that the surroundings suggest.

    def read(self, box: Box) -> tuple[np.ndarray, np.ndarray]:
        """Return the depth and the confidence of a box of blocks."""
        sums = self.sums.read(box)[0]
        return push(sums, self.background.open(box)(0)[0]), sums[2]


def fit_surface(
    peaks: Scene, radius: int, fill_below: float, dehalo: float, default: int
) -> Surface:
    """Smooth the peaks, and fill in the doubtful ones; with no sure one, the depth is `default`."""
    ones = (1,) * len(peaks.shape)
    radii = tuple(round(radius * share) for share in fineness(peaks))
    steps = pyramid.schedule(peaks.shape, peaks.spacing) or ((),)
    sums, _ = peaks.derive(
        partial(_smoothed, _glare(peaks, steps[:_GLARE_LEVELS]), dehalo, radii, fill_below),
        footprint(peaks, _PLANES, radii),
        (1, 3),
        ones,
        key=("surface", radii, fill_below, dehalo),
    )
    return Surface(sums, surroundings(peaks.over(sums, ones), steps, default))


def _glare(peaks: Scene, steps: Steps) -> Enlarged:
    """Return the peaks' scores, spread about as far as defocus spreads light."""
    factors = pyramid.factors(steps, len(peaks.shape))
    needs = footprint(peaks, _PLANES, [2 * factor for factor in factors], step=factors)
    scores, _ = peaks.derive(partial(_reduced_scores, steps), needs, (1, 1), factors, key="scores")
    coarse = peaks.over(scores, factors)
    needs = footprint(coarse, _PLANES, [gaussian_radius(max(_GLARE_SIGMAS))] * len(factors))
    spread = partial(_spread, fineness(coarse))
    glare, _ = coarse.derive(spread, needs, (1, 1), (1,) * len(factors), key="glare")
    return Enlarged(glare, steps, peaks.shape)


def _reduced_scores(steps: Steps, tile: Tile) -> tuple[np.ndarray, None]:
    return reduce(pyramid.reduce, steps, tile.read(0).values[2])[None, None], None


def _spread(shares: Sequence[float], tile: Tile) -> tuple[np.ndarray, None]:
    scores = tile.read(0).values
    blurs = [gaussian(scores, [sigma * share for share in shares]) for sigma in _GLARE_SIGMAS]
    return np.mean(blurs, axis=0)[None], None


def _smoothed(
    glare: Enlarged, dehalo: float, radii: Shape, fill_below: float, tile: Tile
) -> tuple[np.ndarray, None]:
    depth, confidence, score, brightness, softness = tile.read(0).values
    # A weak, soft peak beside a strong one is the rim of that one's blur, in some other plane.
    weakness = glare.open(tile.box)(0)[0] / score.astype(float)
    suspicion = dehalo * weakness * (_LEAST_SUSPICION + (softness.astype(float) / _SOFT) ** 2)
    confidence /= 1 + np.minimum(suspicion, 1e6) ** 2
    depth, support = robust_mean(depth, confidence, brightness, radii)
    weight = np.minimum(support / fill_below, 1) ** 2
    return np.stack([weight * depth, weight, support])[None], None


def surroundings(level: Scene, steps: Steps, default: int) -> Enlarged:
    """Pull and push, a tiled pass a level, down to one that is small."""
    halves, ones = pyramid.factors(steps[:1], len(level.shape)), (1,) * len(level.shape)
    needs = footprint(level, _PLANES, [2] * len(halves), step=halves)
    pulled, _ = level.derive(partial(_pulled, steps[0]), needs, (1, 2), halves, key="pulled")
    coarse = level.over(pulled, halves)
    if math.prod(coarse.shape) <= _SMALL:
        fill = partial(_filled, steps[1:], default)
        needs = footprint(coarse, _PLANES, step=coarse.shape)
    else:
        fill = partial(_pushed, surroundings(coarse, steps[1:], default))
        needs = footprint(coarse, _PLANES)
    depths, _ = coarse.derive(fill, needs, (1, 1), ones, key="filled")
    return Enlarged(depths, steps[:1], level.shape)


def _pulled(axes: Axes, tile: Tile) -> tuple[np.ndarray, None]:
    return pull(tile.read(0).values, axes)[None], None


def _pushed(background: Enlarged, tile: Tile) -> tuple[np.ndarray, None]:
    return push(tile.read(0).values, background.open(tile.box)(0))[None], None


def _filled(steps: Steps, default: int, tile: Tile) -> tuple[np.ndarray, None]:
    return filled(tile.read(0).values, steps, default)[None, None], None
