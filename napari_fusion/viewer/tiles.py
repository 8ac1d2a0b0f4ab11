"""Lazy layer data that never keeps the window waiting.

napari slices layers on the GUI thread. A `TiledArray` gives the true pixels to whoever reads it,
be it a script, a writer or another plugin. napari alone draws from its `_Sketch`, which answers at
once from the tiles at hand and from coarser levels, and has the rest computed in the background.
"""

from __future__ import annotations

import os
import threading
import weakref
from collections import OrderedDict
from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import numpy as np
from napari.layers import Layer
from qtpy.QtCore import QCoreApplication, QTimer

from napari_fusion.core.boxes import Box, intersect, relative, shape_of, split, whole
from napari_fusion.core.pixels import Cropped, Pixels, View
from napari_fusion.viewer.tasks import Listener, Task, Work
from napari_fusion.viewer.workarounds import draw_from

CACHE_BYTES = 512 * 2**20
_THREADS = min(4, os.cpu_count() or 1)
_REDRAW_MS = 60

Corner = tuple[int, ...]


class TiledArray(View):
    """One level of a layer. `coarser` is the next level, which stands in for missing tiles."""

    def __init__(
        self, source: Pixels, tile: Sequence[int], coarser: TiledArray | np.ndarray | None = None
    ) -> None:
        super().__init__(source, chunks=tile)
        self.coarser = coarser
        self.tiles: dict[Corner, np.ndarray] = {}
        self.stale: set[Corner] = set()
        self.in_view: list[Corner] = []
        self._awaited: tuple[Pixels, Box, np.ndarray] | None = None

    def read(self, box: Box) -> np.ndarray:
        return self.source.read(box)

    def reduced(self, factors: Sequence[int]) -> Pixels:
        return self.source.reduced(factors)

    def __len__(self) -> int:
        return self.shape[0]

    def __reduce__(self) -> tuple[Any, ...]:
        return TiledArray, (self.source, self.chunks, self.coarser)

    def replace(self, source: Pixels, changed: Box) -> None:
        """Take pixels that differ from the present ones only within `changed`."""
        filler().abandon(self)
        self.source = source
        self.stale.update(corner for corner in self.corners(changed) if corner in self.tiles)

    def corners(self, box: Box) -> list[Corner]:
        """Return the origins of the tiles that a box touches."""
        return [
            tuple(side.start // size * size for side, size in zip(part, self.chunks, strict=True))
            for part in split(box, self.chunks)
        ]

    def cell(self, corner: Corner) -> Box:
        sides = zip(corner, self.chunks, self.shape, strict=True)
        return tuple(slice(start, min(start + size, length)) for start, size, length in sides)

    def missing(self) -> list[Corner]:
        return [c for c in self.in_view if c not in self.tiles or c in self.stale]

    def awaited(self, box: Box) -> np.ndarray:
        """Return true pixels, and keep the last: each pan asks for the same thumbnail again."""
        source, last = self.source, self._awaited
        if last is None or last[0] is not source or last[1] != box:
            last = self._awaited = source, box, source.read(box)
        return last[2]

    def sketch(self, box: Box) -> np.ndarray:
        """Return the best picture of a box that can be had without computing."""
        values = np.zeros(shape_of(box), self.dtype)
        for corner in self.corners(box):
            cell = self.cell(corner)
            part = intersect(cell, box)
            if corner in self.tiles:
                values[relative(part, box)] = self.tiles[corner][relative(part, cell)]
            elif self.coarser is not None:
                values[relative(part, box)] = _enlarged(self.coarser, part, self.shape)
        return values


class _Sketch(Pixels):
    """A level as napari draws it."""

    def __init__(self, level: TiledArray, layer: Layer) -> None:
        super().__init__(level.shape, level.dtype, level.chunks)
        self.level, self.layer = level, layer

    def __getitem__(self, key: Any) -> Any:
        if not all(isinstance(part, slice) for part in key):
            return super().__getitem__(key)
        # napari crops a level first, and picks the plane afterwards.
        box = [slice(*part.indices(n)[:2]) for part, n in zip(key, self.shape, strict=False)]
        return Cropped(self, (*box, *whole(self.shape)[len(box) :]))

    def read(self, box: Box) -> np.ndarray:
        if not QCoreApplication.instance() or threading.current_thread() != threading.main_thread():
            return self.level.awaited(box)  # There is no window, or slicing is async.
        middle = [(side.start + side.stop) / 2 for side in box] - np.divide(self.chunks, 2)
        corners = self.level.corners(box)
        self.level.in_view = sorted(corners, key=lambda c: float(np.abs(middle - c).sum()))
        filler().request(self.level, self.layer)
        return self.level.sketch(box)


draw_from(TiledArray, _Sketch)


def _enlarged(coarse: TiledArray | np.ndarray, box: Box, shape: Sequence[int]) -> np.ndarray:
    indices = [
        np.arange(side.start, side.stop) * small // large
        for side, small, large in zip(box, coarse.shape, shape, strict=True)
    ]
    around = tuple(slice(int(index[0]), int(index[-1]) + 1) for index in indices)
    values = coarse.sketch(around) if isinstance(coarse, TiledArray) else coarse[around]
    for axis, index in reversed(list(enumerate(indices))):
        if len(index) != values.shape[axis]:
            values = values.take(index - index[0], axis)
    return values


def levels_of(layer: Layer) -> list[Any]:
    return list(layer.data) if layer.multiscale else [layer.data]


class Filler:
    """Computes the tiles in view, middle first, and redraws their layers. GUI thread only."""

    def __init__(self) -> None:
        self._requests: dict[TiledArray, weakref.ref[Layer]] = {}
        self._jobs: dict[Task, tuple[TiledArray, Corner]] = {}
        self._cached: OrderedDict[tuple[weakref.ref[TiledArray], Corner], int] = OrderedDict()
        self._changed: weakref.WeakSet[Layer] = weakref.WeakSet()
        self._due = False

    @property
    def progress(self) -> tuple[str, int, int] | None:
        """The present stage, with its done and total steps; `None` when nothing is missing."""
        if not (self._requests or self._jobs or self._changed):
            return None
        for task in self._jobs:
            if task.progress[1] + 1 < task.progress[2]:
                return task.progress
        total = sum(len(level.in_view) for level in self._requests)
        done = total - sum(len(level.missing()) for level in self._requests)
        return "Filling in the view", done, total

    def request(self, level: TiledArray, layer: Layer) -> None:
        if level.missing():
            self._requests[level] = weakref.ref(layer)
            # Not at once: napari is in the middle of changing the layer.
            QTimer.singleShot(0, self._advance)

    def abandon(self, level: TiledArray) -> None:
        self._requests.pop(level, None)
        for task, (owner, _) in self._jobs.items():
            if owner is level:
                task.cancel()

    def forget(self, layer: Layer) -> None:
        self._changed.discard(layer)
        for level in [level for level, ref in self._requests.items() if ref() is layer]:
            self.abandon(level)

    def cancel(self) -> None:
        self._changed.clear()
        self._requests.clear()
        for task in self._jobs:
            task.cancel()

    def _advance(self) -> None:
        for level, ref in list(self._requests.items()):
            if not level.missing() or not _is_shown(level, ref()):
                self.abandon(level)
        started = [job for task, job in self._jobs.items() if not task.cancelled.is_set()]
        # Coarse levels first: they are quick, and stand in for all others.
        levels = sorted(self._requests, key=lambda level: level.size)
        wanted = [(lv, c) for lv in levels for c in lv.missing() if (lv, c) not in started]
        for level, corner in wanted[: max(0, _THREADS - len(self._jobs))]:
            work = self._compute(level, level.source, corner)
            self._jobs[Task("Filling in the view", work, Listener(), self._end)] = (level, corner)

    def _compute(self, level: TiledArray, source: Pixels, corner: Corner) -> Work:
        yield partial(self._store, level, corner, np.array(source.read(level.cell(corner))))

    def _end(self, task: Task) -> None:
        level, corner = self._jobs.pop(task)
        if not task.cancelled.is_set() and corner in level.missing():
            level.in_view.remove(corner)  # It failed, and is not tried again until the next draw.
        self._advance()

    def _store(self, level: TiledArray, corner: Corner, values: np.ndarray) -> None:
        level.tiles[corner] = values
        level.stale.discard(corner)
        self._cached[weakref.ref(level), corner] = values.nbytes
        self._evict()
        layer = self._requests[level]() if level in self._requests else None
        if layer is not None:
            self._changed.add(layer)
            if not self._due:
                self._due = True
                QTimer.singleShot(_REDRAW_MS, self._redraw)

    def _evict(self) -> None:
        excess = sum(self._cached.values()) - CACHE_BYTES
        for ref, corner in list(self._cached):
            level = ref()
            if level is None or (excess > 0 and corner not in level.in_view):
                excess -= self._cached.pop((ref, corner))
                if level is not None:
                    del level.tiles[corner]

    def _redraw(self) -> None:
        self._due = False
        while self._changed:
            self._changed.pop().refresh(extent=False)


def _is_shown(level: TiledArray, layer: Layer | None) -> bool:
    if layer is None or not layer.visible:
        return False
    levels = levels_of(layer)
    return level is levels[layer.data_level] or level is levels[-1]


@cache
def filler() -> Filler:
    """The one filler of all layers, which outlive the widget that made them."""
    return Filler()
