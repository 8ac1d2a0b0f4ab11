"""The results of several methods as layers, side by side in linked views."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from napari.viewer import Viewer

from napari_fusion.api.fusion import Fusion
from napari_fusion.api.variants import excerpt
from napari_fusion.core.image import Image
from napari_fusion.methods.base import Method
from napari_fusion.quality.comparison import compare
from napari_fusion.quality.results import Comparison
from napari_fusion.viewer.computing import computed, is_small
from napari_fusion.viewer.diagnostics import difference
from napari_fusion.viewer.geometry import Frame, starting_at
from napari_fusion.viewer.layers import ORIGIN, LayerData, image_layers
from napari_fusion.viewer.request import Extent, Run, sides_within
from napari_fusion.viewer.result import fused_layers
from napari_fusion.viewer.spread import is_spread, part_in_place
from napari_fusion.viewer.stage import LayerGroup, hide_all, keyed, removing_together
from napari_fusion.viewer.tasks import Step, Work

DIFFERENCE = "difference"
_EXCERPT_SIDES = {"P": 1, "T": 1, "Z": 32, "Y": 1024, "X": 1024}


@dataclass(frozen=True, eq=False)
class Candidates:
    """A comparison with its images in memory. It is made in a worker."""

    run: Run
    comparison: Comparison
    images: Mapping[str, Image]
    frame: Frame
    is_excerpt: bool

    @classmethod
    def compute(cls, run: Run, methods: Sequence[Method], view: Extent) -> Candidates:
        """Compare on everything or, where that is huge, on the middle of the view."""
        fusion, frame, sides = run.fusion, run.request.choice.frame, {}
        if not is_small(fusion) or is_spread(fusion.image, frame):
            sides = _middle(fusion, view, frame)
            fusion = excerpt(fusion, sides)
        comparison = compare(fusion, {method.name: method for method in methods})
        images = {
            row.label: part_in_place(computed(row.fusion.image), run.fusion.image, sides, frame)[0]
            for row in comparison.rows
            if row.fusion
        }
        return cls(run, comparison, images, starting_at(frame, sides), fusion is not run.fusion)

    def layer_data(self) -> dict[Hashable, LayerData]:
        layers: dict[Hashable, LayerData] = {}
        for name, image in self.images.items():
            layers |= keyed(name, fused_layers(self.run, [image], name, "draft", self.frame))
        # One brightness for all, or the eye would compare the contrast limits.
        limits: dict[Hashable, tuple[float, float]] = {}
        for _, state, _ in layers.values():
            channel = state["metadata"][ORIGIN].picks.get("C")
            state["contrast_limits"] = limits.setdefault(channel, state["contrast_limits"])
        return layers

    def difference(self, first: str, second: str) -> dict[Hashable, LayerData]:
        image = computed(difference(self.images[first], self.images[second]))
        sample = np.abs(np.nan_to_num(np.asarray(image).ravel()[:: 1 + image.pixels.size // 2**20]))
        reach = float(np.percentile(sample, 99.9) or sample.max() or 1)
        style: dict[str, Any] = {"colormap": "PiYG", "contrast_limits": (-reach, reach)}
        name = f"{first} − {second}"
        layers = image_layers([image], name, "map", self.frame, **style)
        for _, state, _ in layers[1:]:  # One channel's would cover another's.
            state["visible"] = False
        return keyed(DIFFERENCE, layers)


class SideBySide:
    """Shows groups of layers in napari's grid, whose views are linked, and puts all back."""

    def __init__(self, viewer: Viewer) -> None:
        self.layers = LayerGroup(viewer)
        self._viewer = viewer
        self._restore: list[Step] = []

    def showing(self, layer_data: Mapping[Hashable, LayerData]) -> Work:
        yield self._make_way
        yield from self.layers.showing(layer_data)
        keys: list[Any] = list(layer_data)
        stride = len(keys) // len({key[0] for key in keys})
        yield partial(self._put_in_order, keys)
        grid = {"stride": stride, "shape": (-1, -1), "spacing": 4, "enabled": True}
        yield partial(self._split, grid)
        yield partial(self._label, keys, stride)

    def _make_way(self) -> None:
        if not self._restore:
            grid = self._viewer.canvas.grid.model_dump()
            self._restore = [hide_all(self._viewer), partial(self._arrange, grid)]

    def _put_in_order(self, keys: Sequence[Hashable]) -> None:
        """The grid fills each view with as many layers as a result has, from the first on."""
        layers, own = self._viewer.layers, self.layers.layers
        layers.move_multiple([layers.index(own[key]) for key in keys if key in own], 0)

    def _label(self, keys: Sequence[Hashable], stride: int) -> None:
        for key, layer in self.layers.layers.items():
            layer.name_overlay.visible = keys.index(key) % stride == 0 or key[0] == DIFFERENCE
        for layer in self.layers.named(DIFFERENCE)[:1]:
            layer.colorbar.visible = True

    def close(self) -> None:
        # Within the removal, the scene is not built anew for each layer that returns.
        with self._view_kept(), removing_together():
            self.layers.clear()
            while self._restore:
                self._restore.pop()()

    def _split(self, grid: Mapping[str, Any]) -> None:
        with self._view_kept():
            self._arrange(grid)

    def _arrange(self, grid: Mapping[str, Any]) -> None:
        for name, value in grid.items():
            setattr(self._viewer.canvas.grid, name, value)

    @contextmanager
    def _view_kept(self) -> Iterator[None]:
        """Zoom so that each view shows what the last one did."""
        canvas, layers = self._viewer.canvas, self._viewer.layers
        before = canvas.viewbox_size(layers)[1]
        yield
        if (now := canvas.viewbox_size(layers)[1]) != before:
            self._viewer.scene.camera.zoom *= now / before


def _middle(fusion: Fusion, view: Extent, frame: Frame) -> dict[str, slice]:
    image = fusion.image
    in_view = sides_within(image, view, frame) or sides_within(image, {}, frame) or {}
    sides = {}
    for axis in set(in_view) & set(_EXCERPT_SIDES):
        length = min(_EXCERPT_SIDES[axis], image.sizes[axis])
        start = (in_view[axis].start + in_view[axis].stop - length) // 2
        start = max(0, min(start, image.sizes[axis] - length))
        sides[axis] = slice(start, start + length)
    return sides
