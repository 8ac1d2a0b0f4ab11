"""The results of a job as lazy pixels, and as Dask graphs of overlapping tiles."""

from __future__ import annotations

import math
import uuid
from abc import abstractmethod
from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike

from napari_fusion.core.boxes import Box, relative, shape_of, split, whole
from napari_fusion.core.pixels import Pixels
from napari_fusion.engine.arrangement import Position, Sides
from napari_fusion.engine.cluster import borrowing_client
from napari_fusion.engine.job import Job
from napari_fusion.engine.memo import Cache

if TYPE_CHECKING:
    import dask.array as da

SOURCE_AXIS = "N"
_SLICES_PER_CHUNK = 32
_KEPT_SHARE = 0.05


class Output(Pixels):
    """Pixels that a job computes, a chunk to a task."""

    def __init__(
        self,
        job: Job,
        sizes: Mapping[str, int],
        dtype: DTypeLike,
        before: Callable[[], None],
        sources_per_chunk: int = 1,
    ) -> None:
        arrangement = job.arrangement
        chunks = dict(sizes) | {SOURCE_AXIS: sources_per_chunk}
        chunks |= {a: _SLICES_PER_CHUNK if a in "ZYX" else 1 for a in arrangement.carried}
        chunks |= dict(zip(arrangement.space, job.tile, strict=True))
        super().__init__(list(sizes.values()), dtype, [chunks[axis] for axis in sizes])
        self.job, self.runner, self.axes = job, job.runner, "".join(sizes)
        self.before = before  # What precedes fusing everything.

    @abstractmethod
    def compute(self, sides: Sides) -> np.ndarray:
        """Return a part that lies within one chunk, whole along the joined axes."""

    @property
    def blocks(self) -> tuple[int, ...]:
        return self.chunks

    def prepare(self) -> None:
        self.before()
        self.job.plan_all(list(self.job.arrangement.positions()))

    def read(self, box: Box) -> np.ndarray:
        parts = list(split(box, self.chunks))
        self.job.plan_all(list(self.job.arrangement.positions(self._sides(box))))
        if len(parts) == 1 and not self.runner.remote:
            return self.read_part(box)
        values = np.empty(shape_of(box), self.dtype)
        task = self.read_part if self.runner.remote else partial(self._read_into, values, box)
        blocks = self.runner.map(task, parts, "Fusing", self.job.tile_bytes)
        for part, block in zip(parts, blocks, strict=True):
            if block is not None:
                values[relative(part, box)] = block
        return values

    def read_part(self, part: Box) -> np.ndarray:
        sides = self._sides(part)
        joined = self.job.arrangement.joined + "S"
        return self.compute(sides)[tuple(sides[a] if a in joined else slice(None) for a in sides)]

    def to_dask(self) -> da.Array:
        """Return a graph in which each tile's task follows the task that plans its scenes."""
        import dask.array as da
        from dask.task_spec import DataNode, Task, TaskRef

        name = f"fusion-{uuid.uuid4().hex}"
        root = f"sources-{name}"
        graph: dict[Any, Any] = {root: DataNode(root, _Opaque(self))}
        for part in split(whole(self.shape), self.chunks):
            positions = list(self.job.arrangement.positions(self._sides(part)))
            plan: Any = (f"plan-{name}", *positions[0])
            if plan not in graph:
                graph[plan] = Task(plan, _plan, TaskRef(root), positions)
            key = (
                name,
                *(side.start // size for side, size in zip(part, self.chunks, strict=True)),
            )
            graph[key] = Task(key, _fuse, TaskRef(plan), part)
        chunks = da.core.normalize_chunks(self.chunks, self.shape)
        return da.Array(graph, name, chunks, meta=np.empty((0,) * self.ndim, self.dtype))

    def _sides(self, box: Box) -> dict[str, slice]:
        return dict(zip(self.axes, box, strict=True))

    def _read_into(self, values: np.ndarray, box: Box, part: Box) -> None:
        values[relative(part, box)] = self.read_part(part)


class FusedOutput(Output):
    """The image, the depth or the confidence. One pass over a tile yields all three."""

    def __init__(self, job: Job, name: str, before: Callable[[], None], kept: Cache) -> None:
        sizes = dict(job.arrangement.sizes)
        if name != "image":
            sizes.pop("S", None)
        elif job.sources.tint is not None:
            sizes["S"] = 3
        super().__init__(job, sizes, job.sources.dtype if name == "image" else np.float32, before)
        self.name, self.kept = name, kept

    def compute(self, sides: Sides) -> np.ndarray:
        arrangement = self.job.arrangement
        key = tuple(
            (sides[a].start, sides[a].stop) for a in arrangement.carried + arrangement.space
        )
        if self.name == "image":
            return (self.kept.peek(key) or self.job.fuse(sides, False))["image"]
        return self.kept.get(key, partial(self.job.fuse, sides, True))[self.name]


class MapOutput(Output):
    """A map for each source, such as its weights."""

    def __init__(self, job: Job, name: str, level: int, before: Callable[[], None]) -> None:
        arrangement = job.arrangement
        sizes = {SOURCE_AXIS: len(job.sources.images)}
        sizes |= {axis: arrangement.sizes[axis] for axis in arrangement.map_axes}
        # One source's weights cost as much as all, so a chunk holds as many as there is room for.
        room = job.runner.tile_memory // 4 // (4 * _chunk_pixels(job))
        super().__init__(job, sizes, np.float32, before, max(1, room))
        self.name, self.level = name, level

    def compute(self, sides: Sides) -> np.ndarray:
        sources = range(sides[SOURCE_AXIS].start, sides[SOURCE_AXIS].stop)
        return self.job.explain(sides, self.name, self.level, sources)


def tile_cache(job: Job) -> Cache:
    """Return room for the tiles whose maps have been asked for and whose image may follow."""
    arrangement = job.arrangement
    samples = math.prod(arrangement.lengths(arrangement.joined))
    size = _chunk_pixels(job) * (8 + samples * job.sources.dtype.itemsize)
    return Cache(max(job.runner.sharing, int(job.runner.memory * _KEPT_SHARE // size)))


def _chunk_pixels(job: Job) -> int:
    arrangement = job.arrangement
    slices = [
        min(arrangement.sizes[a], _SLICES_PER_CHUNK) for a in arrangement.carried if a in "ZYX"
    ]
    return math.prod([*slices, *map(min, job.tile, arrangement.shape)])


class _Opaque:
    """Keeps Dask from taking an output for an array, and from sizing or hashing it."""

    def __init__(self, output: Output) -> None:
        self.output = output


def _plan(holder: _Opaque, positions: list[Position]) -> _Opaque:
    with borrowing_client():
        holder.output.job.plan_all(positions)
    return holder


def _fuse(holder: _Opaque, part: Box) -> np.ndarray:
    return holder.output.read_part(part)
