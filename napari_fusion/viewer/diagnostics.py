"""The diagnostic layers of a result, which are made on request, in a worker."""

from collections.abc import Hashable, Mapping
from functools import partial

import numpy as np

from napari_fusion.api.fusion import Fusion
from napari_fusion.api.heights import surface
from napari_fusion.api.variants import value_range
from napari_fusion.core.image import Image
from napari_fusion.prepare.scans.display import checkerboard
from napari_fusion.viewer.computing import box_of, computed_pyramid, per_channel
from napari_fusion.viewer.geometry import known_unit
from napari_fusion.viewer.layers import LayerData, limits_of
from napari_fusion.viewer.maps import dominant_source, source_colours
from napari_fusion.viewer.result import Result
from napari_fusion.viewer.stage import keyed

DOMINANT = "dominant source"
CHECKERBOARD = "checkerboard"
SURFACE_ANGLES = (0, 0, -55)

_SAMPLE_SIDES = {"Z": 16, "Y": 512, "X": 512}


def by_level(result: Result) -> tuple[str, ...]:
    """Return the method's own maps, which it has for each source and level."""
    return result.run.request.recipe.method.maps


def names(result: Result) -> list[str]:
    pairs = len(result.fusion.sources.images) > 1
    return [DOMINANT, *by_level(result), *[CHECKERBOARD] * pairs]


def has_surface(result: Result) -> bool:
    return "depth" in result.pyramids and "Z" not in result.image.axes


def layer_data(result: Result, name: str, level: int) -> dict[Hashable, LayerData]:
    if name == DOMINANT:
        count = max(2, len(result.fusion.sources.images))
        style = {"colormap": source_colours(count), "contrast_limits": (-0.5, count - 0.5)}
        pyramid = computed_pyramid(result.levels, dominant_source)
        return keyed(name, result.map_layers(pyramid, name, opacity=0.9, **style))
    if name == CHECKERBOARD:
        return _checkerboards(result)
    pyramid = [
        per_channel(fusion, fusion.map(name, _level_in(fusion, level - halvings)))
        for halvings, fusion in enumerate(result.levels)
    ]
    limits = (0, 1) if name == "weights" else _limits(pyramid[-1])
    title = f"{name}, level {level}"
    return keyed(name, result.map_layers(pyramid, title, colormap="magma", contrast_limits=limits))


def surface_layer(result: Result, at: Mapping[str, int]) -> LayerData:
    mesh = surface(result.levels[-1], at=at)
    # With any other scale, napari would change the steps of its sliders.
    scale = result.pyramids["weights"][0].spacing
    state = {
        "name": "surface",
        "scale": scale,
        "texture": mesh.texture,
        "texcoords": mesh.texcoords * (1, -1) + (0, 1),  # napari counts rows upwards.
        "units": [known_unit(unit) for unit in mesh.units],
        "shading": "none",
        "blending": "opaque",
    }
    return (mesh.vertices / scale, mesh.faces), state, "surface"


def _level_in(fusion: Fusion, level: int) -> int:
    """An overview that is half the size has the same detail one level lower."""
    return min(level, fusion.levels - 1) if level > 0 else 0


def _limits(image: Image) -> tuple[float, float]:
    sides = {axis: slice(0, 1) for axis in "PT"}
    for axis, side in _SAMPLE_SIDES.items():
        if axis in image.axes:
            start = max(0, image.sizes[axis] - side) // 2
            sides[axis] = slice(start, min(image.sizes[axis], start + side))
    values = image.pixels.read(box_of(image, sides))
    return limits_of(np.array([values.min(), np.percentile(values, 99.5)]))


def _checkerboards(result: Result) -> dict[Hashable, LayerData]:
    """Alternate the first source with each other one; in a stack, with the last plane."""
    sources, names = result.fusion.sources, result.source_names()
    others = range(1, len(sources.images))
    limits = value_range(result.levels[-1])
    layers: dict[Hashable, LayerData] = {}
    for index in others if sources.stack is None and len(others) < 4 else others[-1:]:
        pyramid = computed_pyramid(result.levels, partial(_checkerboard, index))
        made = result.map_layers(pyramid, f"checkerboard {names[index]}", contrast_limits=limits)
        layers |= keyed(CHECKERBOARD, made, index)
    return layers


def _checkerboard(index: int, fusion: Fusion) -> Image:
    return checkerboard(fusion.sources.images[0], fusion.sources.images[index])
