"""The state that the panels of one widget share."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial, wraps
from typing import Any, TypeVar

import numpy as np
from napari.layers import Image as ImageLayer
from napari.layers import Layer
from napari.viewer import Viewer
from qtpy.QtCore import QObject, Signal

from napari_fusion.core.errors import FusionError
from napari_fusion.core.progress import Watcher, current_watcher
from napari_fusion.viewer.computing import has_many_scenes, is_small
from napari_fusion.viewer.layers import role_of
from napari_fusion.viewer.positions import move_well_names
from napari_fusion.viewer.request import LayerRequest, Run
from napari_fusion.viewer.result import Result, ResultLayers
from napari_fusion.viewer.stage import LayerGroup, group_of, removing_together, set_visible
from napari_fusion.viewer.status import Status
from napari_fusion.viewer.tasks import Step, Tasks, Work
from napari_fusion.viewer.tiles import filler

Link = tuple[Any, Callable[[Any], object]]  # An emitter of the viewer, and our callback.
Action = TypeVar("Action", bound=Callable[..., None])


class Session(QObject):
    """The viewer, the running tasks, the latest result, and which run is on screen."""

    result_changed = Signal()
    shown_changed = Signal()  # Another result or a preview may now be the one on screen.
    fused = Signal()  # The result has changed because a run has ended.
    retouched = Signal()
    resumed = Signal()  # An earlier result is the one to work on again.
    tasks_changed = Signal()

    def __init__(self, viewer: Viewer, request: Callable[[], LayerRequest], parent: Any) -> None:
        super().__init__(parent)
        self.viewer = viewer
        self.request = request
        self.status = Status(self.cancel)
        self.tasks = Tasks(self.status, self.tasks_changed.emit)
        # A result that an earlier widget has left in the viewer is taken over.
        self.layers = next(self._results(viewer.layers), None) or ResultLayers(viewer)
        self.preview_layers = LayerGroup(viewer)
        self.previewed: Run | None = None
        self.awaits_preview = False
        self.keeps_earlier = False  # A new result gets layers of its own.
        # Of a result or a preview; the next one builds on it.
        self.latest_run: Run | None = self.layers.run
        self._half_shown: tuple[Watcher, Step] | None = None
        self.tasks_changed.connect(self._complete_if_cancelled)
        self._links: list[Link] = []
        # Not a method: it is also called when Qt has already destroyed this object.
        self.close = partial(_close, self.tasks, self._links)
        self.destroyed.connect(lambda _=None, close=self.close: close())
        self.listen(viewer.layers.events, self._notice)

    @property
    def result(self) -> Result | None:
        return self.layers.result

    @result.setter
    def result(self, result: Result) -> None:
        self.layers.result = result

    def shown_result(self) -> ResultLayers | None:
        """Return the topmost result that is visible, or else the latest that has layers."""
        own = set(self.layers.layers.values())
        layers = sorted(self.viewer.layers, key=lambda x: (x.visible, not x.visible and x in own))
        return next(self._results(layers), None)

    def covers(self, group: ResultLayers) -> list[Layer]:
        """Return the pictures that are on screen in place of a result, from the top down."""
        fused, found = group.named("fused"), []
        if group.result is None or not fused:
            return []
        for layer in reversed(self.viewer.layers):
            if not isinstance(layer, ImageLayer) or not layer.visible:
                continue
            if group_of(layer) is group or layer in group.result.choice.layers:
                break
            if role_of(layer) == "map" and not isinstance(group_of(layer), ResultLayers):
                break  # It was made of the result.
            found += [layer] if _overlap(layer, fused[0]) else []
        is_opaque = any(x.opacity == 1 and x.blending != "additive" for x in found)
        return found if is_opaque else []

    def show_sources(self) -> None:
        """Hide the preview and all fused layers."""
        groups = set(self._results(self.viewer.layers))
        fused = [layer for group in groups for layer in group.named("fused")]
        set_visible([*self.preview_layers.layers.values(), *fused], False)

    def resume(self, group: ResultLayers) -> None:
        self.tasks.cancel("fuse", "retouch")
        self.tasks_changed.emit()
        self.layers, self.latest_run = group, group.run
        self.resumed.emit()

    def shown_preview(self) -> Run | None:
        is_shown = any(layer.visible for layer in self.preview_layers.layers.values())
        return self.previewed if is_shown else None

    def shown_run(self) -> Run | None:
        group = self.shown_result()
        return self.shown_preview() or (None if group is None else group.run)

    def unfused_request(self) -> LayerRequest | None:
        """Return the request that the screen shows, or is about to, if it has no result yet."""
        if self.awaits_preview:
            return self.request()
        preview = self.shown_preview()
        return None if preview is None else preview.request

    def shown_request(self) -> LayerRequest:
        """Return the request of what is on screen; with nothing there, the present settings."""
        run = self.shown_run()
        return self.unfused_request() or (self.request() if run is None else run.request)

    @staticmethod
    def _results(layers: Sequence[Layer]) -> Iterator[ResultLayers]:
        groups = map(group_of, reversed(layers))
        return (group for group in groups if isinstance(group, ResultLayers) and group.result)

    def _notice(self, event: Any) -> None:
        if event.type in ("visible", "inserted", "removed", "reordered", "opacity", "blending"):
            self.shown_changed.emit()

    @property
    def progress(self) -> tuple[str, int, int] | None:
        return self.tasks.progress or filler().progress

    def follow(self, emitter: Any, action: Callable[[], object]) -> None:
        """Act on an event of the viewer, until the widget is closed."""
        self.listen(emitter, lambda event: action())

    def listen(self, emitter: Any, callback: Callable[[Any], object]) -> None:
        self._links.append((emitter, callback))
        emitter.connect(callback)

    def start(self, kind: str, label: str, work: Work, unseen: float = 0) -> None:
        self.status.error.replace()
        self.tasks.start(kind, label, work, unseen)

    def cancel(self) -> None:
        self.tasks.cancel()
        filler().cancel()
        self.tasks_changed.emit()

    def finish(self, run: Run) -> Work:
        """Compute a run's result and show it."""
        result = Result.compute(run)
        layer_data, group = result.layer_data() | result.plane_layers(), self.layers
        is_of_others = group.result and group.result.choice.layers != result.choice.layers
        if self.keeps_earlier or is_of_others:
            group = ResultLayers(self.viewer)
        complete, task = partial(self._show, group, result, layer_data), current_watcher()
        yield partial(setattr, self, "_half_shown", (task, complete))
        yield partial(self.tasks.cancel, "retouch")
        yield partial(setattr, group, "result", group.result or result)
        yield from group.showing(layer_data)
        yield partial(_show_colour_bars, group)
        yield complete
        # Zooming in needs the coarse pass. With several scenes, only those in view get one.
        if not is_small(run.fusion) and not has_many_scenes(run.fusion):
            current_watcher().wants_previews = False  # The result is on screen already.
            result.image.pixels.prepare()

    def _complete_if_cancelled(self) -> None:
        """The layers of two results must never stay mixed."""
        if self._half_shown is not None and self._half_shown[0].cancelled.is_set():
            self._half_shown[1]()

    def _show(self, group: ResultLayers, result: Result, layer_data: Any) -> None:
        self._half_shown = None
        self.tasks.cancel("retouch")
        is_new = group.result is None or group.result is result or not group.result.is_stitched
        self.layers, self.result = group, result
        group.show(layer_data)
        _show_colour_bars(group)
        set_visible(self.layers.named("fused"), True)
        self.viewer.layers.selection.active = self.layers.named("fused")[0]
        move_well_names(self.viewer, result.image, result.choice.frame)
        if result.is_stitched and is_new and "P" in result.choice.frame:
            self.viewer.reset_view()  # It showed one field.
        if not self.tasks.is_closed:
            with removing_together():
                self.result_changed.emit()
            self.fused.emit()
            self.shown_changed.emit()


def _overlap(layer: Layer, other: Layer) -> bool:
    lows, highs = np.stack([x.extent.world[:, -2:] for x in (layer, other)], axis=1)
    return bool((lows.max(axis=0) < highs.min(axis=0)).all())


def _show_colour_bars(group: ResultLayers) -> None:
    for layer in group.named("depth"):
        layer.colorbar.visible = layer.name_overlay.visible = True


def _close(tasks: Tasks, links: list[Link]) -> None:
    """Leave the viewer alone. The layers go on working, and so do saves."""
    tasks.close()
    while links:
        emitter, callback = links.pop()
        emitter.disconnect(callback)


def reporting(action: Action) -> Action:
    """Show a user's mistake in the widget. For the methods of whatever has a `session`."""

    @wraps(action)
    def guarded(self: Any, *arguments: Any) -> None:
        try:
            action(self, *arguments)
        except FusionError as error:
            self.session.status.show_error(str(error))

    return guarded  # type: ignore[return-value]
