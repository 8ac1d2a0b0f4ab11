"""The products of a job as lazy pixels, and as Dask graphs of overlapping tiles."""

from __future__ import annotations

import uuid
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike

from napari_fusion.core.boxes import Box, split, whole
from napari_fusion.core.pixels import Pixels, View
from napari_fusion.core.progress import logging_to
from napari_fusion.engine.arrangement import Position, Sides
from napari_fusion.engine.cluster import borrowing_client
from napari_fusion.engine.job import Job
from napari_fusion.engine.keeping import KeptTiles, ProductForm
from napari_fusion.engine.runner import Runner
from napari_fusion.engine.tile_loop import gathered, once_in_task

if TYPE_CHECKING:
    import dask.array as da

SOURCE_AXIS = "N"

Settle = Callable[[], Job]


class Product(Pixels):
    """Pixels that a job computes, a chunk to a task.

    With `settle`, the job is only an outline, which gives the shape, the type and the chunks.
    `settle` returns the job that computes, and is not called until a pixel is needed.
    """

    def __init__(
        self,
        job: Job,
        settle: Settle | None,
        sizes: Mapping[str, int],
        dtype: DTypeLike,
        sources_per_chunk: int = 1,
    ) -> None:
        chunks = dict(sizes) | {SOURCE_AXIS: sources_per_chunk} | job.chunks
        super().__init__(list(sizes.values()), dtype, [chunks[axis] for axis in sizes])
        self.outline, self._settle = job, settle
        self.runner, self.axes = job.runner, "".join(sizes)

    @property
    def job(self) -> Job:
        return self.outline if self._settle is None else self._settle()

    @abstractmethod
    def compute(self, sides: Sides) -> np.ndarray:
        """Return a part that lies within one chunk, whole along the joined axes."""

    @property
    def blocks(self) -> tuple[int, ...]:
        return self.chunks

    def prepare(self) -> None:
        with logging_to(self.runner.log):
            self.job.prepare()

    def read(self, box: Box) -> np.ndarray:
        sides = self._sides(box)
        with logging_to(self.runner.log):
            self.job.plan_all(list(self.job.arrangement.positions(sides)))
            spans = zip(box, self.chunks, strict=True)
            in_one_chunk = all(side.start // n == (side.stop - 1) // n for side, n in spans)
            if not (in_one_chunk and self.runner.works_here):
                return gathered([(self, self.axes, box)], self.runner, "Fusing")[0]
            values = self.compute(sides)
        joined = self.job.arrangement.joined + "S"
        return values[tuple(sides[a] if a in joined else slice(None) for a in sides)]

    def to_dask(self) -> da.Array:
        """Return a graph in which each tile's task follows the task that plans its scenes."""
        import dask.array as da
        from dask.task_spec import DataNode, Task, TaskRef

        name = f"fusion-{uuid.uuid4().hex}"
        given, root = f"sources-{name}", f"survey-{name}"
        graph: dict[Any, Any] = {given: DataNode(given, _Opaque(self))}
        graph[root] = Task(root, _plan, TaskRef(given), [])  # This settles the job, once.
        for part in split(whole(self.shape), self.chunks):
            positions = list(self.outline.arrangement.positions(self._sides(part)))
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


class FusedProduct(Product):
    """The image, the depth or the confidence. One pass over a tile yields all three."""

    def __init__(self, job: Job, name: str, settle: Settle | None = None) -> None:
        sizes = dict(job.arrangement.sizes)
        if name != "image":
            sizes.pop("S", None)
        elif job.sources.tint is not None:
            sizes["S"] = 3
        super().__init__(job, settle, sizes, job.sources.dtype if name == "image" else np.float32)
        self.name = name
        job.wants_depth |= name != "image"

    def compute(self, sides: Sides) -> np.ndarray:
        if (shown := self.outline.shown) is not None and shown.covers(self.name, sides):
            fuse_all = partial(self._fuse, with_depth="depth" in shown.forms)
            return shown.read(self.name, sides, fuse_all)
        if not self.outline.wants_depth:
            return self._fuse(sides, False)["image"]
        key = tuple((sides[axis].start, sides[axis].stop) for axis in self.job.chunks)
        fuse = partial(self.job.kept.get, key, partial(self._fuse, sides, True))
        return once_in_task((self.job, key), fuse)[self.name]

    def _fuse(self, sides: Sides, with_depth: bool) -> dict[str, np.ndarray]:
        with self.runner.turn(self.job.tile_bytes):
            return self.job.fuse(sides, with_depth)


class MapProduct(Product):
    """A map for each source, such as its weights."""

    def __init__(self, job: Job, name: str, level: int, settle: Settle | None = None) -> None:
        arrangement = job.arrangement
        sizes = {SOURCE_AXIS: len(job.sources.images)}
        sizes |= {axis: arrangement.sizes[axis] for axis in arrangement.map_axes}
        # One source's weights cost as much as all, so a chunk holds as many as there is room for.
        room = job.runner.tile_memory // 4 // (4 * job.chunk_pixels)
        super().__init__(job, settle, sizes, np.float32, max(1, room))
        self.name, self.level = name, level

    def compute(self, sides: Sides) -> np.ndarray:
        sources = range(sides[SOURCE_AXIS].start, sides[SOURCE_AXIS].stop)
        with self.runner.turn(self.job.tile_bytes):
            return self.job.explain(sides, self.name, self.level, sources)


@contextmanager
def keeping_shown_tiles(job: Job, with_depth: bool) -> Iterator[None]:
    """Fuse what a figure shows only once within the block. A cluster's workers keep nothing."""
    names = ("image", "depth", "confidence") if with_depth or job.wants_depth else ("image",)
    products = {name: FusedProduct(job, name) for name in names}
    forms = {
        name: ProductForm(dict(zip(product.axes, product.shape, strict=True)), product.dtype)
        for name, product in products.items()
    }
    shown = KeptTiles(forms, job.chunks, job.runner.storage)
    if not job.runner.remote and job.runner.storage.has_room(shown.nbytes):
        job.shown = shown
    try:
        yield
    finally:
        job.shown = None


def runner_behind(pixels: Pixels) -> Runner | None:
    """Return the runner of the fusion that some pixels show a product of, if they do."""
    while isinstance(pixels, View):
        pixels = pixels.source
    return pixels.runner if isinstance(pixels, Product) else None


class _Opaque:
    """Keeps Dask from taking a product for an array, and from sizing or hashing it."""

    def __init__(self, product: Product) -> None:
        self.product = product


def _plan(holder: _Opaque, positions: list[Position]) -> _Opaque:
    with borrowing_client(), holder.product.runner.turn(0):
        holder.product.job.plan_all(positions)
    return holder


def _fuse(holder: _Opaque, part: Box) -> np.ndarray:
    return holder.product.read(part)
