"""Sources at one level of a pyramid, and the ways to come by them."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from napari_fusion.core.boxes import Box, Shape, grow, reduced_shape, relative, shape_of, shrink
from napari_fusion.kernels import pyramid
from napari_fusion.kernels.blending import mix_channels
from napari_fusion.kernels.pyramid import Axes
from napari_fusion.methods.base import Field, Footprint, Scene, Tile

T = TypeVar("T")
Steps = tuple[Axes, ...]

# Up to this many sources stay in memory between sweeps over a tile; more are read again.
MOST_HELD = 8


class Layer(NamedTuple):
    """A source without holes. The arrays may be shared, and are never overwritten."""

    values: np.ndarray  # (channels, *shape)
    share: np.ndarray  # Its claim on each pixel: >= 0, and above 0 for at least one source.

    def reduced(self, axes: Axes) -> "Layer":
        return Layer(pyramid.reduce(self.values, axes), pyramid.reduce(self.share, axes))


class Feed(Protocol):
    """Supplies the layers of any tile."""

    @property
    def key(self) -> Hashable:
        """Equal for feeds that give equal layers from one scene."""

    @property
    def reach(self) -> Shape: ...

    @property
    def planes(self) -> float:
        """The working memory of an open tile, in arrays of its size."""

    def fitted(self, scene: Scene) -> "Feed":
        """Run the passes over the whole scene that `open` depends on."""

    def open(self, tile: Tile) -> Callable[[int], Layer]: ...


@dataclass(frozen=True)
class StoredFeed:
    """The feed of a coarse scene, whose last channel holds the shares."""

    reach: Shape
    planes: float
    key: Hashable = "stored"

    @classmethod
    def of(cls, scene: Scene) -> "StoredFeed":
        return cls((0,) * len(scene.shape), 2 * scene.channels)

    def fitted(self, scene: Scene) -> "StoredFeed":
        return self

    def open(self, tile: Tile) -> Callable[[int], Layer]:
        def read(index: int) -> Layer:
            channels = tile.read(index).values
            return Layer(channels[:-1], channels[-1])

        return read

    def shares(self, tile: Tile) -> Callable[[int], np.ndarray]:
        return lambda index: tile.read(index).values[-1]


@dataclass(frozen=True)
class Enlarged:
    """A coarse field with the source axis first, expanded by `steps` to a scene of `shape`."""

    field: Field
    steps: Steps
    shape: Shape

    def open(self, box: Box) -> Callable[[int], np.ndarray]:
        """Return a function that gives one source within `box`, exactly and without a halo."""
        windows, shape = [], self.shape
        for axes in self.steps:
            halves = pyramid.factors([axes], len(shape))
            outer = grow(box, [2 * (half - 1) for half in halves], halves, shape)
            windows.append((shape_of(outer), relative(box, outer)))
            box, shape = shrink(outer, halves), reduced_shape(shape, halves)
        # Small levels are expanded for all sources at once, which saves calls.
        stack = _expand_windows(self.field.read(box), windows[2:])
        return lambda index: _expand_windows(stack[index], windows[:2])


def _expand_windows(array: np.ndarray, windows: Sequence[tuple[Shape, Box]]) -> np.ndarray:
    for shape, kept in reversed(windows):
        array = pyramid.expand(array, shape)[(slice(None),) * (array.ndim - len(kept)) + kept]
    return array


def coarse_pixels(shape: Shape, steps: Steps, per_pass: int) -> int:
    """Return the pixels of all the levels that are reached by `per_pass` steps at a time."""
    ends = range(per_pass, len(steps) + per_pass, per_pass) if steps else ()
    return sum(
        math.prod(reduced_shape(shape, pyramid.factors(steps[:n], len(shape)))) for n in ends
    )


def held(read: Callable[[int], T], count: int) -> Callable[[int], T]:
    """Remember what `read` returns, if the sources are few."""
    return cache(read) if count <= MOST_HELD else read


def held_count(scene: Scene) -> int:
    """Return how many sources a `held` function has in memory at once."""
    return scene.count if scene.count <= MOST_HELD else 2


def luminance(values: np.ndarray, guide: Sequence[float]) -> np.ndarray:
    """Return what decisions rest on; for a single channel, a view of it."""
    return values[0] if len(values) == 1 else mix_channels(values, guide)


def fineness(scene: Scene) -> tuple[float, ...]:
    """Return the length of the finest axis's pixel, in the pixels of each axis."""
    sizes = [abs(size) for size in scene.spacing]
    finest = min((s for s, n in zip(sizes, scene.shape, strict=True) if n > 1), default=sizes[0])
    return tuple(min(1.0, finest / size) for size in sizes)


def footprint(
    scene: Scene, planes: float, *reaches: Sequence[int], step: Shape | None = None
) -> Footprint:
    """Return the footprint of operations that follow one another and hold `planes` arrays."""
    ndim = len(scene.shape)
    reach = tuple(sum(reach[axis] for reach in reaches) for axis in range(ndim))
    return Footprint(reach, step or (1,) * ndim, planes * scene.dtype.itemsize)
