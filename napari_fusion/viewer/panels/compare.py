"""Choosing methods to compare, and the table of their metrics and times."""

import math
from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, cast

from qtpy.QtCore import Qt, Signal
from qtpy.QtGui import QShowEvent
from qtpy.QtWidgets import QTableWidget, QTableWidgetItem, QWidget

from napari_fusion import saving
from napari_fusion.core.errors import FusionError
from napari_fusion.methods import method_names
from napari_fusion.methods.base import Method
from napari_fusion.quality.results import Comparison
from napari_fusion.viewer import controls
from napari_fusion.viewer.candidates import Candidates, SideBySide
from napari_fusion.viewer.controls import Checklist, button, combo, label, row, stack, tooltip
from napari_fusion.viewer.layers import LayerData
from napari_fusion.viewer.naming import proposed_path
from napari_fusion.viewer.panels.settings import SettingsPanel
from napari_fusion.viewer.request import Extent, LayerRequest, Run
from napari_fusion.viewer.session import Session, reporting
from napari_fusion.viewer.stage import extent_in_view
from napari_fusion.viewer.tasks import Work

_ROW_HEIGHT = 24


class _Figure(QTableWidgetItem):
    """A rounded number that sorts by its full value."""

    def __init__(self, text: str, value: float) -> None:
        super().__init__(text)
        self.value = -math.inf if math.isnan(value) else value
        self.setTextAlignment(Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter)

    def __lt__(self, other: "_Figure") -> bool:
        return self.value < other.value


class ComparePanel(QWidget):
    adopted = Signal(object)  # A method, with its parameters.

    def __init__(self, session: Session, settings: SettingsPanel) -> None:
        super().__init__()
        self.session, self._settings = session, settings
        self.view = SideBySide(session.viewer)
        self.candidates: Candidates | None = None
        self._results: Mapping[Hashable, LayerData] = {}
        self.methods = Checklist(most_rows=6, columns=3)
        self._list_methods()
        settings.methods_changed.connect(self._list_methods)
        self.compare = button(
            "Compare the ticked methods", self._compare, "Each runs with the values on its form."
        )
        # The stubs take every header and item for optional.
        self.table = cast(Any, QTableWidget())
        self.table.setEditTriggers(QTableWidget.EditTrigger.NoEditTriggers)
        self.table.setSelectionMode(QTableWidget.SelectionMode.NoSelection)
        self.table.verticalHeader().hide()
        self.table.verticalHeader().setDefaultSectionSize(_ROW_HEIGHT)
        self.first, self.second = combo(), combo()
        self.footnotes = label(faint=True)
        self.save_csv = button("Save as CSV…", self._save_csv)
        self.close_button = button("Close", self.leave, "Go back to the single view.")
        self._choosing, self._findings = QWidget(), QWidget()
        stack(self._choosing, self.methods, self.compare)
        stack(
            self._findings,
            self.table,
            label("Difference"),
            row(self.first, "−", self.second),
            self.footnotes,
            row(self.save_csv, self.close_button),
        )
        stack(self, self._choosing, self._findings)
        self._findings.hide()
        for box in (self.first, self.second):
            box.activated.connect(self._show_difference)

    def showEvent(self, event: QShowEvent | None) -> None:
        if not self.methods.ticked:
            self.methods.show_items(method_names(), [self._settings.method.currentIndex()])

    def _list_methods(self) -> None:
        self.methods.show_items(method_names(), self.methods.ticked)

    def leave(self) -> None:
        self.session.tasks.cancel("compare")
        self.candidates, self._results = None, {}
        self.view.close()
        self._findings.hide()
        self._choosing.show()

    @reporting
    def _compare(self) -> None:
        rows = self.methods.rows
        methods = [self._settings.method_named(rows[i].text()) for i in self.methods.ticked]
        if len(methods) < 2:
            raise FusionError("There is nothing to compare; tick two or more methods.")
        request = self.session.request()
        view = extent_in_view(self.session.viewer, request.choice.frame)
        work = self._work(request, self.session.latest_run, methods, view)
        self.session.start("compare", "Comparing", work)

    def _work(
        self, request: LayerRequest, earlier: Run | None, methods: Sequence[Method], view: Extent
    ) -> Work:
        run = self.session.latest_run = request.run(earlier)
        candidates = Candidates.compute(run, methods, view)
        pair = [*candidates.images, *candidates.images][:2]
        results, difference = candidates.layer_data(), candidates.difference(*pair)
        yield partial(self._show, candidates, results)
        yield from self.view.showing({**results, **difference})

    def _show(self, candidates: Candidates, results: Mapping[Hashable, LayerData]) -> None:
        self.candidates, self._results = candidates, results
        self._fill_table(candidates.comparison)
        for index, box in enumerate((self.first, self.second)):
            box.clear()
            box.addItems(list(candidates.images))
            box.setCurrentIndex(min(index, box.count() - 1))
        part = ["There is much to fuse, so only the middle of the view is compared."]
        notes = part * candidates.is_excerpt + candidates.comparison.footnotes()
        self.footnotes.setText("\n".join(notes))
        self._choosing.hide()
        self._findings.show()

    def _fill_table(self, comparison: Comparison) -> None:
        table, (titles, *lines) = self.table, comparison.cells()
        table.setSortingEnabled(False)
        table.clear()
        table.setColumnCount(len(titles) + 1)
        table.setHorizontalHeaderLabels(["", titles[0], titles[-1], *titles[1:-1]])
        for column, metric in enumerate(comparison.metrics, 3):
            table.horizontalHeaderItem(column).setToolTip(tooltip(metric.doc))
        fused = [(r, line) for r, line in zip(comparison.rows, lines, strict=True) if r.fusion]
        table.setRowCount(len(fused))
        for index, (found, line) in enumerate(fused):
            assert found.fusion is not None
            adopt = partial(self.adopted.emit, found.fusion.recipe.method)
            table.setCellWidget(index, 0, button("Use", adopt, "Take these settings, and fuse."))
            table.setItem(index, 1, QTableWidgetItem(found.label))
            values = [found.seconds, *(found.metrics[m.name] for m in comparison.metrics)]
            for column, cell in enumerate(zip([line[-1], *line[1:-1]], values, strict=True), 2):
                table.setItem(index, column, _Figure(*cell))
        table.resizeColumnsToContents()
        table.horizontalHeader().setSortIndicator(-1, Qt.SortOrder.DescendingOrder)
        table.setSortingEnabled(True)
        frame = table.horizontalHeader().sizeHint().height() + 20
        table.setFixedHeight(frame + _ROW_HEIGHT * min(len(fused), 8))

    def _show_difference(self) -> None:
        assert self.candidates is not None
        work = self._subtract(self.candidates, self.first.currentText(), self.second.currentText())
        self.session.start("compare", "Subtracting", work)

    def _subtract(self, candidates: Candidates, first: str, second: str) -> Work:
        yield from self.view.showing({**self._results, **candidates.difference(first, second)})

    @reporting
    def _save_csv(self) -> None:
        choice = None if self.candidates is None else self.candidates.run.request.choice
        proposal = proposed_path(choice, "comparison", ".csv")
        path = controls.ask_save_path(self, "Save the table", proposal, "CSV (*.csv)")
        if path and self.candidates is not None:
            inputs = self.candidates.run.request.choice.paths
            saving.write_text(
                self.candidates.comparison.to_csv(), path, overwrite=True, inputs=inputs
            )
            self.session.status.show_note(f"Saved {Path(path).name}.")
