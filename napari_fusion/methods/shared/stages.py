"""Pyramid fusion in tiles, a few levels at a time.

A stage reduces its sources by a few levels into a coarse scene, has the next stage fuse that, and
collapses each tile's own levels onto the result. So no halo is wide, however deep the pyramid.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from napari_fusion.core.boxes import Shape, absolute, reduced_shape, shrink
from napari_fusion.kernels import pyramid
from napari_fusion.methods.base import Field, Footprint, Fused, Rule, Scene, Tile
from napari_fusion.methods.shared.bases import Levelled
from napari_fusion.methods.shared.layers import (
    Feed,
    Layer,
    Steps,
    StoredFeed,
    coarse_pixels,
    footprint,
    luminance,
)
from napari_fusion.methods.shared.mixers import Mixer, MixerLevel
from napari_fusion.methods.shared.rules import Vote, WeightedMean
from napari_fusion.methods.shared.weighing import Weighed

_SMALL_SCENE = 128 * 128  # A coarse scene of up to this many pixels is finished in one stage.


@dataclass(frozen=True, kw_only=True)
class PyramidMethod(Levelled):
    """A method that mixes each level by itself, and averages the top by the sources' shares."""

    needs_deviations: ClassVar[bool] = False

    @abstractmethod
    def mixer(self, level: MixerLevel, shape: Shape) -> Mixer: ...

    def mixer_reach(self) -> int:
        """Return how much further than the Laplacian transform a mixer looks, in its own pixels."""
        return 0

    def mixer_planes(self, count: int, channels: int) -> float:
        """Return a mixer's working memory, in arrays of its level's size."""
        return 4 * channels + 9

    def needs(self, scene: Scene, feed: Feed) -> Footprint:
        own = _own_steps(scene, feed, self.steps(scene))
        return _stage_footprint(self, scene, feed, own, scene.channels)

    def stored_values(self, scene: Scene) -> float:
        steps = self.steps(scene)
        own = _own_steps(scene, self.feed(scene), steps)
        pixels = coarse_pixels(scene.shape, steps, len(own)) if own != steps else 0
        layers = scene.count * (scene.channels + 1) + scene.channels
        return super().stored_values(scene) + layers * pixels

    def blend(self, scene: Scene, feed: Feed) -> Rule:
        return _plan_stage(self, scene, feed, self.steps(scene), scene.channels)


@dataclass(frozen=True)
class Upper:
    """The levels above a stage: their scene, their stage, and their fused image."""

    scene: Scene
    stage: "Stage"
    fused: Field


@dataclass
class Stage(Rule):
    method: PyramidMethod
    feed: Feed
    own: tuple[MixerLevel, ...]
    channels: int
    dtype: np.dtype
    footprint: Footprint
    upper: Upper | None = None
    kept: np.ndarray | None = None  # The stage's own levels, already fused and collapsed.

    def __post_init__(self) -> None:
        self.levels = len(self.own) + (self.upper.stage.levels if self.upper else 1)

    def fuse(self, tile: Tile, with_depth: bool) -> Fused:
        if self.upper is None:
            mixers, tops = self._mix(tile, self.feed.open(tile))
            return Fused(_collapse(mixers, _mean(tops).result()))
        image = self.upper.fused.read(shrink(tile.box, self.footprint.step))
        if not isinstance(self.feed, Weighed):
            return Fused(_collapse(self._mix(tile, self.feed.open(tile))[0], image))
        # Kept or not, the sum is formed alike, so that memory never changes a result.
        own = self._own_image(tile)[0] if self.kept is None else self.kept[:, *tile.box]
        for shape in reversed(self._shapes(tile)[:-1]):
            image = pyramid.expand(image, shape)
        return Fused(np.add(image, own, out=image))

    def keep(self, kept: np.ndarray, tile: Tile) -> tuple[np.ndarray, None]:
        """Return a tile's reduced layers, and put its own levels, fused, in `kept`."""
        image, tops = self._own_image(tile)
        kept[:, *absolute(tile.core, tile.box)] = image[:, *tile.core]
        return stacked_layers(tops), None

    def explain(self, tile: Tile, name: str, level: int, sources: Sequence[int]) -> np.ndarray:
        if self.upper and level >= len(self.own):
            stage = self.upper.stage
            coarse = self.upper.scene.tile(shrink(tile.box, self.footprint.step), stage.footprint)
            maps = stage.explain(coarse, name, level - len(self.own), sources)[:, *coarse.core]
        else:
            maps = np.stack(list(self._own_maps(tile, name, level, sources)))
        for shape in reversed(self._shapes(tile)[:-1][:level]):
            maps = pyramid.expand(maps, shape)
        return maps

    def _own_image(self, tile: Tile) -> tuple[np.ndarray, list[Layer]]:
        mixers, tops = self._mix(tile, self.feed.open(tile))
        return _collapse(mixers, np.zeros_like(tops[0].values)), tops

    def _own_maps(
        self, tile: Tile, name: str, level: int, sources: Sequence[int]
    ) -> Iterator[np.ndarray]:
        read = self.feed.open(tile)
        mixers, tops = self._mix(tile, read)
        top = _mean(tops)
        for index in sources:
            layers = list(climb(read(index), [own.axes for own in self.own]))
            if level < len(mixers):
                yield mixers[level].explain(name, index, layers[level], layers[level + 1])
            elif name == "weights":
                yield top.weight(Vote(layers[-1].share))
            else:  # The top level has no patterns to measure.
                yield np.zeros_like(layers[-1].share)

    def _mix(self, tile: Tile, read: Callable[[int], Layer]) -> tuple[list[Mixer], list[Layer]]:
        """Return the mixers, with all sources added, and the sources above the last of them."""
        shapes, tops = self._shapes(tile)[:-1], []
        mixers = [self.method.mixer(*pair) for pair in zip(self.own, shapes, strict=True)]
        for index in range(tile.count):
            layer = read(index)
            for mixer in mixers:
                fine, layer = layer, layer.reduced(mixer.level.axes)
                mixer.add(index, fine, layer)
            tops.append(layer)
        return mixers, tops

    def _shapes(self, tile: Tile) -> list[Shape]:
        shapes = [tile.shape]
        for level in self.own:
            shapes.append(reduced_shape(shapes[-1], pyramid.factors([level.axes], len(tile.shape))))
        return shapes


def _collapse(mixers: list[Mixer], image: np.ndarray) -> np.ndarray:
    while mixers:
        image = mixers.pop().rebuild(image)
    return image


def _mean(layers: Sequence[Layer]) -> WeightedMean:
    first = layers[0].values
    mean = WeightedMean(len(first), first.shape[1:], first.dtype)
    for values, share in layers:
        mean.add(values, Vote(share))
    return mean


def _own_steps(scene: Scene, feed: Feed, steps: Steps) -> Steps:
    own = stage_steps(scene, steps)
    one_more = len(scene.shape) == 2 and len(steps) == len(own) + 1
    small = isinstance(feed, StoredFeed) and math.prod(scene.shape) <= _SMALL_SCENE
    return steps if one_more or small else own


def _stage_footprint(
    method: PyramidMethod, scene: Scene, feed: Feed, own: Steps, channels: int
) -> Footprint:
    ndim = len(scene.shape)
    factors = pyramid.factors(own, ndim)
    reach = [4 * (factor - 1) + method.mixer_reach() * (factor // 2) for factor in factors]
    pixels = sum(1 / math.prod(pyramid.factors(own[:n], ndim)) for n in range(len(own) + 1))
    planes = feed.planes + pixels * method.mixer_planes(scene.count, channels)
    planes += 2 * scene.count * (channels + 1) / math.prod(factors)
    return footprint(scene, planes, feed.reach, reach, step=factors)


def _plan_stage(
    method: PyramidMethod, scene: Scene, feed: Feed, steps: Steps, channels: int
) -> Stage:
    own = _own_steps(scene, feed, steps)
    factors, guide = pyramid.factors(own, len(scene.shape)), scene.guide[:channels]
    needs = _stage_footprint(method, scene, feed, own, channels)
    levels = tuple(MixerLevel(axes, channels, guide, scene.dtype) for axes in own)
    stage = Stage(method, feed, levels, channels, scene.dtype, needs)
    size = channels * math.prod(scene.shape) * scene.dtype.itemsize
    field: Field | None
    if own != steps and isinstance(feed, Weighed) and size <= scene.spare:
        # Weights are most of the work, and a weighted pyramid's levels simply add up.
        stage.kept = np.empty((channels, *scene.shape), scene.dtype)
        leading = (scene.count, channels + 1)
        field, _ = scene.derive(partial(stage.keep, stage.kept), needs, leading, factors)
    else:
        measured = guide if method.needs_deviations else None
        field, deviations = _reduce_sources(
            scene, feed, own, channels, measured, store=own != steps
        )
        levels = tuple(replace(a, deviations=b) for a, b in zip(levels, deviations, strict=True))
    if field is None:
        return replace(stage, own=levels)
    above = scene.over(field, factors)
    upper = _plan_stage(method, above, StoredFeed.of(above), steps[len(own) :], channels)
    ones = (1,) * len(factors)
    fused, _ = above.derive(partial(_fused_field, upper), upper.footprint, (channels,), ones)
    return replace(stage, own=levels, upper=Upper(above, upper, fused))


def _fused_field(stage: Stage, tile: Tile) -> tuple[np.ndarray, None]:
    return stage.fuse(tile, False).image, None


def stage_steps(scene: Scene, steps: Steps) -> Steps:
    """Return the steps that one pass takes: wider halos would cost more than another pass."""
    return steps[: 3 if len(scene.shape) == 2 else 2]


def _reduce_sources(
    scene: Scene,
    feed: Feed,
    steps: Steps,
    channels: int,
    guide: tuple[float, ...] | None,
    store: bool,
) -> tuple[Field | None, list[tuple[float, ...]]]:
    """Return the reduced layers, if they are to be stored, and the sources' deviations.

    These are measured at each level if a `guide` gives the luminance.
    """
    factors = pyramid.factors(steps, len(scene.shape))
    planes = feed.planes + 6 + (channels + 1) * (1 + 2 * scene.count / math.prod(factors))
    reach = [2 * (factor - 1) for factor in factors]
    needs = footprint(scene, planes, feed.reach, reach, step=factors)
    reduce, key = partial(_reduced_layers, feed, steps, guide), ("layers", feed.key, steps, guide)
    field, moments = None, list[np.ndarray]()
    if store:
        field, moments = scene.derive(reduce, needs, (scene.count, channels + 1), factors, key)
    elif guide:
        moments = scene.gather(partial(_moments, reduce), needs, ("moments", key))
    if not guide:
        return field, [() for _ in steps]
    pixels, sums, squares = np.sum(moments, axis=0)
    deviations = np.sqrt(np.maximum(squares / pixels - (sums / pixels) ** 2, 0))
    return field, list(map(tuple, deviations.tolist()))


def climb(layer: Layer, steps: Sequence[pyramid.Axes]) -> Iterator[Layer]:
    """Yield a layer's Gaussian pyramid."""
    yield layer
    for axes in steps:
        layer = layer.reduced(axes)
        yield layer


def stacked_layers(layers: Sequence[Layer]) -> np.ndarray:
    """Return layers as the `StoredFeed` feed reads them."""
    return np.stack([np.concatenate([values, share[None]]) for values, share in layers])


def _reduced_layers(
    feed: Feed, steps: Steps, guide: tuple[float, ...] | None, tile: Tile
) -> tuple[np.ndarray, np.ndarray]:
    read, tops = feed.open(tile), []
    moments = np.zeros((3, len(steps), tile.count))
    for index in range(tile.count):
        *layers, top = climb(read(index), steps)
        tops.append(top)
        if guide is None:
            continue
        for level, layer in enumerate(layers):
            core = shrink(tile.core, pyramid.factors(steps[:level], len(tile.shape)))
            grey = luminance(layer.values, guide)[core].astype(np.float64)
            moments[:, level, index] = grey.size, grey.sum(), np.square(grey, out=grey).sum()
    return stacked_layers(tops), moments


def _moments(reduce: Callable[[Tile], tuple[np.ndarray, np.ndarray]], tile: Tile) -> np.ndarray:
    return reduce(tile)[1]
