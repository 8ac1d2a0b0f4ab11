"""The progress bar and the messages under the Fuse button."""

from collections.abc import Callable

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QLabel, QProgressBar, QSizePolicy, QWidget

from napari_fusion.viewer.controls import button, label, row, stack
from napari_fusion.viewer.tasks import Listener

# Each has its own background, so that it reads the same in both themes.
_BANNER = "padding: 5px; border-radius: 3px; "
_WARNING = _BANNER + "background: #ffd24d; color: black"
_ALARM = _BANNER + "background: #b3261e; color: white; font-weight: bold"
_ERROR = _BANNER + "background: #b3261e; color: white"
_MOST_LINES = 4


class Status(QWidget, Listener):
    """Says why Fuse is disabled, what is running, and what the last run found."""

    def __init__(self, cancel: Callable[[], object]) -> None:
        super().__init__()
        self.bar = QProgressBar()
        self.bar.setTextVisible(False)
        self.bar.setFixedSize(90, 14)
        self.stage = label(wrap=False)
        self.stage.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
        self.cancel_button = button("Cancel", cancel, "Stop all running work.")
        self._activity = row(self.bar, self.stage, self.cancel_button)
        self._activity.layout().setStretchFactor(self.stage, 1)
        # Or the sliders below would jump under the mouse whenever a preview starts.
        policy = self._activity.sizePolicy()
        policy.setRetainSizeWhenHidden(True)
        self._activity.setSizePolicy(policy)
        self.problem, self.notes = label(faint=True), label()
        self.alarms, self.error, self.warnings = label(), label(), label()
        for banner, style in (
            (self.alarms, _ALARM),
            (self.error, _ERROR),
            (self.warnings, _WARNING),
        ):
            banner.setStyleSheet(style)
        self._messages = (self.alarms, self.error, self.warnings, self.notes)
        for message in self._messages:
            message.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        stack(self, self.problem, self._activity, *self._messages)
        self.show_problem("")
        self.show_progress(None)
        self.clear()

    def clear(self) -> None:
        for message in self._messages:
            _set(message, "")

    def clear_error(self) -> None:
        _set(self.error, "")

    def show_problem(self, message: str) -> None:
        _set(self.problem, message)

    def show_progress(self, progress: tuple[str, int, int] | None) -> None:
        stage, done, total = progress or ("", 0, 1)
        self._activity.setHidden(progress is None)
        # Never Qt's busy animation: each of its frames has the whole window composed again.
        self.bar.setRange(0, max(total, 1))
        self.bar.setValue(done)
        counted = f"{stage}: {done}/{total}" if total > 1 else stage and f"{stage}…"
        self.stage.setText(counted[:1].upper() + counted[1:])

    def show_note(self, message: str) -> None:
        _append(self.notes, message)

    def show_warning(self, message: str) -> None:
        # The gravest warnings open in capitals. They also pop up, in case the dock is hidden.
        grave = message[:9].isupper()
        if _append(self.alarms if grave else self.warnings, message) and grave:
            Listener.show_warning(self, message)

    def show_error(self, message: str) -> None:
        _set(self.error, message)


def _set(place: QLabel, text: str) -> None:
    place.setText(text)
    place.setHidden(not text)


def _append(place: QLabel, message: str) -> bool:
    if message in place.text():
        return False
    _set(place, "\n".join([*place.text().splitlines(), message][-_MOST_LINES:]))
    return True
