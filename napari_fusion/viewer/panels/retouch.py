"""Painting which source a part of the result is taken from."""

import weakref
from collections.abc import Callable

from napari.layers import Layer
from napari.utils import notifications
from napari.utils.events import Event
from qtpy.QtCore import QSignalBlocker

from napari_fusion.core.boxes import Box, whole
from napari_fusion.prepare.retouch_store import Retouch
from napari_fusion.viewer.controls import button, combo, delayed, label, row, stack
from napari_fusion.viewer.inputs import Choice
from napari_fusion.viewer.painting import Painting
from napari_fusion.viewer.panels.base import ResultPanel, SourceSwitch
from napari_fusion.viewer.patching import retouched
from napari_fusion.viewer.request import sides_within
from napari_fusion.viewer.result import Result
from napari_fusion.viewer.session import Session
from napari_fusion.viewer.spread import is_spread
from napari_fusion.viewer.stage import extent_in_view
from napari_fusion.viewer.status import WARNING, Messages
from napari_fusion.viewer.tasks import Work

_HELP = (
    "Go to the plane that you want, and paint where the result should come from it. "
    "Hold the space bar to pan; the brush's size and the eraser are in the layer controls."
)
_NO_VOLUMES = "Only flat results can be retouched. To steer a volume, use masks under Settings."
_NO_PLATES = (
    "A plate, or fields that are not stitched, cannot be retouched: a stroke would change every "
    "position alike. Open one field's stack, or stitch a single mosaic."
)
_ALL_POSITIONS = "A stroke changes every position alike, not only the one in view."
_KEPT = "The retouching is kept. Open Plugins > Fusion to go on with it, or to save it."

# By first input layer, so that strokes wait while something else is fused, or the dock is closed.
_stores: weakref.WeakKeyDictionary[Layer, Retouch] = weakref.WeakKeyDictionary()


class RetouchPanel(ResultPanel):
    works_under_preview = True  # Which shows the strokes too.

    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self.painting: Painting | None = None
        self._unapplied: list[Box] = []
        self._caution = Messages(WARNING)
        self.paint = button("Paint", self._toggle, "Add the Labels layer that you paint on.")
        self.paint.setCheckable(True)
        self.source = combo("The source that the brush takes from. It follows the slider.")
        self.switch = SourceSwitch(session)
        self.undo = button("Undo", lambda: self._step(Painting.undo))
        self.redo = button("Redo", lambda: self._step(Painting.redo))
        self.clear = button("Clear all", self._clear, "Remove every stroke; this cannot be undone.")
        stack(
            self.body,
            label(_HELP),
            self._caution,
            row(self.paint, "from", self.source),
            self.switch,
            row(self.undo, self.redo, self.clear),
        )
        self.source.activated.connect(lambda index: self.result.look_at(session.viewer, index))
        self.source.currentIndexChanged.connect(self._load_brush)
        self._view_settled = delayed(self, 200, self._follow_view)
        camera = session.viewer.scene.camera.events
        for emitter in (camera.center, camera.zoom):
            session.follow(emitter, self._view_settled.start)
        session.follow(session.viewer.dims.events.point, self._follow_source)
        session.listen(session.viewer.layers.events, self._follow_layers)

    def applies(self, choice: Choice | None, result: Result | None) -> bool:
        return result is not None and "Z" not in result.image.axes

    def obstacle(self, result: Result) -> str:
        if "Z" in result.image.axes:
            return _NO_VOLUMES
        return _NO_PLATES if is_spread(result.image, result.choice.frame) else ""

    def set_active(self, is_active: bool) -> None:
        if not is_active and self.paint.isChecked():
            self.paint.setChecked(False)
            self._toggle()

    def leave(self) -> None:
        """Store the last strokes, and take away the layer, on which paint would now do nothing."""
        self.put_down()
        result = self.session.result
        if result is not None and self.labels_for(result.choice) is not None:
            notifications.show_info(_KEPT)

    def labels_for(self, choice: Choice) -> Retouch | None:
        """Return a snapshot of what has been painted on these layers, if anything."""
        if self.painting is not None:
            self.painting.take_edits()
        store = _stores.get(choice.layers[0])
        return None if store is None or store.is_blank else store.snapshot()

    def adopt(self, first_input: Layer, store: Retouch | None) -> None:
        """Take the strokes of a recipe, for the next run."""
        self.put_down()
        _stores.pop(first_input, None)
        if store is not None:
            _stores[first_input] = store
        self._show_state()

    def show_result(self, result: Result) -> None:
        was_open = self.paint.isChecked()
        self._unapplied.clear()
        flat = not self.obstacle(result)
        self._caution.replace(_ALL_POSITIONS * (flat and result.image.sizes.get("P", 1) > 1))
        with QSignalBlocker(self.source):
            self.source.clear()
            self.source.addItems(result.source_names())
        if self.painting is not None and not (flat and self._store(result) is self.painting.store):
            self.put_down()
        if flat:
            self._follow_source()
            self._catch_up(result)
            self.paint.setChecked(was_open)
            self._toggle()
        self._show_state()

    def _store(self, result: Result) -> Retouch:
        """Return the strokes on a result's grid, moving them there if its region is a new one."""
        layout, first = result.fusion.recipe.layout, result.choice.layers[0]
        shape = (result.image.sizes["Y"], result.image.sizes["X"])
        store = _stores.get(first)
        if store is None or (store.is_blank and store.shape != shape):
            store = Retouch.blank(shape, "YX", layout, result.specimen)
        elif not store.fits(layout):
            store = store.moved(layout, shape, len(result.fusion.sources.images))
        _stores[first] = store
        return store

    def _catch_up(self, result: Result) -> None:
        """Apply what was painted while this result was being computed."""
        used, now = result.run.request.retouch, self.labels_for(result.choice)
        if (used and used.digest) != (now and now.digest):
            self._apply(whole((result.image.sizes["Y"], result.image.sizes["X"])))

    def _toggle(self) -> None:
        if not self.paint.isChecked():
            if self.painting is not None:
                self.painting.close()
            return
        if self.painting is None:
            self.painting = Painting(
                self.session.viewer, self._store(self.result), self._apply, self
            )
        self._follow_view()
        self.session.viewer.layers.selection.active = self.painting.layer

    def put_down(self) -> None:
        if self.painting is not None:
            self.painting.close()
            self.painting.deleteLater()
        self.painting = None
        self.paint.setChecked(False)

    def _follow_view(self) -> None:
        if self.painting is None or not self.paint.isChecked():
            return
        image, frame = self.result.image, self.result.choice.frame
        sides = sides_within(image, extent_in_view(self.session.viewer, frame), frame)
        if sides is None and self.painting.is_open:
            return
        view = whole(self.painting.store.shape) if sides is None else (sides["Y"], sides["X"])
        self.painting.open(image, frame, view)
        self.paint.setChecked(True)
        self._load_brush()

    def _follow_layers(self, event: Event) -> None:
        if event.type == "visible":
            self._follow_source()
        elif event.type == "removed" and self.painting and event.value is self.painting.layer:
            self.paint.setChecked(False)

    def _follow_source(self) -> None:
        if self.session.result is not None:
            self.source.setCurrentIndex(self.result.source_in_view(self.session.viewer))

    def _load_brush(self) -> None:
        if self.painting is not None and self.painting.layer is not None:
            self.painting.layer.selected_label = self.source.currentIndex() + 1

    def _step(self, through_history: Callable[[Painting], None]) -> None:
        if self.painting is not None:
            through_history(self.painting)

    def _clear(self) -> None:
        was_open, result = self.paint.isChecked(), self.result
        self.adopt(result.choice.layers[0], None)
        self._catch_up(result)
        self.paint.setChecked(was_open)
        self._toggle()

    def _apply(self, box: Box) -> None:
        self._unapplied.append(box)
        self.session.start(
            "retouch",
            "Retouching",
            self._work(self.result, self.labels_for(self.result.choice), list(self._unapplied)),
        )
        self._show_state()

    def _work(self, result: Result, labels: Retouch | None, boxes: list[Box]) -> Work:
        yield from retouched(self.session, result, labels, boxes)
        yield self._finish

    def _finish(self) -> None:
        self._unapplied.clear()
        if not self.session.tasks.is_closed:
            self.session.retouched.emit()

    def _show_state(self) -> None:
        result = self.session.result
        store = None if result is None else _stores.get(result.choice.layers[0])
        self.undo.setEnabled(bool(self.painting and self.painting.done))
        self.redo.setEnabled(bool(self.painting and self.painting.undone))
        self.clear.setEnabled(store is not None and not store.is_blank)
