"""How every kernel is compiled."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import FunctionCache

F = TypeVar("F", bound=Callable[..., Any])

# An unsigned index needs no check for a negative one, which can keep a loop from vectorising.
at = np.uintp

# Dask supplies the threads. Sums keep their order, so a pixel's value does not depend on
# whether it falls in a loop's vector body or in its remainder, and so not on the tiling.
_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy"}


class _QuickCache(FunctionCache):
    """Loads compiled code without first importing the whole compiler, which takes 0.3 s."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # These are numba's internals: where they have changed, or the file is bad, go its way.
        with suppress(Exception):
            from numba.core.runtime import rtsys

            rtsys.initialize(target_context)
            if (compiled := self._load_overload(sig, target_context)) is not None:
                return compiled
        return super().load_overload(sig, target_context)


def kernel(function: F) -> F:
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # Neither the installation nor the home folder can be written.
        return cast(F, numba.njit(**_OPTIONS)(function))
    compiled._cache = _QuickCache(function)
    return cast(F, compiled)
