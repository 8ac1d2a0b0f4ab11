"""The live preview: the region in view, fused again whenever a setting changes."""

import math
from collections.abc import Hashable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, cast

import numpy as np
from qtpy.QtCore import QObject

from napari_fusion.api.fusion import Fusion
from napari_fusion.api.variants import awaits_pass, excerpt, overview
from napari_fusion.core import progress
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image, cropped, derived
from napari_fusion.viewer.computing import computed, has_many_scenes
from napari_fusion.viewer.controls import delayed
from napari_fusion.viewer.geometry import Frame
from napari_fusion.viewer.layers import LayerData, image_layers
from napari_fusion.viewer.request import Extent, LayerRequest, Run, sides_within
from napari_fusion.viewer.result import fused_layers
from napari_fusion.viewer.session import Session
from napari_fusion.viewer.spread import is_spread, part_in_place
from napari_fusion.viewer.stage import extent_in_view, keyed, set_visible
from napari_fusion.viewer.tasks import UNSEEN_SECONDS, Task, Work

DEBOUNCE_MS = 150
_FEWEST_PIXELS = 2**21  # A view of up to this many is previewed at full resolution.
_LARGE_IMAGE = 2**23
_SLICES_OF_CONTEXT = 8

Sides = Mapping[str, slice]


class Preview(QObject):
    def __init__(self, session: Session) -> None:
        super().__init__(cast(Any, session))
        self.session = session
        self.layers = session.preview_layers
        self._wanted = False
        self._shown: tuple[Run, int, Sides] | None = None
        self._timer = delayed(self, DEBOUNCE_MS, self._start)
        camera, dims = session.viewer.scene.camera.events, session.viewer.dims.events
        for emitter in (camera.center, camera.zoom, dims.point, dims.order, dims.ndisplay):
            session.follow(emitter, self._follow_view)

    @property
    def is_due(self) -> bool:
        return self._timer.isActive()

    def schedule(self) -> None:
        """Drop what is being computed, and start again once the changes pause."""
        self._wanted, self._shown, self.session.awaits_preview = True, None, True
        self.session.tasks.cancel("preview")
        self._timer.start()

    def pause(self) -> None:
        """Stop until a setting changes again, but leave the layers."""
        self._wanted = self.session.awaits_preview = False
        self._timer.stop()
        self.session.tasks.cancel("preview")

    def stop(self) -> None:
        self.pause()
        self.layers.clear()

    def watch_iterations(self, run: Run) -> None:
        """Show the unfinished pictures of the task that calls this, from its own thread."""
        task = progress.current_watcher()
        if isinstance(task, Task):
            task.show_pictures(partial(self._show_picture, run))

    def _follow_view(self) -> None:
        if self._wanted and any(layer.visible for layer in self.layers.layers.values()):
            self._timer.start()

    def _start(self) -> None:
        try:
            request = self.session.request()
        except FusionError:
            return  # The reason is shown beside the Fuse button.
        viewer = self.session.viewer
        extent = extent_in_view(viewer, request.choice.frame)
        most = max(_FEWEST_PIXELS, 2 * math.prod(viewer.canvas.size))
        if self._shown is not None and _covers(self._shown, extent, most):
            return
        work = self._work(request, self.session.latest_run, extent, most)
        self.session.start("preview", "Previewing", work, UNSEEN_SECONDS)

    def _work(self, request: LayerRequest, earlier: Run | None, extent: Extent, most: int) -> Work:
        run = self.session.latest_run = request.run(earlier)
        found = _part_in_view(run.fusion, extent, request.choice.frame, most)
        if found is None:
            yield partial(setattr, self.session, "awaits_preview", False)
            return
        factor, level, sides = found
        image = level.image
        scale = f" 1:{factor}" if factor > 1 else ""
        if _is_worth_a_draft(level, sides):
            # The part may be too small for settings that suit the whole, such as many levels.
            with suppress(FusionError):
                name = f"preview{scale} (provisional)"
                draft = _layers(run, _alone(level, sides), image, sides, name)
                yield from self._showing(run, draft, (run, factor, sides))
        elif not has_many_scenes(level):
            self.watch_iterations(run)
        final = _layers(run, cropped(image, sides), image, sides, f"preview{scale}")
        yield from self._showing(run, final, (run, factor, sides))

    def _showing(
        self, run: Run, layer_data: Mapping[Hashable, LayerData], shown: tuple[Run, int, Sides]
    ) -> Work:
        """New layers come one at a time. Those on screen change at once, never to be mixed."""
        is_new: list[bool] = []
        yield lambda: is_new.append(not self.layers.layers)
        if is_new[0]:
            yield partial(setattr, self.session, "previewed", run)
            yield from self.layers.showing(layer_data)
        yield partial(self._show, run, layer_data, shown)

    def _show(
        self,
        run: Run,
        layer_data: Mapping[Hashable, LayerData],
        shown: tuple[Run, int, Sides] | None,
    ) -> None:
        self._shown, self.session.previewed, self.session.awaits_preview = shown, run, False
        self.layers.show(layer_data)
        layers = self.session.viewer.layers
        for index, layer in enumerate(self.layers.layers.values()):
            set_visible([layer], True)
            layer.name_overlay.visible = index == 0
            covering = self.session.layers.named("fused")
            if covering and layers.index(layer) < layers.index(covering[-1]):
                layers.move(layers.index(layer), layers.index(covering[-1]) + 1)
        self.session.shown_changed.emit()

    def _show_picture(self, run: Run, picture: np.ndarray) -> None:
        image = run.fusion.image
        shape = picture.shape[1:]
        if len(shape) != len(image.space) or is_spread(image, run.request.choice.frame):
            return
        zoom = np.diag([*(np.divide([image.sizes[axis] for axis in image.space], shape)), 1])
        zoom[:-1, -1] = (np.diag(zoom)[:-1] - 1) / 2
        colour = len(picture) == 3
        values = np.moveaxis(picture, 0, -1) if colour else picture.mean(axis=0)
        draft = derived(
            image, values.clip(0, 1), image.space + "S" * colour, affine=image.affine @ zoom
        )
        layers = image_layers(
            [draft],
            "preview (provisional)",
            "draft",
            run.request.choice.frame,
            contrast_limits=(0, 1),
        )
        self._show(run, keyed("preview", layers), None)


def _part_in_view(
    fusion: Fusion, extent: Extent, frame: Frame, most: int
) -> tuple[int, Fusion, Sides] | None:
    """Return the factor and the fusion of the level that suits a view, and its part in view."""
    factor, level = 1, fusion
    while (sides := sides_within(level.image, extent, frame)) is not None:
        lengths = [sides[axis].stop - sides[axis].start for axis in level.image.space]
        if math.prod(lengths) <= most * (8 if len(lengths) == 3 else 1):
            return factor, level, sides
        factor *= 2
        level = overview(fusion, factor)
    return None


def _covers(shown: tuple[Run, int, Sides], extent: Extent, most: int) -> bool:
    run, factor, sides = shown
    found = _part_in_view(run.fusion, extent, run.request.choice.frame, most)
    if found is None:
        return True
    inside = (s.start <= found[2][a].start and found[2][a].stop <= s.stop for a, s in sides.items())
    return found[0] == factor and all(inside)


def _is_worth_a_draft(fusion: Fusion, sides: Sides) -> bool:
    """Whether a part fused by itself comes much sooner than with its halo and the coarse pass."""
    image = fusion.image
    part = math.prod(sides[axis].stop - sides[axis].start for axis in image.space)
    everything = math.prod(image.sizes[axis] for axis in image.space)
    if 2 * part > everything:
        return False
    return everything > _LARGE_IMAGE or awaits_pass(fusion, sides)


def _alone(fusion: Fusion, sides: Sides) -> Image:
    """Fuse a part with statistics of its own. A slice of a volume gets some of its neighbours."""
    around, inner = dict(sides), {}
    for axis in fusion.image.space:
        start, stop = sides[axis].start, sides[axis].stop
        if stop - start < _SLICES_OF_CONTEXT:
            first = max(0, start - _SLICES_OF_CONTEXT)
            around[axis] = slice(first, min(fusion.image.sizes[axis], stop + _SLICES_OF_CONTEXT))
            inner[axis] = slice(start - first, stop - first)
    if "C" in around:  # Channels may steer each other.
        inner["C"] = around.pop("C")
    return cropped(excerpt(fusion, around).image, inner)


def _layers(
    run: Run, part: Image, whole: Image, sides: Sides, name: str
) -> dict[Hashable, LayerData]:
    part, frame = part_in_place(computed(part), whole, sides, run.request.choice.frame)
    return keyed("preview", fused_layers(run, [part], name, "draft", frame))
