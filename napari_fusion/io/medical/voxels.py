"""Voxels that lie in a file one after another, as they are or as one deflated stream."""

import math
import threading
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from napari_fusion.core.boxes import Box, relative, shape_of, split
from napari_fusion.core.pixels import Pixels
from napari_fusion.core.progress import checkpoint
from napari_fusion.io.medical.scan import truncated

_SLAB_BYTES = 2**22
_INPUT_BYTES = 2**16
_GZIP_OR_ZLIB = 32 + zlib.MAX_WBITS


class StoredVoxels(Pixels):
    """An array in C order, of which the last `plane_axes` axes make one slice.

    `offset` counts within the unpacked bytes, if there is a `stream`.
    """

    def __init__(
        self,
        path: Path,
        offset: int,
        shape: Sequence[int],
        stored: np.dtype,
        plane_axes: int,
        stream: "Inflating | None" = None,
    ) -> None:
        self.path, self.offset, self.stored, self.stream = path, offset, stored, stream
        self.outer = max(1, len(shape) - plane_axes)
        self.plane_bytes = math.prod(shape[self.outer :]) * stored.itemsize
        slab = [*[1] * (self.outer - 1), _SLAB_BYTES // self.plane_bytes, *shape[self.outer :]]
        super().__init__(shape, stored, slab if stream else [1] * len(shape))
        self.slab = [max(1, side) for side in slab]

    @property
    def is_sequential(self) -> bool:
        return self.stream is not None

    def read(self, box: Box) -> np.ndarray:
        values = np.empty(shape_of(box), self.dtype)
        try:
            for part in split(box, self.slab):  # Mapped pages count as memory too.
                checkpoint()
                values[relative(part, box)] = self._planes(part)[(slice(None), *box[self.outer :])]
        except (OSError, EOFError, ValueError, zlib.error) as error:
            raise truncated(self.path) from error
        return values

    def _planes(self, part: Box) -> np.ndarray:
        starts = [side.start for side in part[: self.outer]]
        first = int(np.ravel_multi_index(starts, self.shape[: self.outer]))
        start = self.offset + first * self.plane_bytes
        shape = (shape_of(part)[self.outer - 1], *self.shape[self.outer :])
        if self.stream is None:
            return np.memmap(self.path, self.stored, "r", start, shape)
        stop = start + shape[0] * self.plane_bytes
        data = self.stream.read(start, stop, to_end=stop == self.offset + self.nbytes)
        return np.frombuffer(data, self.stored).reshape(shape)


class Inflating:
    """A gzip or zlib stream. It remembers its state on the way, so as not to start over."""

    def __init__(self, path: Path, begin: int = 0) -> None:
        self.path, self.begin = path, begin
        # By place in the unpacked bytes: the place in the file, and the decoder there.
        self._marks: dict[int, tuple[int, Any]] = {0: (begin, zlib.decompressobj(_GZIP_OR_ZLIB))}
        self._latest = 0
        self._lock = threading.Lock()

    def read(self, start: int, stop: int, to_end: bool) -> bytearray:
        """Return some unpacked bytes. Only going `to_end` checks the stream's checksum."""
        data = bytearray()
        with self._lock, self.path.open("rb") as file:
            at = max(mark for mark in self._marks if mark <= start)
            file.seek(self._marks[at][0])
            decoder, packed = self._marks[at][1].copy(), b""
            while at < stop or (to_end and not decoder.eof):
                checkpoint()
                if decoder.eof:  # Some packers join several streams.
                    decoder = zlib.decompressobj(_GZIP_OR_ZLIB)
                packed = packed or file.read(_INPUT_BYTES)
                goal = start if at < start else stop if at < stop else math.inf
                room = int(min(goal - at, _SLAB_BYTES - at % _SLAB_BYTES))
                piece = decoder.decompress(packed, room)
                if not (piece or packed or decoder.eof):
                    raise EOFError
                packed = decoder.unused_data if decoder.eof else decoder.unconsumed_tail
                if start <= at < stop:
                    data += piece
                at += len(piece)
                if piece and (at % _SLAB_BYTES == 0 or at == stop):
                    self._mark(at, file.tell() - len(packed), decoder)
        return data

    def _mark(self, at: int, place: int, decoder: Any) -> None:
        if at % _SLAB_BYTES:  # Of the places where reads have ended, one is kept.
            if self._latest:
                del self._marks[self._latest]
            self._latest = at
        self._marks[at] = (
            place,
            zlib.decompressobj(_GZIP_OR_ZLIB) if decoder.eof else decoder.copy(),
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Inflating, (self.path, self.begin)
