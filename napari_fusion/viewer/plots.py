"""Small plots for the dock: heights along a line, and sharpness along a stack."""

from collections.abc import Container, Sequence

import numpy as np
from qtpy.QtCore import QPointF, QRectF, Qt, Signal
from qtpy.QtGui import QColor, QMouseEvent, QPainter, QPaintEvent, QPen, QPolygonF
from qtpy.QtWidgets import QWidget

from napari_fusion.api.measuring.readings import HeightProfile

_LINE, _UNKNOWN = QColor("#e8871a"), QColor(128, 128, 128, 90)
_ALIGN = Qt.AlignmentFlag


class HeightPlot(QWidget):
    """A profile. Where nothing is measured the line breaks, and the ground is grey."""

    def __init__(self) -> None:
        super().__init__()
        self.setFixedHeight(125)
        self.show_profile(None)

    def show_profile(self, profile: HeightProfile | None) -> None:
        self.profile = profile
        self.setVisible(profile is not None)
        self.update()

    def paintEvent(self, event: QPaintEvent | None) -> None:
        if (profile := self.profile) is None:
            return
        known, distances = np.isfinite(profile.heights), profile.distances
        low, high = np.percentile(profile.heights[known], (0, 100)) if known.any() else (0, 1)
        digits = int(np.clip(2 - np.floor(np.log10((high - low) or 1)), 0, 9))
        marks = [f"{value:.{digits}f}" if known.any() else "" for value in (high, low)]
        line, margin = self.fontMetrics().height(), 6
        margin += max(map(self.fontMetrics().horizontalAdvance, marks))
        area = QRectF(self.rect()).adjusted(margin, line + 3, -2, -line - 2)
        x = area.left() + (distances - distances[0]) / (np.ptp(distances) or 1) * area.width()
        y = area.bottom() - 2 - (profile.heights - low) / ((high - low) or 1) * (area.height() - 4)
        with QPainter(self) as painter:
            _draw_gaps(painter, area, x, known)
            painter.setPen(self.palette().windowText().color())
            painter.drawLine(area.topLeft(), area.bottomLeft())
            painter.drawLine(area.bottomLeft(), area.bottomRight())
            above, beside = QRectF(0, 0, area.right(), line), QRectF(area)
            below = QRectF(area.left(), area.bottom() + 1, area.width(), line)
            beside.setCoords(0, area.top() - 3, margin - 3, area.bottom() + 3)
            for place, side, text in (
                (
                    above,
                    _ALIGN.AlignLeft,
                    f"{'levelled ' * profile.is_levelled}height ({profile.unit})",
                ),
                (above, _ALIGN.AlignRight, "" if known.all() else "grey: not measured"),
                (beside, _ALIGN.AlignRight | _ALIGN.AlignTop, marks[0]),
                (beside, _ALIGN.AlignRight | _ALIGN.AlignBottom, marks[1]),
                (below, _ALIGN.AlignLeft, f"{distances[0]:.4g}"),
                (below, _ALIGN.AlignRight, f"{distances[-1]:.5g} {profile.distance_unit}"),
            ):
                painter.drawText(place, side, text)
            painter.setRenderHint(QPainter.RenderHint.Antialiasing)
            painter.setPen(QPen(_LINE, 1))
            for stretch in _stretches(x, y):
                painter.drawPolyline(stretch)


def _draw_gaps(painter: QPainter, area: QRectF, x: np.ndarray, known: np.ndarray) -> None:
    """Shade each column of the screen by the share of its pixels that are not measured."""
    columns = np.arange(int(area.left()), int(area.right()) + 2)
    missing = np.interp(columns, x, np.cumsum(~known))
    every = np.interp(columns, x, np.arange(1, len(x) + 1))
    for column, share in zip(columns, np.diff(missing) / np.diff(every).clip(1e-9), strict=False):
        shade = QColor(_UNKNOWN)
        shade.setAlpha(round(shade.alpha() * min(1, share)))
        painter.fillRect(QRectF(column, area.top(), 1, area.height()), shade)


def _stretches(x: np.ndarray, y: np.ndarray) -> list[QPolygonF]:
    """Return the unbroken parts of a line, with at most two points for a column of the screen."""
    starts = np.flatnonzero(np.diff(x.astype(int), prepend=-1))
    lows, highs = np.fmin.reduceat(y, starts), np.fmax.reduceat(y, starts)
    parts: list[list[QPointF]] = [[]]
    for at, low, high in zip(x[starts], lows, highs, strict=True):
        if np.isnan(low):
            parts.append([])
        else:
            parts[-1] += [QPointF(at, low), QPointF(at + 0.5, high)]
    return [QPolygonF(part) for part in parts if part]


class SharpnessPlot(QWidget):
    """Each frame's sharpness, in the list's order. One that is left out is a hollow point."""

    picked = Signal(int)

    def __init__(self) -> None:
        super().__init__()
        self.setFixedHeight(50)
        self.show_values((), (), -1)

    def show_values(self, values: Sequence[float], fused: Container[int], current: int) -> None:
        self.values, self._fused, self._current = values, fused, current
        self.update()

    def mousePressEvent(self, event: QMouseEvent | None) -> None:
        if event is not None and self.values:
            index = int(event.pos().x() / self.width() * len(self.values))
            self.picked.emit(min(max(index, 0), len(self.values) - 1))

    def paintEvent(self, event: QPaintEvent | None) -> None:
        pitch, height = self.width() / max(len(self.values), 1), self.height()
        points = {
            index: QPointF((index + 0.5) * pitch, height - 4 - value * (height - 8))
            for index, value in enumerate(self.values)
            if np.isfinite(value)
        }
        with QPainter(self) as painter:
            painter.fillRect(QRectF(self._current * pitch, 0, max(pitch, 1), height), _UNKNOWN)
            painter.setPen(self.palette().windowText().color())
            painter.drawLine(0, height - 1, self.width(), height - 1)
            painter.drawText(self.rect(), _ALIGN.AlignLeft | _ALIGN.AlignBottom, "sharpness")
            painter.setRenderHint(QPainter.RenderHint.Antialiasing)
            painter.setPen(QPen(_LINE, 1))
            painter.drawPolyline(QPolygonF([p for i, p in points.items() if i in self._fused]))
            for index, point in points.items():
                is_fused = index in self._fused
                painter.setBrush(_LINE if is_fused else Qt.BrushStyle.NoBrush)
                if pitch > 5 or not is_fused:
                    painter.drawEllipse(point, 2.5, 2.5)
