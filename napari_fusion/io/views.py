"""Pixels as files store them, and the views that turn them into what users see."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from itertools import product
from typing import IO, Any

import numpy as np

from napari_fusion.core.boxes import Box, Shape, reduced_shape, shape_of
from napari_fusion.core.pixels import Picked, Pixels, Stacked, Transposed, View
from napari_fusion.io.locations import File, damaged

# Reading past this many unwanted bytes costs about as much as one more system call.
_SKIPPED_BYTES = 2**15
_BAND_BYTES = 2**21


class Planes(Pixels):
    """Pixels that are stored plane by plane. The last three axes are Y, X and samples."""

    @abstractmethod
    def read_plane(self, index: tuple[int, ...], rows: slice, columns: slice) -> np.ndarray:
        """Return a part of one plane, with all its samples."""

    def read(self, box: Box) -> np.ndarray:
        *leading, rows, columns, samples = box
        shape = shape_of(box)
        indices = list(product(*(range(side.start, side.stop) for side in leading)))
        if len(indices) == 1 and all(shape):
            plane = self.read_plane(indices[0], rows, columns)[..., samples]
            return plane.astype(self.dtype, copy=False).reshape(shape)
        values = np.empty((len(indices), *shape[-3:]), self.dtype)
        for number, index in enumerate(indices if all(shape) else []):
            values[number] = self.read_plane(index, rows, columns)[..., samples]
        return values.reshape(shape)


class Recoloured(View):
    """Pixels whose samples, on the last axis, pass through a function that can be pickled."""

    def __init__(self, source: Pixels, convert: Callable[[np.ndarray], np.ndarray]) -> None:
        probe = convert(np.zeros((1, source.shape[-1]), source.dtype))
        shape, chunks = ((*s[:-1], probe.shape[-1]) for s in (source.shape, source.chunks))
        super().__init__(source, shape, probe.dtype, chunks)
        self.convert = convert

    def read(self, box: Box) -> np.ndarray:
        values = self.source.read((*box[:-1], slice(0, self.source.shape[-1])))
        return self.convert(values)[..., box[-1]]


def grey_alpha_as_rgba(values: np.ndarray) -> np.ndarray:
    return values[..., [0, 0, 0, 1]]


class Flipped(View):
    def __init__(self, source: Pixels, axis: int) -> None:
        super().__init__(source)
        self.axis = axis

    def read(self, box: Box) -> np.ndarray:
        sides, length = list(box), self.shape[self.axis]
        sides[self.axis] = slice(length - box[self.axis].stop, length - box[self.axis].start)
        return np.flip(self.source.read(tuple(sides)), self.axis)

    def reduced(self, factors: Sequence[int]) -> Pixels:
        if self.shape[self.axis] % factors[self.axis]:
            return super().reduced(factors)
        return Flipped(self.source.reduced(factors), self.axis)


def upright(pixels: Pixels, orientation: int) -> Pixels:
    """Apply a TIFF or EXIF orientation to pixels that end in Y, X and samples."""
    rows, columns = pixels.ndim - 3, pixels.ndim - 2
    if orientation in (5, 6, 7, 8):
        pixels = Transposed(pixels, [*range(rows), columns, rows, columns + 1])
    if orientation in (3, 4, 7, 8):
        pixels = Flipped(pixels, rows)
    if orientation in (2, 3, 6, 7):
        pixels = Flipped(pixels, columns)
    return pixels


class Pyramid(View):
    """Pixels with stored overviews, which serve `reduced`."""

    def __init__(self, source: Pixels, levels: Sequence[Pixels]) -> None:
        super().__init__(source)
        self.levels = sorted(levels, key=lambda level: level.size)

    def read(self, box: Box) -> np.ndarray:
        return self.source.read(box)

    def reduced(self, factors: Sequence[int]) -> Pixels:
        for level in self.levels:
            steps = list(map(_stored_step, self.shape, level.shape, factors))
            if all(steps):
                fitted = _Padded(level, reduced_shape(self.shape, steps))
                return fitted.reduced([f // step for f, step in zip(factors, steps, strict=True)])
        return self.source.reduced(factors)


def _stored_step(length: int, stored: int, factor: int) -> int:
    """Return the largest divisor of `factor` that takes `length` to `stored`, or 0."""
    divisors = (step for step in range(factor, 0, -1) if factor % step == 0)
    return next((step for step in divisors if abs(length / step - stored) < 1), 0)


class _Padded(View):
    """An overview whose size was rounded down, with its last row and column repeated."""

    def read(self, box: Box) -> np.ndarray:
        inside = tuple(
            slice(min(side.start, length - 1), min(side.stop, length))
            for side, length in zip(box, self.source.shape, strict=True)
        )
        values = self.source.read(inside)
        lacking = [(0, a - b) for a, b in zip(shape_of(box), values.shape, strict=True)]
        return values if inside == box else np.pad(values, lacking, "edge")


def with_levels(levels: Sequence[Pixels]) -> Pixels:
    base = levels[0]
    usable = [level for level in levels[1:] if (level.ndim, level.dtype) == (base.ndim, base.dtype)]
    return Pyramid(base, usable) if usable else base


def members_along(pixels: Pixels, axes: Sequence[int]) -> list[Pixels]:
    """Return the pixels at each index of several axes, the last of them varying fastest."""
    if not axes:
        return [pixels]
    first, rest = axes[0], [axis - (axis > axes[0]) for axis in axes[1:]]
    picks = (Picked(pixels, first, index) for index in range(pixels.shape[first]))
    return [source for pick in picks for source in members_along(pick, rest)]


def stacked_as(images: Sequence[Pixels], shape: Sequence[int]) -> Pixels:
    """Undo `members_along`: arrange the sources along new leading axes of `shape`."""
    if not shape:
        return images[0]
    step = len(images) // shape[0]
    starts = range(0, len(images), step)
    return Stacked([stacked_as(images[start : start + step], shape[1:]) for start in starts])


class RawPlanes(Planes):
    """Uncompressed rows that follow one another in a file, each perhaps padded to `row_bytes`."""

    def __init__(
        self, file: File, offset: int, shape: Sequence[int], dtype: np.dtype, row_bytes: int = 0
    ) -> None:
        super().__init__(shape, dtype, (*[1] * (len(shape) - 1), shape[-1]))
        self.file, self.offset, self.stored_dtype = file, offset, dtype
        self.row_bytes = row_bytes or math.prod(shape[-2:]) * dtype.itemsize
        if offset + math.prod(shape[:-2]) * self.row_bytes > file.size:
            raise damaged(file.location, "it ends before the size that its header claims")

    def read_plane(self, index: tuple[int, ...], rows: slice, columns: slice) -> np.ndarray:
        first = np.ravel_multi_index((*index, 0), self.shape[:-2])
        starts = self.offset + (first + np.arange(rows.start, rows.stop)) * self.row_bytes
        with self.file.opened() as stream:
            return read_rows(stream, starts, self.shape[-2:], self.stored_dtype, columns)


def read_rows(
    stream: IO[bytes], starts: np.ndarray, row: Shape, dtype: np.dtype, columns: slice
) -> np.ndarray:
    """Return `columns` of the rows, each shaped (width, samples), at the offsets `starts`.

    A memory map would count against the process's memory.
    """
    width, samples = row
    row_bytes = width * samples * dtype.itemsize
    values = np.empty((len(starts), columns.stop - columns.start, samples), dtype)
    skipped = row_bytes - values[0].nbytes
    if skipped > _SKIPPED_BYTES or (np.diff(starts) != row_bytes).any():
        unbuffered = getattr(stream, "raw", stream)
        lead = columns.start * samples * dtype.itemsize
        for line, start in zip(values, starts.tolist(), strict=True):
            _fill(unbuffered, start + lead, line)
    elif not skipped:
        _fill(stream, int(starts[0]), values)
    else:
        height = min(len(values), max(1, _BAND_BYTES // row_bytes))
        band = np.empty((height, *row), dtype)
        for top in range(0, len(values), height):
            part = band[: len(values) - top]
            _fill(stream, int(starts[top]), part)
            values[top : top + height] = part[:, columns]
    return values


def _fill(stream: Any, offset: int, values: np.ndarray) -> None:
    stream.seek(offset)
    if stream.readinto(values.reshape(-1).view(np.uint8).data) != values.nbytes:
        raise EOFError("it ends too early")
