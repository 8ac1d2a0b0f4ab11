"""Base classes for methods that see their sources through a feed."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from napari_fusion.core.errors import FusionError
from napari_fusion.core.settings import parameter
from napari_fusion.kernels import pyramid
from napari_fusion.methods.base import Footprint, Fused, Method, Rule, Scene, Tile
from napari_fusion.methods.shared.gaps import Gaps
from napari_fusion.methods.shared.layers import Feed, Layer, Steps, footprint
from napari_fusion.methods.shared.rules import Vote, WeightedMean


@dataclass(frozen=True, kw_only=True)
class FedMethod(Method):
    """A method that is given sources without holes, each with its share of every pixel."""

    def feed(self, scene: Scene) -> Feed:
        """Return the feed, before any of its passes have run."""
        return Gaps.of(scene)

    @abstractmethod
    def needs(self, scene: Scene, feed: Feed) -> Footprint:
        """Return the footprint of the rule that `blend` makes."""

    @abstractmethod
    def blend(self, scene: Scene, feed: Feed) -> Rule: ...

    def footprint(self, scene: Scene) -> Footprint:
        return self.needs(scene, self.feed(scene))

    def stored_values(self, scene: Scene) -> float:
        return Gaps.stored_values(scene)

    def plan(self, scene: Scene) -> Rule:
        return self.blend(scene, self.feed(scene).fitted(scene))


@dataclass(frozen=True, kw_only=True)
class Levelled(FedMethod):
    """A method that halves the image a number of times."""

    most_automatic_levels: ClassVar[int | None] = None

    levels: int | None = parameter(
        None,
        "How many times the image is halved. More levels blend brightness over a wider area. By "
        "default it follows from top_size.",
        minimum=1,
    )
    top_size: int = parameter(
        8,
        "Unless levels is set, the image is halved while its shorter side stays at least this "
        "long; the baselines stop after four levels.",
        minimum=1,
        advanced=True,
    )

    def check(self, scene: Scene) -> None:
        room = len(pyramid.schedule(scene.shape, scene.spacing))
        if self.levels is not None and self.levels > room:
            size = " × ".join(map(str, scene.shape))
            remedy = f"set levels to at most {room}, or leave it out" if room else "leave it out"
            raise FusionError(
                f"An image of {size} pixels has no room for {self.levels} levels; {remedy}."
            )

    def steps(self, scene: Scene) -> Steps:
        """Return the axes that each level halves."""
        steps = pyramid.schedule(scene.shape, scene.spacing)
        if self.levels is not None:
            return steps[: self.levels]
        count = 1
        while count < len(steps) and _side(scene, steps[: count + 1]) >= self.top_size:
            count += 1
        return steps[:count][: self.most_automatic_levels]


def _side(scene: Scene, steps: Steps) -> float:
    """Return the shorter side after `steps`, but not that of a thin volume or a narrow strip."""
    factors = pyramid.factors(steps, len(scene.shape))
    *_, second, longest = sorted(n / f for n, f in zip(scene.shape, factors, strict=True))
    return max(second, longest / 4)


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
