"""Loops along a row that always become vector instructions.

Left to itself, the compiler must allow for rows that overlap, and makes slow code slowly. A
`lanewise` function promises that its turns are independent. It is run once, while compiling, on
stand-ins that write down the instructions for a whole vector of turns:

    @lanewise
    def _mean_of_pairs(x, fine, y, out):
        even, odd = fine[y, 2 * x : 2 * x + 2]
        out[x] = 0.5 * (even + odd)

In a kernel, `_mean_of_pairs(count, fine, y, out)` then does that for each x in `range(count)`.

Arrays are C-contiguous. Their last index is a number, `k * x + i`, `k` samples from there, or
`x // k`. No index is checked or counts from the end. Samples are computed in the type of the first
array of floats. Choose with `where`, and repeat with `fold`. With NUMBA_DISABLE_JIT=1, the same
functions run as plain Python.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import intrinsic
from numpy.typing import DTypeLike

from napari_fusion.kernels.stand_ins import CACHE_LINE, Operand, Samples, write_loop
from napari_fusion.kernels.stand_ins import Lanes as Lanes

VECTOR = 16  # Samples in the widest vector. A row is quickest where it starts at a multiple.


def lanewise(
    turn: Callable[..., None], widths: Sequence[str] = ("vectors", "singles")
) -> Callable[..., None]:
    def plainly(count: int, *arguments: Any) -> None:
        for x in range(count):
            turn(x, *arguments)

    def typed(typing: Any, count: Any, *arguments: Any) -> Any:
        given = types.StarArgTuple.from_types(arguments)
        return types.void(types.int64, given), partial(write_loop, turn, widths)

    return plainly if numba.config.DISABLE_JIT else intrinsic(typed)  # type: ignore[attr-defined]


def in_whole_vectors(turn: Callable[..., None]) -> Callable[..., None]:
    """Like `lanewise`, for counts that are multiples of `VECTOR`. It compiles sooner."""
    return lanewise(turn, ["vectors"])


def singly(turn: Callable[..., None]) -> Callable[..., None]:
    """Like `lanewise`, for the odd sample at the end of a row."""
    return lanewise(turn, ["singles"])


def where(condition: Lanes, a: Lanes, b: Lanes) -> Lanes:
    if isinstance(condition, Operand):
        return condition.choose(a, b)
    return a if condition else b


def most(a: Lanes, b: Lanes) -> Lanes:
    return where(a > b, a, b)  # One instruction, where `max` must also mind NaN.


def least(a: Lanes, b: Lanes) -> Lanes:
    return where(a < b, a, b)


def root(a: Lanes) -> Lanes:
    return a.writer.call("sqrt", a) if isinstance(a, Operand) else np.sqrt(a)


def rounded(a: Lanes) -> Lanes:
    return a.writer.call("rint", a) if isinstance(a, Operand) else np.rint(a)


def prefetch(array: Lanes, *key: Lanes) -> None:
    """Ask for the memory that `array[key]` will soon read. It may lie beyond the array.

    Rows are worked on in several passes, and memory would be idle in all but the first.
    """
    if isinstance(array, Samples):
        array.prefetch(key)


def fold(count: Lanes, step: Callable[..., Sequence[Lanes]], *samples: Lanes) -> Sequence[Lanes]:
    """Replace the samples by `step(k, *samples)` for each k in `range(count)`; return the last."""
    if isinstance(count, Operand):
        return count.fold(step, samples)
    for k in range(count):
        samples = tuple(step(k, *samples))
    return samples


def aligned(shape: Sequence[int], dtype: DTypeLike, value: float | None = None) -> np.ndarray:
    """Return an array that starts where a vector does. Without a `value`, it is left unset."""
    size = math.prod(shape)
    spare = np.empty(size + CACHE_LINE, dtype)
    if value is not None:  # `np.zeros` would touch the memory before it asks for large pages.
        spare.fill(value)
    start = -spare.ctypes.data % CACHE_LINE // spare.itemsize
    return spare[start : start + size].reshape(shape)


def whole_vectors(count: int) -> int:
    return -(-count // VECTOR) * VECTOR
