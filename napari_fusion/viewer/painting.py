"""The Labels layer that the user retouches on, and the history of its strokes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from napari.layers import Labels
from napari.viewer import Viewer
from qtpy.QtCore import QObject

from napari_fusion.core.boxes import Box, absolute, intersect, relative, shape_of, whole
from napari_fusion.core.image import Image, cropped
from napari_fusion.prepare.retouch_store import Retouch
from napari_fusion.viewer.controls import delayed
from napari_fusion.viewer.geometry import Frame, placement
from napari_fusion.viewer.layers import LARGEST_PLAIN_PLANE, RETOUCH_MARK
from napari_fusion.viewer.stage import discard

WINDOW_SIDE = 4096


class Stroke(NamedTuple):
    box: Box
    before: np.ndarray
    after: np.ndarray


class Painting(QObject):
    """Keeps a Labels layer and a store of labels alike.

    napari holds a whole plane of labels in memory, so on a huge image the layer is a window
    that follows the view. The history is kept here, since it must outlast the windows.
    """

    def __init__(
        self, viewer: Viewer, store: Retouch, on_change: Callable[[Box], object], parent: Any
    ) -> None:
        super().__init__(parent)
        self.store = store
        self.layer: Labels | None = None
        self.done: list[Stroke] = []
        self.undone: list[Stroke] = []
        self._viewer, self._on_change = viewer, on_change
        self._window: Box = ()
        self._stored = np.zeros(0)  # The window, as the store has it.
        self._edited = delayed(self, 0, self.take_edits)

    @property
    def is_open(self) -> bool:
        return self.layer is not None and self.layer in self._viewer.layers

    def open(self, grid: Image, frame: Frame, view: Box) -> Labels:
        """Return the layer, moved first if the view is about to leave it."""
        window = _window_around(view, self.store.shape)
        if self.layer is not None and self.is_open:
            wanted = intersect(view, window)
            middle = tuple(slice(m, m + 1) for m in ((s.start + s.stop) // 2 for s in view))
            needed = view if wanted == view else middle
            if intersect(needed, self._window) == needed:
                return self.layer
        earlier = self.layer
        self.close()
        self._window, self._stored = window, self.store.read(window)
        part = cropped(grid, dict(zip("YX", window, strict=True)))
        layer = self.layer = self._viewer.add_labels(
            self._stored.copy(),
            name="retouch",
            metadata={RETOUCH_MARK: True},
            opacity=0.25 if earlier is None else earlier.opacity,
            **placement(part, "YX", frame),
        )
        layer.brush_size = 30 if earlier is None else earlier.brush_size
        layer.bounding_box.visible = window != whole(self.store.shape)
        layer.mode = "paint"
        layer.bind_key("Control-Z", lambda _: self.undo(), overwrite=True)
        layer.bind_key("Control-Shift-Z", lambda _: self.redo(), overwrite=True)
        for emitter in (layer.events.paint, layer.events.set_data):
            emitter.connect(self._notice)
        return layer

    def close(self) -> None:
        self.take_edits()
        discard(self._viewer, [self.layer])
        self.layer = None

    def take_edits(self) -> None:
        """Store whatever has been painted since the last look, as one stroke."""
        self._edited.stop()
        if self.layer is None or self.layer.data.shape != self._stored.shape:
            return
        changed = self.layer.data != self._stored
        spans = [np.flatnonzero(changed.any(axis=axis)) for axis in (1, 0)]
        if spans[0].size:
            box = tuple(slice(int(span[0]), int(span[-1]) + 1) for span in spans)
            stroke = Stroke(
                absolute(box, self._window), self._stored[box].copy(), self.layer.data[box].copy()
            )
            self.done.append(stroke)
            self.undone.clear()
            self._write(stroke.box, stroke.after)

    def undo(self) -> None:
        self.take_edits()
        if self.done:
            self.undone.append(stroke := self.done.pop())
            self._replay(stroke.box, stroke.before)

    def redo(self) -> None:
        self.take_edits()
        if self.undone:
            self.done.append(stroke := self.undone.pop())
            self._replay(stroke.box, stroke.after)

    def _notice(self, event: object) -> None:
        self._edited.start()

    def _replay(self, box: Box, labels: np.ndarray) -> None:
        self._write(box, labels)
        if self.layer is not None:
            self.layer.refresh()

    def _write(self, box: Box, labels: np.ndarray) -> None:
        self.store[box] = labels
        if self.layer is not None and all(shape_of(part := intersect(box, self._window))):
            for window in (self._stored, self.layer.data):
                window[relative(part, self._window)] = labels[relative(part, box)]
        self._on_change(box)


def _window_around(view: Box, shape: tuple[int, ...]) -> Box:
    if shape[0] * shape[1] <= LARGEST_PLAIN_PLANE:
        return whole(shape)
    starts = [
        max(0, min((side.start + side.stop - WINDOW_SIDE) // 2, length - WINDOW_SIDE))
        for side, length in zip(view, shape, strict=True)
    ]
    return tuple(slice(s, min(s + WINDOW_SIDE, n)) for s, n in zip(starts, shape, strict=True))
