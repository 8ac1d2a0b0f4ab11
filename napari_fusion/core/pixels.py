"""The interface through which all pixels are read."""

from __future__ import annotations

import math
import uuid
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike

from napari_fusion.core.boxes import (
    Box,
    Shape,
    absolute,
    enlarge,
    reduced_shape,
    relative,
    shape_of,
    shrink,
    split,
    whole,
)
from napari_fusion.core.progress import checkpoint

if TYPE_CHECKING:
    import dask.array as da

_BLOCK_PIXELS = 2**22


class Pixels(ABC):
    """A lazy array. Tasks read their own boxes from it, so no graph grows with its chunks.

    Subclasses are safe to read from several threads, and can be pickled for a cluster's
    workers. `chunks` is the smallest block that is cheap to read or compute: a whole frame
    for a JPEG, and all ones where any box costs only its own size.
    """

    files: tuple[str, ...] = ()  # Its image's paths, once it travels alone in a Dask array.

    def __init__(self, shape: Sequence[int], dtype: DTypeLike, chunks: Sequence[int]) -> None:
        self.shape: Shape = tuple(int(length) for length in shape)
        self.dtype = np.dtype(dtype).newbyteorder("=")
        self.chunks: Shape = tuple(
            max(1, min(int(chunk), length))
            for chunk, length in zip(chunks, self.shape, strict=True)
        )

    @abstractmethod
    def read(self, box: Box) -> np.ndarray:
        """Return the values in a box that lies inside the array. Callers must not modify them."""

    def prepare(self) -> None:  # noqa: B027 - most pixels have nothing to prepare
        """Do the work that all boxes share, before they are read in parallel or pickled."""

    def reduced(self, factors: Sequence[int]) -> Pixels:
        """Return an overview of shape ceil(shape / factors). Override it where one is stored."""
        return self if max(factors, default=1) == 1 else _BlockMeans(self, factors)

    @property
    def decodes_quickly(self) -> bool:
        """Whether decoding a chunk again costs less than copying it to a disk and back."""
        return False

    @property
    def is_sequential(self) -> bool:
        """Whether chunks can only be reached through those before them, as in a gzip file."""
        return False

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def nbytes(self) -> int:
        return self.size * self.dtype.itemsize

    @property
    def blocks(self) -> Shape:
        """Whole chunks, joined until a block is worth a task of its own."""
        block = list(self.chunks)
        while math.prod(block) * 2 <= _BLOCK_PIXELS:
            open_axes = [axis for axis in range(self.ndim) if block[axis] < self.shape[axis]]
            if not open_axes:
                break
            # Whole planes first: viewers show one at a time.
            planar = 3 if self.shape[-1] <= 4 else 2
            inner = [axis for axis in open_axes if axis >= self.ndim - planar] or open_axes[-1:]
            axis = min(reversed(inner), key=block.__getitem__)
            block[axis] = min(2 * block[axis], self.shape[axis])
        return tuple(block)

    def to_dask(self) -> da.Array:
        import dask.array as da

        meta = np.empty((0,) * self.ndim, self.dtype)
        name = f"pixels-{uuid.uuid4().hex}"
        return da.from_array(self, self.blocks, name=name, fancy=False, meta=meta)

    def __getitem__(self, key: Any) -> np.ndarray:
        """Read by integers and slices, as in NumPy."""
        parts = key if isinstance(key, tuple) else (key,)
        if Ellipsis not in parts:
            parts = (*parts, Ellipsis)
        at = parts.index(Ellipsis)
        parts = (*parts[:at], *[slice(None)] * (self.ndim + 1 - len(parts)), *parts[at + 1 :])
        picks = [range(length)[part] for part, length in zip(parts, self.shape, strict=True)]
        spans = [pick if isinstance(pick, range) else range(pick, pick + 1) for pick in picks]
        if not all(spans):
            return np.empty([len(pick) for pick in picks if isinstance(pick, range)], self.dtype)
        box = tuple(slice(min(s[0], s[-1]), max(s[0], s[-1]) + 1) for s in spans)
        steps = tuple(slice(None, None, p.step) if isinstance(p, range) else 0 for p in picks)
        return self.read(box)[steps]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        self.prepare()
        return np.array(self.read(whole(self.shape)), dtype, copy=copy or None)


class View(Pixels):
    """Pixels computed from one other array; by default with its shape, type and chunks."""

    def __init__(
        self,
        source: Pixels,
        shape: Sequence[int] | None = None,
        dtype: DTypeLike | None = None,
        chunks: Sequence[int] | None = None,
    ) -> None:
        super().__init__(
            source.shape if shape is None else shape,
            source.dtype if dtype is None else dtype,
            source.chunks if chunks is None else chunks,
        )
        self.source = source

    def prepare(self) -> None:
        self.source.prepare()

    @property
    def decodes_quickly(self) -> bool:
        return self.source.decodes_quickly

    @property
    def is_sequential(self) -> bool:
        return self.source.is_sequential


class _BlockMeans(View):
    def __init__(self, source: Pixels, factors: Sequence[int]) -> None:
        self.factors = tuple(factors)
        shape, chunks = (reduced_shape(s, factors) for s in (source.shape, source.chunks))
        super().__init__(source, shape, chunks=chunks)

    def read(self, box: Box) -> np.ndarray:
        means = np.empty(shape_of(box), self.dtype)
        for part in split(box, reduced_shape(self.source.blocks, self.factors)):
            checkpoint()
            values = self.source.read(enlarge(part, self.factors, self.source.shape))
            means[relative(part, box)] = block_means(values, self.factors)
        return means


def block_means(values: np.ndarray, factors: Sequence[int]) -> np.ndarray:
    """Average blocks of `factors`, the last along each axis perhaps short, keeping the type."""
    means = values
    for axis, factor in enumerate(factors):
        if factor > 1:
            lines = np.moveaxis(means, axis, 0)
            total = lines[::factor].astype(np.result_type(values.dtype, np.float32))
            for offset in range(1, min(factor, len(lines))):
                shifted = lines[offset::factor]
                total[: len(shifted)] += shifted
            total[:-1] /= factor
            total[-1:] /= (len(lines) - 1) % factor + 1
            means = np.moveaxis(total, 0, axis)
    if means.dtype.kind == "f" and values.dtype.kind != "f":
        means = np.rint(means)
    return means.astype(values.dtype, copy=False)


class Transposed(View):
    def __init__(self, source: Pixels, order: Sequence[int]) -> None:
        self.order = tuple(order)
        self.inverse = tuple(int(axis) for axis in np.argsort(order))
        shape, chunks = ([s[axis] for axis in order] for s in (source.shape, source.chunks))
        super().__init__(source, shape, chunks=chunks)

    def read(self, box: Box) -> np.ndarray:
        return self.source.read(tuple(box[axis] for axis in self.inverse)).transpose(self.order)

    def reduced(self, factors: Sequence[int]) -> Pixels:
        return Transposed(self.source.reduced([factors[a] for a in self.inverse]), self.order)


class Cropped(View):
    def __init__(self, source: Pixels, box: Box) -> None:
        super().__init__(source, shape_of(box))
        self.box = box

    def read(self, box: Box) -> np.ndarray:
        return self.source.read(absolute(box, self.box))

    def reduced(self, factors: Sequence[int]) -> Pixels:
        if any(side.start % factor for side, factor in zip(self.box, factors, strict=True)):
            return super().reduced(factors)
        box = absolute(shrink(whole(self.shape), factors), shrink(self.box, factors))
        return Cropped(self.source.reduced(factors), box)


class Picked(View):
    """One index along an axis, without that axis."""

    def __init__(self, source: Pixels, axis: int, index: int) -> None:
        shape, chunks = (s[:axis] + s[axis + 1 :] for s in (source.shape, source.chunks))
        super().__init__(source, shape, chunks=chunks)
        self.axis, self.index = axis, index

    def read(self, box: Box) -> np.ndarray:
        side = slice(self.index, self.index + 1)
        return self.source.read((*box[: self.axis], side, *box[self.axis :])).squeeze(self.axis)

    def reduced(self, factors: Sequence[int]) -> Pixels:
        factors = (*factors[: self.axis], 1, *factors[self.axis :])
        return Picked(self.source.reduced(factors), self.axis, self.index)


class Stacked(Pixels):
    """Arrays of one shape and type, along a new first axis."""

    def __init__(self, arrays: Sequence[Pixels]) -> None:
        chunks = np.max([array.chunks for array in arrays], axis=0)
        super().__init__((len(arrays), *arrays[0].shape), arrays[0].dtype, (1, *chunks))
        self.arrays = tuple(arrays)

    def read(self, box: Box) -> np.ndarray:
        parts = [array.read(box[1:]) for array in self.arrays[box[0]]]
        return parts[0][np.newaxis] if len(parts) == 1 else np.stack(parts)

    def prepare(self) -> None:
        for array in self.arrays:
            array.prepare()

    def reduced(self, factors: Sequence[int]) -> Pixels:
        if factors[0] > 1:
            return super().reduced(factors)
        return Stacked([array.reduced(factors[1:]) for array in self.arrays])
