"""Which scans are registered and how, and what steers the fit."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from napari.layers import Image as ImageLayer
from napari.layers import Layer
from napari.utils.events import Event
from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import QComboBox, QGridLayout, QWidget

from napari_fusion.core.errors import FusionError
from napari_fusion.prepare.scans import windows
from napari_fusion.prepare.scans.identity import modality_of
from napari_fusion.prepare.scans.placement import (
    AUTO,
    FIXED,
    REGISTERED,
    parse_placement,
    placements,
)
from napari_fusion.viewer.controls import (
    Fold,
    button,
    checkbox,
    combo,
    delayed,
    label,
    row,
    stack,
    tooltip,
)
from napari_fusion.viewer.layers import FIT_REGION_MARK, origin_of, shows_uptake
from napari_fusion.viewer.panels.settings import SettingsPanel
from napari_fusion.viewer.scans import steering
from napari_fusion.viewer.scans.following import Followers
from napari_fusion.viewer.scans.marks import volumes_in
from napari_fusion.viewer.scans.moves import reference_of
from napari_fusion.viewer.scans.planes import PatientView, holds
from napari_fusion.viewer.session import Session
from napari_fusion.viewer.stage import set_visible
from napari_fusion.viewer.tasks import Work

_OFF = "no"
_NAME_PIXELS = 84
_UPTAKE_WINDOWS = ("0:2.5", "0:5", "0:10", "0:20")


class FitPanel(QWidget):
    """Its choices are kept in the form "Registration and windows", and so in the recipe."""

    edited = Signal()

    def __init__(self, session: Session, settings: SettingsPanel, planes: PatientView) -> None:
        super().__init__()
        self._session, self._viewer, self._planes = session, session.viewer, planes
        self._form, self._guides = settings.forms["volumes"], settings.guides
        self.scans: list[Layer] = []
        self.followers = Followers(session, self._leaders, lambda: self.reference)
        self.placements: list[QComboBox] = []
        self.windows: list[QComboBox] = []
        self._table = QWidget()
        self._rows = QGridLayout(self._table)
        self._rows.setContentsMargins(0, 0, 0, 0)
        self._rows.setVerticalSpacing(3)
        self._listed: Any = None
        self._region: tuple[float, ...] | None = None
        self.motion = combo("What registration may do. Deformable also bends the scans.")
        self.motion.addItems([_OFF, "rigid", "affine", "deformable"])
        self.refine = checkbox(
            "Only refine",
            "Start from where the scans lie, or from a given transform, without a wider search.",
        )
        self.marked = combo("The scan to put landmarks on.")
        self.mark = button(
            "Mark",
            self._mark,
            "Show this scan alone, and click on places. Then mark the same ones, in the same "
            "order, on the other scan.",
        )
        self.draw = button(
            "Draw a region",
            self._draw_region,
            "Register by what lies in a rectangle on the reference. It runs through all slices, "
            "unless you draw another in a second plane.",
        )
        self.start = button("Transform…", self._guides.browse, "Start from a saved transform.")
        self.put_back = button("Put back", self.followers.put_back, "Undo all moves by hand.")
        self.steering = Fold(
            "Steer the fit",
            row("Landmarks on", self.marked, self.mark),
            row(self.draw, self.start, self.put_back, spacing=2),
        )
        stack(self, self._table, row("Register", self.motion, self.refine), self.steering)

        self.motion.activated.connect(self._pick_motion)
        self.refine.clicked.connect(lambda on: self._set(refine=on))
        self.followers.moved.connect(partial(steering.move_landmarks, self._viewer))
        self.followers.settled.connect(self.refresh)
        self._guides.find_landmarks = self._landmarks
        self._guides.transforms.textChanged.connect(self._take_transform)
        session.tasks_changed.connect(self.refresh)  # Every change of the settings is checked.
        self._steered = delayed(self, 0, self._take_steering)
        session.listen(self._viewer.layers.events, self._notice)

    @property
    def reference(self) -> Layer | None:
        return self.scans[self._reference_index] if self.scans else None

    def show_scans(self, scans: Sequence[Layer]) -> None:
        """A placement goes by a scan's position, so it does not hold for other scans."""
        if self.scans and list(scans) != self.scans and self._value("placement"):
            self._form.show_values({"placement": ()})
            self._steered.start()
        self.scans = list(scans)
        self.refresh()

    def refresh(self) -> None:
        listed = [(layer, layer.name) for layer in self.scans], self._reference_index
        if listed != self._listed:
            self._listed = listed
            self._list_scans()
        if self._region is not None and self._value("fit_region") is None:
            self._form.show_values({"fit_region": self._region})  # Another job has reset it.
        words = self._value("placement") or ()
        for index, box in enumerate(self.placements):
            with suppress(FusionError):
                found = parse_placement(words[index] if index < len(words) else AUTO)
                word = found if isinstance(found, str) else f"follows-{found + 1}"
                box.setCurrentIndex(max(0, box.findData(word)))
        motion = self._value("registration")
        asked = self._value("register") or self._value("refine") or REGISTERED in words
        self.motion.setCurrentText(motion if asked or motion == "deformable" else _OFF)
        self.refine.setChecked(bool(self._value("refine")))

    def show_alone(self, scan: Layer) -> None:
        """Hide the pictures that would cover a scan. The reference keeps the PET over it."""
        for layer in self._viewer.layers:
            origin = origin_of(layer)
            is_uptake = origin is not None and shows_uptake(origin.image)
            if isinstance(layer, ImageLayer) and not (is_uptake and scan is self.reference):
                set_visible([layer], layer is scan)
        set_visible([scan], True)
        if not holds(scan, self._planes.point):
            self._planes.bring_into_view(scan)

    @property
    def _reference_index(self) -> int:
        images = list(volumes_in(self.scans).values())
        return reference_of(images, self._value("overlay")) if len(images) == len(self.scans) else 0

    def _value(self, name: str) -> Any:
        try:
            return self._form.values()[name]
        except FusionError:  # Half-typed text, which the check points out.
            return ()

    def _set(self, **values: Any) -> None:
        self._form.show_values(values)
        self.refresh()
        self.edited.emit()

    def _list_scans(self) -> None:
        while (item := self._rows.takeAt(0)) is not None and (part := item.widget()) is not None:
            part.hide()
            part.deleteLater()
        self.placements, self.windows = [], []
        for index, layer in enumerate(self.scans):
            elided = self.fontMetrics().elidedText(
                layer.name, Qt.TextElideMode.ElideRight, _NAME_PIXELS
            )
            name = label(elided, wrap=False)
            name.setToolTip(tooltip(layer.name))
            self.placements.append(self._placement_box(index))
            self.windows.append(self._window_box(layer))
            for column, part in enumerate((name, self.placements[-1], self.windows[-1])):
                self._rows.addWidget(part, index, column)
        self.marked.clear()
        self.marked.addItems([layer.name for layer in self.scans])

    def _placement_box(self, index: int) -> QComboBox:
        box = combo("With auto, a PET or SPECT follows its CT, and the others are registered.")
        if index == self._reference_index:
            box.addItem("reference", AUTO)
            box.setToolTip(tooltip("To choose another, drag its layer to the bottom of the list."))
            box.setEnabled(False)
            return box
        for word in (AUTO, FIXED, REGISTERED):
            box.addItem(word, word)
        for other, layer in enumerate(self.scans):
            if other != index:
                box.addItem(f"follows {layer.name}", f"follows-{other + 1}")
        box.activated.connect(self._pick_placement)
        return box

    def _pick_placement(self) -> None:
        words = tuple(box.currentData() for box in self.placements)
        self._set(placement=words if set(words) != {AUTO} else ())

    def _pick_motion(self) -> None:
        if (motion := self.motion.currentText()) != _OFF:
            self._set(register=True, registration=motion)
            return
        words = tuple(AUTO if word == REGISTERED else word for word in self._value("placement"))
        self._set(register=False, refine=False, registration="rigid", placement=words)

    def _leaders(self) -> dict[Layer, Layer]:
        images = list(volumes_in(self.scans).values())
        if not images or len(images) != len(self.scans):
            return {}
        try:
            found = placements(self._value("placement"), images, self._reference_index, FIXED, ())
        except FusionError:
            return {}
        pairs = zip(self.scans, found, strict=True)
        return {scan: self.scans[leader] for scan, leader in pairs if isinstance(leader, int)}

    def _window_box(self, layer: Layer) -> QComboBox:
        box = combo("Look at this scan in a window. It sets the layer's contrast limits.")
        image = volumes_in([layer]).get(layer)
        modality = image and modality_of(image)
        box.setPlaceholderText("window")
        box.addItems(["auto", "full", *(windows.CT_WINDOWS if modality in ("CT", None) else ())])
        if image is not None and shows_uptake(image):
            box.addItems(_UPTAKE_WINDOWS)
        box.setCurrentIndex(-1)
        box.setEnabled(image is not None and not layer.rgb)
        box.activated.connect(lambda: self._pick_window(layer, box.currentText()))
        return box

    def _pick_window(self, layer: Layer, spec: str) -> None:
        limits = windows.Limits(windows.parse_window(spec), [volumes_in([layer])[layer]], None)
        self._session.start("window", "Measuring the window", self._measure(layer, limits), 0.3)

    def _measure(self, layer: Layer, limits: windows.Limits) -> Work:
        yield partial(self._show_window, layer, *limits())

    def _show_window(self, scan: Layer, low: float, high: float) -> None:
        """A scan's registered layer takes the window too, and is what the user then looks at."""
        copies = [x for x in self._viewer.layers if (o := origin_of(x)) and o.copy_of is scan]
        for layer in (scan, *copies):
            least, most = layer.contrast_limits_range
            layer.contrast_limits_range = min(least, low), max(most, high)
            layer.contrast_limits = low, high
        shown = (copies or [scan])[-1]
        if shows_uptake(volumes_in([scan])[scan]):
            set_visible([shown], True)
        else:
            self.show_alone(shown)

    def _mark(self) -> None:
        scan = self.scans[self.marked.currentIndex()]
        self.show_alone(scan)
        layer = steering.landmarks_on(self._viewer, scan)
        if layer is None:
            layer = steering.add_landmarks(self._viewer, scan, scan is self.reference)
        for other in (x for x in self._viewer.layers if steering.LANDMARKS in x.metadata):
            set_visible([other], other is layer)
        self._hand_over(layer, "add")

    def _draw_region(self) -> None:
        assert self.reference is not None
        self.show_alone(self.reference)
        layer = steering.region_layer(self._viewer)
        if layer is None:
            layer = steering.add_region(self._viewer, self.reference)
        self._hand_over(layer, "add_rectangle")

    def _hand_over(self, layer: Layer, mode: str) -> None:
        layers = self._viewer.layers
        layers.move(layers.index(layer), len(layers))
        layers.selection.active, layer.visible, layer.mode = layer, True, mode

    def _landmarks(self) -> Any:
        if not self.scans:
            return None
        return steering.paired_landmarks(self._viewer, self.scans, self._reference_index)

    def _notice(self, event: Event) -> None:
        if event.type in ("data", "removed"):
            layer = event.value if event.type == "removed" else event.sources[0]
            if {steering.LANDMARKS, FIT_REGION_MARK} & layer.metadata.keys():
                self._steered.start()

    def _take_steering(self) -> None:
        reference = self.reference
        region = None if reference is None else steering.drawn_region(self._viewer, reference)
        if region != self._region:  # One that was typed stays until a rectangle is drawn.
            self._region = region
            self._form.show_values({"fit_region": region})
            if region is not None and self.motion.currentText() == _OFF:
                self._form.show_values({"register": True})
        self._set()

    def _take_transform(self, path: str) -> None:
        """A saved transform holds any move by hand, which would otherwise count twice."""
        with suppress(OSError):
            if self.scans and Path(path.strip()).is_file() and self.followers.put_back():
                self._session.status.show_note("The transform replaces the moves by hand.")
