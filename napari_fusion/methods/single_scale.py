"""Single-scale fusion: Ancuti et al. (2017), eqs. 9 and 15."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import ClassVar, Literal, NamedTuple

import numpy as np

from napari_fusion.core.settings import parameter
from napari_fusion.kernels import filters, pyramid
from napari_fusion.kernels.blending import add_weighted, boost_edges, mix_channels
from napari_fusion.methods.base import Field, Footprint, Fused, Rule, Scene, Tile
from napari_fusion.methods.shared.bases import Levelled
from napari_fusion.methods.shared.gaps import without_missing
from napari_fusion.methods.shared.layers import (
    Enlarged,
    Feed,
    Steps,
    StoredFeed,
    coarse_pixels,
    footprint,
)
from napari_fusion.methods.shared.quality_measures import QualityWeighted
from napari_fusion.methods.shared.stages import stage_steps
from napari_fusion.methods.shared.weighing import Weighed


@dataclass(frozen=True, kw_only=True)
class SingleScale(QualityWeighted, Levelled):
    """A close and faster approximation of multi-scale fusion, with no pyramid of the images."""

    name: ClassVar[str] = "single-scale"

    alpha: float = parameter(
        0.2, "How much extra weight a source gets at its own edges.", minimum=0, maximum=100
    )
    detail: Literal["edges", "weights"] = parameter(
        "edges",
        "Restore fine detail from the sources' edges (the paper's eq. 15) or from the finest "
        "detail of the weights (eq. 9).",
        advanced=True,
    )
    smoothing: Literal["pyramid", "gaussian"] = parameter(
        "pyramid",
        "Smooth the weights as much as a pyramid's top level does, or by the far narrower "
        "Gaussian that the paper prints.",
        advanced=True,
    )
    normalise: bool = parameter(
        True,
        "Make the weights sum to 1. As the paper prints them they sum to more, which brightens "
        "edges.",
        advanced=True,
    )

    def needs(self, scene: Scene, feed: Feed) -> Footprint:
        assert isinstance(feed, Weighed)
        steps, ndim = self.steps(scene), len(scene.shape)
        sigmas = _sigmas(steps, ndim) if self.smoothing == "gaussian" else [0] * ndim
        reach = [max(4, filters.gaussian_radius(sigma)) for sigma in sigmas]
        if self.smoothing == "pyramid" and self.detail == "edges":  # No measures in the tiles.
            feed = feed.gaps
        planes = feed.planes + 3 * scene.channels + 7 + scene.count / 4
        return footprint(scene, planes, feed.reach, reach, step=pyramid.factors(steps[:1], ndim))

    def stored_values(self, scene: Scene) -> float:
        steps = self.steps(scene) if self.smoothing == "pyramid" else ()
        pixels = coarse_pixels(scene.shape, steps, len(stage_steps(scene, steps)))
        return super().stored_values(scene) + scene.count * pixels

    def blend(self, scene: Scene, feed: Feed) -> Rule:
        assert isinstance(feed, Weighed)
        steps = self.steps(scene)
        smooth = None
        if self.smoothing == "pyramid":
            smooth = Enlarged(_top_weights(scene, feed, steps), steps, scene.shape)
        return _Blend(self, feed, smooth, steps, scene.guide, scene.dtype, self.needs(scene, feed))


@dataclass
class _Blend(Rule):
    method: SingleScale
    feed: Weighed
    smooth: Enlarged | None
    steps: Steps
    guide: tuple[float, ...]
    dtype: np.dtype
    footprint: Footprint

    def fuse(self, tile: Tile, with_depth: bool) -> Fused:
        total = np.zeros((len(self.guide) + 1, *tile.shape), self.dtype)
        for values, weight, detail in map(self._terms(tile), range(tile.count)):
            add_weighted(total, values, weight)
            if detail is not None:
                total[:-1] += detail * self._finest(values.copy())
        if self.method.normalise:
            total[:-1] /= total[-1]
        return Fused(total[:-1])

    def explain(self, tile: Tile, name: str, level: int, sources: Sequence[int]) -> np.ndarray:
        terms = self._terms(tile)
        weights = without_missing(tile, lambda index: terms(index).weight, sources)
        if not self.method.normalise:
            weights *= sum(terms(index).weight for index in range(tile.count))
        return weights

    def _terms(self, tile: Tile) -> Callable[[int], "_Term"]:
        method = self.method
        measured = self.smooth is None or method.detail == "weights"
        plain = self.feed.gaps.open(tile, hold=measured)
        weighed = self.feed.weigh(plain, tile.count) if measured else plain
        smooth = self.smooth.open(tile.box) if self.smooth else None
        sigmas = _sigmas(self.steps, len(tile.shape))

        def term(index: int) -> _Term:
            values, share = weighed(index)
            weight = smooth(index)[0] if smooth else filters.gaussian(share, sigmas)
            if method.detail == "weights":
                return _Term(values, weight, self._finest(share.copy()))
            edges = self._finest(mix_channels(values, self.guide))
            gain = plain(index).share if measured else share
            return _Term(values, boost_edges(edges, gain, method.alpha, weight), None)

        return term

    def _finest(self, array: np.ndarray) -> np.ndarray:
        """Turn an array, in place, into the first level of its Laplacian pyramid."""
        coarse = pyramid.reduce(array, self.steps[0] if self.steps else ())
        return pyramid.add_expanded(array, coarse, -1)


class _Term(NamedTuple):
    values: np.ndarray
    weight: np.ndarray
    detail: np.ndarray | None  # In eq. 9, the weight of the values' finest level.


def _sigmas(steps: Steps, ndim: int) -> list[float]:
    """Return the paper's Gaussian: N times the variance of the pyramid's filter, which is 1."""
    return [math.sqrt(sum(axis in axes for axes in steps)) for axis in range(-ndim, 0)]


def _top_weights(scene: Scene, feed: Weighed | StoredFeed, steps: Steps) -> Field:
    """Reduce the weights to the top of the pyramid, a few levels in each pass."""
    own = stage_steps(scene, steps)
    factors = pyramid.factors(own, len(scene.shape))
    planes = feed.planes + 2 + 2 * scene.count / math.prod(factors)
    reach = [2 * (factor - 1) for factor in factors]
    field, _ = scene.derive(
        partial(_reduced_weights, feed, own),
        footprint(scene, planes, feed.reach, reach, step=factors),
        (scene.count, 1),
        factors,
        key=("weights", feed.key, own),
    )
    if own == steps:
        return field
    above = scene.over(field, factors)
    return _top_weights(above, StoredFeed.of(above), steps[len(own) :])


def _reduced_weights(
    feed: Weighed | StoredFeed, steps: Steps, tile: Tile
) -> tuple[np.ndarray, None]:
    shares = map(feed.shares(tile), range(tile.count))
    return np.stack([reduce(pyramid.reduce, steps, share[None]) for share in shares]), None
