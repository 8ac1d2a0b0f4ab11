"""What the panels that work on a result have in common."""

from napari.layers import Layer
from napari.utils.events import Event
from qtpy.QtCore import QSignalBlocker
from qtpy.QtWidgets import QCheckBox, QWidget

from napari_fusion.core.errors import FusionError
from napari_fusion.viewer.controls import button, delayed, label, row, stack, tooltip
from napari_fusion.viewer.inputs import Choice
from napari_fusion.viewer.result import Result, ResultLayers
from napari_fusion.viewer.session import Session
from napari_fusion.viewer.stage import group_of, set_visible

_PREVIEWED = "The screen shows a preview of other settings. Press Fuse to work on it."


class ResultPanel(QWidget):
    """A panel that works on the result, and only while that is what the screen shows."""

    works_under_preview = False

    def __init__(self, session: Session) -> None:
        super().__init__()
        self.session = session
        self.body = QWidget()
        self.notice = label("Press Fuse first.", faint=True)
        self.back = button("Back to the result", self._go_back, "Hide what lies over it.")
        self.resume = button("Work on this one", self._resume, "With the settings that it had.")
        self._ways = row(self.back, self.resume)
        stack(self, self.notice, self._ways, self.body)
        self.body.setEnabled(False)
        self._ways.hide()
        session.result_changed.connect(self._wake)
        session.shown_changed.connect(delayed(self, 0, self._follow_screen).start)

    @property
    def result(self) -> Result:
        if self.session.result is None:
            raise FusionError("There is no result yet; press Fuse first.")
        return self.session.result

    def applies(self, choice: Choice | None, result: Result | None) -> bool:
        """Say whether the panel's tab is offered."""
        return result is not None

    def obstacle(self, result: Result) -> str:
        """Say why the panel cannot work on such a result, if it cannot."""
        return ""

    def show_result(self, result: Result) -> None:
        """Adapt the controls to a new result."""

    def set_active(self, is_active: bool) -> None:
        """Go on, or take away all that would be read as belonging to another picture."""

    def _wake(self) -> None:
        self.show_result(self.result)
        self._follow_screen()

    def _follow_screen(self) -> None:
        session = self.session
        if session.result is None or session.tasks.is_closed:
            return
        cover, previews = session.covers(session.layers), session.preview_layers.layers.values()
        cover = [layer for layer in cover if layer not in previews]
        notice = self.obstacle(session.result)
        is_covered = bool(cover or self._is_previewed())
        if is_covered:
            notice = f"The screen shows {cover[0].name}, not the result." if cover else _PREVIEWED
        self.notice.setText(notice)
        self.notice.setVisible(bool(notice))
        self._ways.setVisible(is_covered)
        self.resume.setVisible(bool(cover) and isinstance(group_of(cover[0]), ResultLayers))
        if self.body.isEnabled() == bool(notice):
            self.body.setEnabled(not notice)
            self.set_active(not notice)

    def _is_previewed(self) -> bool:
        return not self.works_under_preview and self.session.shown_preview() is not None

    def _go_back(self) -> None:
        session = self.session
        set_visible(session.preview_layers.layers.values(), False)
        set_visible(session.layers.named("fused"), True)
        set_visible(session.covers(session.layers), False)

    def _resume(self) -> None:
        if (group := self.session.shown_result()) is not None:
            self.session.resume(group)


class SourceSwitch(QCheckBox):
    """Hides the fused layers and any preview, to see the source under them."""

    def __init__(self, session: Session, restores_preview: bool = False) -> None:
        super().__init__("Look at the source")
        self.setToolTip(tooltip("Hide the result, to see the plane or layer under it."))
        self._session, self._restores_preview = session, restores_preview
        self.toggled.connect(self._switch)
        session.listen(session.viewer.layers.events, self._follow)

    @property
    def _layers(self) -> list[Layer]:
        previews = self._session.preview_layers.layers.values() if self._restores_preview else ()
        return [*self._session.layers.named("fused"), *previews]

    def _switch(self, hidden: bool) -> None:
        if hidden:
            self._session.show_sources()
        else:
            set_visible(self._layers, True)

    def _follow(self, event: Event) -> None:
        if event.type in ("visible", "inserted"):
            layers = self._layers
            with QSignalBlocker(self):
                self.setChecked(bool(layers) and not any(layer.visible for layer in layers))
