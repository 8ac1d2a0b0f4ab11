"""Two-scale fusion with guided filtering: Li, Kang and Hu (2013)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from napari_fusion.core.boxes import Shape
from napari_fusion.core.settings import parameter
from napari_fusion.kernels import filters
from napari_fusion.kernels.measures import laplacian_magnitude
from napari_fusion.methods.base import Footprint, Fused, Rule, Scene, Tile
from napari_fusion.methods.shared.bases import FedMethod
from napari_fusion.methods.shared.gaps import without_missing
from napari_fusion.methods.shared.layers import (
    Feed,
    Layer,
    fineness,
    footprint,
    held,
    held_count,
    luminance,
)
from napari_fusion.methods.shared.rules import ChooseMax, Vote, WeightedMean

_BASE_BLUR_RADIUS = 15
_SALIENCY_RADIUS = 5  # Also the deviation of its Gaussian window.
_DETAIL, _BASE = 0, 1  # The levels of the maps.


@dataclass(frozen=True, kw_only=True)
class GuidedFilter(FedMethod):
    """Pick the sharpest source, and smooth that choice along the sources' own edges."""

    name: ClassVar[str] = "guided-filter"
    needs_unit_range: ClassVar[bool] = True

    base_radius: int | None = parameter(
        None,
        "The radius over which the base layer's weights are smoothed. By default 45 pixels in "
        "images and 15 in volumes.",
        minimum=1,
        maximum=256,
    )
    base_epsilon: float = parameter(
        0.3, "The variance above which an edge guides the base's weights.", minimum=1e-7
    )
    detail_radius: int = parameter(
        7, "The radius over which the detail's weights are smoothed.", minimum=1, maximum=256
    )
    detail_epsilon: float = parameter(
        1e-6, "The variance above which an edge guides the detail's weights.", minimum=1e-7
    )

    def needs(self, scene: Scene, feed: Feed) -> Footprint:
        widest = max(self._radii(scene))
        reach = [
            max(
                2 * round(widest * s) + round(_SALIENCY_RADIUS * s) + 1,
                round(_BASE_BLUR_RADIUS * s),
            )
            for s in fineness(scene)
        ]
        planes = feed.planes + held_count(scene) + 4 * scene.channels + 16
        return footprint(scene, planes, feed.reach, reach)

    def blend(self, scene: Scene, feed: Feed) -> Rule:
        radii, epsilons = self._radii(scene), (self.detail_epsilon, self.base_epsilon)
        needs = self.needs(scene, feed)
        return _TwoScales(feed, radii, epsilons, scene.guide, fineness(scene), scene.dtype, needs)

    def _radii(self, scene: Scene) -> tuple[int, int]:
        return self.detail_radius, self.base_radius or (45 if len(scene.shape) == 2 else 15)


@dataclass
class _TwoScales(Rule):
    feed: Feed
    radii: tuple[int, int]
    epsilons: tuple[float, float]
    guide: tuple[float, ...]
    scales: tuple[float, ...]
    dtype: np.dtype
    footprint: Footprint
    levels: int = 2

    def fuse(self, tile: Tile, with_depth: bool) -> Fused:
        read = self.feed.open(tile)
        chosen = self._choices(tile, read)
        details, bases = (WeightedMean(len(self.guide), tile.shape, self.dtype) for _ in range(2))
        for index in range(tile.count):
            layer, choice = read(index), chosen(index)
            base = filters.box(layer.values, self._scaled(_BASE_BLUR_RADIUS))
            bases.add(base, Vote(self._weight(layer, choice, _BASE)))
            details.add(layer.values - base, Vote(self._weight(layer, choice, _DETAIL)))
        return Fused(bases.result() + details.result())

    def explain(self, tile: Tile, name: str, level: int, sources: Sequence[int]) -> np.ndarray:
        read = self.feed.open(tile)
        chosen = self._choices(tile, read)
        return without_missing(tile, lambda i: self._weight(read(i), chosen(i), level), sources)

    def _choices(self, tile: Tile, read: Callable[[int], Layer]) -> Callable[[int], np.ndarray]:
        """Return, for a source, where it is the most salient."""
        radii = self._scaled(_SALIENCY_RADIUS)
        taps = [np.exp(-0.5 * (np.arange(r + 1) / max(r, 1)) ** 2) for r in radii]

        def vote(index: int) -> Vote:
            values, share = read(index)
            edges = laplacian_magnitude(luminance(values, self.guide), self.scales)
            return Vote(share, filters.symmetric(edges, taps), share)

        votes, best = held(vote, tile.count), ChooseMax(0, tile.shape, self.dtype)
        for index in range(tile.count):
            best.add(np.empty((0, *tile.shape), self.dtype), votes(index))
        return lambda index: best.weight(votes(index))

    def _weight(self, layer: Layer, choice: np.ndarray, level: int) -> np.ndarray:
        """Filter `choice`, guided by the source's luminance."""
        radii, grey = self._scaled(self.radii[level]), luminance(layer.values, self.guide)
        mean, mean_choice = filters.box(grey, radii), filters.box(choice, radii)
        variance = np.maximum(filters.box(grey * grey, radii) - mean * mean, 0)
        slope = filters.box(grey * choice, radii) - mean * mean_choice
        slope /= variance + self.epsilons[level]
        weight = filters.box(slope, radii) * grey + filters.box(mean_choice - slope * mean, radii)
        # The filter overshoots; should it leave no source any weight, the choice stands.
        return np.maximum(weight, 1e-12 * choice)

    def _scaled(self, radius: int) -> Shape:
        return tuple(round(radius * scale) for scale in self.scales)
