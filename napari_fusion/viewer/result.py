"""A finished run as layers, and how its sources relate to the layers that they came from."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from napari.layers import Layer
from napari.viewer import Viewer

from napari_fusion.api.fusion import Fusion
from napari_fusion.api.heights import plane_heights
from napari_fusion.core.boxes import whole
from napari_fusion.core.image import Image, reduced, transposed
from napari_fusion.prepare.retouch import specimen_of
from napari_fusion.prepare.scale import length_in
from napari_fusion.prepare.scans.overlay import overlay_index
from napari_fusion.prepare.selection import at_own_planes
from napari_fusion.viewer.computing import Pyramid, computed_outputs, levels_of_fusion
from napari_fusion.viewer.geometry import Frame
from napari_fusion.viewer.inputs import Choice
from napari_fusion.viewer.layers import (
    ORIGIN,
    LayerData,
    image_layers,
    is_in_memory,
    level_factors,
    limits_of,
)
from napari_fusion.viewer.naming import layer_name
from napari_fusion.viewer.request import Run
from napari_fusion.viewer.spread import is_spread, laid_out
from napari_fusion.viewer.stage import LayerGroup, keyed, set_visible

_LOOKS = ("colormap", "gamma", "contrast_limits")
_MAP_COLOURS = {"weights": "magma", "depth": "turbo", "confidence": "viridis"}


@dataclass(frozen=True, eq=False)
class Result:
    """What a run shows. It is made in a worker."""

    run: Run
    levels: Sequence[Fusion]
    pyramids: Mapping[str, Pyramid]
    specimen: str  # Which a retouch of this result is bound to.

    @classmethod
    def compute(cls, run: Run) -> Result:
        levels = levels_of_fusion(run.fusion)
        return cls(run, levels, computed_outputs(levels), specimen_of(run.fusion.sources.inputs))

    @property
    def choice(self) -> Choice:
        return self.run.request.choice

    @property
    def fusion(self) -> Fusion:
        return self.run.fusion

    @property
    def image(self) -> Image:
        return self.pyramids["fused"][0]

    @property
    def is_stitched(self) -> bool:
        return "mosaic" in self.fusion.sources.details

    @property
    def is_rearranged(self) -> bool:
        """Whether the source layers show other planes, or in other places, than were fused."""
        return self.is_stitched or self.choice.is_dealt

    @property
    def _skips_planes(self) -> bool:
        """Whether the fused planes are not the source layer's in a row."""
        picks = self.run.request.recipe.layout.picks_frames
        return picks and self.fusion.sources.stack is not None and not self.is_rearranged

    @property
    def _first_plane(self) -> int:
        return (self.run.request.recipe.layout.z_range or (0,))[0]

    def plane_layers(self) -> dict[Hashable, LayerData]:
        """Return the stack as it was fused, where the source layers do not show that."""
        if not self.is_rearranged or self.fusion.sources.stack is None:
            return {}
        stack, name = transposed(self.fusion.sources.stack), layer_name(self.choice, "planes")
        factors = level_factors(stack, "YX")
        pyramid = [stack, *(reduced(stack, dict.fromkeys("YX", factor)) for factor in factors)]
        layers = image_layers(
            laid_out(pyramid, self.choice.frame), name, "draft", self.choice.frame
        )
        for (_, state, _), (_, fused, _) in zip(layers, self._fused_layers(), strict=False):
            state |= {look: fused[look] for look in _LOOKS if look in fused} | {"visible": False}
        return keyed("planes", layers)

    def layer_data(self) -> dict[Hashable, LayerData]:
        layers = keyed("fused", self._fused_layers())
        for name, colormap in _MAP_COLOURS.items():
            if name in self.pyramids:
                title, limits = self._depth_scale() if name == "depth" else (name, (0.0, 1.0))
                style = {"colormap": colormap, "contrast_limits": limits, "visible": False}
                title = layer_name(self.choice, title)
                layers |= keyed(name, self.map_layers(self.pyramids[name], title, **style))
        return layers

    def _fused_layers(self) -> list[LayerData]:
        name = layer_name(self.choice, "fused")
        return fused_layers(self.run, self.pyramids["fused"], name, "result")

    def map_layers(self, pyramid: Pyramid, name: str, **style: Any) -> list[LayerData]:
        frame, names = self.choice.frame, self.source_names()
        if self._skips_planes and "Z" in pyramid[0].axes:
            numbers = self.fusion.sources.numbers
            pyramid = [at_own_planes(level, numbers, self._first_plane) for level in pyramid]
        blending, shown = "translucent_no_depth", laid_out(pyramid, frame)
        return image_layers(shown, name, "map", frame, names, blending=blending, **style)

    def source_layers(self) -> list[Layer]:
        """Return the layer of each fused source; none if the sources are parts of one layer."""
        layers, images = list(self.choice.layers), self.choice.images
        recipe = self.run.request.recipe
        if len(images) > 1 and recipe.layout.channels != "sources":
            if (numbers := self.fusion.sources.numbers) and "Z" not in images[0].axes:
                layers, images = [layers[n] for n in numbers], tuple(images[n] for n in numbers)
            coloured = overlay_index(images, recipe.volumes.overlay)
            layers = [layer for index, layer in enumerate(layers) if index != coloured]
        one_each = self.fusion.sources.stack is None
        return layers if one_each and len(layers) == len(self.fusion.sources.images) else []

    def source_names(self) -> list[str]:
        count = len(self.fusion.sources.images)
        if self.fusion.sources.stack is not None:
            return [f"plane {self.fusion.sources.number_of(index)}" for index in range(count)]
        names = [layer.name for layer in self.source_layers()]
        return names or [f"source {index}" for index in range(count)]

    def look_at(self, viewer: Viewer, source: int) -> None:
        """Bring a source's plane or layer into view."""
        layers, (slider, positions) = self.source_layers(), self._source_slider(viewer)
        set_visible(layers[:source] + layers[source + 1 :], False)
        set_visible(layers[source : source + 1], True)
        if slider is not None:
            viewer.dims.set_point(slider, positions[source])

    def source_in_view(self, viewer: Viewer) -> int:
        layers = self.source_layers()
        shown = [layer for layer in viewer.layers if layer.visible and layer in layers]
        if shown:
            return layers.index(shown[-1])
        slider, positions = self._source_slider(viewer)
        return 0 if slider is None else int(np.abs(positions - viewer.dims.point[slider]).argmin())

    def _source_slider(self, viewer: Viewer) -> tuple[int | None, np.ndarray]:
        """Return the dimension that runs through the sources, and where each lies along it."""
        weights, letters = self.pyramids["weights"][0], list(self.choice.frame)
        indices = np.arange(len(self.fusion.sources.images))
        if self._skips_planes:
            indices = np.subtract(self.fusion.sources.numbers, self._first_plane)
        from_end = len(letters) - letters.index("Z") if "Z" in letters else len(letters) + 1
        if "N" in weights.axes or from_end > viewer.dims.ndim:
            return None, indices
        return viewer.dims.ndim - from_end, weights.affine[0, -1] + weights.affine[0, 0] * indices

    def _depth_scale(self) -> tuple[str, tuple[float, float]]:
        unit = self.pyramids["depth"][0].metadata.value_unit
        if unit is None:
            return "depth (plane)", (0, max(1, len(self.fusion.sources.images) - 1))
        sources, stated = self.fusion.sources, self.run.request.recipe.layout.z_step
        step = length_in(stated, "z_step", unit)[0] if stated and sources.stack is None else None
        return f"depth ({unit})", limits_of(plane_heights(sources, step)[0])


class ResultLayers(LayerGroup):
    """The layers of a result. They hold on to it, so that it outlasts the widget."""

    result: Result | None = None
    job: Any = None  # What a widget needs to go on with it.
    _is_covering = False

    @property
    def run(self) -> Run | None:
        return None if self.result is None else self.result.run

    def _follow_visible(self, event: object = None) -> None:
        """Under a rearranged result, show its own planes, and only while it is hidden."""
        super()._follow_visible()
        if self.result is None:
            return
        sources, planes = self.result.choice.layers, self.named("planes")
        is_rearranged = self.result.is_rearranged
        is_covering = is_rearranged and any(layer.visible for layer in self.named("fused"))
        if is_covering != self._is_covering:
            self._is_covering = is_covering
            set_visible(sources, not (is_covering or planes))
            set_visible(planes, not is_covering)


def _channel(image: Image, index: int | None) -> np.ndarray:
    values = image.pixels.read(whole(image.shape))
    return values if index is None else np.moveaxis(values, image.axes.index("C"), 0)[index]


def fused_layers(
    run: Run, pyramid: Pyramid, name: str, role: str, frame: Frame | None = None
) -> list[LayerData]:
    """Return the layers of a fused image, looking like the layers of its sources."""
    choice, image = run.request.choice, pyramid[0]
    frame = frame or choice.frame
    layers = image_layers(laid_out(pyramid, frame), name, role, frame)
    are_grey = len(layers) > 1 and all(layer.colormap.name == "gray" for layer in choice.layers)
    rescaled = run.fusion.sources.value_range if image.dtype.kind == "f" else None
    for index, (data, state, _) in enumerate(layers):
        coarsest = data[-1] if state["multiscale"] else data
        if is_spread(image, frame) and is_in_memory(pyramid[-1]):
            coarsest = _channel(pyramid[-1], state["metadata"][ORIGIN].picks.get("C"))
        source = choice.layers[index if len(choice.layers) == len(layers) else 0]
        if rescaled:
            limits = rescaled
        elif is_in_memory(pyramid[-1]):
            limits = limits_of(coarsest, state["rgb"])
        else:
            limits = source.contrast_limits
        alike = len(choice.images) == 1 and len(choice.layers) == len(layers)
        if alike and not rescaled and source.rgb == state["rgb"]:
            state |= {"gamma": source.gamma} | ({} if are_grey else {"colormap": source.colormap})
            low, high = source.contrast_limits
            chosen = [low, high] != list(source.contrast_limits_range)
            limits = (low, high) if chosen else (min(low, limits[0]), max(high, limits[1]))
        state["contrast_limits"] = tuple(limits)
    return layers
