"""The one use of numba's internals, which only spares time."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any


def load_without_compiler(compiled: Any) -> None:
    """Let a kernel load from its cache without importing the whole compiler, which takes 0.3 s."""
    with suppress(AttributeError):
        cache = compiled._cache
        cache.load_overload = partial(_load_quickly, cache, cache.load_overload)


def _load_quickly(cache: Any, load: Callable[..., Any], signature: Any, context: Any) -> Any:
    """Where the internals have changed, or the file is bad, go numba's way."""
    with suppress(Exception):
        from numba.core.runtime import rtsys

        rtsys.initialize(context)
        if (compiled := cache._load_overload(signature, context)) is not None:
            return compiled
    return load(signature, context)
