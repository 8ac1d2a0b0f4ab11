"""The list of a stack's frames, in which they are unticked and reordered."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from qtpy.QtCore import QSignalBlocker, QSize, Qt
from qtpy.QtGui import QIcon, QImage, QPixmap, QShowEvent
from qtpy.QtWidgets import QListWidget, QListWidgetItem, QWidget

from napari_fusion.api.frame_list import FrameList, frame_names
from napari_fusion.core.errors import FusionError
from napari_fusion.engine.resources import Resources
from napari_fusion.engine.runner import Runner
from napari_fusion.prepare.selection import in_order, shortest_order
from napari_fusion.viewer.controls import button, delayed, row, stack, tooltip
from napari_fusion.viewer.inputs import Choice
from napari_fusion.viewer.panels.base import SourceSwitch
from napari_fusion.viewer.panels.input import InputPanel
from napari_fusion.viewer.panels.settings import SettingsPanel
from napari_fusion.viewer.plots import SharpnessPlot
from napari_fusion.viewer.result import Result
from napari_fusion.viewer.session import Session
from napari_fusion.viewer.stage import set_visible
from napari_fusion.viewer.status import Messages
from napari_fusion.viewer.tasks import UNSEEN_SECONDS, Work

_NUMBER = Qt.ItemDataRole.UserRole
_ICON = QSize(52, 36)
_NO_PICKS: dict[str, tuple[int, ...]] = {"skip_frames": (), "frame_order": ()}


class FramesPanel(QWidget):
    """Shows and edits `skip_frames` and `frame_order`, whose values the settings hold."""

    def __init__(self, session: Session, chooser: InputPanel, settings: SettingsPanel) -> None:
        super().__init__()
        self.session, self._input, self._settings = session, chooser, settings
        self._form = settings.forms["layout"]
        self._choice: Choice | None = None
        self._names: list[str] = []
        self._found: FrameList | None = None
        self._icons: dict[int, QIcon] = {}
        self._shown: Any = None  # The settings that the rows stand for.
        self._picked_on: list[Any] = []  # The layers whose frames were last picked here.
        self.plot, self.findings = SharpnessPlot(), Messages("font-style: italic")
        self.list = QListWidget()
        self.list.setIconSize(_ICON)
        self.list.setUniformItemSizes(True)
        self.list.setMinimumHeight(4 * _ICON.height())
        self.list.setDragDropMode(QListWidget.DragDropMode.InternalMove)
        self.list.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.list.setTextElideMode(Qt.TextElideMode.ElideMiddle)
        self.list.setStyleSheet("QListWidget::item { min-height: 0; padding: 0; margin: 0 }")
        self.up = button("Up", partial(self._move, -1), "Move the frame. You can also drag it.")
        self.down = button("Down", partial(self._move, 1), "Move the frame. You can also drag it.")
        self.reset = button("Reset", partial(self._set, _NO_PICKS), "All frames, as they came.")
        self.switch = SourceSwitch(session, restores_preview=True)
        actions = row(self.up, self.down, self.reset, self.switch, spacing=2)
        stack(self, actions, self.plot, self.findings, self.list)
        policy = self.sizePolicy()
        policy.setVerticalStretch(1)  # The list takes all the room that the dock has.
        self.setSizePolicy(policy)

        # Not at once: the list must not be rebuilt within its own click or drop.
        self._edited = delayed(self, 0, self._take_rows)
        model: Any = self.list.model()
        model.rowsMoved.connect(lambda *_: self._edited.start())
        self.list.itemChanged.connect(lambda _: self._edited.start())
        self.list.currentRowChanged.connect(self._look_at)
        self.plot.picked.connect(self.list.setCurrentRow)
        chooser.changed.connect(self._input_changed)
        chooser.adjusted.connect(self._follow_input)
        # Every change of the settings, be it a job's or a recipe's, starts a check.
        session.tasks_changed.connect(self._follow_settings)

    @property
    def rows(self) -> list[QListWidgetItem]:
        return [item for item in map(self.list.item, range(self.list.count())) if item is not None]

    def applies(self, choice: Choice | None, result: Result | None) -> bool:
        return choice is not None and bool(frame_names(choice.images))

    def showEvent(self, event: QShowEvent | None) -> None:
        self._shown = None  # Its reading may have been cancelled.
        self._follow_input()

    def _input_changed(self) -> None:
        if self._picked_on and self._picked_on != self._input.chosen:
            self._picked_on = []
            self._form.show_values(_NO_PICKS)  # They say nothing about another stack's frames.
        self._follow_input()

    def _follow_input(self) -> None:
        if not self.isVisible():
            return
        try:
            choice = self._input.choice()
        except FusionError:
            choice = None
        if (choice and choice.key) != (self._choice and self._choice.key):
            self.session.tasks.cancel("frames")
            self._choice, self._found, self._icons, self._shown = choice, None, {}, None
            self._names = frame_names(choice.images) if choice else []
        self._follow_settings()

    def _follow_settings(self) -> None:
        if not self.isVisible() or self._edited.isActive():
            return
        try:
            values = self._form.values()
        except FusionError:  # Half-typed text, which the check points out.
            return
        wanted = [values[name] for name in ("skip_frames", "frame_order", "z_range")]
        if wanted == self._shown:
            return
        self._shown, (skipped, order, z_range) = wanted, wanted
        start, stop = z_range if len(z_range or ()) == 2 else (0, len(self._names))
        self._fill(in_order(range(start, min(stop, len(self._names))), order), skipped)
        self.reset.setEnabled(bool(skipped or order))
        self.findings.replace()
        if self._choice is not None and self._names:
            work = self._judge(self._choice, self._found, self._numbers(only_ticked=True))
            self.session.tasks.start("frames", "Looking at the frames", work, UNSEEN_SECONDS)

    def _fill(self, numbers: Sequence[int], skipped: Sequence[int]) -> None:
        current = self.list.currentItem()
        chosen = current and current.data(_NUMBER)
        with QSignalBlocker(self.list):
            if list(numbers) != self._numbers():
                self.list.clear()
                for number in numbers:
                    self.list.addItem(item := QListWidgetItem())
                    item.setData(_NUMBER, number)
                    item.setSizeHint(_ICON + QSize(0, 2))
                if chosen in numbers:
                    self.list.setCurrentRow(numbers.index(chosen))
            for number, item in zip(numbers, self.rows, strict=True):
                state = Qt.CheckState.Unchecked if number in skipped else Qt.CheckState.Checked
                item.setCheckState(state)
        self._label({})

    def _label(self, remarks: Mapping[int, str]) -> None:
        with QSignalBlocker(self.list):
            for item in self.rows:
                number = item.data(_NUMBER)
                text = f"{number}  {self._names[number]}".strip()
                text += f"\n⚠ {remarks[number]}" if number in remarks else ""
                item.setText(text)
                item.setToolTip(tooltip(text))
                item.setIcon(self._icons.get(number, QIcon()))
        self._draw()

    def _draw(self) -> None:
        sharpness, ticked = self._found.sharpness if self._found else {}, self._numbers(True)
        numbers = self._numbers()
        fused = {index for index, number in enumerate(numbers) if number in ticked}
        values = [sharpness.get(number, float("nan")) for number in numbers]
        self.plot.show_values(values, fused, self.list.currentRow())

    def _numbers(self, only_ticked: bool = False) -> list[int]:
        rows = (r for r in self.rows if not only_ticked or r.checkState() == Qt.CheckState.Checked)
        return [item.data(_NUMBER) for item in rows]

    def _judge(self, choice: Choice, found: FrameList | None, fused: list[int]) -> Work:
        if found is None or not found.pictures.keys() >= set(fused):
            try:
                found = _read(choice, fused)
            except FusionError as error:
                yield partial(self.findings.replace, str(error))
                return
            yield partial(self._take_pictures, found)
        each, whole = found.remarks(fused)
        yield partial(self._label, each)
        yield partial(self.findings.replace, *whole)

    def _take_pictures(self, found: FrameList) -> None:
        self._found = found
        for number, picture in found.pictures.items():
            height, width = picture.shape[:2]
            image = QImage(picture.tobytes(), width, height, 3 * width, QImage.Format.Format_RGB888)
            self._icons[number] = icon = QIcon(pixmap := QPixmap.fromImage(image.copy()))
            icon.addPixmap(pixmap, QIcon.Mode.Selected)  # Or it is tinted.

    def _move(self, by: int) -> None:
        at = self.list.currentRow()
        if at >= 0 and 0 <= at + by < self.list.count():
            with QSignalBlocker(self.list):
                self.list.insertItem(at + by, self.list.takeItem(at))
                self.list.setCurrentRow(at + by)
            self._take_rows()

    def _take_rows(self) -> None:
        if self._shown is None:
            return
        numbers = self._numbers()
        skipped = (set(self._shown[0]) | set(numbers)) - set(self._numbers(only_ticked=True))
        self._set({"skip_frames": tuple(sorted(skipped)), "frame_order": shortest_order(numbers)})

    def _set(self, picks: Mapping[str, tuple[int, ...]]) -> None:
        self._picked_on = list(self._input.chosen)
        self._form.show_values(picks)
        self._follow_settings()
        self._settings.edited.emit()

    def _look_at(self, at: int) -> None:
        """Bring a frame into view, and hide the preview or the result that covers it."""
        self._draw()
        if at < 0 or (choice := self._choice) is None:
            return
        number, viewer, frame = self._numbers()[at], self.session.viewer, choice.frame
        self.session.show_sources()
        if len(choice.images) > 1:
            set_visible(choice.layers[number + 1 :], False)
            set_visible(choice.layers[number : number + 1], True)
        elif "Z" in frame:
            slider = viewer.dims.ndim - len(frame) + list(frame).index("Z")
            page = number * frame["Z"].length // len(self._names)  # Channels may be interleaved.
            viewer.dims.set_point(slider, frame["Z"].start + page * frame["Z"].scale)


def _read(choice: Choice, fused: Sequence[int]) -> FrameList:
    """Read all frames. If one is broken or odd in size, unticking it lets the others show."""
    runner, every = Runner(Resources()), range(len(frame_names(choice.images)))
    try:
        return FrameList.read(choice.images, every, runner)
    except FusionError:
        if not 0 < len(fused) < len(every):
            raise
        return FrameList.read(choice.images, sorted(fused), runner)
