"""The choice of layers, and of the rectangle that limits a run."""

from itertools import product

import numpy as np
from napari.layers import Image, Layer, Shapes
from napari.utils.events import Event
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QWidget

from napari_fusion.api.recipe import Recipe
from napari_fusion.core.axes import has_lengths
from napari_fusion.core.errors import FusionError
from napari_fusion.viewer.controls import (
    Checklist,
    Fold,
    checkbox,
    delayed,
    label,
    stack,
    text_field,
    tooltip,
)
from napari_fusion.viewer.inputs import Choice, choose
from napari_fusion.viewer.layers import FIT_REGION_MARK, is_scan, origin_of, role_of
from napari_fusion.viewer.marking import MEASURE_MARK
from napari_fusion.viewer.panels.calibration import CalibrationRows
from napari_fusion.viewer.proposals import are_channels, companions
from napari_fusion.viewer.request import Extent
from napari_fusion.viewer.session import Session
from napari_fusion.viewer.spread import SPREAD

_OTHER_SHAPES = {FIT_REGION_MARK, MEASURE_MARK}  # Their rectangles limit no run.
_SCALE = "Pixel size and axes"
_LAYER_CHANGES = {"data", "scale", "translate", "rotate", "shear", "affine", "units", "axis_labels"}


class InputPanel(QWidget):
    """Lists the image layers. The ticks follow the selection in napari's layer list."""

    changed = Signal()  # Other layers are chosen, or they are understood otherwise.
    adjusted = Signal()  # A chosen layer or the rectangle has been edited or moved.
    calibrated = Signal()  # The user has entered a pixel size or a z-step.

    def __init__(self, session: Session) -> None:
        super().__init__()
        self._layers, self._dims = session.viewer.layers, session.viewer.dims
        self._listed: list[Layer] = []
        self.chosen: list[Layer] = []
        self._left_out: list[Layer] = []
        self._ever_chosen = False
        self._arrived: list[Layer] = []  # Since the selection was last followed.
        self.list = Checklist(most_rows=4)
        self.list.setToolTip(tooltip("Tick one stack, or several images or volumes."))
        self.as_channels = checkbox(
            "They are the channels of one image",
            "Untick this to fuse the layers with each other, as separate sources.",
        )
        self.axes = text_field("automatic, or such as TZCYX or ZC2YX")
        self.axes.setToolTip(
            tooltip(
                "A letter for each axis of a layer: P (position), T, C, Z, Y and X. ZC2YX reads "
                "90 interleaved pages as 45 planes of 2 channels."
            )
        )
        self.calibration = CalibrationRows()
        self.calibration.rows.addRow("Axes", self.axes)
        self.scale = Fold(_SCALE, self.calibration)
        self.scale.toggle.setStyleSheet("background: transparent; border: none")
        self.scale.toggle.setToolTip(tooltip("Set the pixel size, the z-step and the axes."))
        self.union = checkbox(
            "", "Make the result as large as all layers together, and not only as the first."
        )
        self.within = checkbox(
            "Only within the rectangle",
            "Fuse only the selected rectangle of a Shapes layer, or else the one drawn last.",
            ticked=True,
        )
        heading = label("Input", wrap=False)
        stack(
            self, heading, self.list, self.as_channels, self.scale, self.union, self.within
        ).setSpacing(3)

        self.list.edited.connect(lambda: self.choose([self._listed[i] for i in self.list.ticked]))
        self.as_channels.clicked.connect(self.changed)
        self.axes.textEdited.connect(self.changed)
        self.calibration.entered.connect(self._calibrate)
        self.within.clicked.connect(self.adjusted)
        # Once napari has settled: it selects a neighbour of each layer that comes or goes.
        self._settled = delayed(self, 0, self.follow_selection)
        for name in ("inserted", "removed", "reordered", "renamed"):
            session.follow(getattr(self._layers.events, name), self._list_layers)
        session.listen(
            self._layers.events.inserted, lambda event: self._arrived.append(event.value)
        )
        session.follow(self._layers.selection.events.changed, self._settled.start)
        session.listen(self._layers.events, self._notice_edit)
        self._list_layers()
        self.follow_selection()

    def settle(self) -> None:
        """Catch up with a selection that has only just changed, and with what has been typed."""
        self.calibration.settle()
        if self._settled.isActive():
            self._settled.stop()
            self.follow_selection()

    def choice(self) -> Choice:
        return choose(self.chosen, self.axes.text().strip() or None, self.as_channels.isChecked())

    def describe(self, choice: Choice | None) -> None:
        """Say what the layers' scale is, and whether a part of them would be cut off."""
        is_scan = choice is not None and any(image.metadata.scan for image in choice.images)
        self.scale.setVisible(bool(self.chosen) and not is_scan)
        self.scale.retitle(_SCALE if choice is None else self.calibration.show_choice(choice))
        lost = 0.0 if choice is None or is_scan else _share_outside(choice)
        share = f"{lost:.0%}" if lost >= 0.01 else "under 1%"
        ending = "" if self.union.isChecked() else f" ({share} of one is cut off)"
        self.union.setText(f"Keep all of each layer{ending}")
        self.union.setVisible(lost > 0)

    def choose(self, layers: list[Layer]) -> None:
        layers = [layer for layer in self._listed if layer in layers]
        if layers != self.chosen:
            self.chosen = layers
            self.as_channels.setChecked(are_channels(layers))
            self.axes.clear()
            self.calibration.forget()
            if any(map(_has_odd_axes, layers)):
                self.scale.toggle.setChecked(True)
            self._show_choice()
            self.changed.emit()

    def leave_out(self, layers: list[Layer]) -> None:
        """Untick layers that have another use, such as masks, now and when they are selected."""
        self._left_out = layers
        self.choose([layer for layer in self.chosen if layer not in layers])

    def take_choice(self, choice: Choice) -> None:
        """Understand the ticked layers as an earlier choice of them did."""
        self.axes.setText(choice.axes or "")
        self.as_channels.setChecked(len(choice.images) < len(choice.layers))

    def take_recipe(self, recipe: Recipe) -> None:
        """Use a recipe's axes and scale where they fit, and its region in place of a rectangle."""
        lengths = {len(layer.data.shape) for layer in self.chosen}
        if recipe.axes and (has_lengths(recipe.axes) or lengths == {len(recipe.axes)}):
            self.axes.setText(recipe.axes)
            self.scale.toggle.setChecked(True)
        for name in self.calibration.fields:
            if self.chosen and (length := getattr(recipe.layout, name)):
                self.calibration.apply(self.choice(), name, length)
        self.within.setChecked(self._drawn_rectangle() is None)
        self._show_choice()

    def follow_selection(self) -> None:
        if any((origin := origin_of(layer)) and origin.has_next for layer in self._arrived[-1:]):
            return  # The rest of the file is yet to come.
        sources = [x for x in self._listed if role_of(x) == "source" and x not in self._left_out]
        selected = [layer for layer in sources if layer in self._layers.selection]
        # Contours that open just after a scan take the selection before it has been seen.
        selected = selected or [layer for layer in self._arrived if layer in sources][-1:]
        self._arrived.clear()
        if len(selected) > 1:
            self.choose(selected)
        elif selected and selected[0] not in self.chosen:
            self.choose(companions(selected[0], sources))
        elif sources and not self._ever_chosen:
            self.choose(companions(sources[-1], sources))

    def rectangle(self) -> Extent | None:
        return self._drawn_rectangle() if self.within.isChecked() else None

    def _calibrate(self, name: str) -> None:
        step = self._dims.current_step
        try:
            self.calibration.take(self.choice(), name)
        except FusionError:
            self.adjusted.emit()  # The check says what is wrong.
        else:
            self._dims.current_step = step  # The plane in view stays, though its height changes.
            self.calibrated.emit()

    def _drawn_rectangle(self) -> Extent | None:
        if any(getattr(layer.metadata.get(SPREAD), "wells", None) for layer in self.chosen):
            return None  # A region would be cut out of every well.
        for layer in reversed(self._layers):
            if isinstance(layer, Shapes) and not _OTHER_SHAPES & layer.metadata.keys():
                drawn = [i for i, kind in enumerate(layer.shape_type) if kind == "rectangle"]
                if drawn:
                    index = max(set(drawn) & set(layer.selected_data) or drawn)
                    corners = np.array([layer.data_to_world(point) for point in layer.data[index]])
                    spans = zip(corners.min(axis=0)[-2:], corners.max(axis=0)[-2:], strict=True)
                    return dict(zip("YX", spans, strict=True))
        return None

    def _list_layers(self) -> None:
        roles = ("source", "result")
        self._listed = [x for x in self._layers if isinstance(x, Image) and role_of(x) in roles]
        self.choose(self.chosen)
        self._show_choice()

    def _show_choice(self) -> None:
        self._ever_chosen = bool(self._listed) and (self._ever_chosen or bool(self.chosen))
        ticked = [index for index, layer in enumerate(self._listed) if layer in self.chosen]
        names = [layer.name for layer in self._listed]
        shown = [item.text() for item in self.list.rows]
        if (names, ticked) != (shown, self.list.ticked) or not names:
            self.list.show_items(names, ticked)
        alike = len({layer.data.shape for layer in self.chosen}) == 1
        colour = any(layer.rgb for layer in self.chosen)
        scans = any(is_scan(layer) for layer in self.chosen)
        self.as_channels.setVisible(len(self.chosen) > 1 and alike and not colour and not scans)
        self.within.setVisible(self._drawn_rectangle() is not None)

    def _notice_edit(self, event: Event) -> None:
        if event.type in _LAYER_CHANGES:
            layer = event.sources[0]
            if isinstance(layer, Shapes) and MEASURE_MARK not in layer.metadata:
                self.within.setVisible(self._drawn_rectangle() is not None)
                self.adjusted.emit()
            elif layer in self.chosen:
                self.adjusted.emit()


def _has_odd_axes(layer: Layer) -> bool:
    """Whether the user may need to name the axes; files often call their planes times."""
    origin = origin_of(layer)
    if origin is None:
        return layer.ndim > 3
    return "Z" not in origin.axes and "T" in origin.axes and not origin.image.metadata.recipe


def _share_outside(choice: Choice) -> float:
    """Return the largest share of any layer's box that lies outside the first layer's."""
    if len({image.space for image in choice.images}) > 1:
        return 0.0
    boxes = []
    for image in choice.images:
        ends = [(-0.5, image.sizes[axis] - 0.5) for axis in image.space]
        corners = np.array([(*corner, 1) for corner in product(*ends)]) @ image.affine[:-1].T
        boxes.append((corners.min(axis=0), corners.max(axis=0)))
    lows, highs = np.swapaxes(boxes, 0, 1)
    inside = (np.minimum(highs, highs[0]) - np.maximum(lows, lows[0])).clip(0) / (highs - lows)
    return round(float(1 - inside.prod(axis=1).min()), 6)
