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
from napari_fusion.core.image import Image
from napari_fusion.prepare.retouch import specimen_of
from napari_fusion.prepare.scans.overlay import overlay_index
from napari_fusion.viewer.computing import Pyramid, computed_outputs, levels_of_fusion
from napari_fusion.viewer.geometry import Frame
from napari_fusion.viewer.inputs import Choice
from napari_fusion.viewer.layers import (
    LayerData,
    image_layers,
    is_in_memory,
    limits_of,
)
from napari_fusion.viewer.request import Run
from napari_fusion.viewer.stage import keyed, set_visible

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

    def layer_data(self) -> dict[Hashable, LayerData]:
        layers = keyed("fused", fused_layers(self.run, self.pyramids["fused"], "fused", "result"))
        for name, colormap in _MAP_COLOURS.items():
            if name in self.pyramids:
                title, limits = self._depth_scale() if name == "depth" else (name, (0.0, 1.0))
                style = {"colormap": colormap, "contrast_limits": limits, "visible": False}
                layers |= keyed(name, self.map_layers(self.pyramids[name], title, **style))
        return layers

    def map_layers(self, pyramid: Pyramid, name: str, **style: Any) -> list[LayerData]:
        frame, names = self.choice.frame, self.source_names()
        blending = "translucent_no_depth"
        return image_layers(pyramid, name, "map", frame, names, blending=blending, **style)

    def source_layers(self) -> list[Layer]:
        """Return the layer of each fused source; none if the sources are parts of one layer."""
        layers, images = list(self.choice.layers), self.choice.images
        recipe = self.run.request.recipe
        if len(images) > 1 and recipe.layout.channels != "sources":
            if recipe.layout.z_range and "Z" not in images[0].axes:
                kept = slice(*recipe.layout.z_range)
                layers, images = layers[kept], images[kept]
            coloured = overlay_index(images, recipe.volumes.overlay)
            layers = [layer for index, layer in enumerate(layers) if index != coloured]
        one_each = self.fusion.sources.stack is None
        return layers if one_each and len(layers) == len(self.fusion.sources.images) else []

    def source_names(self) -> list[str]:
        count = len(self.fusion.sources.images)
        if self.fusion.sources.stack is not None:
            first = (self.run.request.recipe.layout.z_range or (0,))[0]
            return [f"plane {first + index}" for index in range(count)]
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
        from_end = len(letters) - letters.index("Z") if "Z" in letters else len(letters) + 1
        if "N" in weights.axes or from_end > viewer.dims.ndim:
            return None, indices
        return viewer.dims.ndim - from_end, weights.affine[0, -1] + weights.affine[0, 0] * indices

    def _depth_scale(self) -> tuple[str, tuple[float, float]]:
        unit = self.pyramids["depth"][0].metadata.value_unit
        if unit is None:
            return "depth (plane)", (0, max(1, len(self.fusion.sources.images) - 1))
        return f"depth ({unit})", limits_of(plane_heights(self.fusion.sources)[0])


def fused_layers(
    run: Run, pyramid: Pyramid, name: str, role: str, frame: Frame | None = None
) -> list[LayerData]:
    """Return the layers of a fused image, looking like the layers of its sources."""
    choice, image = run.request.choice, pyramid[0]
    layers = image_layers(pyramid, name, role, frame or choice.frame)
    rescaled = run.fusion.sources.value_range if image.dtype.kind == "f" else None
    for index, (data, state, _) in enumerate(layers):
        coarsest = data[-1] if state["multiscale"] else data
        source = choice.layers[index if len(choice.layers) == len(layers) else 0]
        if rescaled:
            limits = rescaled
        elif is_in_memory(pyramid[-1]):
            limits = limits_of(coarsest, state["rgb"])
        else:
            limits = source.contrast_limits
        alike = len(choice.images) == 1 and len(choice.layers) == len(layers)
        if alike and not rescaled and source.rgb == state["rgb"]:
            state |= {"gamma": source.gamma, "colormap": source.colormap}
            low, high = source.contrast_limits
            chosen = [low, high] != list(source.contrast_limits_range)
            limits = (low, high) if chosen else (min(low, limits[0]), max(high, limits[1]))
        state["contrast_limits"] = tuple(limits)
    return layers
