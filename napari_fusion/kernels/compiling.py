"""How every kernel is compiled."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar, cast

import numba
import numpy as np

F = TypeVar("F", bound=Callable[..., Any])

# An unsigned index needs no check for a negative one, which can keep a loop from vectorising.
at = np.uintp

# Dask supplies the threads. Sums keep their order, so a pixel's value does not depend on
# whether it falls in a loop's vector body or in its remainder, and so not on the tiling.
_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy"}


def kernel(function: F) -> F:
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # Neither the installation nor the home folder can be written.
        return cast(F, numba.njit(**_OPTIONS)(function))
    with suppress(AttributeError):
        cache = compiled._cache
        cache.load_overload = partial(_load_quickly, cache, cache.load_overload)
    return cast(F, compiled)


def _load_quickly(cache: Any, load: Callable[..., Any], signature: Any, context: Any) -> Any:
    """Load compiled code without first importing the whole compiler, which takes 0.3 s.

    These are numba's internals: where they have changed, or the file is bad, go its way.
    """
    with suppress(Exception):
        from numba.core.runtime import rtsys

        rtsys.initialize(context)
        if (compiled := cache._load_overload(signature, context)) is not None:
            return compiled
    return load(signature, context)
