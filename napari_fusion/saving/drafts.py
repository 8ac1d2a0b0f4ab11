"""Arrays that tasks fill in parallel, in memory or as Zarr, and their pyramids."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_fusion.core.boxes import Box, Parts, Shape, enlarge, reduced_shape, whole
from napari_fusion.core.pixels import block_means
from napari_fusion.engine.runner import Runner
from napari_fusion.io.locations import join

COARSEST_SIDE = 512
_CHUNK_SIDE = 1024
_CHUNK_VALUES = 2**20
_LEAST_SIDE = 64


def chunks_within(block: dict[str, int], sizes: dict[str, int]) -> dict[str, int]:
    """Return chunks that divide the tasks' blocks, so that no two tasks write to one chunk."""
    chunks = dict.fromkeys(sizes, 1)
    for axis in "YX":
        chunks[axis] = divisor(block[axis], sizes[axis], _CHUNK_SIDE)
        if chunks[axis] < _LEAST_SIDE:
            chunks[axis] = block[axis]
    if "Z" in sizes:
        most = max(1, _CHUNK_VALUES // (chunks["Y"] * chunks["X"]))
        chunks["Z"] = divisor(block["Z"], sizes["Z"], most)
    return chunks


def divisor(block: int, length: int, most: int) -> int:
    """Return the longest chunk, up to `most`, that no two blocks along an axis share."""
    if block >= length:  # One task has the whole axis.
        return min(length, most)
    return next(side for side in range(min(block, most), 0, -1) if block % side == 0)


def chunked_array(
    location: str, axes: str, shape: Sequence[int], chunks: Sequence[int], dtype: np.dtype
) -> Any:
    """Create a Zarr array, or open the one that an interrupted run has begun."""
    import zarr
    from zarr.codecs import BloscCodec

    try:
        return zarr.open_array(location, mode="r+")
    except FileNotFoundError:
        return zarr.create_array(
            location,
            shape=tuple(shape),
            chunks=tuple(chunks),
            dtype=dtype,
            compressors=BloscCodec(cname="zstd", clevel=1, shuffle="shuffle"),
            dimension_names=list(axes.lower()),
        )


class Draft:
    """An image's pixels, to be filled. With no `folder` they are held in memory."""

    def __init__(
        self, folder: str | None, sizes: dict[str, int], chunks: dict[str, int], dtype: np.dtype
    ) -> None:
        self.folder, self.dtype = folder, dtype
        self.axes = "".join(sizes)
        self.chunks = {axis: chunks.get(axis, 1) for axis in sizes}
        self.levels: list[Any] = []
        self._add_level(tuple(sizes.values()), self.chunks)

    def store(self, box: Box, values: np.ndarray) -> None:
        self.levels[0][box] = values

    def load(self, box: Box) -> np.ndarray:
        """Read back what an earlier run stored. A damaged chunk raises a `FusionError`."""
        from napari_fusion.io.zarr_pixels import ZarrPixels

        return ZarrPixels(self.levels[0], join(str(self.folder), "0"))[box]

    def add_pyramid(self, runner: Runner) -> None:
        """Halve Y and X until a level fits a screen, each level from the one before."""
        factors = tuple(2 if axis in "YX" else 1 for axis in self.axes)
        chunks = self.chunks | dict.fromkeys("YX", COARSEST_SIDE)
        if "Z" in chunks:
            chunks["Z"] = min(chunks["Z"], _CHUNK_VALUES // COARSEST_SIDE**2)
        while max(self.levels[-1].shape[self.axes.index(a)] for a in "YX") > COARSEST_SIDE:
            shape = reduced_shape(self.levels[-1].shape, factors)
            self._add_level(shape, chunks)
            task = _Halving(self.levels[-2], self.levels[-1], factors)
            label = f"Writing overview {len(self.levels) - 1}"
            cost = 4 * math.prod(chunks.values()) * (2 * self.dtype.itemsize + 8)
            runner.map(task, Parts(whole(shape), tuple(chunks.values())).values(), label, cost)

    def _add_level(self, shape: Shape, chunks: dict[str, int]) -> None:
        if self.folder is None:
            self.levels.append(np.empty(shape, self.dtype))
            return
        location = join(self.folder, str(len(self.levels)))
        fitted = list(map(min, chunks.values(), shape))
        self.levels.append(chunked_array(location, self.axes, shape, fitted, self.dtype))


@dataclass(frozen=True)
class _Halving:
    finer: Any
    coarser: Any
    factors: Shape

    def __call__(self, box: Box) -> None:
        values = self.finer[enlarge(box, self.factors, self.finer.shape)]
        self.coarser[box] = block_means(values, self.factors)
