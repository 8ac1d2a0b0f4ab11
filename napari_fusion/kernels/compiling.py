"""How every kernel is compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])

# Dask supplies the threads. Sums keep their order, so a pixel's value does not depend on
# whether it falls in a loop's vector body or in its remainder, and so not on the tiling.
_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy"}


def kernel(function: F) -> F:
    try:
        return cast(F, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # Neither the installation nor the home folder can be written.
        return cast(F, numba.njit(**_OPTIONS)(function))
