"""Other libraries' arrays as pixels."""

from __future__ import annotations

import sys
import weakref
from bisect import bisect_left, bisect_right
from functools import cached_property
from itertools import accumulate, product
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_fusion.core.boxes import Box, intersect, relative, shape_of
from napari_fusion.core.errors import FusionError
from napari_fusion.core.pixels import Pixels

if TYPE_CHECKING:
    import dask.array as da

# A graph with more chunks is culled layer by layer: spelling it all out would take minutes.
_MOST_SPELLED_OUT = 20_000

# A Dask array that we made is read through its pixels again when it comes back from a layer.
_origins: weakref.WeakValueDictionary[str, Pixels] = weakref.WeakValueDictionary()


class ArrayPixels(Pixels):
    """Anything with NumPy's slicing: NumPy, Zarr, HDF5."""

    def __init__(self, array: Any) -> None:
        chunks = getattr(array, "chunks", None) or (1,) * len(array.shape)
        super().__init__(array.shape, array.dtype, [np.max(chunk) for chunk in chunks])
        self.array = array

    def read(self, box: Box) -> np.ndarray:
        return np.asarray(self.array[box], self.dtype)


class DaskPixels(Pixels):
    """A Dask array, of which each read runs only the tasks that its box needs."""

    def __init__(self, array: da.Array) -> None:
        if np.isnan(array.size):
            raise FusionError("The Dask array's size is unknown; call its compute_chunk_sizes().")
        super().__init__(array.shape, array.dtype, [int(side) for side in array.chunksize])
        self.array = array
        self._edges = [list(accumulate(sizes, initial=0)) for sizes in array.chunks]

    @cached_property
    def _graph(self) -> dict[Any, Any]:
        return dict(self.array.__dask_graph__())

    def _tasks_for(self, key: Any) -> dict[Any, Any]:
        from dask.optimization import cull

        graph: Any = self.array.dask
        if self.array.npartitions > _MOST_SPELLED_OUT and hasattr(graph, "cull"):
            return dict(graph.cull({key}))
        return cull(self._graph, [key])[0]

    def read(self, box: Box) -> np.ndarray:
        from dask.local import get_sync

        values = np.empty(shape_of(box), self.dtype)
        touched = [
            range(bisect_right(edges, side.start) - 1, bisect_left(edges, side.stop))
            for edges, side in zip(self._edges, box, strict=True)
        ]
        for index in product(*touched):
            key = (self.array.name, *index)
            block = get_sync(self._tasks_for(key), key, callbacks=[])
            cell = tuple(slice(e[i], e[i + 1]) for e, i in zip(self._edges, index, strict=True))
            part = intersect(cell, box)
            values[relative(part, box)] = block[relative(part, cell)]
        return values

    def to_dask(self) -> da.Array:
        return self.array


def as_dask(pixels: Pixels) -> da.Array:
    """Return the pixels as a Dask array that `as_pixels` recognises."""
    array = pixels.to_dask()
    _origins[array.name] = pixels
    return array


def as_pixels(data: Any) -> Pixels:
    if isinstance(data, Pixels):
        return data
    if "dask.array" in sys.modules and isinstance(data, sys.modules["dask.array"].Array):
        origin = _origins.get(data.name)
        return DaskPixels(data) if origin is None else origin
    if isinstance(data, np.ma.MaskedArray):
        data = np.ma.filled(data.astype(np.result_type(data.dtype, np.float32)), np.nan)
    if not all(hasattr(data, name) for name in ("shape", "dtype", "__getitem__")):
        data = np.asarray(data)
    if not isinstance(data.dtype, np.dtype):
        data = np.asarray(data)
    if data.dtype.kind not in "buif":
        raise FusionError(f"Images hold real numbers, not values of type {data.dtype}.")
    return ArrayPixels(data)
