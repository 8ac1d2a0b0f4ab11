"""Keeping napari open until what is being saved is complete."""

import weakref
from typing import Any

from napari.viewer import Viewer
from qtpy.QtCore import QCoreApplication, QEvent, QEventLoop, QObject, QTimer
from qtpy.QtWidgets import QDialog, QProgressBar, QWidget

from napari_fusion.viewer.controls import button, label, row, stack
from napari_fusion.viewer.tasks import writing


class SavingDialog(QDialog):
    """Is accepted once nothing is being written any more."""

    def __init__(self, may_stay: bool) -> None:
        super().__init__()
        self.setWindowTitle("Still saving")
        self.bar = QProgressBar()
        self.stop = button("Stop saving and close", self._stop)
        self.stay = button("Keep napari open", self.reject)
        self.stop.setAutoDefault(False)  # Enter must not throw the work away.
        text = label(
            "A save or a batch is still running, and napari closes as soon as it ends. If you stop "
            "it, only complete files are left."
        )
        stack(self, text, self.bar, row(self.stay, self.stop)).setContentsMargins(12, 12, 12, 12)
        self.stay.setVisible(may_stay)
        self._may_stay = may_stay
        poll = QTimer(self)
        poll.timeout.connect(self._follow)
        poll.start(50)

    def reject(self) -> None:
        if self._may_stay:
            super().reject()

    def _stop(self) -> None:
        self.stop.setEnabled(False)
        for task in writing():
            task.cancel()

    def _follow(self) -> None:
        if tasks := writing():
            _, done, total = tasks[0].progress
            self.bar.setRange(0, max(total, 1))
            self.bar.setValue(done)
        else:
            self.accept()


class _Doorman(QObject):
    def __init__(self, window: QWidget, viewer: Viewer) -> None:
        super().__init__(window)
        self._viewer = weakref.ref(viewer)

    def eventFilter(self, window: Any, event: Any) -> bool:
        if event.type() != QEvent.Type.Close:
            return False
        # A script's `viewer.close()` has removed the layers and taken the window apart already.
        viewer = self._viewer()
        if not self.finish(may_stay=event.spontaneous() or bool(viewer and viewer.layers)):
            event.ignore()
            return True
        return False

    def finish(self, may_stay: bool = False) -> bool:
        if not writing():
            return True
        dialog = SavingDialog(may_stay)
        dialog.setModal(True)
        dialog.show()
        # Not `exec`, whose loop would delete the parts of the window that napari still needs.
        while dialog.isVisible():
            QCoreApplication.processEvents(QEventLoop.ProcessEventsFlag.WaitForMoreEvents)
        return bool(dialog.result())


def guard_window(widget: QWidget, viewer: Viewer) -> None:
    """Have the main window around a widget wait for saves, also once the widget has gone."""
    window: Any = widget
    while window is not None and not window.inherits("QMainWindow"):
        window = window.parent()
    application = QCoreApplication.instance()
    if window is not None and application and not window.findChild(_Doorman):
        doorman = _Doorman(window, viewer)
        window.installEventFilter(doorman)
        application.aboutToQuit.connect(doorman.finish)
