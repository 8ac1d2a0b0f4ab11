"""Sending tasks to a `dask.distributed` cluster. That package is imported only for one."""

from __future__ import annotations

import contextvars
import queue
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

from napari_fusion.core.errors import FusionError
from napari_fusion.core.progress import Message, checkpoint, held_messages, tell, warn

if TYPE_CHECKING:
    from distributed import Client

_CONNECT_SECONDS = 10
_POLL_SECONDS = 0.1
_IDLE_SECONDS = 30

_clients: dict[str, Client] = {}
_borrowed: contextvars.ContextVar[Client | None] = contextvars.ContextVar("client", default=None)


def connect(scheduler: Any) -> Client | None:
    """Return a client for an address; runs on one address share it."""
    if not isinstance(scheduler, str):
        return scheduler
    try:
        from distributed import Client
    except ImportError:
        raise FusionError(
            "A cluster needs dask.distributed; run: pip install distributed"
        ) from None
    if scheduler not in _clients or _clients[scheduler].status != "running":
        try:
            _clients[scheduler] = Client(scheduler, set_as_default=False, timeout=_CONNECT_SECONDS)
        except (OSError, ValueError) as error:
            raise FusionError(
                f"No Dask scheduler answers at {scheduler}; start one, or check the address."
            ) from error
    return _clients[scheduler]


def active_client() -> Client | None:
    """Return the user's default client, unless this is one of its cluster's tasks."""
    distributed = sys.modules.get("distributed")
    if distributed is None or _on_worker():
        return None
    try:
        return distributed.default_client()
    except (ValueError, AttributeError):  # None is open, or the import is still under way.
        return None


def borrowed_client() -> Client | None:
    return _borrowed.get()


@contextmanager
def borrowing_client() -> Iterator[None]:
    """Let a task on a worker start passes of its own on the whole cluster."""
    if not _on_worker():
        yield
        return
    from distributed import worker_client

    with worker_client() as client:
        token = _borrowed.set(client)
        try:
            yield
        finally:
            _borrowed.reset(token)


def capacity(client: Client) -> tuple[int, int, int | None]:
    """Return the cluster's threads, the most in one worker, and the least memory of a worker."""
    workers = client.scheduler_info(n_workers=-1)["workers"].values()
    threads = [worker["nthreads"] for worker in workers] or [1]
    limits = [worker["memory_limit"] for worker in workers if worker["memory_limit"]]
    return sum(threads), max(threads), min(limits, default=None)


def run(
    client: Client, function: Callable[[Any], Any], items: list[Any], tally: Callable[[int], None]
) -> list[Any]:
    """Apply `function` to each item on the cluster; a lost worker's tasks run again."""
    import cloudpickle

    name = f"fusion-{uuid.uuid4().hex}"
    # A task, unlike scattered data, can be run again when the worker that held it dies.
    shared = client.submit(_Shared, cloudpickle.dumps(function), key=f"{name}-function")
    keys = [f"{name}-{index}" for index in range(len(items))]
    futures = client.map(_run_watched, items, key=keys, shared=shared)
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for future in futures:
        future.add_done_callback(finished.put)
    results: dict[Any, Any] = {}
    try:
        while len(results) < len(futures):
            future = _next_finished(client, finished)
            results[future.key], messages = _outcome(future)
            tell(messages)
            tally(len(results))
    except BaseException:
        with suppress(Exception):  # The scheduler may be what failed.
            client.cancel([*futures, shared])
        raise
    return [results[future.key] for future in futures]


class _Shared:
    """A function that stays pickled between workers, and is unpickled once on each."""

    def __init__(self, pickled: bytes) -> None:
        self.pickled = pickled
        self._function: Any = None

    def __call__(self, item: Any) -> Any:
        import cloudpickle

        if self._function is None:
            self._function = cloudpickle.loads(self.pickled)
        return self._function(item)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Shared, (self.pickled,)


def _run_watched(item: Any, shared: _Shared) -> tuple[Any, list[Message]]:
    with held_messages() as messages:
        return shared(item), messages


def _next_finished(client: Client, finished: queue.SimpleQueue[Any]) -> Any:
    asked = time.monotonic()
    while True:
        checkpoint()
        with suppress(queue.Empty):
            return finished.get(timeout=_POLL_SECONDS)
        if time.monotonic() - asked > _IDLE_SECONDS:
            asked = time.monotonic()
            if client.status == "running" and not client.nthreads():
                warn("The cluster has no workers; the run waits until some join.")


def _outcome(future: Any) -> Any:
    from concurrent.futures import CancelledError

    from distributed import KilledWorker

    try:
        return future.result()
    except KilledWorker as error:
        raise FusionError(
            "One tile killed several workers in turn, most likely by exhausting their memory; "
            "lower the memory budget."
        ) from error
    except CancelledError as error:
        raise FusionError(
            "The connection to the Dask scheduler was lost; restart it and run again."
        ) from error


def _on_worker() -> bool:
    distributed = sys.modules.get("distributed")
    try:
        return distributed is not None and distributed.get_worker() is not None
    except (ValueError, AttributeError):
        return False
