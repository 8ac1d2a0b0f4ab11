"""Why each pixel was chosen: a plot at a pixel, and maps as layers."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from qtpy.QtCore import QPointF, QRectF, Qt, Signal
from qtpy.QtGui import (
    QColor,
    QHideEvent,
    QIcon,
    QMouseEvent,
    QPainter,
    QPaintEvent,
    QPen,
    QPixmap,
    QPolygonF,
    QShowEvent,
)
from qtpy.QtWidgets import QListWidget, QListWidgetItem, QSpinBox, QWidget

from napari_fusion.viewer import diagnostics
from napari_fusion.viewer.controls import button, combo, label, row, stack, tamed
from napari_fusion.viewer.diagnostics import Profile, profile_at, source_colours
from napari_fusion.viewer.layers import LayerData, role_of
from napari_fusion.viewer.panels.base import ResultPanel, SourceSwitch
from napari_fusion.viewer.request import sides_within
from napari_fusion.viewer.result import Result
from napari_fusion.viewer.session import Session
from napari_fusion.viewer.stage import (
    Clicks,
    LayerGroup,
    discard,
    extent_in_view,
    hide_all,
    set_visible,
)
from napari_fusion.viewer.tasks import Work

_WEIGHT, _SHARPNESS = QColor("#3d8fe0"), QColor("#e8871a")
_MOST_NAMES = 6
_INVITATION = "Click a pixel to see each source's share in it."


class InspectPanel(ResultPanel):
    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self.layers = LayerGroup(session.viewer)
        self._clicks = Clicks(session.viewer, self._click)
        self._winner = 0
        self._surface: Any = None
        self._restore_layers: Any = None
        self.finding = label(_INVITATION)
        self.plot = SourcePlot()
        self.jump = button("Go to the winner", lambda: self._look_at(self._winner))
        self.switch = SourceSwitch(session)
        self.maps = combo("What to show as a layer.")
        self.level = tamed(QSpinBox(), "The level of the pyramid; 0 is the finest.")
        self.level.setPrefix("level ")
        self.show_button = button("Show", self._show_map, "Add this map as a layer.")
        self.legend = QListWidget()
        self.legend.setFlow(QListWidget.Flow.LeftToRight)
        self.legend.setWrapping(True)
        self.legend.setResizeMode(QListWidget.ResizeMode.Adjust)
        self.legend.hide()
        self.surface_button = button(
            "Show the surface in 3-D",
            self._show_surface,
            "The heights, with the fused picture on them.",
        )
        stack(
            self.body,
            self.finding,
            self.plot,
            row(self.jump, self.switch),
            row("Map", self.maps, self.level, self.show_button),
            self.legend,
            self.surface_button,
        )
        self.plot.picked.connect(self._look_at)
        self.legend.itemClicked.connect(lambda item: self._look_at(self.legend.row(item)))
        self.maps.currentIndexChanged.connect(self._offer_levels)
        self.level.valueChanged.connect(self._follow_level)
        session.follow(session.viewer.dims.events.ndisplay, self._leave_surface)

    def show_result(self, result: Result) -> None:
        self._forget()
        self.maps.clear()
        self.maps.addItems(diagnostics.names(result))
        self.level.setValue(0)
        self.surface_button.setVisible(diagnostics.has_surface(result))

    def set_active(self, is_active: bool) -> None:
        if not is_active:
            self._forget()

    def showEvent(self, event: QShowEvent | None) -> None:
        self._clicks.switch(True)

    def hideEvent(self, event: QHideEvent | None) -> None:
        self._clicks.switch(False)

    def _forget(self) -> None:
        self.session.tasks.cancel("inspect", "map")
        self.layers.clear()
        self.legend.hide()
        self.finding.setText(_INVITATION)
        self.plot.show_values((), np.zeros(0), np.zeros(0))
        self.jump.setEnabled(False)

    def _click(self, position: Sequence[float]) -> None:
        result = self.session.result
        if result is None or not self.body.isEnabled():
            return
        frame = result.choice.frame
        point = {a: (x, x) for a, x in zip(reversed(list(frame)), position[::-1], strict=False)}
        pixel = sides_within(result.image, point, frame)
        if pixel is not None:
            if "C" in pixel and "C" not in frame:
                pixel["C"] = self._active_channel()
            self.session.start("inspect", "Inspecting", self._measure(result, pixel))

    def _active_channel(self) -> slice:
        active = self.session.viewer.layers.selection.active
        owners = (self.session.layers.named("fused"), list(self.result.choice.layers))
        channel = next((layers.index(active) for layers in owners if active in layers), 0)
        channel = min(channel, self.result.image.sizes["C"] - 1)
        return slice(channel, channel + 1)

    def _measure(self, result: Result, pixel: Mapping[str, slice]) -> Work:
        yield partial(self._show_profile, pixel, profile_at(result.fusion, pixel))

    def _show_profile(self, pixel: Mapping[str, slice], profile: Profile) -> None:
        names = self.result.source_names()
        self._winner = int(profile.weights.argmax())
        place = ", ".join(f"{axis.lower()} {side.start}" for axis, side in pixel.items())
        share = profile.weights[self._winner]
        verdict = f"{names[self._winner]} wins with {share:.0%}" if share else "no source covers it"
        self.finding.setText(f"At {place}: {verdict}.")
        self.plot.show_values([name.removeprefix("plane ") for name in names], *profile)
        self.jump.setEnabled(bool(share))

    def _look_at(self, source: int) -> None:
        self.result.look_at(self.session.viewer, source)
        self.switch.setChecked(True)
        set_visible([x for x in self.session.viewer.layers if role_of(x) == "map"], False)

    def _offer_levels(self) -> None:
        result = self.session.result
        self.level.setVisible(
            result is not None and self._chosen_map in diagnostics.by_level(result)
        )

    @property
    def _chosen_map(self) -> str:
        return self.maps.currentText()

    def _follow_level(self) -> None:
        if self.layers.named(self._chosen_map):
            self._show_map()

    def _show_map(self) -> None:
        work = self._make_map(self.result, self._chosen_map, self.level.value())
        self.session.start("map", f"Computing the {self._chosen_map}", work)

    def _make_map(self, result: Result, name: str, level: int) -> Work:
        highest = result.fusion.levels - 1 if name in diagnostics.by_level(result) else None
        layers = diagnostics.layer_data(result, name, min(level, highest or 0))
        yield from self.layers.showing(layers)
        yield partial(self._explain_map, name, highest)

    def _explain_map(self, name: str, highest: int | None) -> None:
        set_visible(self.layers.named(name)[:1], True)
        if highest is not None:
            self.level.setMaximum(highest)
        self._show_legend(name == diagnostics.DOMINANT)

    def _show_legend(self, shown: bool) -> None:
        names = self.result.source_names()
        self.legend.clear()
        for name, colour in zip(names, source_colours(len(names)).colors, strict=False):
            swatch = QPixmap(12, 12)
            swatch.fill(QColor.fromRgbF(*map(float, colour)))
            self.legend.addItem(QListWidgetItem(QIcon(swatch), name))
        self.legend.setFixedHeight(
            (self.fontMetrics().height() + 1) * min(5, -(-len(names) // 3)) + 8
        )
        self.legend.setVisible(shown)

    def _show_surface(self) -> None:
        extent = extent_in_view(self.session.viewer, self.result.choice.frame)
        carried = {axis: span for axis, span in extent.items() if axis in "PTC"}
        sides = sides_within(self.result.image, carried, self.result.choice.frame) or {}
        at = {axis: side.start for axis, side in sides.items()}
        self.session.start("map", "Building the surface", self._make_surface(self.result, at))

    def _make_surface(self, result: Result, at: Mapping[str, int]) -> Work:
        yield partial(self._add_surface, diagnostics.surface_layer(result, at))

    def _add_surface(self, layer_data: LayerData) -> None:
        viewer = self.session.viewer
        self._leave_surface(anyway=True)
        discard(viewer, [self._surface])
        restore = hide_all(viewer)
        self._surface = viewer.add_surface(layer_data[0], **layer_data[1])
        viewer.dims.ndisplay = 3
        self._restore_layers = restore
        viewer.scene.camera.angles = diagnostics.SURFACE_ANGLES
        viewer.fit_to_view(layers=[self._surface])

    def _leave_surface(self, anyway: bool = False) -> None:
        """Back in 2-D, the layers that made way for the surface return."""
        if self._restore_layers is not None and (anyway or self.session.viewer.dims.ndisplay == 2):
            self._surface.visible = False
            self._restore_layers()
            self._restore_layers = None


class SourcePlot(QWidget):
    """Each source's weight as a bar, and its sharpness as a line. Each is scaled to its peak."""

    picked = Signal(int)

    def __init__(self) -> None:
        super().__init__()
        self.setFixedHeight(130)
        self.names: Sequence[str] = ()
        self.weights = self.sharpness = np.zeros(0)

    def show_values(self, names: Sequence[str], weights: np.ndarray, sharpness: np.ndarray) -> None:
        self.names, self.weights, self.sharpness = names, weights, sharpness
        self.update()

    def mousePressEvent(self, event: QMouseEvent | None) -> None:
        area = self._area()
        if event is not None and self.names and area.contains(QPointF(event.pos())):
            share = (event.pos().x() - area.left()) / area.width()
            self.picked.emit(min(int(share * len(self.names)), len(self.names) - 1))

    def paintEvent(self, event: QPaintEvent | None) -> None:
        area, ink = self._area(), self.palette().windowText().color()
        with QPainter(self) as painter:
            painter.setRenderHint(QPainter.RenderHint.Antialiasing)
            heading = QRectF(area.left(), 0, area.width(), area.top())
            painter.setPen(_WEIGHT)
            painter.drawText(heading, Qt.AlignmentFlag.AlignLeft, "■ weight")
            painter.setPen(_SHARPNESS)
            painter.drawText(heading, Qt.AlignmentFlag.AlignRight, "● sharpness")
            painter.setPen(ink)
            painter.drawLine(area.bottomLeft(), area.bottomRight())
            if self.names:
                self._draw_names(painter, area)
                self._draw_values(painter, area)

    def _area(self) -> QRectF:
        line = self.fontMetrics().height()
        return QRectF(self.rect()).adjusted(4, line + 6, -4, -line - 2)

    def _draw_names(self, painter: QPainter, area: QRectF) -> None:
        count = len(self.names)
        pitch, every = area.width() / count, -(-count // _MOST_NAMES)
        for index in range(every // 2, count, every):
            width = pitch * every
            place = QRectF(
                area.left() + (index + 0.5) * pitch - width / 2, area.bottom(), width, 20
            )
            name = self.fontMetrics().elidedText(
                self.names[index], Qt.TextElideMode.ElideMiddle, int(width) - 4
            )
            painter.drawText(place, Qt.AlignmentFlag.AlignHCenter, name)

    def _draw_values(self, painter: QPainter, area: QRectF) -> None:
        pitch = area.width() / len(self.names)
        middles = area.left() + (np.arange(len(self.names)) + 0.5) * pitch
        bars, line = (v / (v.max() or 1) * area.height() for v in (self.weights, self.sharpness))
        for x, height in zip(middles, bars.tolist(), strict=True):
            painter.fillRect(
                QRectF(x - 0.4 * pitch, area.bottom() - height, 0.8 * pitch, height), _WEIGHT
            )
        points = [
            QPointF(x, area.bottom() - y) for x, y in zip(middles, line.tolist(), strict=True)
        ]
        painter.setPen(QPen(_SHARPNESS, 2))
        painter.setBrush(_SHARPNESS)
        painter.drawPolyline(QPolygonF(points))
        for point in points if pitch > 6 else ():
            painter.drawEllipse(point, 2, 2)
