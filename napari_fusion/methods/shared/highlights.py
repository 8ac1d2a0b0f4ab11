"""Rejecting specular highlights, which each light puts in a different place."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace

import numpy as np

from napari_fusion.core.boxes import Shape
from napari_fusion.kernels import filters
from napari_fusion.methods.base import Scene, Tile
from napari_fusion.methods.shared.layers import Feed, Layer, luminance

_LEAST_TRUST = 1e-3  # Where all sources shine, they count alike.


@dataclass(frozen=True)
class WithoutHighlights:
    """A feed in which, near its highlights, a source fades into the mean of the others."""

    feed: Feed
    level: float
    radii: tuple[int, ...]
    guide: tuple[float, ...]
    count: int

    @property
    def key(self) -> Hashable:
        return self.feed.key, self.level, self.radii

    @property
    def reach(self) -> Shape:
        return tuple(2 * r + reach for r, reach in zip(self.radii, self.feed.reach, strict=True))

    @property
    def planes(self) -> float:
        return self.feed.planes + self.count + 4 * len(self.guide) + 4

    def surveyed(self, scene: Scene) -> "WithoutHighlights":
        return replace(self, feed=self.feed.surveyed(scene))

    def open(self, tile: Tile) -> Callable[[int], Layer]:
        read, trusts = self.feed.open(tile), []
        sums, total = 0.0, 0.0
        for values, share in map(read, range(tile.count)):
            trusts.append(self._trust(values))
            sums, total = sums + trusts[-1] * share * values, total + trusts[-1] * share
        others = sums / total

        def layer(index: int) -> Layer:
            (values, share), trust = read(index), trusts[index]
            return Layer(values + (1 - trust) * (others - values), share * trust)

        return layer

    def _trust(self, values: np.ndarray) -> np.ndarray:
        shining = (luminance(values, self.guide) > self.level).astype(values.dtype)
        near = (filters.box(shining, self.radii) > 0).astype(values.dtype)
        return np.maximum(1 - filters.gaussian(near, [r / 3 for r in self.radii]), _LEAST_TRUST)
