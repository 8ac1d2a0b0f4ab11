"""Windows of TIFF pages, read by their offsets. tifffile finds the offsets and decodes."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import IO, Any

import numpy as np
import tifffile

from napari_fusion.core.boxes import intersect, relative, shape_of
from napari_fusion.io.locations import File, damaged, unlogged
from napari_fusion.io.series import check_size
from napari_fusion.io.views import Planes, read_rows

_MAX_SEGMENT_RATIO = 10**6  # No codec of TIFF packs a strip or tile tighter.


@dataclass(frozen=True)
class Page:
    """Where the strips or tiles of one page are."""

    file: File
    offsets: np.ndarray
    counts: np.ndarray
    coding: "Coding"
    tables: bytes | None = None


class Coding:
    """How the pages that share one key page are laid out and compressed."""

    def __init__(self, file: File, key: tifffile.TiffPage) -> None:
        self.file, self.offset = file, key.offset
        self.shape = key.shaped  # Separate samples, depth, rows, columns, interleaved samples.
        self.stored_dtype = np.dtype(key.dtype).newbyteorder(key.parent.byteorder)
        self.header = key.jpegheader
        self.segment = (
            (key.tiledepth, key.tilelength, key.tilewidth)
            if key.is_tiled
            else (1, min(key.rowsperstrip or key.imagelength, key.imagelength), key.imagewidth)
        )
        self.grid = tuple(-(-n // s) for n, s in zip(self.shape[1:4], self.segment, strict=True))
        self.is_raw = (
            (key.compression, key.predictor, key.fillorder) == (1, 1, 1)
            and key.bitspersample == 8 * self.stored_dtype.itemsize
            and not (key.is_tiled or key.is_subsampled)
        )

    @cached_property
    def decode(self) -> Callable[..., Any]:
        with (
            unlogged("tifffile"),
            self.file.opened() as stream,
            tifffile.TiffFile(stream, is_lsm=False) as tiff,
        ):
            tiff.filehandle.seek(self.offset)
            return tifffile.TiffPage(tiff, index=0).decode

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "decode"}

    @property
    def row_bytes(self) -> int:
        return self.shape[3] * self.shape[4] * self.stored_dtype.itemsize


def check_page(page: Page) -> None:
    """Refuse a page whose data cannot all be in its file."""
    coding, location = page.coding, page.file.location
    check_size((*coding.segment, coding.shape[4]), coding.stored_dtype, location)
    if min(len(page.offsets), len(page.counts)) < coding.shape[0] * math.prod(coding.grid):
        raise damaged(location, "its header claims a size that its data do not fill")
    counts = page.counts
    if coding.is_raw:
        starts = np.arange(len(page.offsets)) % coding.grid[1] * coding.segment[1]
        counts = np.minimum(coding.shape[2] - starts, coding.segment[1]) * coding.row_bytes
    if (page.offsets + counts[: len(page.offsets)]).max() > page.file.size:
        raise damaged(location, "it ends before the size that its header claims")
    if math.prod(coding.segment) > _MAX_SEGMENT_RATIO * max(int(counts.max()), 100):
        raise damaged(location, "its header claims a size that its data do not fill")


class TiffPixels(Planes):
    """Pages as an array of (*leading, separate samples, depth, Y, X, interleaved samples)."""

    def __init__(self, pages: list[Page], leading: tuple[int, ...]) -> None:
        coding = pages[0].coding
        segment = (1, 1, 1) if coding.is_raw else coding.segment
        chunks = (*[1] * len(leading), 1, *segment, coding.shape[4])
        super().__init__((*leading, *coding.shape), coding.stored_dtype, chunks)
        self.pages = pages

    def read_plane(self, index: tuple[int, ...], rows: slice, columns: slice) -> np.ndarray:
        *leading, sample, depth = index
        page = self.pages[np.ravel_multi_index(leading, self.shape[:-5]) if leading else 0]
        coding = page.coding
        first = (sample * coding.grid[0] + depth // coding.segment[0]) * math.prod(coding.grid[1:])
        with page.file.opened() as stream:
            if coding.is_raw:
                return _read_raw(stream, page, first, rows, columns)
            return _read_coded(stream, page, first, depth % coding.segment[0], (rows, columns))


def _read_raw(stream: IO[bytes], page: Page, first: int, rows: slice, columns: slice) -> np.ndarray:
    coding = page.coding
    strips, within = np.divmod(np.arange(rows.start, rows.stop), coding.segment[1])
    starts = page.offsets[first + strips] + within * coding.row_bytes
    return read_rows(stream, starts, coding.shape[3:], coding.stored_dtype, columns)


def _read_coded(
    stream: IO[bytes], page: Page, first: int, depth: int, box: tuple[slice, slice]
) -> np.ndarray:
    coding = page.coding
    values = np.zeros((*shape_of(box), coding.shape[4]), coding.stored_dtype.newbyteorder("="))
    height, width = coding.segment[1:]
    spans = (
        range(side.start // size, -(-side.stop // size))
        for side, size in zip(box, (height, width), strict=True)
    )
    for row, column in product(*spans):
        number = first + row * coding.grid[2] + column
        if not (page.offsets[number] and page.counts[number]):
            continue  # Slide scanners leave empty tiles out.
        stream.seek(int(page.offsets[number]))
        data = stream.read(int(page.counts[number]))
        segment = coding.decode(data, number, jpegtables=page.tables, jpegheader=coding.header)[0]
        top, left = row * height, column * width
        cell = slice(top, top + height), slice(left, left + width)
        part = intersect(cell, box)
        values[relative(part, box)] = segment[depth][relative(part, cell)]
    return values
