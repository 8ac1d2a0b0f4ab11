"""Upright axial, coronal and sagittal views through one point, and the letters round them."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from napari.components.overlays import TextOverlay
from napari.layers import Image as ImageLayer
from napari.layers import Layer
from napari.viewer import Viewer

from napari_fusion.viewer.session import Session
from napari_fusion.viewer.stage import Clicks
from napari_fusion.viewer.tasks import UNSEEN_SECONDS
from napari_fusion.viewer.workarounds import line_over_layers

# The world's axes, of z, y and x, that run into the screen, along its height and along its width.
PLANES = {"axial": (0, 1, 2), "coronal": (1, 0, 2), "sagittal": (2, 0, 1)}
RADIOLOGICAL, NEUROLOGICAL = CONVENTIONS = ("radiological", "neurological")

_ENDS = ("IS", "AP", "RL")  # Where each axis of the world comes from, and where it runs.
_SIDES = ("top_center", "bottom_center", "middle_left", "middle_right")
_INK = "#ffd24d"
_ZOOMED_IN = 1.5  # Times the zoom that shows the scans whole.


def write_on(
    viewer: Viewer, key: str, text: str, position: str, colour: str = _INK, size: int = 11
) -> None:
    """Show a line of text on the canvas, or hide it if it is empty."""
    overlays, key = viewer.canvas.overlays, f"fusion_{key}"
    if text and key not in overlays:
        overlays[key] = TextOverlay(position=position, font_size=size, box_color="black")
    if key in overlays:
        overlay = overlays[key]
        overlay.text, overlay.color, overlay.visible = text, colour, bool(text)


class PatientView:
    """Keeps the view upright for as long as there are scans. The point is that of `viewer.dims`."""

    def __init__(self, session: Session) -> None:
        self._viewer = viewer = session.viewer
        self._camera = viewer.scene.camera
        self._convention = RADIOLOGICAL
        # The camera's orientation without scans; None while there are none.
        self._usual: Any = None
        self._across: int | None = None
        self._cross: Any = None
        self._tasks, self._allowed = session.tasks, 0
        self._clicks = Clicks(viewer, self._click)
        session.follow(viewer.dims.events.order, self._stand_upright)
        session.follow(self._camera.events.orientation, self._label)
        session.follow(viewer.dims.events.ndisplay, self._label)
        session.follow(viewer.dims.events.point, self._draw_cross)

    @property
    def order(self) -> tuple[int, ...] | None:
        """The world's axes as in `PLANES`; None unless the view is of the patient."""
        dims = self._viewer.dims
        order = tuple(axis - dims.ndim + 3 for axis in dims.order[-3:])
        return order if self._usual is not None and sorted(order) == [0, 1, 2] else None

    @property
    def name(self) -> str | None:
        flat = self.order and self._viewer.dims.ndisplay == 2
        return list(PLANES)[self.order[0]] if flat and self.order else None

    @property
    def point(self) -> np.ndarray:
        return np.array(self._viewer.dims.point[-3:])

    def switch(self, on: bool) -> None:
        if on and self._usual is None:
            self._usual, self._across = self._camera.orientation, None
            # vispy is slow to draw a text for the first time, so the texts come one by one.
            steps = [partial(self._allow_texts, count) for count in range(len(_SIDES) + 2)]
            self._tasks.start("letters", "Drawing", steps, UNSEEN_SECONDS)
            self._stand_upright()
        elif not on and self._usual is not None:
            usual, self._usual = self._usual, None
            self._camera.orientation = usual
            self._label()

    def aim(self, on: bool) -> None:
        """Show the crosshair, and let a click move it."""
        self._clicks.switch(on)
        self._draw_cross()

    def set_convention(self, convention: str) -> None:
        self._convention = convention
        self._orient()

    def show(self, name: str) -> None:
        """Turn to a plane. A view that was zoomed in stays so, round the point."""
        dims, camera, point = self._viewer.dims, self._camera, self.point
        dims.ndisplay = 2
        around, zoom = self._around(point), camera.zoom
        self._viewer.fit_to_view(layers=around or None)
        is_zoomed = bool(around) and zoom > _ZOOMED_IN * camera.zoom
        first = dims.ndim - 3
        dims.order = (*range(first), *(first + axis for axis in PLANES[name]))
        self._orient()
        self.go_to(point)
        if is_zoomed:
            camera.center, camera.zoom = (0, *point[list(PLANES[name][1:])]), zoom
        elif shown := around or self._shown()[-1:]:
            self.bring_into_view(shown[-1])

    def go_to(self, point: Sequence[float] | np.ndarray) -> None:
        dims = self._viewer.dims
        dims.set_point(range(dims.ndim - 3, dims.ndim), [float(x) for x in point])

    def bring_into_view(self, layer: Layer) -> None:
        """Scans that are not registered yet can lie a metre apart."""
        if not holds(layer, self.point):
            self.go_to(layer.extent.world[:, -3:].mean(axis=0))
        self._viewer.fit_to_view(layers=self._around(self.point) or [layer])

    def keep_in_view(self, layer: Layer) -> None:
        """Show a new result, unless the user is looking closely at a part of it."""
        camera, order = self._camera, list(self.order or ())
        centre, zoom, middle = camera.center, camera.zoom, self.point
        middle[order[1:]] = centre[1:]
        self.bring_into_view(layer)
        if holds(layer, middle) and zoom > _ZOOMED_IN * camera.zoom:
            camera.center, camera.zoom = centre, zoom

    def _shown(self) -> list[Layer]:
        return [
            x for x in self._viewer.layers if x.visible and isinstance(x, ImageLayer) and x.ndim > 2
        ]

    def _around(self, point: np.ndarray) -> list[Layer]:
        return [layer for layer in self._shown() if holds(layer, point)]

    def _stand_upright(self) -> None:
        """napari's own button for rolling the axes gives upright planes too."""
        order, dims = self.order, self._viewer.dims
        if order is not None and order[0] != self._across:
            # An upright coronal view has two axes swapped, so it would roll back to sagittal.
            self._across = 0 if (self._across, order) == (1, (2, 1, 0)) else order[0]
            upright = list(PLANES.values())[self._across]
            if dims.ndisplay == 2:
                dims.order = (*dims.order[:-3], *(dims.ndim - 3 + axis for axis in upright))
        self._orient()

    def _orient(self) -> None:
        if (order := self.order) is None:
            self._label()
            return
        # The head is at the top, or else the face. The face is on the left, or else a side.
        signs = {0: -1, 1: 1, 2: 1 if self._convention == RADIOLOGICAL else -1}
        down, right = (signs[axis] * np.eye(3)[2 - axis] for axis in order[1:])
        # napari's usual depth would show the patient's mirror image in 3-D.
        is_away = np.cross(right, down)[2 - order[0]] > 0
        self._camera.orientation = (
            "away" if is_away else "towards",
            "down" if signs[order[1]] > 0 else "up",
            "right" if signs[order[2]] > 0 else "left",
        )
        self._label()

    def _allow_texts(self, count: int) -> None:
        self._allowed = count
        self._label()

    def _label(self) -> None:
        """The letters are read off the camera, so they hold however it came to be turned."""
        order, letters, title = self.order, [""] * 4, ""
        if order is not None and self.name is not None:
            _, vertical, horizontal = map(str, self._camera.orientation)
            letters = [
                *_ENDS[order[1]][:: 1 if vertical == "down" else -1],
                *_ENDS[order[2]][:: 1 if horizontal == "right" else -1],
            ]
            convention = {"R": f", {RADIOLOGICAL}", "L": f", {NEUROLOGICAL}"}.get(letters[2], "")
            title = self.name.capitalize() + convention
        texts = [*letters, title]
        if self._tasks.is_running("letters"):
            texts = [text * (at < self._allowed) for at, text in enumerate(texts)]
        for side, letter in zip(_SIDES, texts, strict=False):
            write_on(self._viewer, side, letter, side, size=15)
        write_on(self._viewer, "plane", texts[-1], "top_left")
        self._draw_cross()

    def _draw_cross(self) -> None:
        order = self.order
        if order is not None and self.name is not None and self._clicks.is_on:
            self._cross = self._cross or line_over_layers(self._viewer, _INK)
            if self._cross is not None:
                arms = np.array([-12, -3, 3, 12])[:, None]  # In millimetres, clear of the point.
                ends = np.vstack([arms * (1, 0), arms * (0, 1)])
                self._cross.set_data(ends + self.point[[order[2], order[1]]])
                self._cross.visible = True
        elif self._cross is not None:
            self._cross.visible = False

    def _click(self, position: Sequence[float]) -> None:
        active = self._viewer.layers.selection.active
        if self.name and (active is None or active.mode in ("pan_zoom", "add")):
            self.go_to(position[-3:])


def holds(layer: Layer, point: np.ndarray) -> bool:
    low, high = layer.extent.world[:, -3:]
    return bool(((low - 1e-6 <= point) & (point <= high + 1e-6)).all())
