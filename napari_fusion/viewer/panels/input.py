"""The choice of layers, and of the rectangle that limits a run."""

import numpy as np
from napari.layers import Image, Layer, Shapes
from napari.utils.events import Event
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QWidget

from napari_fusion.api.recipe import Recipe
from napari_fusion.viewer.controls import (
    Checklist,
    checkbox,
    delayed,
    label,
    row,
    stack,
    text_field,
    tooltip,
)
from napari_fusion.viewer.inputs import Choice, choose
from napari_fusion.viewer.layers import FIT_REGION_MARK, is_scan, origin_of, role_of
from napari_fusion.viewer.proposals import are_channels, companions
from napari_fusion.viewer.request import Extent
from napari_fusion.viewer.session import Session

_LAYER_CHANGES = {"data", "scale", "translate", "rotate", "shear", "affine", "units", "axis_labels"}


class InputPanel(QWidget):
    """Lists the image layers. The ticks follow the selection in napari's layer list."""

    changed = Signal()  # Other layers are chosen, or they are understood otherwise.
    adjusted = Signal()  # A chosen layer or the rectangle has been edited or moved.

    def __init__(self, session: Session) -> None:
        super().__init__()
        self._layers = session.viewer.layers
        self._listed: list[Layer] = []
        self.chosen: list[Layer] = []
        self._left_out: list[Layer] = []
        self._ever_chosen = False
        self.list = Checklist(most_rows=4)
        self.list.setToolTip(tooltip("Tick one stack, or several images or volumes."))
        self.as_channels = checkbox(
            "They are the channels of one image",
            "Untick this to fuse the layers with each other, as separate sources.",
        )
        self.axes = text_field("automatic, or such as TZCYX or ZC2YX")
        self.axes.setToolTip(
            tooltip("A letter for each axis of a layer: P (position), T, C, Z, Y and X.")
        )
        self._axes_row = row("Axes", self.axes)
        self.within = checkbox(
            "Only within the rectangle",
            "Fuse only the selected rectangle of a Shapes layer, or else the one drawn last.",
            ticked=True,
        )
        heading = label("Input", wrap=False)
        stack(self, heading, self.list, self.as_channels, self._axes_row, self.within)

        self.list.edited.connect(lambda: self.choose([self._listed[i] for i in self.list.ticked]))
        self.as_channels.clicked.connect(self.changed)
        self.axes.textEdited.connect(self.changed)
        self.within.clicked.connect(self.adjusted)
        # Once napari has settled: it selects a neighbour of each layer that comes or goes.
        self._settled = delayed(self, 0, self.follow_selection)
        for name in ("inserted", "removed", "reordered", "renamed"):
            session.follow(getattr(self._layers.events, name), self._list_layers)
        session.follow(self._layers.selection.events.changed, self._settled.start)
        session.listen(self._layers.events, self._notice_edit)
        self._list_layers()
        self.follow_selection()

    def settle(self) -> None:
        """Catch up with a selection that has only just changed."""
        if self._settled.isActive():
            self._settled.stop()
            self.follow_selection()

    def choice(self) -> Choice:
        return choose(self.chosen, self.axes.text().strip() or None, self.as_channels.isChecked())

    def choose(self, layers: list[Layer]) -> None:
        layers = [layer for layer in self._listed if layer in layers]
        if layers != self.chosen:
            self.chosen = layers
            self.as_channels.setChecked(are_channels(layers))
            self.axes.clear()
            self._show_choice()
            self.changed.emit()

    def leave_out(self, layers: list[Layer]) -> None:
        """Untick layers that have another use, such as masks, now and when they are selected."""
        self._left_out = layers
        self.choose([layer for layer in self.chosen if layer not in layers])

    def take_recipe(self, recipe: Recipe) -> None:
        """Use a recipe's axes where they fit the layers, and its region in place of a rectangle."""
        lengths = {len(layer.data.shape) for layer in self.chosen}
        if recipe.axes and lengths == {len(recipe.axes)}:
            self.axes.setText(recipe.axes)
        self.within.setChecked(self._drawn_rectangle() is None)
        self._show_choice()

    def follow_selection(self) -> None:
        sources = [x for x in self._listed if role_of(x) == "source" and x not in self._left_out]
        selected = [layer for layer in sources if layer in self._layers.selection]
        if len(selected) > 1:
            self.choose(selected)
        elif selected and selected[0] not in self.chosen:
            self.choose(companions(selected[0], sources))
        elif sources and not self._ever_chosen:
            self.choose(companions(sources[-1], sources))

    def rectangle(self) -> Extent | None:
        return self._drawn_rectangle() if self.within.isChecked() else None

    def _drawn_rectangle(self) -> Extent | None:
        for layer in reversed(self._layers):
            if isinstance(layer, Shapes) and FIT_REGION_MARK not in layer.metadata:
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
        self._axes_row.setVisible(bool(self.axes.text()) or any(map(_has_odd_axes, self.chosen)))
        self.within.setVisible(self._drawn_rectangle() is not None)

    def _notice_edit(self, event: Event) -> None:
        if event.type in _LAYER_CHANGES:
            layer = event.sources[0]
            if isinstance(layer, Shapes):
                self.within.setVisible(self._drawn_rectangle() is not None)
                self.adjusted.emit()
            elif layer in self.chosen:
                self.adjusted.emit()


def _has_odd_axes(layer: Layer) -> bool:
    """Whether the user may need to name the axes; files often call their planes times."""
    origin = origin_of(layer)
    return layer.ndim > 3 if origin is None else "Z" not in origin.axes and layer.ndim > 2
