"""Fusing a folder of stacks with the present job, now or as the microscope writes them."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from napari.utils import notifications
from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import (
    QDoubleSpinBox,
    QFileDialog,
    QLineEdit,
    QListWidget,
    QListWidgetItem,
    QProgressBar,
    QWidget,
)

from napari_fusion import io
from napari_fusion.api.batch_summary import FAILED, FUSED, SKIPPED, SUMMARY, BatchResult
from napari_fusion.api.batches import Batch
from napari_fusion.api.products import Outputs
from napari_fusion.api.request import Request
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import derived
from napari_fusion.core.progress import (
    Watcher,
    checkpoint,
    current_watcher,
    held_messages,
    report,
    watching,
)
from napari_fusion.io.locations import is_url, join
from napari_fusion.viewer.controls import (
    button,
    checkbox,
    combo,
    label,
    row,
    stack,
    tamed,
    text_field,
    tooltip,
)
from napari_fusion.viewer.layers import source_layers
from napari_fusion.viewer.session import Session, reporting
from napari_fusion.viewer.stage import LayerGroup, keyed
from napari_fusion.viewer.tasks import UNSEEN_SECONDS, Work

_FORMATS = {"Usual format": None} | {s: s for s in ("ome.tif", "ome.zarr", "tif", "png", "jpg")}
_MAPS = {
    "heights": "Also write the heights, as NAME_heights.",
    "confidence": "Also write how sure each height is, as NAME_confidence.",
    "figure": "Also write a picture with a scale bar.",
    "report": "Also write a page on each run.",
}
_STOPPED = "The batch has stopped with its dock. Start it again to fuse the remaining stacks."
_RESULT = Qt.ItemDataRole.UserRole


@dataclass(frozen=True)
class _Order:
    """What Start was pressed with."""

    outputs: Outputs
    folder: str
    suffix: str | None
    maps: tuple[str, ...]
    settle: float | None  # None unless the folder is watched.


class BatchPanel(QWidget):
    _found = Signal(object, object, int, int)  # From the worker: see `_add`.

    def __init__(self, session: Session, request_for: Callable[[list[str]], Request]) -> None:
        super().__init__()
        self.session, self._request_for = session, request_for
        self.layers = LayerGroup(session.viewer)
        self._order: _Order | None = None
        self._items: dict[str, QListWidgetItem] = {}
        self._left_out, self._ending = 0, ""
        self.source, self.target = text_field("a folder of stacks"), text_field("")
        self.format = combo("By default OME-TIFF, and NIfTI for scans.")
        for title, suffix in _FORMATS.items():
            self.format.addItem(title, suffix)
        self.maps = {name: checkbox(name, tip) for name, tip in _MAPS.items()}
        self.overwrite = checkbox("Overwrite", "Fuse again the stacks that have results already.")
        self.watch = checkbox("Keep watching", "Fuse each stack when it is finished, or has grown.")
        self.settle = tamed(QDoubleSpinBox(), "How long a stack's files must stay unchanged.")
        self.settle.setRange(0.1, 3600)
        self.settle.setDecimals(1)
        self.settle.setValue(5)
        self.settle.setSuffix(" s")
        self.start = button("Start", self._toggle, "With the job and the settings above.")
        self.bar, self.state = QProgressBar(), label()
        self.bar.setFormat("%v of %m")
        self.list = QListWidget()
        self.list.setFixedHeight(90)
        self.list.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.browse_source, self.browse_target = (
            button("…", partial(self._browse, field)) for field in (self.source, self.target)
        )
        self._options = QWidget()
        stack(
            self._options,
            row("From", self.source, self.browse_source),
            row("To", self.target, self.browse_target),
            row(self.format, self.overwrite),
            row(*self.maps.values(), spacing=0),
            row(self.watch, self.settle),
        )
        stack(self, self.state, self.list, self._options, self.start, self.bar)
        for part in (self.bar, self.state, self.list):
            part.hide()
        self.settle.setEnabled(False)
        self.watch.toggled.connect(self.settle.setEnabled)
        self.source.textChanged.connect(self._propose_target)
        self.list.itemClicked.connect(lambda item: self._open(item.data(_RESULT)))
        self._found.connect(self._add, Qt.ConnectionType.QueuedConnection)
        session.tasks_changed.connect(self._show_state)
        self._propose_target()

    @property
    def is_running(self) -> bool:
        return self.session.tasks.is_running("batch")

    def leave(self) -> None:
        if self.is_running:
            notifications.show_warning(_STOPPED)

    def _browse(self, field: QLineEdit) -> None:
        if path := QFileDialog.getExistingDirectory(self, "Choose a folder", self.source.text()):
            field.setText(path)

    def _proposed_target(self) -> str:
        source = self.source.text().strip()
        is_local = source and not is_url(source) and "*" not in source
        return f"{Path(source).absolute()}_fused" if is_local else ""

    def _propose_target(self) -> None:
        self.target.setPlaceholderText(self._proposed_target() or "a folder for the results")

    @reporting
    def _toggle(self) -> None:
        if self.is_running:
            self.session.tasks.cancel("batch")
            self._show_state()
            return
        source, target = self.source.text().strip(), self.target.text().strip()
        if not source or not (target := target or self._proposed_target()):
            raise FusionError("Choose the folder with the stacks, and one for the results.")
        request = self._request_for([source])
        outputs = Outputs(paths={}, request=request, overwrite=self.overwrite.isChecked())
        maps = tuple(name for name, box in self.maps.items() if box.isChecked())
        settle = self.settle.value() if self.watch.isChecked() else None
        self._order = order = _Order(outputs, target, self.format.currentData(), maps, settle)
        self._items, self._left_out, self._ending = {}, 0, "Stopped"
        self.list.clear()
        self.bar.setRange(0, 1)
        self.bar.reset()
        self.session.status.clear()
        self.session.preview_layers.clear()  # Its caption would stand over the results.
        given = request.settings if request.recipe is None else vars(request.recipe.layout)
        for name, words in (("pixel_size", "pixel size"), ("z_step", "z-step")):
            if length := given.get(name):
                self.session.status.show_note(f"Every stack gets the {words} {length}.")
        self.session.start("batch", "Looking for stacks", self._work(order))

    def _work(self, order: _Order) -> Work:
        def tell(result: BatchResult | None) -> None:
            checkpoint()
            self._found.emit(order, result, len(batch.stacks), len(batch.left_out))
            if order.settle:
                report("Watching", 0, 0)

        with watching(_WithoutNotes(current_watcher())):
            batch = Batch(order.outputs, order.folder, order.suffix, order.maps)
            tell(None)
            if order.settle:
                batch.watch(tell, order.settle)
            else:
                batch.run(tell)
        yield partial(setattr, self, "_ending", "Finished")

    def _add(self, order: _Order, result: BatchResult | None, stacks: int, left_out: int) -> None:
        if order is not self._order or self.session.tasks.is_closed:
            return
        self._left_out = left_out
        if result is not None:
            if result.name not in self._items:
                self._items[result.name] = QListWidgetItem(self.list)
            item, said = self._items[result.name], [result.failure, *result.warnings]
            mark = " ⚠" * bool(result.warnings and not result.failure)
            item.setText(f"{result.name}: {result.status}{mark}")
            item.setToolTip("".join(map(tooltip, filter(None, [*said, *result.choices]))))
            item.setData(_RESULT, result)
            self.list.scrollToItem(item)
            if result.failure:
                self.session.status.show_warning(f"{result.name}: {result.failure}")
            elif result.status == FUSED:
                self._open(result)
        self.bar.setRange(0, max(stacks, len(self._items), 1))
        self.bar.setValue(len(self._items))
        self._show_state()

    def _show_state(self) -> None:
        running, order = self.is_running, self._order
        self.start.setText("Stop" if running else "Start")
        self._options.setHidden(running)  # Which leaves room for the results on a small screen.
        self.bar.setVisible(running)
        self.list.setVisible(bool(self._items))
        self.state.setVisible(running or bool(self._items))
        if order is None:
            return
        counts = Counter(item.data(_RESULT).status for item in self._items.values())
        told = [f"{counts[end]} {end}" for end in (FUSED, SKIPPED, FAILED) if counts[end]]
        told += [f"{self._left_out} left out"] * bool(self._left_out)
        doing = ("Watching" if order.settle else "Fusing") if running else self._ending
        where = f" See {SUMMARY} in {Path(order.folder).name}." * bool(self._items)
        self.state.setText(f"{doing}: {', '.join(told) or 'no stack yet'}.{where}")

    def _open(self, result: BatchResult) -> None:
        """Show a stack's fused image, whose name is the stack's with nothing but a suffix."""
        names = [name for name in result.outputs if _is_image_of(name, result.name)]
        if self._order is None or not names or result.failure:
            return
        suffix = f".{self._order.suffix}" if self._order.suffix else (".ome.tif", ".nii.gz")
        name = next((name for name in names if name.endswith(suffix)), names[0])
        work = self._load(join(self._order.folder, name), result.name)
        self.session.tasks.start("newest", "Opening the result", work, UNSEEN_SECONDS)

    def _load(self, path: str, name: str) -> Work:
        with held_messages():
            layers = source_layers(derived(io.read(path), name=f"{name} (batch)"), "result")
        for _, state, _ in layers:
            state["visible"] = True
        before: list[Any] = []
        yield lambda: before.extend(x.extent.world.tolist() for x in self.layers.layers.values())
        yield from self.layers.showing(keyed("batch", layers))
        yield partial(self._bring_into_view, before)

    def _bring_into_view(self, before: list[Any]) -> None:
        shown = list(self.layers.layers.values())
        # A view that the user has zoomed stays, for as long as the results lie alike.
        if shown and before[:1] != [shown[0].extent.world.tolist()]:
            self.session.viewer.fit_to_view(layers=shown)


class _WithoutNotes(Watcher):
    """Passes on progress and warnings. Each stack's notes are in the summary."""

    def __init__(self, outer: Watcher) -> None:
        super().__init__()
        self.outer, self.cancelled = outer, outer.cancelled

    def on_progress(self, label: str, done: int, total: int) -> None:
        self.outer.on_progress(label, done, total)

    def on_note(self, message: str) -> None:
        pass

    def on_warning(self, message: str) -> None:
        self.outer.on_warning(message)


def _is_image_of(file: str, stack: str) -> bool:
    return file.removeprefix(stack) in io.WRITE_SUFFIXES
