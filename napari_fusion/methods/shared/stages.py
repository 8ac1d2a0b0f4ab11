"""Pyramid fusion in tiles, a few levels at a time.

A stage reduces its sources by a few levels into a coarse scene, has the next stage fuse that, and
collapses each tile's own levels onto the result. So no halo is wide, however deep the pyramid.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from napari_fusion.boxes import Shape, shrink
from napari_fusion.kernels import pyramid
from napari_fusion.methods.base import Field, Footprint, Fused, Rule, Scene, Tile
from napari_fusion.methods.shared.bases import Levelled
from napari_fusion.methods.shared.layers import (
    Feed,
    Layer,
    Steps,
    Stored,
    footprint,
    luminance,
    reduced_shape,
)
from napari_fusion.methods.shared.mixers import Level, Mixer
from napari_fusion.methods.shared.rules import Vote, WeightedMean

_SMALL_SCENE = 128 * 128  # A coarse scene of up to this many pixels is finished in one stage.


@dataclass(frozen=True, kw_only=True)
class PyramidMethod(Levelled):
    """A method that mixes each level by itself, and averages the top by the sources' shares."""

    needs_deviations: ClassVar[bool] = False

    @abstractmethod
    def mixer(self, level: Level, shape: Shape) -> Mixer: ...

    def mixer_reach(self) -> int:
        """Return how much further than the Laplacian transform a mixer looks, in its own pixels."""
        return 0

    def mixer_planes(self, count: int, channels: int) -> float:
        """Return a mixer's working memory, in arrays of its level's size."""
        return 4 * channels + 9

    def needs(self, scene: Scene, feed: Feed) -> Footprint:
        own = _own_steps(scene, feed, self.steps(scene))
        return _stage_footprint(self, scene, feed, own, scene.channels)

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
    own: tuple[Level, ...]
    channels: int
    dtype: np.dtype
    footprint: Footprint
    upper: Upper | None

    def __post_init__(self) -> None:
        self.levels = len(self.own) + (self.upper.stage.levels if self.upper else 1)

    def fuse(self, tile: Tile, with_depth: bool) -> Fused:
        mixers, top = self._mix(tile, self.feed.open(tile))
        if self.upper:
            image = self.upper.fused.read(shrink(tile.box, self.footprint.step))
        else:
            image = top.result()
        while mixers:
            image = mixers.pop().rebuild(image)
        return Fused(image)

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

    def _own_maps(
        self, tile: Tile, name: str, level: int, sources: Sequence[int]
    ) -> Iterator[np.ndarray]:
        read = self.feed.open(tile)
        mixers, top = self._mix(tile, read)
        for index in sources:
            layers = list(_climb(read(index), [own.axes for own in self.own]))
            if level < len(mixers):
                yield mixers[level].explain(name, index, layers[level], layers[level + 1])
            elif name == "weights":
                yield top.weight(Vote(layers[-1].share))
            else:  # The top level has no patterns to measure.
                yield np.zeros_like(layers[-1].share)

    def _mix(self, tile: Tile, read: Callable[[int], Layer]) -> tuple[list[Mixer], WeightedMean]:
        *shapes, top_shape = self._shapes(tile)
        mixers = [self.method.mixer(*pair) for pair in zip(self.own, shapes, strict=True)]
        top = WeightedMean(self.channels, top_shape, self.dtype)
        for index in range(tile.count):
            layer = read(index)
            for mixer in mixers:
                fine, layer = layer, layer.reduced(mixer.level.axes)
                mixer.add(index, fine, layer)
            top.add(layer.values, Vote(layer.share))
        return mixers, top

    def _shapes(self, tile: Tile) -> list[Shape]:
        shapes = [tile.shape]
        for level in self.own:
            shapes.append(reduced_shape(shapes[-1], pyramid.factors([level.axes], len(tile.shape))))
        return shapes


def stage_steps(scene: Scene, steps: Steps) -> Steps:
    """Return the steps that one pass takes: wider halos would cost more than a coarse pass."""
    return steps[: 3 if len(scene.shape) == 2 else 2]


def _own_steps(scene: Scene, feed: Feed, steps: Steps) -> Steps:
    own = stage_steps(scene, steps)
    one_more = len(scene.shape) == 2 and len(steps) == len(own) + 1
    small = isinstance(feed, Stored) and math.prod(scene.shape) <= _SMALL_SCENE
    return steps if one_more or small else own


def _stage_footprint(
    method: PyramidMethod, scene: Scene, feed: Feed, own: Steps, channels: int
) -> Footprint:
    ndim = len(scene.shape)
    factors = pyramid.factors(own, ndim)
    reach = [4 * (factor - 1) + method.mixer_reach() * (factor // 2) for factor in factors]
    pixels = sum(1 / math.prod(pyramid.factors(own[:n], ndim)) for n in range(len(own) + 1))
    planes = feed.planes + pixels * method.mixer_planes(scene.count, channels)
    return footprint(scene, planes, feed.reach, reach, step=factors)


def _plan_stage(
    method: PyramidMethod, scene: Scene, feed: Feed, steps: Steps, channels: int
) -> Stage:
    own = _own_steps(scene, feed, steps)
    factors = pyramid.factors(own, len(scene.shape))
    guide = scene.guide[:channels]
    field, deviations = _survey(
        scene, feed, own, channels, guide if method.needs_deviations else None, own != steps
    )
    upper = None
    if field is not None:
        above = scene.over(field, factors)
        stage = _plan_stage(method, above, Stored.of(above), steps[len(own) :], channels)
        ones = (1,) * len(factors)
        fused, _ = above.derive(partial(_fused_field, stage), stage.footprint, (channels,), ones)
        upper = Upper(above, stage, fused)
    levels = tuple(
        Level(axes, channels, guide, scene.dtype, tuple(spread))
        for axes, spread in zip(own, deviations, strict=True)
    )
    needs = _stage_footprint(method, scene, feed, own, channels)
    return Stage(method, feed, levels, channels, scene.dtype, needs, upper)


def _survey(
    scene: Scene,
    feed: Feed,
    steps: Steps,
    channels: int,
    guide: tuple[float, ...] | None,
    store: bool,
) -> tuple[Field | None, list[list[float]]]:
    """Return the reduced layers, to `store`, and with a `guide` each level's deviations."""
    factors = pyramid.factors(steps, len(scene.shape))
    planes = feed.planes + 6 + (channels + 1) * (1 + 2 * scene.count / math.prod(factors))
    reach = [2 * (factor - 1) for factor in factors]
    needs = footprint(scene, planes, feed.reach, reach, step=factors)
    reduce, key = partial(_reduced_layers, feed, steps, guide), ("layers", feed.key, steps, guide)
    field, moments = None, []
    if store:
        field, moments = scene.derive(reduce, needs, (scene.count, channels + 1), factors, key)
    elif guide:
        moments = scene.gather(partial(_second, reduce), needs, ("moments", key))
    if not guide:
        return field, [[] for _ in steps]
    pixels, sums, squares = np.sum(moments, axis=0)
    return field, np.sqrt(np.maximum(squares / pixels - (sums / pixels) ** 2, 0)).tolist()


def _reduced_layers(
    feed: Feed, steps: Steps, guide: tuple[float, ...] | None, tile: Tile
) -> tuple[np.ndarray, np.ndarray]:
    read, tops = feed.open(tile), []
    moments = np.zeros((3, len(steps), tile.count))
    for index in range(tile.count):
        *layers, top = _climb(read(index), steps)
        tops.append(np.concatenate([top.values, top.share[None]]))
        for level, layer in enumerate(layers if guide else ()):
            core = shrink(tile.core, pyramid.factors(steps[:level], len(tile.shape)))
            grey = luminance(layer.values, guide or ())[core].astype(np.float64)
            moments[:, level, index] = grey.size, grey.sum(), np.square(grey, out=grey).sum()
    return np.stack(tops), moments


def _climb(layer: Layer, steps: Sequence[pyramid.Axes]) -> Iterator[Layer]:
    yield layer
    for axes in steps:
        layer = layer.reduced(axes)
        yield layer


def _second(compute: Callable[[Tile], tuple[np.ndarray, np.ndarray]], tile: Tile) -> np.ndarray:
    return compute(tile)[1]


def _fused_field(stage: Stage, tile: Tile) -> tuple[np.ndarray, None]:
    return stage.fuse(tile, False).image, None
