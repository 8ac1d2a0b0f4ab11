"""Windows of a Zarr array."""

import math
import struct
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numcodecs
import numpy as np
import zarr

from napari_fusion.core.arrays import ArrayPixels
from napari_fusion.core.boxes import Box, relative, shape_of, split
from napari_fusion.core.errors import FusionError
from napari_fusion.io.locations import damaged, exists, is_url, join, missing, name_of, reading
from napari_fusion.io.series import MAX_BLOCK_BYTES, check_size

Decoder = Callable[[bytes], Any]


class ZarrPixels(ArrayPixels):
    """Local chunks with the usual codecs are decoded on the calling thread.

    Zarr sends every chunk through one event loop and copies it twice, and takes a truncated
    Blosc chunk for a whole one. It reads everything else: URLs, shards and rarer codecs.
    """

    def __init__(self, array: zarr.Array, location: str) -> None:
        _check(array, location)
        super().__init__(array)
        self.location, self.folder = location, join(location, array.path)
        self.header = "zarr.json" if array.metadata.zarr_format == 3 else ".zarray"
        self.decode = None if is_url(location) else _decoder_of(array)

    @property
    def decodes_quickly(self) -> bool:
        return self.decode is not None

    def read(self, box: Box) -> np.ndarray:
        with reading(self.location):
            values = super().read(box) if self.decode is None else self._read(box, self.decode)
            # Absent chunks count as blank ones, even when the whole store has gone.
            if self._ends_blank(values) and not exists(join(self.folder, self.header)):
                raise missing(self.location)
        return values

    def _ends_blank(self, values: np.ndarray) -> bool:
        """Say whether the last chunk read may have been absent, without a pass over them all."""
        end = values[(-1,) * (self.ndim - 2)][-8:, -8:] if values.size else values
        blank = np.full_like(end, self.array.fill_value or 0)
        return np.array_equal(end, blank, equal_nan=True)

    def _read(self, box: Box, decode: Decoder) -> np.ndarray:
        size = self.array.chunks
        parts = list(split(box, size))
        values = np.empty(shape_of(box), self.dtype)
        for part in parts:
            index = tuple(side.start // length for side, length in zip(part, size, strict=True))
            try:
                data = Path(self.folder, self.array.metadata.encode_chunk_key(index)).read_bytes()
            except FileNotFoundError:
                values[relative(part, box)] = self.array.fill_value or 0
                continue
            chunk = np.frombuffer(decode(data), self.dtype).reshape(size)
            cell = tuple(slice(i * n, (i + 1) * n) for i, n in zip(index, size, strict=True))
            if cell == box:
                return chunk
            values[relative(part, box)] = chunk[relative(part, cell)]
        return values


def _check(array: zarr.Array, location: str) -> None:
    if array.dtype.kind not in "buif":
        raise FusionError(
            f"{name_of(location)} holds values of type {array.dtype}; choose an image."
        )
    check_size(array.shape, array.dtype, location)
    if math.prod(array.chunks) * array.dtype.itemsize > MAX_BLOCK_BYTES:
        raise damaged(location, f"its header claims chunks of an impossible size, {array.chunks}")


def _decoder_of(array: zarr.Array) -> Decoder | None:
    """Return the one step from a stored chunk to its values, if one is all that it takes."""
    header: Any = array.metadata.to_dict()
    if header["zarr_format"] == 2:
        is_plain = header["order"] == "C" and not header["filters"] and array.dtype.isnative
        names = [header["compressor"]["id"]] if header["compressor"] else []
    else:
        first, *rest = header["codecs"]
        order = first.get("configuration", {}).get("endian", "little")
        is_plain = first["name"] == "bytes" and order == "little" and np.little_endian
        names = [codec["name"] for codec in rest]
    decoders: dict[str, Decoder] = {"": bytes, "zstd": _from_zstd, "blosc": _from_blosc}
    return decoders.get(" ".join(names)) if is_plain else None


def _from_zstd(data: bytes) -> Any:
    return numcodecs.Zstd().decode(data)


def _from_blosc(data: bytes) -> Any:
    if struct.unpack_from("<I", data, 12)[0] > len(data):
        raise EOFError("a chunk ends too early")
    return numcodecs.Blosc().decode(data)
