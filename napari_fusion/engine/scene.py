"""Scenes and tiles as methods see them, and the passes over a whole scene."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from napari_fusion.core import boxes
from napari_fusion.core.boxes import (
    Box,
    Parts,
    Shape,
    grow,
    reduced_shape,
    relative,
    shape_of,
    shrink,
    whole,
)
from napari_fusion.core.progress import checkpoint
from napari_fusion.core.slice_planes import SlicePlanes
from napari_fusion.engine.loading import FieldLoader, Loader, SourceLoader
from napari_fusion.engine.memo import Cache, Memo
from napari_fusion.engine.runner import Runner
from napari_fusion.engine.storage import Stored, dividing
from napari_fusion.engine.tiling import choose_tile, in_steps, tile_bytes
from napari_fusion.methods.base import Field, Footprint, Scene, Source, Tile

T = TypeVar("T")

_KEPT_PASSES = 12
_SPARE_SHARE = 0.1
_FEW_SOURCES = 32  # A glance at each of these is over before threads have started.
_STORED_SIDE = {2: 256, 3: 64}


class LoadedTile:
    """A tile that notes, as its sources are read, which of its pixels they cover."""

    def __init__(self, loader: Loader, count: int, box: Box, core: Box) -> None:
        self.box, self.core, self.shape, self.count = box, relative(core, box), shape_of(box), count
        self._loader = loader
        self._unread = set(range(count))
        self._opacity: np.ndarray | None = np.zeros((), np.float32)

    @cached_property
    def _unclaimed(self) -> np.ndarray | None:
        return self._loader.unclaimed(self.box)

    def read(self, index: int) -> Source:
        return self._load(index, as_stored=False)

    def view(self, index: int) -> Source:
        return self._load(index, as_stored=True)

    def _load(self, index: int, as_stored: bool) -> Source:
        checkpoint()
        source, opacity = self._loader.load(index, self.box, self._unclaimed, as_stored)
        self._unread.discard(index)
        if self._opacity is not None:
            self._opacity = None if opacity is None else np.maximum(self._opacity, opacity)
        return source

    def opacity(self) -> np.ndarray | None:
        """Return the core's greatest opacity in any source, or None if it is opaque."""
        while self._unread and self._opacity is not None:
            self.read(min(self._unread))
        return None if self._opacity is None else self._opacity[self.core]


@dataclass(kw_only=True)
class TiledScene:
    shape: Shape
    count: int
    channels: int
    colour: bool
    coloured: tuple[bool, ...]
    may_miss: bool
    quantum: float
    guide: tuple[float, ...]
    spacing: tuple[float, ...]
    dtype: np.dtype
    memory: int
    loader: Loader
    runner: Runner
    fixed_tile: int | None = None
    numbers: tuple[int, ...] = ()
    scenes: int = 1  # How many like this one share the threads.
    passes: Memo = field(default_factory=lambda: Cache(_KEPT_PASSES))

    @property
    def spare(self) -> int:
        return 0 if self.runner.remote else int(self.runner.memory * _SPARE_SHARE) // self.scenes

    def tile(self, core: Box, footprint: Footprint | None = None) -> LoadedTile:
        box = grow(core, footprint.reach, footprint.step, self.shape) if footprint else core
        return LoadedTile(self.loader, self.count, box, core)

    def tile_size(self, footprint: Footprint) -> Shape:
        if self.fixed_tile is not None:
            return (self.fixed_tile,) * len(self.shape)
        loaded = self._with_reading(footprint)
        return choose_tile(self.shape, self.loader.chunks, loaded, self.runner, self.scenes)

    def tile_bytes(self, size: Shape, footprint: Footprint) -> int:
        return tile_bytes(size, self.shape, self._with_reading(footprint))

    def bone_levels(self) -> Sequence[tuple[float, float] | None]:
        """For each source that is a CT, the values between which bone begins."""
        find = self.loader.sources.bone_levels if isinstance(self.loader, SourceLoader) else None
        return find() if find else [None] * self.count

    def slice_planes(self) -> Sequence[SlicePlanes]:
        """Where the slices of each source lay, in this scene's voxels, if that is known."""
        if not isinstance(self.loader, SourceLoader) or len(self.shape) < 3:
            return []
        sources = self.loader.sources
        return [planes.within(sources.images[0].affine) for planes in sources.slice_planes]

    def probe(self, look: Callable[[Scene], T]) -> T:
        return self.runner.call(partial(look, self))

    def each(self, look: Callable[[int], T]) -> list[T]:
        if self.count <= _FEW_SOURCES:
            return [look(index) for index in range(self.count)]
        return self.runner.map(look, range(self.count), "Sampling", self.memory)

    def gather(
        self, measure: Callable[[Tile], T], footprint: Footprint, key: Hashable = None
    ) -> list[T]:
        task = partial(_measure, self, measure, footprint)
        return self._keep(key, lambda: self._run(task, footprint, "Measuring"))

    def derive(
        self,
        compute: Callable[[Tile], tuple[np.ndarray, T]],
        footprint: Footprint,
        leading: Shape,
        factors: Shape,
        key: Hashable = None,
    ) -> tuple[Field, list[T]]:
        return self._keep(key, lambda: self._derive(compute, footprint, leading, factors))

    def over(self, field: Field, factors: Shape) -> TiledScene:
        assert isinstance(field, Stored)
        # Passes over a field last as long as the field, which a key may have kept.
        passes = vars(field).setdefault("passes", Cache(_KEPT_PASSES))
        return replace(
            self,
            shape=field.shape[2:],
            count=field.shape[0],
            channels=field.shape[1],
            spacing=tuple(s * factor for s, factor in zip(self.spacing, factors, strict=True)),
            may_miss=False,
            loader=FieldLoader(field),
            passes=passes,
        )

    def _derive(
        self,
        compute: Callable[[Tile], tuple[np.ndarray, T]],
        footprint: Footprint,
        leading: Shape,
        factors: Shape,
    ) -> tuple[Field, list[T]]:
        shape = reduced_shape(self.shape, factors)
        size = reduced_shape(self._pass_tile(footprint), factors)
        limit = _STORED_SIDE[len(shape)]
        sides = [
            min(limit, length) if side >= length else dividing(side, limit)
            for side, length in zip(size, shape, strict=True)
        ]
        chunks = (*(1 for _ in leading[:-1]), *leading[-1:], *sides)
        remote = self.runner.remote
        stored = self.runner.storage.allocate((*leading, *shape), self.dtype, chunks, remote)
        target = None if remote and stored.in_memory else stored
        task = partial(_derive_part, self, compute, footprint, factors, target)
        outcomes = self._run(task, footprint, "Coarse pass")
        for part, values, _ in outcomes:
            if values is not None:
                stored.write(part, values)
        return stored, [measurement for _, _, measurement in outcomes]

    def _pass_tile(self, footprint: Footprint) -> Shape:
        return in_steps(self.tile_size(footprint), footprint.step)

    def _run(self, task: Callable[[Box], T], footprint: Footprint, label: str) -> list[T]:
        size = self._pass_tile(footprint)
        cores = Parts(whole(self.shape), size).values()
        return self.runner.map(task, cores, label, self.tile_bytes(size, footprint))

    def _keep(self, key: Hashable, run: Callable[[], T]) -> T:
        return run() if key is None else self.passes.get(key, run)

    def _with_reading(self, footprint: Footprint) -> Footprint:
        total = math.ceil(footprint.bytes_per_pixel + self.loader.bytes_per_pixel)
        return Footprint(tuple(footprint.reach), tuple(footprint.step), total)


def _measure(scene: TiledScene, measure: Callable[[Tile], T], footprint: Footprint, core: Box) -> T:
    return measure(scene.tile(core, footprint))


def _derive_part(
    scene: TiledScene,
    compute: Callable[[Tile], tuple[np.ndarray, Any]],
    footprint: Footprint,
    factors: Shape,
    target: Stored | None,
    core: Box,
) -> tuple[Box, np.ndarray | None, Any]:
    tile = scene.tile(core, footprint)
    values, measurement = compute(tile)
    part, values = shrink(core, factors), values[boxes.key(..., *shrink(tile.core, factors))]
    if target is None:
        return part, values, measurement
    target.write(part, values)
    return part, None, measurement
