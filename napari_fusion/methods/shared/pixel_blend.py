"""Fusion without a transform."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from napari_fusion.methods.base import Footprint, Fused, Rule, Scene, Tile
from napari_fusion.methods.shared.bases import FedMethod
from napari_fusion.methods.shared.layers import Feed, Layer, footprint
from napari_fusion.methods.shared.rules import Vote, WeightedMean


@dataclass(frozen=True, kw_only=True)
class PixelMethod(FedMethod):
    """A method that averages the sources' pixels, weighted by their shares."""

    def needs(self, scene: Scene, feed: Feed) -> Footprint:
        return footprint(scene, feed.planes + scene.channels + 2, feed.reach)

    def blend(self, scene: Scene, feed: Feed) -> Rule:
        return _PixelBlend(feed, scene.channels, scene.dtype, self.needs(scene, feed))


@dataclass
class _PixelBlend(Rule):
    feed: Feed
    channels: int
    dtype: np.dtype
    footprint: Footprint

    def fuse(self, tile: Tile, with_depth: bool) -> Fused:
        return Fused(self._mean(tile, self.feed.open(tile)).result())

    def explain(self, tile: Tile, name: str, level: int, sources: Sequence[int]) -> np.ndarray:
        read = self.feed.open(tile)
        mean = self._mean(tile, read)
        return np.stack([mean.weight(Vote(read(index).share)) for index in sources])

    def _mean(self, tile: Tile, read: Callable[[int], Layer]) -> WeightedMean:
        mean = WeightedMean(self.channels, tile.shape, self.dtype)
        for values, share in map(read, range(tile.count)):
            mean.add(values, Vote(share))
        return mean
