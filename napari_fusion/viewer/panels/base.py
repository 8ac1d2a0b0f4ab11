"""What the panels that work on a result have in common."""

from napari.utils.events import Event
from qtpy.QtCore import QSignalBlocker
from qtpy.QtWidgets import QCheckBox, QWidget

from napari_fusion.core.errors import FusionError
from napari_fusion.viewer.controls import label, stack, tooltip
from napari_fusion.viewer.inputs import Choice
from napari_fusion.viewer.result import Result
from napari_fusion.viewer.session import Session
from napari_fusion.viewer.stage import set_visible


class ResultPanel(QWidget):
    """A panel whose controls wait for a result."""

    def __init__(self, session: Session) -> None:
        super().__init__()
        self.session = session
        self.body = QWidget()
        self._hint = label("Press Fuse first.", faint=True)
        stack(self, self._hint, self.body)
        self.body.setEnabled(False)
        session.result_changed.connect(self._wake)

    @property
    def result(self) -> Result:
        if self.session.result is None:
            raise FusionError("There is no result yet; press Fuse first.")
        return self.session.result

    def applies(self, choice: Choice | None, result: Result | None) -> bool:
        """Say whether the panel's tab is offered."""
        return result is not None

    def show_result(self, result: Result) -> None:
        """Adapt the controls to a new result."""

    def _wake(self) -> None:
        self._hint.hide()
        self.body.setEnabled(True)
        self.show_result(self.result)


class SourceSwitch(QCheckBox):
    """Hides the fused layers, to see the source under them."""

    def __init__(self, session: Session) -> None:
        super().__init__("Look at the source")
        self.setToolTip(tooltip("Hide the result, to see the plane or layer under it."))
        self._session = session
        self.toggled.connect(self._switch)
        session.listen(session.viewer.layers.events, self._follow)

    def _switch(self, hidden: bool) -> None:
        set_visible(self._session.layers.named("fused"), not hidden)

    def _follow(self, event: Event) -> None:
        if event.type in ("visible", "inserted"):
            layers = self._session.layers.named("fused")
            with QSignalBlocker(self):
                self.setChecked(bool(layers) and not any(layer.visible for layer in layers))
