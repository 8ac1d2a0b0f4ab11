"""Results that threads share and compute only once."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from napari_fusion.core.progress import checkpoint

T = TypeVar("T")


class Memo:
    """Keeps results by key, the latest `capacity` of them. They travel with a pickled copy."""

    def __init__(
        self, capacity: int | None = None, kept: dict[Hashable, Any] | None = None
    ) -> None:
        self._capacity = capacity
        self._kept = OrderedDict(kept or {})
        self._busy: set[Hashable] = set()
        self._changed = threading.Condition()

    def get(self, key: Hashable, compute: Callable[[], T]) -> T:
        with self._changed:
            while key in self._busy:
                checkpoint()
                self._changed.wait(0.05)
            if key in self._kept:
                self._kept.move_to_end(key)
                return self._kept[key]
            self._busy.add(key)
        try:
            result = compute()
            self.put(key, result)
            return result
        finally:
            with self._changed:
                self._busy.discard(key)
                self._changed.notify_all()

    def put(self, key: Hashable, result: Any) -> None:
        with self._changed:
            self._kept[key] = result
            if self._capacity is not None and len(self._kept) > self._capacity:
                self._kept.popitem(last=False)

    def peek(self, key: Hashable) -> Any:
        """Return a result if it is there, and otherwise None."""
        with self._changed:
            return self._kept.get(key)

    def __reduce__(self) -> tuple[Any, ...]:
        with self._changed:
            return type(self), (self._capacity, dict(self._kept))


class Cache(Memo):
    """A memo whose pickled copy starts empty."""

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._capacity,)
