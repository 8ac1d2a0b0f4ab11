"""Keeping the tiles that a figure shows, so that writing and drawing fuse each only once."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from napari_fusion.core.boxes import Box, shape_of
from napari_fusion.engine.arrangement import Sides
from napari_fusion.engine.memo import Memo
from napari_fusion.engine.storage import Storage, Stored

Fuse = Callable[[Sides], Mapping[str, np.ndarray]]


class ProductForm(NamedTuple):
    sizes: Mapping[str, int]
    dtype: np.dtype


class KeptTiles:
    """The tiles of the first position and time, and of a volume's middle slice.

    They are kept as they are first fused: in memory if there is room, and else in scratch space.
    """

    def __init__(
        self, forms: Mapping[str, ProductForm], tile: Mapping[str, int], storage: Storage
    ) -> None:
        """`forms` are those of the products, by name; `tile` is what one task fuses."""
        self.forms, self._tile, self._storage = forms, tile, storage
        self._sizes = sizes = forms["image"].sizes
        shown = {"P": 0, "T": 0, "Z": sizes.get("Z", 0) // 2}
        self._region = {
            axis: self._tile_at(axis, shown[axis]) if axis in shown else slice(0, sizes[axis])
            for axis in tile
        }
        self._stores, self._filled = Memo(), Memo()

    @property
    def nbytes(self) -> int:
        return sum(
            math.prod(shape_of(self._box(name, self._region))) * form.dtype.itemsize
            for name, form in self.forms.items()
        )

    def covers(self, name: str, sides: Sides) -> bool:
        within = (side.start <= sides[a].start < side.stop for a, side in self._region.items())
        return name in self.forms and all(within)

    def read(self, name: str, sides: Sides, fuse: Fuse) -> np.ndarray:
        """Return a part of one tile, which `fuse` makes if nobody has yet."""
        tile = {axis: self._tile_at(axis, sides[axis].start) for axis in self._tile}
        self._filled.get(tuple(s.start for s in tile.values()), partial(self._fill, tile, fuse))
        return self._store(name).read(self._box(name, sides))

    def _fill(self, tile: Sides, fuse: Fuse) -> None:
        fused = fuse(tile)
        for name in self.forms:
            self._store(name).write(self._box(name, tile), fused[name])

    def _store(self, name: str) -> Stored:
        sizes, dtype = self.forms[name]
        shape = shape_of(self._box(name, self._region))
        chunks = [self._tile.get(axis, length) for axis, length in sizes.items()]
        return self._stores.get(name, partial(self._storage.allocate, shape, dtype, chunks, False))

    def _tile_at(self, axis: str, index: int) -> slice:
        start = index - index % self._tile[axis]
        return slice(start, min(start + self._tile[axis], self._sizes[axis]))

    def _box(self, name: str, sides: Sides) -> Box:
        """Return where a part lies in a product's store. It is whole along the joined axes."""
        starts = {axis: side.start for axis, side in self._region.items()}
        return tuple(
            slice(sides[a].start - starts[a], sides[a].stop - starts[a])
            if a in starts
            else slice(0, length)
            for a, length in self.forms[name].sizes.items()
        )
