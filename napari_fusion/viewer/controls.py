"""Small Qt parts that all panels share. Users' text stays text in each of them."""

import html
from collections.abc import Callable, Container, Mapping, Sequence
from functools import partial
from typing import Any, TypeVar

from qtpy.QtCore import QEvent, QObject, QSignalBlocker, QSize, Qt, QTimer, Signal
from qtpy.QtGui import QMouseEvent, QResizeEvent
from qtpy.QtWidgets import (
    QCheckBox,
    QComboBox,
    QFileDialog,
    QHBoxLayout,
    QLabel,
    QLineEdit,
    QListWidget,
    QListWidgetItem,
    QPushButton,
    QScrollArea,
    QSizePolicy,
    QToolButton,
    QVBoxLayout,
    QWidget,
)

Control = TypeVar("Control", bound=QWidget)

_ROW_HEIGHT = 20
_TABS_IN_A_ROW = 5
_CHECK_STATES = (Qt.CheckState.Unchecked, Qt.CheckState.Checked)


def tooltip(text: str) -> str:
    """Qt wraps only rich text, and takes anything with a tag for it."""
    return f"<p>{html.escape(text)}</p>"


def label(text: str = "", *, wrap: bool = True, faint: bool = False) -> QLabel:
    made = QLabel(text)
    made.setTextFormat(Qt.TextFormat.PlainText)
    made.setWordWrap(wrap)
    if wrap:
        made.setMinimumWidth(1)  # One long word must not widen the dock.
    if faint:
        made.setStyleSheet("font-style: italic")
    return made


def button(text: str, action: Callable[[], object], tip: str = "") -> QPushButton:
    made = QPushButton(text)
    made.setToolTip(tooltip(tip) if tip else "")
    made.clicked.connect(lambda: action())
    return made


def checkbox(text: str, tip: str, ticked: bool = False) -> QCheckBox:
    made = QCheckBox(text)
    made.setToolTip(tooltip(tip))
    made.setChecked(ticked)
    return made


def text_field(placeholder: str) -> QLineEdit:
    made = QLineEdit()
    made.setPlaceholderText(placeholder)
    return made


def delayed(parent: QObject, milliseconds: int, action: Callable[[], object]) -> QTimer:
    """Return a timer that acts once, so long after it was last started."""
    timer = QTimer(parent)
    timer.setSingleShot(True)
    timer.setInterval(milliseconds)
    timer.timeout.connect(action)
    return timer


def combo(tip: str = "") -> QComboBox:
    return tamed(QComboBox(), tip)


def tamed(control: Control, tip: str = "") -> Control:
    """Keep a control from widening the dock, and from changing as the panel scrolls under it."""
    if isinstance(control, QComboBox):
        control.setSizeAdjustPolicy(
            QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon
        )
        control.setMinimumContentsLength(4)
        control.setStyleSheet("QComboBox { min-width: 50px }")
        control.setMaxVisibleItems(24)
        control.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)
    if tip:
        control.setToolTip(tooltip(tip))
    guard: Any = _WheelGuard()
    guard.setParent(control)
    parts: list[QWidget] = [control, *control.findChildren(QWidget)]
    for part in parts:
        if part.focusPolicy() != Qt.FocusPolicy.NoFocus and part.window() is control.window():
            part.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
            part.installEventFilter(guard)
    return control


class _WheelGuard(QObject):
    def eventFilter(self, watched: Any, event: Any) -> bool:
        if event.type() == QEvent.Type.Wheel and not watched.hasFocus():
            event.ignore()
            return True
        return False


def row(*parts: QWidget | str, spacing: int = 6) -> QWidget:
    made = QWidget()
    layout = QHBoxLayout(made)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(spacing)
    for part in parts:
        if isinstance(part, str):
            caption = label(part, wrap=False)
            caption.setSizePolicy(QSizePolicy.Policy.Fixed, QSizePolicy.Policy.Preferred)
            layout.addWidget(caption)
        else:
            layout.addWidget(part)
    return made


def stack(parent: QWidget, *parts: QWidget) -> QVBoxLayout:
    """Lay parts out from top to bottom."""
    layout = QVBoxLayout(parent)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(5)
    for part in parts:
        layout.addWidget(part)
    return layout


class Fold(QWidget):
    """Parts that stay folded away until their title is clicked."""

    def __init__(self, title: str, *parts: QWidget) -> None:
        super().__init__()
        self._title = title
        self.toggle = QToolButton()
        self.toggle.setCheckable(True)
        self.toggle.setStyleSheet("background: transparent; border: none; font-weight: bold")
        self._content = QWidget()
        stack(self._content, *parts).setContentsMargins(10, 0, 0, 0)
        stack(self, self.toggle, self._content).setSpacing(2)
        self.toggle.toggled.connect(self._show)
        self._show(False)

    def retitle(self, title: str) -> None:
        self._title = title
        self._show(self.toggle.isChecked())

    def _show(self, unfolded: bool) -> None:
        self.toggle.setText(f"{'▾' if unfolded else '▸'} {self._title}")
        self._content.setVisible(unfolded)


def ask_save_path(parent: QWidget, title: str, suggestion: str, filters: str) -> str:
    """Ask where to save; the dialog confirms before a file is replaced. Empty if declined."""
    return QFileDialog.getSaveFileName(parent, title, suggestion, filters)[0]


def ask_open_path(parent: QWidget, title: str, filters: str) -> str:
    return QFileDialog.getOpenFileName(parent, title, "", filters)[0]


class Checklist(QListWidget):
    """Items to tick, each by a click anywhere on its row. It is as tall as they need."""

    edited = Signal()

    def __init__(self, most_rows: int, columns: int = 1) -> None:
        super().__init__()
        self._most_rows, self._columns = most_rows, columns
        if columns > 1:
            self.setFlow(QListWidget.Flow.LeftToRight)
            self.setWrapping(True)
            self.setResizeMode(QListWidget.ResizeMode.Adjust)
        self.setSelectionMode(QListWidget.SelectionMode.NoSelection)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.setTextElideMode(Qt.TextElideMode.ElideMiddle)
        self.setUniformItemSizes(True)
        self.itemChanged.connect(self.edited)

    @property
    def rows(self) -> list[QListWidgetItem]:
        return [item for item in map(self.item, range(self.count())) if item is not None]

    @property
    def ticked(self) -> list[int]:
        states = (item.checkState() for item in self.rows)
        return [index for index, state in enumerate(states) if state == Qt.CheckState.Checked]

    def show_items(self, names: Sequence[str], ticked: Container[int] = ()) -> None:
        """Replace the items, without reporting an edit."""
        bar = self.verticalScrollBar()
        assert bar is not None
        scrolled = bar.value()
        self.clear()
        for index, name in enumerate(names):
            item = QListWidgetItem(name)
            item.setToolTip(tooltip(name))
            item.setCheckState(_CHECK_STATES[index in ticked])
            self.addItem(item)
        rows = min(max(-(-len(names) // self._columns), 1), self._most_rows)
        self.setFixedHeight(_ROW_HEIGHT * rows + 8)
        self._fit_columns()
        bar.setValue(scrolled)

    def mouseReleaseEvent(self, event: QMouseEvent | None) -> None:
        item = None if event is None else self.itemAt(event.pos())
        if item is not None:
            item.setCheckState(_CHECK_STATES[item.checkState() != Qt.CheckState.Checked])

    def resizeEvent(self, event: QResizeEvent | None) -> None:
        super().resizeEvent(event)
        self._fit_columns()

    def _fit_columns(self) -> None:
        size = QSize(((self.viewport() or self).width() - 2) // self._columns, _ROW_HEIGHT)
        with QSignalBlocker(self):
            for item in self.rows:
                item.setSizeHint(size)


class Tabs(QWidget):
    """A row of buttons, each of which opens its page or closes it again. At first none is open."""

    opened = Signal(object)  # A title, or None.

    def __init__(self, pages: Mapping[str, QWidget]) -> None:
        super().__init__()
        self.buttons = {title: button(title, partial(self._toggle, title)) for title in pages}
        self._pages = pages
        content = QWidget()
        layout = stack(content, *pages.values())
        layout.addStretch()
        layout.setContentsMargins(0, 4, 4, 0)
        self.area = QScrollArea()
        self.area.setWidgetResizable(True)
        self.area.setFrameShape(QScrollArea.Shape.NoFrame)
        self.area.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.area.setWidget(content)
        self._rows = (row(*self.buttons.values(), spacing=2), row(spacing=2))
        self._offered: Container[str] = pages
        self._listed: list[str] = []
        layout = stack(self, *self._rows, self.area)
        layout.setContentsMargins(0, 4, 0, 0)
        layout.setSpacing(2)
        for tab in self.buttons.values():
            tab.setCheckable(True)
        self.open(None)

    def open(self, wanted: str | None) -> None:
        for title, page in self._pages.items():
            self.buttons[title].setChecked(title == wanted)
            page.setVisible(title == wanted)
        self.offer(self._offered)
        self.opened.emit(wanted)

    def offer(self, titles: Container[str]) -> None:
        """Show the buttons of these pages, and of the open one, in two rows if they are many."""
        self._offered = titles
        listed = [t for t, tab in self.buttons.items() if t in titles or tab.isChecked()]
        if listed == self._listed:
            return
        self._listed = listed
        first = len(listed) if len(listed) <= _TABS_IN_A_ROW else -(-len(listed) // 2)
        for title, tab in self.buttons.items():
            line: Any = self._rows[title in listed[first:]].layout()
            line.addWidget(tab)
            tab.setVisible(title in listed)
        self._rows[1].setVisible(first < len(listed))

    def _toggle(self, title: str) -> None:
        self.open(title if self.buttons[title].isChecked() else None)
