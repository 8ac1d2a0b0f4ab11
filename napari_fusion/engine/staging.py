"""Keeping files that cannot be read by window from being decoded once for each tile."""

import math
import threading
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from napari_fusion.core.boxes import Box, grow, intersect, relative, split, whole
from napari_fusion.core.pixels import Pixels, View
from napari_fusion.engine.memo import Memo
from napari_fusion.engine.runner import Runner
from napari_fusion.engine.storage import Stored, dividing

_SMALL_SIDE = 1024  # Browsing decodes frames up to this again, rather than copy them to disk.
_WIDEST_STRIP = 2048
_STAGED_SIDE = 512
_BAND_ROWS = 512
_DEEPEST_SLAB = 64
_SLAB_MARGIN = 16  # Aligned planes are asked for slightly different boxes.

Corner = tuple[int, ...]


class DecodedOnce(View):
    """Pixels whose chunks are kept once decoded: in memory if there is room, else on disk."""

    def __init__(self, source: Pixels, runner: Runner, cell: Sequence[int]) -> None:
        super().__init__(source)
        self.runner = runner
        self.cell = tuple(cell)  # What is decoded at one go: whole chunks.
        # A guess, until a run over everything knows whether its tiles take whole frames.
        self.read_in_parts = (
            max(self.chunks) > _SMALL_SIDE or math.prod(self.chunks) > 4 * _SMALL_SIDE**2
        )
        self._store = Memo()
        self._filled = Memo()
        self._memory = None if runner.remote else runner.storage.in_memory(self.shape, self.dtype)

    @property
    def disk_bytes(self) -> int:
        """The scratch space needed if the pixels are read in parts of chunks."""
        has_room = not self.runner.remote or self.runner.resources.scratch is not None
        return self.nbytes if self._memory is None and has_room else 0

    @property
    def memory_bytes(self) -> int:
        return 0 if self._memory is None else self.nbytes

    def is_worth_copying(self, tiles: int) -> bool:
        """Say whether a copy on disk is quicker than letting each of `tiles` decode a frame."""
        return tiles > (2 if self.decodes_quickly else 1)

    @property
    def _worth_disk(self) -> bool:
        return self.read_in_parts and self.disk_bytes > 0

    def read(self, box: Box) -> np.ndarray:
        cells = [self._cell_around(part) for part in split(box, self.cell)]
        if self._memory is None and not all(self._filled.peek(_corner(c)) for c in cells):
            in_whole_chunks = box == grow(box, (0,) * self.ndim, self.chunks, self.shape)
            # Workers cannot tell each other what they have filled.
            if in_whole_chunks or self.runner.remote or not self._worth_disk:
                return self.source.read(box)
        for cell in cells:
            self._filled.get(_corner(cell), partial(self.fill, cell))
        return self.stored.array[box]

    def reduced(self, factors: Sequence[int]) -> Pixels:
        own_overviews = type(self.source.reduced(factors)) is not type(super().reduced(factors))
        return self.source.reduced(factors) if own_overviews else super().reduced(factors)

    @property
    def stored(self) -> Stored:
        return self._memory or self._store.get("disk", self._make_store)

    def missing(self) -> list[Box]:
        """Return the cells that are worth keeping and not yet kept, and make room for them."""
        if self._memory is None and not self._worth_disk:
            return []
        cells = split(whole(self.stored.shape), self.cell)
        return [cell for cell in cells if not self._filled.peek(_corner(cell))]

    def fill(self, cell: Box) -> bool:
        self.stored.write(cell, self.source.read(cell))
        return True

    def mark_filled(self, cell: Box) -> None:
        self._filled.put(_corner(cell), True)

    def _cell_around(self, part: Box) -> Box:
        return grow(part, (0,) * self.ndim, self.cell, self.shape)

    def _make_store(self) -> Stored:
        side = _STAGED_SIDE if sum(length > 4 for length in self.cell) < 3 else _STAGED_SIDE // 8
        chunks = [
            min(side, cell) if cell >= length else dividing(cell, side)
            for cell, length in zip(self.cell, self.shape, strict=True)
        ]
        return self.runner.storage.on_disk(self.shape, self.dtype, chunks)

    def __getstate__(self) -> dict[str, Any]:
        if self._memory is None:
            return vars(self)
        return vars(self) | {"_memory": None, "_filled": Memo()}


def decoded_once(pixels: Pixels, runner: Runner, axes: str) -> Pixels:
    """Wrap pixels whose chunks span whole rows: frames, strips or files."""
    rows, columns = axes.index("Y"), axes.index("X")
    if pixels.chunks[columns] < pixels.shape[columns] or max(pixels.chunks) == 1:
        return pixels
    if pixels.chunks[rows] < pixels.shape[rows] and pixels.shape[columns] <= _WIDEST_STRIP:
        return pixels
    cell = list(pixels.chunks)
    cell[rows] = min(pixels.shape[rows], cell[rows] * math.ceil(_BAND_ROWS / cell[rows]))
    return DecodedOnce(pixels, runner, cell)


def decode_all(inputs: Sequence[Pixels], runner: Runner, tiles: int) -> None:
    """Decode in parallel what the `tiles` of each scene would otherwise queue up for."""
    staged = [pixels for pixels in inputs if isinstance(pixels, DecodedOnce)]
    for pixels in staged:
        pixels.read_in_parts = pixels.is_worth_copying(tiles)
    if tiles == 1:
        return
    cells = [(index, cell) for index, pixels in enumerate(staged) for cell in pixels.missing()]
    largest = max((math.prod(p.cell) * p.dtype.itemsize for p in staged), default=0)
    runner.map(partial(_fill, staged), cells, "Decoding", bytes_per_task=3 * largest)
    for index, cell in cells:
        staged[index].mark_filled(cell)


def _fill(staged: list[DecodedOnce], item: tuple[int, Box]) -> None:
    staged[item[0]].fill(item[1])


def _corner(box: Box) -> Corner:
    return tuple(side.start for side in box)


class Slabs(View):
    """A stack whose chunks hold several planes. Each thread keeps the slab that it last read."""

    def __init__(self, source: Pixels, axes: str) -> None:
        super().__init__(source)
        self.axes = axes
        self.depth = dividing(source.chunks[axes.index("Z")], _DEEPEST_SLAB)
        self.depth = min(self.depth, _DEEPEST_SLAB)
        self._latest = threading.local()

    def read(self, box: Box) -> np.ndarray:
        held = getattr(self._latest, "box", None)
        if held is None or intersect(box, held) != box:
            step = [self.depth if axis == "Z" else 1 for axis in self.axes]
            margin = [
                min(_SLAB_MARGIN, -side.stop % chunk, side.start % chunk) if axis in "YX" else 0
                for axis, side, chunk in zip(self.axes, box, self.chunks, strict=True)
            ]
            self._latest.box = self._latest.values = None
            held = grow(box, margin, step, self.shape)
            self._latest.values = self.source.read(held)
            self._latest.box = held
        return self._latest.values[relative(box, held)]

    def reduced(self, factors: Sequence[int]) -> Pixels:
        return self.source.reduced(factors)

    def __reduce__(self) -> tuple[Any, ...]:
        return Slabs, (self.source, self.axes)
