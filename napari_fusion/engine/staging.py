"""Keeping files that cannot be read by window from being decoded once for each tile."""

import math
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from napari_fusion.core.boxes import Box, grow, intersect, relative, shape_of, split, whole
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
_STAGED_BYTES = 2**23
# Shares of the budget. A chunk above the first is too large for a thread to decode when it likes,
# and one above the second is larger than a tile, so that many would each decode it.
_HEAVY_SHARE, _COPIED_SHARE = 0.02, 1 / 16
DECODING_COPIES = 2  # A chunk, and the bytes that it is decoded from.

_turn = threading.local()

Corner = tuple[int, ...]


class DecodedOnce(View):
    """Pixels whose chunks are kept once decoded: in memory if there is room, else on disk."""

    def __init__(
        self, source: Pixels, runner: Runner, cell: Sequence[int], always: bool = False
    ) -> None:
        # Pixels that are `always` kept can be read by any window.
        super().__init__(source, chunks=[1] * source.ndim if always else None)
        self.always = always
        self.runner = runner
        self.cell = tuple(cell)  # What is decoded at one go: whole chunks.
        # A guess, until a run over everything knows whether its tiles take whole frames.
        self.read_in_parts = always or (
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
        return self.always or tiles > (2 if self.decodes_quickly else 1)

    @property
    def _worth_disk(self) -> bool:
        return self.read_in_parts and self.disk_bytes > 0

    def read(self, box: Box) -> np.ndarray:
        cells = [self._cell_around(part) for part in split(box, self.cell)]
        if self._memory is None and not all(self._filled.peek(_corner(c)) for c in cells):
            around = grow(box, (0,) * self.ndim, self.source.chunks, self.shape)
            in_whole_chunks = box == around and not self.always
            # Workers cannot tell each other what they have filled.
            if in_whole_chunks or self.runner.remote or not self._worth_disk:
                return _read_in_turns(self.source, box, self.runner)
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
        with _turn_to_decode(self.source, self.runner):
            self.stored.write(cell, self.source.read(cell))
        return True

    def mark_filled(self, cell: Box) -> None:
        self._filled.put(_corner(cell), True)

    def _cell_around(self, part: Box) -> Box:
        return grow(part, (0,) * self.ndim, self.cell, self.shape)

    def _make_store(self) -> Stored:
        if self.always and "://" not in str(self.runner.resources.scratch):
            # Files of whole planes, which are quick to write, and are mapped to be read.
            slab = list(self.cell)
            for axis in range(self.ndim - 2 - (self.shape[-1] <= 4)):
                most = slab[axis] * _STAGED_BYTES // (math.prod(slab) * self.dtype.itemsize)
                lengths = range(max(1, min(slab[axis], most)), 0, -1)
                slab[axis] = next(n for n in lengths if self.cell[axis] % n == 0)
            return self.runner.storage.on_disk(self.shape, self.dtype, slab)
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


class _InTurns(View):
    """Pixels with large chunks, of which only as many are decoded at once as the budget allows."""

    def __init__(self, source: Pixels, runner: Runner) -> None:
        super().__init__(source)
        self.runner = runner

    def read(self, box: Box) -> np.ndarray:
        return _read_in_turns(self.source, box, self.runner)

    def reduced(self, factors: Sequence[int]) -> Pixels:
        return _InTurns(self.source.reduced(factors), self.runner)


def chunk_bytes(pixels: Pixels) -> int:
    return math.prod(pixels.chunks) * pixels.dtype.itemsize


def _read_in_turns(pixels: Pixels, box: Box, runner: Runner) -> np.ndarray:
    """Read a chunk at a time: Zarr would decode all that the box touches at once."""
    if chunk_bytes(pixels) <= runner.memory * _HEAVY_SHARE or _is_frame(pixels):
        return pixels.read(box)
    values = np.empty(shape_of(box), pixels.dtype)
    for part in split(box, pixels.chunks):
        with _turn_to_decode(pixels, runner):
            values[relative(part, box)] = pixels.read(part)
    return values


def _is_computed(pixels: Pixels) -> bool:
    """Say whether the pixels are another fusion's, whose chunks are tiles that fit a budget."""
    while isinstance(pixels, View):
        pixels = pixels.source
    return hasattr(pixels, "runner")


def _is_frame(pixels: Pixels) -> bool:
    """Say whether each chunk is a whole picture, for which the tile that reads it has room."""
    long = [(c, n) for c, n in zip(pixels.chunks, pixels.shape, strict=True) if c > 4]
    return len(long) <= 2 and all(chunk == length for chunk, length in long)


@contextmanager
def _turn_to_decode(pixels: Pixels, runner: Runner) -> Iterator[None]:
    """Wait until there is room to decode a chunk. One can always be decoded."""
    # Frames are counted by those who ask for them.
    if _is_frame(pixels) or getattr(_turn, "is_held", False):
        yield
        return
    with runner.decoding.take(DECODING_COPIES * chunk_bytes(pixels)):
        _turn.is_held = True
        try:
            yield
        finally:
            _turn.is_held = False


def decoded_once(pixels: Pixels, runner: Runner, axes: str) -> Pixels:
    """Wrap pixels whose chunks are large, or span whole rows: frames, strips or files."""
    rows, columns = axes.index("Y"), axes.index("X")
    share = 0 if _is_frame(pixels) or _is_computed(pixels) else chunk_bytes(pixels) / runner.memory
    can_copy = not runner.remote or runner.resources.scratch is not None
    is_worth_it = pixels.is_sequential or share > _COPIED_SHARE
    if is_worth_it and can_copy and runner.storage.has_room(pixels.nbytes):
        return DecodedOnce(pixels, runner, pixels.chunks, always=True)
    if pixels.chunks[columns] < pixels.shape[columns] or max(pixels.chunks) == 1:
        return _InTurns(pixels, runner) if share > _HEAVY_SHARE else pixels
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
    wanted = [(n, pixels) for n, pixels in enumerate(staged) if tiles > 1 or pixels.always]
    cells = [(index, cell) for index, pixels in wanted for cell in pixels.missing()]
    if any(pixels.is_sequential for pixels in staged):  # Threads then work on different files.
        cells.sort(key=lambda item: _corner(item[1]))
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
        self.depth = min(dividing(source.chunks[axes.index("Z")], _DEEPEST_SLAB), _DEEPEST_SLAB)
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
