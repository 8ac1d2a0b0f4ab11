"""The viewer as the panels use it: what is in view, and groups of layers that we keep current."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import numpy as np
from napari.layers import Layer
from napari.viewer import Viewer

from napari_fusion.viewer.geometry import Frame, matrix_of
from napari_fusion.viewer.layers import ORIGIN, LayerData
from napari_fusion.viewer.request import Extent
from napari_fusion.viewer.tasks import Work
from napari_fusion.viewer.tiles import filler

_PLACE = ("scale", "translate", "affine")
_FIXED = ("rgb", "multiscale", "metadata", "visible")
_COVERING, _ADDING = "translucent_no_depth", "additive"
_GROUP = "napari-fusion group"  # In a layer's metadata, which keeps the group alive.
_CLICK_PIXELS = 4  # A mouse that moves further is dragging the view.

_blocks: list[ExitStack] = []  # Of `removing_together`, from the outermost in.
_paused: set[int] = set()  # The viewers that wait for its end.


def extent_in_view(viewer: Viewer, frame: Frame) -> Extent:
    """Return what the canvas shows along each axis of `frame`."""
    dims, camera = viewer.dims, viewer.scene.camera
    spans = {index: (point, point) for index, point in enumerate(dims.point)}
    if dims.ndisplay == 3:
        spans |= {index: dims.range[index][:2] for index in dims.displayed}
    else:
        halves = np.divide(viewer.canvas.viewbox_size(viewer.layers), 2 * camera.zoom)
        for index, middle, half in zip(dims.displayed, camera.center[-2:], halves, strict=True):
            spans[index] = (middle - half, middle + half)
    indices = reversed(range(dims.ndim))
    return {axis: spans[index] for axis, index in zip(reversed(list(frame)), indices, strict=False)}


def keyed(name: str, layers: Iterable[LayerData], *more: int) -> dict[Hashable, LayerData]:
    return {(name, *more, *layer[1]["metadata"][ORIGIN].picks.values()): layer for layer in layers}


def set_visible(layers: Iterable[Layer], visible: bool) -> None:
    """napari slices the layer and rebuilds its scene on every assignment, changed or not."""
    for layer in layers:
        if layer.visible != visible:
            layer.visible = visible


def hide_all(viewer: Viewer) -> Callable[[], None]:
    """Hide the layers, and return the function that shows them again."""
    hidden = [layer for layer in viewer.layers if layer.visible]
    set_visible(hidden, False)
    return partial(set_visible, hidden, True)


@contextmanager
def removing_together() -> Iterator[None]:
    """Have napari clean up only once after all that the block discards: it takes a while."""
    with ExitStack() as ending:
        _blocks.append(ending)
        try:
            yield
        finally:
            _blocks.pop()


def discard(viewer: Viewer, layers: Iterable[Layer | None]) -> None:
    """Remove those of some layers that are still there."""
    with point_kept(viewer), removing_together():
        for layer in [layer for layer in layers if layer in viewer.layers]:
            if id(viewer) not in _paused:
                _paused.add(id(viewer))
                _blocks[0].enter_context(viewer.layers.batched_update())
                _blocks[0].callback(_paused.remove, id(viewer))
            viewer.layers.remove(layer)


@contextmanager
def point_kept(viewer: Viewer) -> Iterator[None]:
    """napari's sliders jump when a layer that comes or goes changes their steps."""
    point, had_layers = viewer.dims.point, bool(viewer.layers)
    yield
    if had_layers and len(point) == viewer.dims.ndim and point != viewer.dims.point:
        viewer.dims.point = point


class Clicks:
    """While it is on, hands the place of each click on the canvas to `action`. A drag is none."""

    def __init__(self, viewer: Viewer, action: Callable[[tuple[float, ...]], object]) -> None:
        self._viewer, self._action = viewer, action

    @property
    def is_on(self) -> bool:
        return self._follow in self._viewer.mouse_drag_callbacks

    def switch(self, on: bool) -> None:
        callbacks = self._viewer.mouse_drag_callbacks
        if on != self.is_on:
            (callbacks.append if on else callbacks.remove)(self._follow)

    def _follow(self, viewer: Any, event: Any) -> Iterator[None]:
        start, position = np.array(event.pos), tuple(event.position)
        yield
        while event.type == "mouse_move":
            yield
        if np.abs(event.pos - start).max() <= _CLICK_PIXELS and viewer.dims.ndisplay == 2:
            self._action(position)


class LayerGroup:
    """Layers by key. Showing them anew keeps what the user has changed, such as names."""

    def __init__(self, viewer: Viewer) -> None:
        self._viewer = viewer
        self._layers: dict[Hashable, Layer] = {}
        self._given: dict[Hashable, Mapping[str, Any]] = {}

    @property
    def layers(self) -> dict[Any, Layer]:
        """Those that the user has not deleted."""
        present = set(self._viewer.layers)
        return {key: layer for key, layer in self._layers.items() if layer in present}

    def named(self, name: Hashable) -> list[Layer]:
        return [layer for key, layer in self.layers.items() if key[0] == name]

    def show(self, wanted: Mapping[Hashable, LayerData]) -> None:
        for step in self.showing(wanted):
            step()

    def showing(self, wanted: Mapping[Hashable, LayerData]) -> Work:
        """Yield the steps of `show`: napari takes a while over each layer."""
        yield partial(self._make_way, wanted)
        for key, layer in wanted.items():
            yield partial(self._put, key, layer)

    def clear(self) -> None:
        self.show({})

    def _make_way(self, wanted: Mapping[Hashable, LayerData]) -> None:
        layers = self.layers
        kept = {k: x for k, x in layers.items() if k in wanted and _can_take(x, wanted[k])}
        self._layers, self._given = kept, {key: self._given[key] for key in kept}
        with _selection_kept(self._viewer):
            discard(self._viewer, [layer for key, layer in layers.items() if key not in kept])
        self._follow_visible()

    def _put(self, key: Hashable, wanted: LayerData) -> None:
        data, state, _ = wanted
        with _selection_kept(self._viewer), point_kept(self._viewer):
            if key not in self.layers:
                layer = self._layers[key] = self._viewer.add_image(data, **state)
                layer.metadata[_GROUP] = self
                layer.events.visible.connect(self._follow_visible)
            elif state is not self._given[key]:
                _update(self._layers[key], data, state, self._given[key])
        self._given[key] = state
        self._follow_visible()

    def __deepcopy__(self, memo: Any) -> "LayerGroup":
        return self

    def _follow_visible(self, event: object = None) -> None:
        """Have the lowest visible channel cover what lies below, which would add into the rest."""
        own = {layer: key[0] for key, layer in self.layers.items() if _is_channel(layer)}
        covered = set()
        for layer in self._viewer.layers:
            if layer in own and layer.visible:
                blending = _ADDING if own[layer] in covered else _COVERING
                covered.add(own[layer])
                if layer.blending in {_ADDING, _COVERING} - {blending}:
                    layer.blending = blending


def group_of(layer: Layer) -> LayerGroup | None:
    """Return the group that keeps a layer current. A duplicate belongs to none."""
    group = layer.metadata.get(_GROUP)
    return group if group is not None and layer in group.layers.values() else None


@contextmanager
def _selection_kept(viewer: Viewer) -> Iterator[None]:
    before = list(viewer.layers.selection)
    yield
    selection = [layer for layer in before if layer in viewer.layers]
    if selection and set(selection) != set(viewer.layers.selection):
        viewer.layers.selection = selection


def _is_channel(layer: Layer) -> bool:
    origin = layer.metadata.get(ORIGIN)
    return origin is not None and origin.role != "map" and "C" in origin.picks


def _can_take(layer: Layer, wanted: LayerData) -> bool:
    state = wanted[1]
    kind = (len(state["scale"]), state["rgb"], state["multiscale"])
    return (layer.ndim, layer.rgb, layer.multiscale) == kind


def _update(layer: Layer, data: Any, state: Mapping[str, Any], given: Mapping[str, Any]) -> None:
    filler().forget(layer)
    layer.metadata.update(state["metadata"])
    visible, shape = layer.visible, layer.data.shape
    with layer.events.visible.blocker():
        layer.visible = False  # So that it is sliced once, when it is complete.
        layer.data = data
        if layer.multiscale:
            # napari keeps the old level's window for the new data; locking a level resets it.
            layer.locked_data_level = len(data) - 1
            layer.locked_data_level = None
        moved = not np.array_equal(matrix_of(layer.as_layer_data_tuple()[1]), matrix_of(state))
        for name, value in state.items():
            changed = name not in _PLACE + _FIXED and value != given.get(name)
            # A hidden layer learns its new extent only when its place is set.
            if changed or (name in _PLACE and (moved or layer.data.shape != shape)):
                if name == "contrast_limits":
                    layer.contrast_limits_range = value
                setattr(layer, name, value)
        layer.visible = visible
