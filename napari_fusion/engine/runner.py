"""Running tasks on Dask's threads or on a cluster, within a memory budget."""

from __future__ import annotations

import contextvars
import math
import operator
import threading
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache, cached_property, partial
from itertools import islice
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from napari_fusion.core.progress import Message, checkpoint, report
from napari_fusion.engine import cluster
from napari_fusion.engine.resources import Resources, parse_size
from napari_fusion.engine.storage import Storage

if TYPE_CHECKING:
    from distributed import Client

T = TypeVar("T")
Item = TypeVar("Item")

# The rest of the budget is for the writers, and for what the allocator holds back.
TILE_SHARE = 0.6
STORAGE_SHARE = 0.25
_LARGEST_DEFAULT = 8 * 10**9
_BATCH = 8192  # Tasks in one graph. Dask keeps kilobytes for each.

_inside_task = contextvars.ContextVar("inside_task", default=False)


class Turns:
    """Lets `most` threads work at once, as far as their bytes fit in `room`. One always may."""

    def __init__(self, room: float, most: float = math.inf) -> None:
        self._room, self._most = room, most
        self._sizes: list[float] = []
        self._ended = threading.Condition()

    @contextmanager
    def take(self, size: float) -> Iterator[None]:
        sizes = self._sizes
        with self._ended:
            while sizes and (len(sizes) >= self._most or sum(sizes) + size > self._room):
                checkpoint()
                self._ended.wait(0.05)
            sizes.append(size)
        try:
            yield
        finally:
            with self._ended:
                sizes.remove(size)
                self._ended.notify_all()

    def __reduce__(self) -> tuple[Any, ...]:
        return Turns, (self._room, self._most)


class Runner:
    """Runs the passes of a fusion, and keeps what they produce."""

    def __init__(self, resources: Resources | None = None) -> None:
        from dask.system import CPU_COUNT

        _keep_freed_planes()
        self.resources = resources = resources or Resources()
        self._client = cluster.connect(resources.scheduler)
        self._travelled = False
        self.log: list[Message] = []  # What the run has said, for its report.
        self.workers = resources.workers or CPU_COUNT
        self.sharing = self.workers  # How many tasks share one budget.
        limit = None
        if self.client is not None:
            self.workers, self.sharing, limit = cluster.capacity(self.client)
        if resources.memory is not None:
            self.memory = parse_size(resources.memory)
        else:
            self.memory = min(_LARGEST_DEFAULT, limit * 2 // 3 if limit else _machine_memory() // 3)
        self._fusing = Turns(self.memory * TILE_SHARE, self.workers)
        self.decoding = Turns(self.memory * STORAGE_SHARE)

    @property
    def client(self) -> Client | None:
        """The client through which tasks are sent to a cluster, if they are."""
        if self._travelled:
            return cluster.borrowed_client()
        return self._client or cluster.active_client()

    @property
    def remote(self) -> bool:
        """Whether tasks run in other processes, perhaps on other machines."""
        return self._travelled or self.client is not None

    @property
    def works_here(self) -> bool:
        """Whether this thread does a task's work itself, and does not send it to a cluster."""
        return _inside_task.get() or self.client is None

    @property
    def tile_memory(self) -> int:
        """The bytes that each task may use when all threads are busy."""
        return int(self.memory * TILE_SHARE) // self.sharing

    @cached_property
    def storage(self) -> Storage:
        return Storage(int(self.memory * STORAGE_SHARE), self.resources.scratch)

    def map(
        self,
        function: Callable[[Item], T],
        items: Iterable[Item],
        label: str,
        bytes_per_task: float = 0,
    ) -> list[T]:
        """Apply `function` to each item in parallel. Fewer run at once if they are large.

        When it raises, no task is still running on this machine.
        """
        counted = items if isinstance(items, Sized) else list(items)
        return list(self.stream(function, counted, len(counted), label, bytes_per_task))

    def stream(
        self,
        function: Callable[[Item], T],
        items: Iterable[Item],
        count: int,
        label: str,
        bytes_per_task: float = 0,
    ) -> Iterator[T]:
        """Yield what `map` returns for `count` items, holding only a batch of them at a time."""
        if _inside_task.get() or not count:
            yield from (_run_task(function, item) for item in items)
            return
        report(label, 0, count)
        room = int(self.memory * TILE_SHARE // max(bytes_per_task, 1))
        threads = max(1, min(self.workers, self.sharing, room, count))
        waiting = iter(items)
        for done in range(0, count, _BATCH):
            batch, tally = list(islice(waiting, _BATCH)), partial(_tally, label, done, count)
            if (client := self.client) is not None:
                yield from cluster.run(client, partial(_run_task, function), batch, tally)
            elif count > 1:
                yield from _run_on_threads(function, batch, tally, threads)
            else:
                yield function(batch[0])  # It may use all threads for passes of its own.
                tally(1)

    def call(self, function: Callable[[], T]) -> T:
        """Run one small task, on the cluster if there is one."""
        if self.works_here:
            return function()
        return self.map(operator.call, [function], "Sampling")[0]

    def turn(self, size: float) -> AbstractContextManager[None]:
        """Wait for a free worker and for room, since callers may bring threads of their own."""
        return nullcontext() if self._travelled else self._fusing.take(size)  # Workers see to it.

    def __getstate__(self) -> dict[str, Any]:
        resources = Resources(memory=self.memory, scratch=self.resources.scratch)
        away = {"resources": resources, "_client": None, "_travelled": True}
        return vars(self) | away | {"storage": self.storage}


def _tally(label: str, before: int, count: int, done: int) -> None:
    report(label, before + done, count)


def _run_task(function: Callable[[Item], T], item: Item) -> T:
    checkpoint()
    token = _inside_task.set(True)
    try:
        return function(item)
    finally:
        _inside_task.reset(token)


def _run_on_threads(
    function: Callable[[Item], T], items: list[Item], tally: Callable[[int], None], threads: int
) -> list[T]:
    from dask.local import get_async

    context = contextvars.copy_context()
    waiting = iter(range(len(items)))
    turn = threading.Lock()
    results: list[Any] = [None] * len(items)
    finished = iter(range(1, len(items) + 1))

    def run_next() -> None:
        # Items start in their given order, whatever Dask's is: neighbours share reads.
        with turn:
            index = next(waiting)
        results[index] = context.copy().run(_run_task, function, items[index])

    def count(*_: Any) -> None:
        tally(next(finished))

    graph = {("task", index): (run_next,) for index in range(len(items))}
    with ThreadPoolExecutor(threads, thread_name_prefix="napari-fusion") as pool:
        callbacks = [(None, None, None, count, None)]
        get_async(pool.submit, threads, graph, list(graph), callbacks=callbacks, chunksize=1)
    return results


@cache
def _keep_freed_planes() -> None:
    """Stop glibc from returning each plane's buffers to the system, only to fault them in again.

    It holds back twice the largest block that it has seen freed (see mallopt(3)). This block is
    never touched, so it costs no memory.
    """
    np.empty(16 * 2**20, np.uint8)


def _machine_memory() -> int:
    from pathlib import Path

    import psutil

    limits = [psutil.virtual_memory().total]
    # Containers and batch jobs may have far less than the machine.
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        path = Path("/sys/fs/cgroup", name)
        if path.is_file() and (text := path.read_text().strip()).isdecimal():
            limits.append(int(text))
    return min(limits)
