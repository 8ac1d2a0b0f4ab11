"""The state that the panels of one widget share."""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any, TypeVar

from napari.viewer import Viewer
from qtpy.QtCore import QObject, Signal

from napari_fusion.core.errors import FusionError
from napari_fusion.core.progress import current_watcher
from napari_fusion.viewer.computing import has_many_scenes, is_small
from napari_fusion.viewer.request import LayerRequest, Run
from napari_fusion.viewer.result import Result
from napari_fusion.viewer.stage import LayerGroup, set_visible
from napari_fusion.viewer.status import Status
from napari_fusion.viewer.tasks import Tasks, Work
from napari_fusion.viewer.tiles import filler

Link = tuple[Any, Callable[[Any], object]]  # An emitter of the viewer, and our callback.
Action = TypeVar("Action", bound=Callable[..., None])


class Session(QObject):
    """The viewer, the running tasks and the latest result."""

    result_changed = Signal()
    tasks_changed = Signal()

    def __init__(self, viewer: Viewer, request: Callable[[], LayerRequest], parent: Any) -> None:
        super().__init__(parent)
        self.viewer = viewer
        self.request = request
        self.status = Status(self.cancel)
        self.tasks = Tasks(self.status, self.tasks_changed.emit)
        self.layers = LayerGroup(viewer)
        self.result: Result | None = None
        self.latest_run: Run | None = None  # Of a result or a preview; the next one builds on it.
        self._links: list[Link] = []
        # Not a method: it is also called when Qt has already destroyed this object.
        self.close = partial(_close, self.tasks, self._links)
        self.destroyed.connect(lambda _=None, close=self.close: close())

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

    def finish(self, run: Run, keep_earlier: bool) -> Work:
        """Compute a run's result and show it."""
        result = Result.compute(run)
        yield partial(self._show, result, result.layer_data(), keep_earlier)
        # Zooming in needs the coarse pass. With several scenes, only those in view get one.
        if not is_small(run.fusion) and not has_many_scenes(run.fusion):
            current_watcher().wants_previews = False  # The result is on screen already.
            result.image.pixels.prepare()

    def _show(self, result: Result, layer_data: Any, keep_earlier: bool) -> None:
        if keep_earlier or (self.result and self.result.choice.layers != result.choice.layers):
            self.layers = LayerGroup(self.viewer)
        self.tasks.cancel("retouch")
        self.result = result
        self.layers.show(layer_data)
        for layer in self.layers.named("depth"):
            layer.colorbar.visible = layer.name_overlay.visible = True
        set_visible(self.layers.named("fused"), True)
        self.viewer.layers.selection.active = self.layers.named("fused")[0]
        self.result_changed.emit()


def _close(tasks: Tasks, links: list[Link]) -> None:
    """Stop all work and leave the viewer alone. The layers go on working."""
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
