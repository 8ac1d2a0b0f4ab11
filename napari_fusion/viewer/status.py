"""The progress bar and the messages under the Fuse button."""

from collections.abc import Callable

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QLabel, QProgressBar, QSizePolicy, QWidget

from napari_fusion.viewer.controls import button, label, row, stack, tooltip
from napari_fusion.viewer.tasks import Listener

# Each has its own background, so that it reads the same in both themes.
_BANNER = "padding: 5px; border-radius: 3px; "
WARNING = _BANNER + "background: #ffd24d; color: black"
_ERROR = _BANNER + "background: #b3261e; color: white"
_MOST_LINES = 4
_COMPILING = "Compiling for this computer, which happens once. Fuse is slower until then."


class Messages(QLabel):
    """Distinct messages as plain text. Of many, only the tooltip has all."""

    def __init__(self, style: str = "") -> None:
        super().__init__()
        self.setTextFormat(Qt.TextFormat.PlainText)
        self.setWordWrap(True)
        self.setMinimumWidth(1)
        self.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.setStyleSheet(f"QLabel {{ {style} }}")
        self.replace()

    def replace(self, *messages: str) -> None:
        self.messages = lines = [message for message in messages if message]
        if len(lines) > _MOST_LINES:
            lines = [*lines[:2], f"… {len(lines) - 3} more (point here to read them)", lines[-1]]
        self.setText("\n".join(lines))
        self.setToolTip("".join(map(tooltip, self.messages)) if lines != self.messages else "")
        self.setHidden(not lines)

    def add(self, message: str) -> bool:
        """Return whether the message is new."""
        is_new = message not in self.messages
        self.replace(*(known for known in self.messages if known != message), message)
        return is_new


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
        self.cancel_button.setSizePolicy(QSizePolicy.Policy.Fixed, QSizePolicy.Policy.Fixed)
        # Or the sliders below would jump under the mouse whenever a preview starts.
        policy = self._activity.sizePolicy()
        policy.setRetainSizeWhenHidden(True)
        self._activity.setSizePolicy(policy)
        self.problem, self.notes = Messages("font-style: italic"), Messages()
        self.alarms = Messages(f"{_ERROR}; font-weight: bold")
        self.error, self.warnings = Messages(_ERROR), Messages(WARNING)
        self.compiling = Messages("font-style: italic")
        self._findings = (self.alarms, self.error, self.warnings, self.notes)
        stack(self, self.problem, self._activity, self.compiling, *self._findings)
        self._of_result: tuple[list[str], list[str]] = ([], [])
        self.show_progress(None)

    def clear(self) -> None:
        for messages in self._findings:
            messages.replace()
        self.keep_findings()

    def keep_findings(self) -> None:
        """Take the present notes and warnings for those of the result."""
        self._of_result = (self.warnings.messages, self.notes.messages)

    def tidy(self) -> None:
        """Drop what was said since, such as "Saved": it would push the tabs off a small screen."""
        for shown, kept in zip((self.warnings, self.notes), self._of_result, strict=True):
            shown.replace(*kept)

    def show_progress(self, progress: tuple[str, int, int] | None) -> None:
        stage, done, total = progress or ("", 0, 1)
        self._activity.setHidden(progress is None)
        # Never Qt's busy animation: each of its frames has the whole window composed again.
        self.bar.setRange(0, max(total, 1))
        self.bar.setValue(done)
        counted = f"{stage}: {done}/{total}" if total > 1 else stage and f"{stage}…"
        self.stage.setText(counted[:1].upper() + counted[1:])

    def show_compiling(self, is_compiling: bool) -> None:
        if is_compiling == self.compiling.isHidden():
            self.compiling.replace(_COMPILING * is_compiling)

    def show_note(self, message: str) -> None:
        self.notes.add(message)

    def show_warning(self, message: str) -> None:
        # The gravest warnings open in capitals. They also pop up, in case the dock is hidden.
        grave = message[:9].isupper()
        if (self.alarms if grave else self.warnings).add(message) and grave:
            Listener.show_warning(self, message)

    def show_error(self, message: str) -> None:
        self.error.replace(message)
