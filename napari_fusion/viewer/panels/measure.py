"""Heights as measurements: a profile along a line, levelling, and the step between two regions."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Layer
from napari.utils.colormaps import Colormap, ensure_colormap
from qtpy.QtGui import QHideEvent, QShowEvent

from napari_fusion.api.measuring.height_map import HeightMap
from napari_fusion.api.measuring.readings import HeightProfile, HeightStep, Tilt
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image, derived
from napari_fusion.core.progress import note
from napari_fusion.viewer import controls, diagnostics
from napari_fusion.viewer.computing import computed
from napari_fusion.viewer.controls import button, checkbox, combo, delayed, label, row, stack
from napari_fusion.viewer.inputs import Choice
from napari_fusion.viewer.layers import LayerData
from napari_fusion.viewer.marking import ShapeTool, warm_up
from napari_fusion.viewer.naming import layer_name, proposed_path
from napari_fusion.viewer.panels.base import ResultPanel
from napari_fusion.viewer.plots import HeightPlot
from napari_fusion.viewer.request import Run, sides_within
from napari_fusion.viewer.result import Result
from napari_fusion.viewer.session import Session
from napari_fusion.viewer.spread import SpreadFrame
from napari_fusion.viewer.stage import LayerGroup, discard, extent_in_view, keyed
from napari_fusion.viewer.status import WARNING, Messages
from napari_fusion.viewer.tasks import UNSEEN_SECONDS, Work

# Each tool's layer, its colour, how many shapes it takes, and what to do.
_TOOLS = {
    "Profile": ("profile line", "#e8871a", 1, "Drag a line across the picture."),
    "Step": ("step regions", "#3dc7e0", 2, "Drag a rectangle on each side of the step."),
    "Level": ("level ground", "#7ee03d", None, "Drag rectangles on one flat ground, far apart."),
}
_INVITATION = "Pick a tool, and draw on the picture."
_OVERVIEW = "Zoomed out, the map is rough and has more gaps. Profiles and steps use full detail."


@dataclass
class _Readings:
    tilt: Tilt | None = None
    profile: HeightProfile | None = None
    step: HeightStep | None = None
    limits: list[str] = field(default_factory=list)  # What the picture does not tell.
    problems: list[str] = field(default_factory=list)


class MeasurePanel(ResultPanel):
    def __init__(self, session: Session) -> None:
        super().__init__(session)
        viewer = session.viewer
        self.markings = {name: ShapeTool(viewer, *tool[:3]) for name, tool in _TOOLS.items()}
        self.layers, self.readings = LayerGroup(viewer), _Readings()
        self._measured: Any = None  # What the readings and the map on screen were made of.
        self._mapped: Any = None
        self._heights: tuple[Run, Mapping[str, int], HeightMap] | None = None
        self._last_choice: Choice | None = None
        self.tools = {
            name: button(name, partial(self._pick, name), _TOOLS[name][3]) for name in _TOOLS
        }
        for tool in self.tools.values():
            tool.setCheckable(True)
        self.clear = button("Clear", self._clear, "Remove the lines and regions.")
        self.channel = combo("The channel whose heights are measured.")
        self.hint, self.plot = label(_INVITATION, faint=True), HeightPlot()
        self.text, self.step_text = Messages(), Messages("font-weight: bold")
        self.problems = Messages(WARNING)
        self.show_map = checkbox("Map", "Show the heights. What is not measured is grey.")
        self.save_profile = button("Save profile…", partial(self._save, "profile"), "As CSV.")
        self.save_step = button("Save step…", partial(self._save, "step"), "As CSV.")
        stack(
            self.body,
            row(*self.tools.values(), self.clear, spacing=2),
            self.channel,
            self.hint,
            self.problems,
            self.plot,
            self.step_text,
            self.text,
            row(self.show_map, self.save_profile, self.save_step),
        )
        self._due = delayed(self, 0, self._measure)
        self.channel.activated.connect(self._schedule)
        self.show_map.clicked.connect(self._schedule)
        session.listen(viewer.dims.events.point, self._schedule)
        session.listen(viewer.layers.events.removed, self._schedule)
        session.retouched.connect(self._schedule)
        self._show(_Readings())

    @property
    def drawn(self) -> list[Layer]:
        return [tool.layer for tool in self.markings.values() if tool.layer is not None]

    def applies(self, choice: Choice | None, result: Result | None) -> bool:
        return result is not None and not self.obstacle(result)

    def obstacle(self, result: Result) -> str:
        if not (diagnostics.has_surface(result) and result.fusion.recipe.method.gives_depth):
            return "This result has no heights. Fuse a stack with a method such as focus."
        # A height needs a plane on each side of the sharpest.
        return "Heights need three planes or more." * (len(result.fusion.sources.images) < 3)

    def set_active(self, is_active: bool) -> None:
        if is_active:
            self._schedule()
        else:
            self._pick(None)
            self._forget()

    def show_result(self, result: Result) -> None:
        image, layout = result.image, result.fusion.recipe.layout
        count = image.sizes.get("C", 1) if layout.keeps_channels_apart else 1
        names = image.channel_names if len(image.channel_names) == count else range(count)
        chosen = self.channel.currentIndex()
        self.channel.clear()
        self.channel.addItems([f"Channel {name}" for name in names])
        self.channel.setCurrentIndex(chosen if 0 <= chosen < count else 0)
        self.channel.setVisible(count > 1)
        is_other = self._last_choice and self._last_choice.layers != result.choice.layers
        self._last_choice = result.choice
        if is_other or self.obstacle(result):
            self._clear()
        self._forget()
        self._schedule()

    def showEvent(self, event: QShowEvent | None) -> None:
        if not self.session.tasks.is_running("tools"):
            self.session.tasks.start("tools", "Preparing the tools", _warm_up(), UNSEEN_SECONDS)
        self._schedule()

    def hideEvent(self, event: QHideEvent | None) -> None:
        self._pick(None)

    def _pick(self, wanted: str | None) -> None:
        wanted = wanted if wanted and self.tools[wanted].isChecked() else None
        for name, tool in self.tools.items():
            tool.setChecked(name == wanted)
            self.markings[name].stop()
        self.hint.setText(_TOOLS[wanted][3] if wanted else _INVITATION)
        if wanted:
            self.session.tasks.after("tools", partial(self._hand_over, wanted))

    def _hand_over(self, name: str) -> None:
        if self.tools[name].isChecked():
            self.markings[name].start(self.result.image, self._edited)

    def _clear(self) -> None:
        self._pick(None)
        self.show_map.setChecked(False)
        discard(self.session.viewer, [*self.drawn, *self.layers.layers.values()])
        self._forget()

    def _forget(self) -> None:
        """No number may stay on screen beside a picture that it was not measured on."""
        self.session.tasks.cancel("measure")
        self._measured = self._mapped = self._heights = None
        self.layers.clear()
        self._show(_Readings())

    def _edited(self, event: Any) -> None:
        if event.action in ("added", "changed", "removed"):
            self._schedule()

    def _schedule(self, *_: object) -> None:
        if not self.session.tasks.is_closed:
            self._due.start()

    def _measure(self) -> None:
        result = self.session.result
        if result is None or not self.isVisible() or not self.body.isEnabled():
            return
        drawn = {name: marking.shapes() for name, marking in self.markings.items()}
        # On a plate, the tool in hand decides which field is measured.
        newest = sorted(drawn, key=lambda name: not self.tools[name].isChecked())
        at, shift = self._place(result, [shape for name in newest for shape in drawn[name][::-1]])
        to_pixels = np.linalg.inv(result.image.affine)[:2]
        shapes = {
            name: [((s - shift) @ to_pixels[:, :2].T + to_pixels[:, 2]).tolist() for s in own]
            for name, own in drawn.items()
        }
        mapped = self.show_map.isChecked() and (result.run, at, shapes["Level"])
        if (wanted := (result.run, at, shapes, mapped)) == self._measured:
            return
        if mapped != self._mapped:
            self._mapped = None
            self.layers.clear()
        if not mapped and not any(shapes.values()):
            self._forget()
            return
        self._measured = None
        work = self._work(result, at, shift, shapes, wanted, bool(mapped) and not self._mapped)
        self.session.start("measure", "Measuring", work, UNSEEN_SECONDS)

    def _place(self, result: Result, shapes: list[np.ndarray]) -> tuple[dict[str, int], Any]:
        """Return the position, time and channel that are drawn on, and where they are shown."""
        image, frame = result.image, result.choice.frame
        extent = dict(extent_in_view(self.session.viewer, frame))
        if shapes:
            extent |= {a: (x, x) for a, x in zip("YX", shapes[0].mean(axis=0), strict=True)}
        carried = {axis: span for axis, span in extent.items() if axis in "PTC"}
        sides = sides_within(image, carried, dict(frame)) or {}
        at = {axis: side.start for axis, side in sides.items() if axis in "PTC"}
        if "C" in at and "C" not in frame:
            at["C"] = max(self.channel.currentIndex(), 0)
        if isinstance(frame, SpreadFrame) and "P" in image.axes:
            at["P"] = frame.nearest(image, *(sum(extent[axis]) / 2 for axis in "YX"))
            return at, np.array(frame.shifts(image)[at["P"]])
        return at, np.zeros(2)

    def _work(
        self,
        result: Result,
        at: Mapping[str, int],
        shift: np.ndarray,
        shapes: Mapping[str, list[Any]],
        key: Any,
        with_map: bool,
    ) -> Work:
        known = self._heights
        if known is None or known[:2] != (result.run, at):
            known = self._heights = result.run, at, HeightMap(result.fusion, at=at)
        heights = known[2]
        readings = _read(heights, shapes)
        if result.image.sizes.get("P", 1) > 1:
            names = result.image.metadata.position_names
            name = names[at["P"]] if names else at["P"]
            readings.limits.append(f"Only position {name} is measured.")
        if len(result.levels) > 1 and key[-1]:
            readings.limits.append(_OVERVIEW)
        yield partial(self._show, readings)
        layers = _map_layers(result, heights, at, shift, readings.tilt) if with_map else None
        if layers is not None:
            yield from self.layers.showing(layers)
            yield self._place_map
        yield partial(self._finish, key)

    def _finish(self, key: Any) -> None:
        self._measured, self._mapped = key, key[-1]

    def _place_map(self) -> None:
        (shown,), listed = self.layers.layers.values(), self.session.viewer.layers
        shown.colorbar.visible = True
        if self.drawn:
            active = listed.selection.active
            listed.move(listed.index(shown), min(map(listed.index, self.drawn)))
            listed.selection.active = active
        # Selecting another layer has taken the tool from the mouse.
        self._pick(next((name for name, tool in self.tools.items() if tool.isChecked()), None))

    def _show(self, readings: _Readings) -> None:
        self.readings, step = readings, readings.step
        self.plot.show_profile(readings.profile)
        self.step_text.replace(str(step or ""))
        self.problems.replace(*readings.problems, *(step.remarks if step else ()))
        told = (_causes(step), readings.profile, readings.tilt, *readings.limits)
        self.text.replace(*(str(part or "") for part in told))
        self.save_profile.setEnabled(readings.profile is not None)
        self.save_step.setEnabled(step is not None)

    def _save(self, kind: str) -> None:
        proposed = proposed_path(self.result.choice, kind, ".csv")
        if path := controls.ask_save_path(self, f"Save the {kind}", proposed, "Tables (*.csv)"):
            self.session.start(f"save {path}", "Saving", _write(getattr(self.readings, kind), path))


def _warm_up() -> Work:
    warm_up()
    yield from ()


def _read(heights: HeightMap, shapes: Mapping[str, list[Any]]) -> _Readings:
    """Measure what is drawn. One shape that cannot be measured spoils no other."""
    found = _Readings()

    def attempt(measure: Any, *arguments: Any) -> Any:
        try:
            return measure(*arguments)
        except FusionError as error:
            found.problems.append(str(error))

    if shapes["Level"]:
        found.tilt = attempt(heights.level, *shapes["Level"])
    if shapes["Profile"]:
        found.profile = attempt(heights.profile, *shapes["Profile"], found.tilt)
    if len(shapes["Step"]) == 2:
        found.step = attempt(heights.step, *shapes["Step"], found.tilt)
    return found


def _causes(step: HeightStep | None) -> str:
    if step is None:
        return ""
    causes = {"planes": step.from_planes, "scatter": step.from_scatter}
    causes |= {"levelling": step.from_levelling} if step.is_levelled else {}
    return f"± from {', '.join(f'{name} {step.rounded(size)}' for name, size in causes.items())}."


def _map_layers(
    result: Result, heights: HeightMap, at: Mapping[str, int], shift: np.ndarray, tilt: Tilt | None
) -> dict[Hashable, LayerData]:
    pyramid: list[Image] = []
    for level, grid in zip(result.levels, result.pyramids["fused"], strict=True):
        affine = grid.affine.copy()
        affine[:2, -1] += shift
        pyramid.append(derived(heights.image_on(HeightMap(level, at=at), tilt), affine=affine))
    pyramid[-1] = computed(pyramid[-1])
    values = np.asarray(pyramid[-1])
    known = values[np.isfinite(values)]
    low, high = np.percentile(known, (0.5, 99.5)).tolist() if known.size else (0.0, 1.0)
    title = layer_name(result.choice, f"{'levelled ' * bool(tilt)}heights ({heights.unit})")
    style = {"colormap": _colours(), "contrast_limits": (low, high if high > low else low + 1)}
    return keyed("heights", result.map_layers(pyramid, title, **style))


def _colours() -> Colormap:
    colours = ensure_colormap("viridis").colors
    return Colormap(colours, name="measured heights", nan_color=[0.5, 0.5, 0.5, 1])


def _write(reading: HeightProfile | HeightStep, path: str) -> Work:
    reading.save(path, overwrite=True)
    note(f"Saved {Path(path).name}.")
    yield from ()
