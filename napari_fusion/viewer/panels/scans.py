"""The tab that only scans get: views, registration, checking the fit, labels and their files."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any
from weakref import WeakSet

import numpy as np
from napari.layers import Layer
from qtpy.QtGui import QHideEvent, QShowEvent
from qtpy.QtWidgets import QFileDialog, QMessageBox, QPushButton, QWidget

from napari_fusion.api.registered import write_registered
from napari_fusion.core.progress import note
from napari_fusion.viewer import controls, from_layers
from napari_fusion.viewer.controls import Fold, button, combo, row, stack
from napari_fusion.viewer.inputs import Choice
from napari_fusion.viewer.layers import LayerData, origin_of, shows_uptake
from napari_fusion.viewer.opening import open_labels
from napari_fusion.viewer.panels.fit import FitPanel
from napari_fusion.viewer.panels.input import InputPanel
from napari_fusion.viewer.panels.settings import SettingsPanel
from napari_fusion.viewer.result import Result
from napari_fusion.viewer.scans import companions, marks
from napari_fusion.viewer.scans.captions import Captions
from napari_fusion.viewer.scans.checks import CHECKERBOARD, EDGES, FitChecks
from napari_fusion.viewer.scans.moves import from_files, place_of, reference_of
from napari_fusion.viewer.scans.planes import CONVENTIONS, PLANES, PatientView
from napari_fusion.viewer.session import Session
from napari_fusion.viewer.stage import LayerGroup, set_visible
from napari_fusion.viewer.tasks import Work

_UNSEEN = 0.3  # Seconds before a view's progress shows.
_LABEL_FILES = "Contours and masks (*.dcm *.nii *.nii.gz *.nrrd *.mha *.mhd);;All files (*)"


class ScansPanel(QWidget):
    def __init__(self, session: Session, source: InputPanel, settings: SettingsPanel) -> None:
        super().__init__()
        self.session, self._input, self._viewer = session, source, session.viewer
        self.planes, self.captions = PatientView(session), Captions(session)
        self.fit = FitPanel(session, settings, self.planes)
        self.companions = companions.Companions(session)
        self._fused: Result | None = None
        self._checks: FitChecks | None = None
        self._check_layers = LayerGroup(self._viewer)
        self._labels: list[Layer] = []
        self._dressed: WeakSet[Layer] = WeakSet()
        self._make_controls()
        followers = self.fit.followers
        self.fit.edited.connect(source.adjusted)
        source.changed.connect(self._follow_input)
        followers.settled.connect(self._follow_layers)
        session.result_changed.connect(self._take_result)
        session.follow(self._viewer.dims.events.order, self._follow_plane)
        session.follow(self._viewer.dims.events.ndisplay, self._follow_plane)
        self._follow_input()

    def applies(self, choice: Choice | None, result: Result | None) -> bool:
        return choice is not None and _are_scans(choice.layers)

    def leave(self) -> None:
        """Give the viewer back as it was."""
        self.planes.aim(False)
        self.planes.switch(False)
        self.captions.switch(False)
        self.captions.show_legend({})

    def showEvent(self, event: QShowEvent | None) -> None:
        self.fit.refresh()
        self.planes.aim(True)

    def hideEvent(self, event: QHideEvent | None) -> None:
        self.planes.aim(False)

    def _make_controls(self) -> None:
        self.views = {
            name: _switch(name.capitalize(), partial(self.look, name), "Through the crosshair.")
            for name in PLANES
        }
        self.convention = combo(
            "Radiological: the patient's left is on your right. Neurological: on your left."
        )
        self.convention.addItems(CONVENTIONS)
        self.convention.currentTextChanged.connect(self.planes.set_convention)
        self.checked = combo("The scan to compare with the reference.")
        self.checked.activated.connect(self._check)
        tips = {
            EDGES: "This scan's edges in green, over the reference.",
            CHECKERBOARD: "This scan and the reference in turn, in soft-tissue windows.",
        }
        self.checks = {
            kind: _switch(kind.capitalize(), partial(self._toggle_check, kind), tip)
            for kind, tip in tips.items()
        }
        self.labels = combo("A Labels layer.")
        self.owner = combo("The scan that these labels move with.")
        self.labels.activated.connect(self._show_owner)
        self.owner.activated.connect(self._pick_owner)
        self.open_labels = button("Open…", self._open_labels, "An RTSTRUCT, a SEG or a mask.")
        self.new_labels = button("Draw new", self._new_labels, "Paint on the reference's grid.")
        self._owner_row = row(self.labels, "on", self.owner)
        self.contours = Fold("Labels", self._owner_row, row(self.open_labels, self.new_labels))
        self.show_registered = button(
            "Show",
            lambda: self.companions.show_registered(self._result),
            "Add each scan as a layer, on the result's grid and in its own units.",
        )
        self.save_registered = button(
            "Save…",
            self._save_registered,
            "Write each scan in its own units, its transform and its labels into a folder.",
        )
        self._result_rows = (
            row("Check", self.checked, *self.checks.values(), spacing=3),
            row("Registered scans", self.show_registered, self.save_registered),
        )
        views = row(*self.views.values(), self.convention, spacing=2)
        stack(self, views, self.fit, self.contours, *self._result_rows).setSpacing(4)
        for part in self._result_rows:
            part.setEnabled(False)

    @property
    def _result(self) -> Result:
        assert self._fused is not None
        return self._fused

    def _follow_input(self) -> None:
        chosen = self._input.chosen
        self.fit.show_scans(chosen if _are_scans(chosen) else [])
        for part in (self.fit, self.new_labels, *self.views.values()):  # An open tab stays open.
            part.setEnabled(_are_scans(chosen))
        self.fit.followers.settle()

    def _follow_layers(self) -> None:
        scans = marks.volumes_in(self._viewer.layers)
        self.planes.switch(bool(scans))
        self.captions.switch(bool(scans))
        for layer, image in scans.items():
            if shows_uptake(image) and layer not in self._dressed:
                companions.show_colour_bar(layer)
                self._dressed.add(layer)
        for index, layer in enumerate(self.fit.followers.labels):
            if layer not in self._dressed:
                marks.outline(layer, index)
                self._dressed.add(layer)
        self._list_labels()
        self._mark_plane()
        order = self.planes.order
        if order and any(_leaves_plane(layer, order[0]) for layer in (*scans, *self._labels)):
            self.session.tasks.start("straighten", "Resampling", self.fit.followers.straightened())

    def look(self, name: str) -> None:
        """Turn to a plane once the scans are loaded, which napari would do on the GUI thread."""
        self.fit.followers.settle()
        self.session.tasks.cancel("straighten")
        origins = [origin_of(layer) for layer in marks.volumes_in(self._viewer.layers)]
        held = [origin.held for origin in origins if origin and origin.held is not None]
        work = self._turn(name, self.fit.followers.straightened(), held)
        self.session.start("view", "Loading the scans", work, _UNSEEN)

    def _turn(self, name: str, straightening: Work, held: Sequence[Any]) -> Work:
        for pixels in held:
            pixels.hold()
        yield from straightening
        yield partial(self.planes.show, name)
        yield self._mark_plane

    def _mark_plane(self) -> None:
        for name, view in self.views.items():
            view.setChecked(name == self.planes.name)

    def _follow_plane(self) -> None:
        self._mark_plane()
        if self._check_layers.layers:
            self._check()

    def _take_result(self) -> None:
        self._fused = self.session.result
        result = self._result
        is_of_scans = companions.is_of_scans(result)
        self.captions.show_legend(companions.legend_of(result))
        self._checks = FitChecks(result) if is_of_scans else None
        self._show_check_of(None)
        self.fit.followers.settle()
        self.companions.start(result, self.fit.followers.labels)
        self.checked.clear()
        for index, layer in enumerate(result.choice.layers if is_of_scans else ()):
            if index != self._reference_of(result):
                self.checked.addItem(layer.name, index)
        self._result_rows[0].setEnabled(self.checked.count() > 0)
        self._result_rows[1].setEnabled(is_of_scans)
        if is_of_scans and self.planes.name:
            self.planes.keep_in_view(self.session.layers.named("fused")[0])

    def _reference_of(self, result: Result) -> int:
        return reference_of(result.choice.images, result.run.request.recipe.volumes.overlay)

    def _toggle_check(self, kind: str) -> None:
        self._show_check_of(kind if self.checks[kind].isChecked() else None)

    def _show_check_of(self, wanted: str | None) -> None:
        for kind, switch in self.checks.items():
            switch.setChecked(kind == wanted)
        self._check()

    def _check(self) -> None:
        kind = next((kind for kind, switch in self.checks.items() if switch.isChecked()), None)
        self.session.tasks.cancel("fit check")
        if kind is None or self._checks is None:
            if self._check_layers.layers:
                self.session.tasks.start("fit check", "Clearing", self._make_check(dict), _UNSEEN)
        elif self.planes.name is not None and self.planes.order is not None:
            pair = self._reference_of(self._result), self.checked.currentData()
            make = partial(self._checks.layer_data, kind, *pair, self.planes.order[0])
            self.session.start("fit check", "Comparing", self._make_check(make), _UNSEEN)

    def _make_check(self, make: Callable[[], Mapping[Hashable, LayerData]]) -> Work:
        yield from self._check_layers.showing(make())
        yield lambda: set_visible(self._check_layers.layers.values(), True)

    def _list_labels(self) -> None:
        labels = [x for x in self.fit.followers.labels if not marks.marking_of(x).is_copy]
        index = self.labels.currentIndex() if labels == self._labels else len(labels) - 1
        self._labels = labels
        self.labels.clear()
        self.labels.addItems([layer.name for layer in labels])
        self.labels.setCurrentIndex(index)
        self._owner_row.setVisible(bool(labels))
        self._show_owner()

    def _show_owner(self) -> None:
        scans = list(marks.volumes_in(self._viewer.layers))
        self.owner.clear()
        self.owner.addItems([layer.name for layer in scans])
        if self._labels:
            owner = marks.marking_of(self._labels[self.labels.currentIndex()]).owner
            self.owner.setCurrentIndex(scans.index(owner) if owner in scans else -1)

    def _pick_owner(self, index: int) -> None:
        owner = list(marks.volumes_in(self._viewer.layers))[index]
        self.fit.followers.assign(self._labels[self.labels.currentIndex()], owner)
        if self._checks is not None:
            self.companions.start(self._result, self.fit.followers.labels)

    def _open_labels(self) -> None:
        if path := controls.ask_open_path(self, "Open contours or a mask", _LABEL_FILES):
            scans = list(marks.volumes_in(self._viewer.layers).values())
            self.session.start("labels", "Reading the labels", self._read_labels(path, scans))

    def _read_labels(self, path: str, scans: Sequence[Any]) -> Work:
        for data, state, _ in open_labels(path, scans):
            yield partial(self._viewer.add_labels, data, **state)

    def _new_labels(self) -> None:
        reference = self.fit.reference
        assert reference is not None
        data, state, _ = marks.blank_labels(from_layers(reference))
        self._viewer.add_labels(data, **state).mode = "paint"

    def _save_registered(self) -> None:
        folder = QFileDialog.getExistingDirectory(self, "A folder for the registered scans")
        if not folder:
            return
        is_used = Path(folder).is_dir() and any(Path(folder).glob("*.nii.gz"))
        question = "This folder holds scans already. Replace those of the same names?"
        if (
            is_used
            and QMessageBox.question(self, "Save", question) != QMessageBox.StandardButton.Yes
        ):
            return
        self.companions.adopt_painted()
        self.fit.followers.settle()
        owned = companions.owned_labels(self._result, self.fit.followers.labels)
        work = self._write(self._result, folder, owned, is_used)
        self.session.start(f"save {folder}", "Saving", work)

    def _write(
        self, result: Result, folder: str, owned: Sequence[companions.Owned], overwrite: bool
    ) -> Work:
        labels: dict[int, list[Any]] = {}
        for index, _, read in owned:
            labels.setdefault(index + 1, []).append(read())
        paths = write_registered(from_files(result.run), folder, labels=labels, overwrite=overwrite)
        note(f"Saved {len(paths)} files in {Path(folder).name}.")
        yield from ()


def _are_scans(layers: Sequence[Layer]) -> bool:
    return bool(marks.volumes_in(layers)) and all(layer.ndim > 2 for layer in layers)


def _switch(text: str, action: Callable[[], object], tip: str) -> QPushButton:
    made = button(text, action, tip)
    made.setCheckable(True)
    return made


def _leaves_plane(layer: Layer, across: int) -> bool:
    """Whether a layer has been turned out of the plane in view, which napari cannot draw."""
    steps = np.abs(place_of(layer)[:3, :3]) * (1 - np.eye(3))
    return bool(max(steps[across].max(), steps[:, across].max()) > 1e-9)
