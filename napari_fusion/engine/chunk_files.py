"""A temporary array as one raw file for each chunk. Zarr takes longer over a chunk than a disk."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from napari_fusion.boxes import Box, grow, relative, shape_of, split, whole
from napari_fusion.errors import FusionError
from napari_fusion.pixels import Pixels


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
                chunk = np.fromfile(path, self.dtype).reshape(shape_of(cell))
            except (OSError, ValueError) as error:
                raise FusionError(
                    f"Temporary data in {self.folder.parent} was lost during the run; run again, "
                    "with a scratch folder that all workers reach and nothing else clears."
                ) from error
            values[relative(part, box)] = chunk[relative(part, cell)]
        return values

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
