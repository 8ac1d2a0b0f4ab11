"""Layers that come and go one at a time, while the view stays at its point."""

from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

from napari.layers import Layer
from napari.viewer import Viewer

from napari_fusion.viewer.layers import LayerData
from napari_fusion.viewer.stage import LayerGroup
from napari_fusion.viewer.tasks import Work


@contextmanager
def point_kept(viewer: Viewer) -> Iterator[None]:
    """napari's sliders jump when a layer that comes or goes changes their steps."""
    point = viewer.dims.point
    yield
    if len(point) == viewer.dims.ndim and point != viewer.dims.point:
        viewer.dims.point = point


class Shelf:
    """Like a `LayerGroup`, in steps: napari takes up to half a second to add or remove a layer."""

    def __init__(self, viewer: Viewer) -> None:
        self._viewer = viewer
        self._groups: dict[Any, LayerGroup] = {}

    @property
    def layers(self) -> dict[Any, Layer]:
        return {key: x for group in self._groups.values() for key, x in group.layers.items()}

    def named(self, name: str) -> list[Layer]:
        return [layer for key, layer in self.layers.items() if key[0] == name]

    def showing(self, wanted: Mapping[Hashable, LayerData]) -> Work:
        for key in [key for key in list(self._groups) if key not in wanted]:
            yield partial(self._remove, key)
        for key, layer in wanted.items():
            yield partial(self._show, key, layer)

    def _remove(self, key: Hashable) -> None:
        if key in self._groups:
            with point_kept(self._viewer):
                self._groups.pop(key).clear()

    def _show(self, key: Hashable, layer: LayerData) -> None:
        with point_kept(self._viewer):
            self._groups.setdefault(key, LayerGroup(self._viewer)).show({key: layer})
