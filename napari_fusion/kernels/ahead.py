"""The last kernels that a focus stack needs, for a second process to compile during the first.

`compiling.py` runs this module. A test holds the types equal to those of a real fusion.
"""

from typing import Any

from numba import types

from napari_fusion.kernels.batches import BATCH, add_batch
from napari_fusion.kernels.blocks import _add_squares


def signatures() -> dict[Any, tuple[Any, ...]]:
    line, plane, planes, batch = (types.Array(types.float32, n, "C") for n in (1, 2, 3, 4))
    stored, number = types.Array(types.uint16, 3, "C"), types.int64
    memory = types.Array(types.uint8, 1, "C", readonly=True)
    rows = types.UniTuple(types.Tuple((memory, types.UniTuple(number, 4))), BATCH)
    sums = types.Tuple((planes, plane, plane, plane))
    ranges = types.Tuple((planes, stored, stored, stored, plane))
    return {
        add_batch: (rows, batch, planes, sums, number, types.float32, ranges, number, number),
        _add_squares: (batch, line, planes),
    }


if __name__ == "__main__":
    for compiled, signature in signatures().items():
        compiled.compile(signature)
