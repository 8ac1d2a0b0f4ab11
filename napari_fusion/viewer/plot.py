"""A small plot of values against the sources, drawn in the theme's colours."""

from collections.abc import Sequence

import numpy as np
from qtpy.QtCore import QPointF, QRectF, Qt, Signal
from qtpy.QtGui import QColor, QMouseEvent, QPainter, QPaintEvent, QPen, QPolygonF
from qtpy.QtWidgets import QWidget

_WEIGHT, _SHARPNESS = QColor("#3d8fe0"), QColor("#e8871a")
_MOST_NAMES = 6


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
