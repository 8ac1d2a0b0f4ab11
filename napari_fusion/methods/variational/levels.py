"""The problem at several resolutions, each held in memory or worked on tile by tile."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from napari_fusion.core.boxes import (
    Box,
    Shape,
    grow,
    reduced_shape,
    relative,
    shape_of,
    shrink,
    whole,
)
from napari_fusion.kernels import pyramid
from napari_fusion.methods.base import Field, Footprint, Scene, Tile
from napari_fusion.methods.variational.descent import Cycle, Outcome
from napari_fusion.methods.variational.model import Model, Problem

_COARSEST_PIXELS = 4096
# Above this, tiles pay for their halos by running in parallel.
_HELD_PIXELS = 2**19


@dataclass
class Held:
    """A `Field` of weights in memory."""

    array: np.ndarray
    shape: Shape

    def read(self, box: Box) -> np.ndarray:
        return self.array[:, *box].copy()


@dataclass
class Expanded:
    """A `Field` of weights, interpolated from those of the next coarser level."""

    coarse: Field
    axes: pyramid.Axes
    shape: Shape

    def read(self, box: Box) -> np.ndarray:
        space = self.shape[1:]
        factors = pyramid.factors([self.axes], len(space))
        outer = grow(box, [2 * factor for factor in factors], factors, space)
        weights = pyramid.expand(self.coarse.read(shrink(outer, factors)), shape_of(outer))
        return np.ascontiguousarray(weights[:, *relative(box, outer)])


@dataclass(frozen=True)
class _Reader:
    """Reads the problem from the sources, or from the stored planes of a coarser level."""

    model: Model
    from_sources: bool

    def __call__(self, tile: Tile) -> Problem:
        if self.from_sources:
            return self.model.problem(tile)
        return Problem(tile.read(0).values.astype(np.float32, copy=False), self.model.channels)


class Resolution:
    """One resolution of the problem. `factors` says how much coarser it is than the sources."""

    def __init__(
        self, scene: Scene, model: Model, count: int, factors: Shape | None = None
    ) -> None:
        self.shape = scene.shape
        self.count = count
        self.factors = factors or (1,) * len(scene.shape)
        self._scene = scene
        self._read = _Reader(model, from_sources=factors is None)
        self._margin = model.reach if factors is None else (0,) * len(scene.shape)
        self._planes = model.channels * count + 2
        # The planes, the weights with their two extrapolations or their standing, and work space.
        reading = 4 * scene.channels if factors is None else self._planes
        self._bytes_per_pixel = 4 * (self._planes + 5 * count + reading + 16)
        self._held: Problem | None = None

    def coarser(self, axes: pyramid.Axes) -> "Resolution":
        factors = pyramid.factors([axes], len(self.shape))
        footprint = self._footprint(tuple(2 * factor for factor in factors), factors)
        compute = partial(_reduce_tile, self._read, axes)
        field, _ = self._scene.derive(compute, footprint, (1, self._planes), factors)
        total = tuple(own * more for own, more in zip(self.factors, factors, strict=True))
        return Resolution(self._scene.over(field, factors), self._read.model, self.count, total)

    def run(self, cycle: Cycle, start: Field | None) -> tuple[Field, list[Outcome]]:
        """Return the weights after a cycle from `start`, or from the model's first weights."""
        pixels, ones = math.prod(self.shape), (1,) * len(self.shape)
        if pixels > min(_HELD_PIXELS, self._scene.memory / self._bytes_per_pixel):
            compute = partial(_cycle_tile, self._read, cycle, start)
            footprint = self._footprint(cycle.reach, ones)
            return self._scene.derive(compute, footprint, (self.count,), ones)
        return self._scene.probe(partial(self._run_whole, cycle, start))

    def _run_whole(
        self, cycle: Cycle, start: Field | None, scene: Scene
    ) -> tuple[Field, list[Outcome]]:
        box = whole(self.shape)
        if self._held is None:
            self._held = self._read(scene.tile(box))
        weights, outcome = _cycle(self._held, cycle, start, box, box)
        return Held(weights, weights.shape), [outcome]

    def _footprint(self, reach: Shape, step: Shape) -> Footprint:
        halo = tuple(own + margin for own, margin in zip(reach, self._margin, strict=True))
        return Footprint(halo, step, self._bytes_per_pixel)


def reductions(shape: Shape, spacing: tuple[float, ...]) -> list[pyramid.Axes]:
    """Return the axes that are halved from each level to the next."""
    chosen = []
    for axes in pyramid.schedule(shape, spacing):
        if math.prod(shape) <= _COARSEST_PIXELS:
            break
        chosen.append(axes)
        shape = reduced_shape(shape, pyramid.factors([axes], len(shape)))
    return chosen


def _reduce_tile(read: _Reader, axes: pyramid.Axes, tile: Tile) -> tuple[np.ndarray, None]:
    planes = read(tile).planes
    planes[:-1] *= planes[-1]  # Pixels that no source covers must not darken their neighbours.
    planes = pyramid.reduce(planes, axes)
    planes[:-1] /= np.maximum(planes[-1], np.float32(1e-12))
    return planes[None], None


def _cycle_tile(
    read: _Reader, cycle: Cycle, start: Field | None, tile: Tile
) -> tuple[np.ndarray, Outcome]:
    return _cycle(read(tile), cycle, start, tile.box, tile.core)


def _cycle(
    problem: Problem, cycle: Cycle, start: Field | None, box: Box, core: Box
) -> tuple[np.ndarray, Outcome]:
    if start is None:
        weights = cycle.model.first_weights(problem)
    else:
        weights = start.read(box).astype(np.float32, copy=False)
    return weights, cycle.apply(problem, weights, box, core)
