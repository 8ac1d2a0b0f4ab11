"""Room for intermediate arrays: in memory while the budget lasts, then in scratch space."""

import math
import os
import shutil
import tempfile
import threading
import uuid
import weakref
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from napari_fusion.core.boxes import Box, Shape, grow, relative, shape_of, split, whole
from napari_fusion.core.errors import FusionError
from napari_fusion.core.pixels import Pixels
from napari_fusion.core.scratch import Scratch, clear_abandoned, remove_tree
from napari_fusion.engine.resources import format_size

# On a cluster, arrays in memory travel to every worker with the tasks.
_LARGEST_SENT = 4 * 2**20
_MOST_WASTED = 2**19  # Bytes. Reading fewer is quicker than mapping a file.


class Stored:
    """An array in memory or in scratch space. Its last `ndim` axes are those that boxes name."""

    def __init__(self, array: Any, scratch: Scratch | None = None) -> None:
        self.array = array
        self.shape: tuple[int, ...] = array.shape
        self.scratch = scratch  # Which lasts for as long as the array does.

    @property
    def in_memory(self) -> bool:
        return self.scratch is None

    def read(self, box: Box) -> np.ndarray:
        return np.array(self.array[(..., *box)], order="C", copy=self.in_memory or None)

    def write(self, box: Box, values: np.ndarray) -> None:
        try:
            self.array[(..., *box)] = values
        except OSError as error:
            raise FusionError(
                f"Temporary data could not be written ({error.strerror or error}); free some "
                "space, choose another scratch folder, or raise the memory budget."
            ) from error


class Storage:
    def __init__(self, allowance: int, parent: str | os.PathLike[str] | None) -> None:
        self.allowance = allowance
        self.parent = parent
        self._held: weakref.WeakSet[Stored] = weakref.WeakSet()
        self._lock = threading.Lock()
        self._scratch: Callable[[], Scratch | None] = lambda: None
        clear_abandoned(parent)

    def in_memory(self, shape: Sequence[int], dtype: DTypeLike) -> Stored | None:
        """Return an array in memory, if the allowance still has room for it."""
        with self._lock:
            used = sum(stored.array.nbytes for stored in self._held)
            if used + math.prod(shape) * np.dtype(dtype).itemsize > self.allowance:
                return None
            stored = Stored(np.empty(shape, dtype))
            self._held.add(stored)
            return stored

    def has_room(self, size: int) -> bool:
        """Say whether a copy that can be done without leaves the scratch disk some room."""
        try:
            return size < 0.8 * shutil.disk_usage(self.parent or tempfile.gettempdir()).free
        except OSError:  # A URL, or a folder that is yet to be made.
            return True

    def allocate(
        self, shape: Sequence[int], dtype: DTypeLike, chunks: Sequence[int], remote: bool
    ) -> Stored:
        """Return an array of which separate tasks may write separate chunks."""
        size = math.prod(shape) * np.dtype(dtype).itemsize
        shared = remote and self.parent is not None
        if not (shared and size > _LARGEST_SENT) and (stored := self.in_memory(shape, dtype)):
            return stored
        if remote and not shared:
            raise FusionError(
                f"This run needs {format_size(size)} of temporary data; give it a scratch folder "
                "or URL that all of the cluster's workers reach."
            )
        return self.on_disk(shape, dtype, chunks)

    def on_disk(self, shape: Sequence[int], dtype: DTypeLike, chunks: Sequence[int]) -> Stored:
        with self._lock:  # One folder serves all, since each holds an open lock file.
            scratch = self._scratch() or Scratch(self.parent)
            self._scratch = weakref.ref(scratch)
        url = f"{scratch.url}/{uuid.uuid4().hex}"
        create = _in_object_store if "://" in url else ChunkFiles
        stored = Stored(create(url, shape, dtype, chunks), scratch)
        weakref.finalize(stored, remove_tree, url)
        return stored

    def __reduce__(self) -> tuple[Any, ...]:
        return Storage, (self.allowance, self.parent)


def _in_object_store(
    url: str, shape: Sequence[int], dtype: DTypeLike, chunks: Sequence[int]
) -> Any:
    import zarr

    return zarr.create_array(
        url, shape=tuple(shape), dtype=np.dtype(dtype), chunks=tuple(chunks), compressors=None
    )


def dividing(length: int, limit: int) -> int:
    """Return a chunk length up to `limit` that divides `length`, or else `length`."""
    divisors = (size for size in range(min(length, limit), limit // 8, -1) if length % size == 0)
    return next(divisors, length)


class ChunkFiles(Pixels):
    def __init__(
        self, folder: str, shape: Sequence[int], dtype: DTypeLike, chunks: Sequence[int]
    ) -> None:
        super().__init__(shape, dtype, chunks)
        self.folder = Path(folder)
        self.folder.mkdir()

    def read(self, box: Box) -> np.ndarray:
        values = np.empty(shape_of(box), self.dtype)
        for part, cell, path in self._files(box):
            try:
                chunk = self._chunk(path, shape_of(cell), shape_of(part))
            except (OSError, ValueError) as error:
                raise FusionError(
                    f"Temporary data in {self.folder.parent} was lost during the run; run again, "
                    "with a scratch folder that all workers reach and nothing else clears."
                ) from error
            values[relative(part, box)] = chunk[relative(part, cell)]
        return values

    def _chunk(self, path: Path, shape: Shape, wanted: Shape) -> np.ndarray:
        """Read a chunk, or map it if much of it is not wanted."""
        if (math.prod(shape) - math.prod(wanted)) * self.dtype.itemsize > _MOST_WASTED:
            return np.memmap(path, self.dtype, "r", shape=shape)
        return np.fromfile(path, self.dtype).reshape(shape)

    def __setitem__(self, key: Any, values: np.ndarray) -> None:
        """Write whole chunks; `key` is an ellipsis, and then a box over the last axes."""
        box = whole(self.shape[: self.ndim + 1 - len(key)]) + key[1:]
        for part, cell, path in self._files(box):
            assert part == cell
            path.write_bytes(np.ascontiguousarray(values[relative(part, box)], self.dtype).data)

    def _files(self, box: Box) -> Iterator[tuple[Box, Box, Path]]:
        for part in split(box, self.chunks):
            cell = grow(part, (0,) * self.ndim, self.chunks, self.shape)
            yield part, cell, self.folder / "-".join(str(side.start) for side in cell)
