"""The Shapes layers on which lines and regions are drawn for measuring."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from napari.layers import Shapes
from napari.viewer import Viewer

from napari_fusion.core.image import Image
from napari_fusion.viewer.geometry import known_unit

MEASURE_MARK = "napari-fusion measuring"  # Its shapes do not limit a run.

_LINES = ("line", "path")
_SCREEN_PIXELS = 2


class ShapeTool:
    """One layer of lines, or of regions. Of more than `most` shapes, the newest stay."""

    def __init__(self, viewer: Viewer, name: str, colour: str, most: int | None) -> None:
        self._viewer, self._name, self._colour, self._most = viewer, name, colour, most
        self._layer: Shapes | None = None

    @property
    def layer(self) -> Shapes | None:
        return self._layer if self._layer in self._viewer.layers else None

    def start(self, grid: Image, on_edit: Callable[[Any], object]) -> None:
        """Give the mouse the tool that draws on this layer."""
        viewer, layer = self._viewer, self.layer
        if layer is None:
            layer = self._layer = viewer.add_shapes(
                ndim=2,
                name=self._name,
                scale=grid.spacing,
                translate=grid.affine[:2, -1],
                units=[known_unit(unit) for unit in grid.units],
                edge_color=self._colour,
                face_color="transparent",
                opacity=1,
                blending="translucent_no_depth",
                metadata={MEASURE_MARK: True},
            )
            layer.events.data.connect(on_edit)
        elif viewer.layers[-1] is not layer:
            viewer.layers.move(viewer.layers.index(layer), len(viewer.layers))
        layer.current_edge_width = _SCREEN_PIXELS / viewer.scene.camera.zoom / layer.scale[-1]
        viewer.layers.selection.active = layer
        layer.visible, layer.mode = True, "add_line" if self._most == 1 else "add_rectangle"

    def stop(self) -> None:
        if self.layer is not None and str(self.layer.mode).startswith("add"):
            self.layer.mode = "pan_zoom"

    def shapes(self) -> list[np.ndarray]:
        """Return the points of each shape, in the world. Surplus shapes are taken away."""
        if (layer := self.layer) is None:
            return []
        # A click without a drag leaves a shape of no size.
        fitting = [
            index
            for index, kind in enumerate(layer.shape_type)
            if (kind in _LINES) == (self._most == 1) and np.ptp(layer.data[index], axis=0).max() > 2
        ]
        # A third region of a step begins the next step.
        kept = fitting[(len(fitting) - 1) // self._most * self._most :] if self._most else fitting
        if surplus := sorted(set(range(layer.nshapes)) - set(kept)):
            with layer.events.data.blocker():
                layer.remove(surplus)
        if self._most == 2 and layer.nshapes:
            numbers = [str(index + 1) for index in range(layer.nshapes)]
            layer.text = {"string": numbers, "color": self._colour}
        outlines = map(_outline, layer.data, layer.shape_type)
        return [np.array([layer.data_to_world(point) for point in own]) for own in outlines]


@cache
def warm_up() -> None:
    """napari compiles its drawing of shapes at the first stroke; in a worker, nothing freezes."""
    corners = np.array([(0, 0), (0, 9), (9, 9), (9, 0)], float)
    Shapes([corners[:2], corners], shape_type=["line", "rectangle"])


def _outline(points: np.ndarray, kind: str) -> np.ndarray:
    """napari holds an ellipse as the corners of its box."""
    if kind != "ellipse":
        return points
    angles = np.linspace(0, 2 * np.pi, 48, endpoint=False)[:, None]
    first, second = (points[1] - points[0]) / 2, (points[3] - points[0]) / 2
    return points.mean(axis=0) + np.cos(angles) * first + np.sin(angles) * second
