"""Layers and figures that explain a result. They are made on request, in a worker."""

from collections.abc import Hashable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
from napari.utils.colormaps import Colormap, ensure_colormap

from napari_fusion.api.fusion import Fusion
from napari_fusion.api.heights import surface
from napari_fusion.api.variants import excerpt, refit, value_range
from napari_fusion.core.boxes import Box, shape_of
from napari_fusion.core.image import Image, derived
from napari_fusion.core.pixels import Pixels, View
from napari_fusion.core.progress import checkpoint
from napari_fusion.methods import make_method
from napari_fusion.prepare.scans.display import checkerboard
from napari_fusion.viewer.computing import box_of, computed_pyramid, per_channel
from napari_fusion.viewer.geometry import known_unit
from napari_fusion.viewer.layers import LayerData, limits_of
from napari_fusion.viewer.result import Result
from napari_fusion.viewer.stage import keyed

DOMINANT = "dominant source"
CHECKERBOARD = "checkerboard"
SURFACE_ANGLES = (0, 0, -55)
SHARPNESS = "sharpness"

_NEIGHBOURHOOD = 32
_WEIGHTS_AT_ONCE = 2**25
# Okabe and Ito's colours, which colour-blind people can tell apart.
_DISTINCT = ("#e69f00", "#56b4e9", "#009e73", "#cc79a7", "#f0e442", "#0072b2", "#d55e00")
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
    mesh = surface(result.levels[-1].heights(), result.levels[-1].image, at=at)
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


class Profile(NamedTuple):
    """The sources at one pixel."""

    weights: np.ndarray
    sharpness: np.ndarray


def profile_at(fusion: Fusion, pixel: Mapping[str, slice]) -> Profile:
    """Where a method does not measure sharpness, it is measured as `focus` would."""
    weights = fusion.weights.pixels.read(box_of(fusion.weights, pixel)).ravel()
    if SHARPNESS not in fusion.recipe.method.maps:
        around, pixel = {}, dict(pixel)
        for axis in fusion.image.space:
            at, first = pixel[axis].start, max(0, pixel[axis].start - _NEIGHBOURHOOD)
            around[axis] = slice(first, min(fusion.image.sizes[axis], at + _NEIGHBOURHOOD))
            pixel[axis] = slice(at - first, at - first + 1)
        fusion = refit(excerpt(fusion, around), make_method("focus"))
    sharpness = fusion.map(SHARPNESS)
    return Profile(weights, sharpness.pixels.read(box_of(sharpness, pixel)).ravel())


def dominant_source(fusion: Fusion) -> Image:
    """Return the index of the source with the most weight; NaN where none has any."""
    weights = per_channel(fusion, fusion.weights)
    axis = "N" if "N" in weights.axes else "Z"
    pixels = _Heaviest(weights.pixels, weights.axes.index(axis))
    return derived(weights, pixels, weights.axes.replace(axis, ""), value_range=None)


def source_colours(count: int) -> Colormap:
    """Return a colour map with a step for each source, for limits of -0.5 and count - 0.5."""
    if count <= len(_DISTINCT):
        colours = list(_DISTINCT[: max(count, 2)])
    else:
        colours = ensure_colormap("turbo").map(np.linspace(0.04, 0.96, count))
    return Colormap(colours, name=f"{count} sources", interpolation="zero")


def difference(first: Image, second: Image) -> Image:
    """Return the first image less the second; colours are averaged."""
    pixels = _Difference(first.pixels, second.pixels, first.axes.endswith("S"))
    return derived(first, pixels, first.axes.removesuffix("S"), value_range=None, recipe=None)


class _Heaviest(View):
    def __init__(self, weights: Pixels, axis: int) -> None:
        shape, chunks = (s[:axis] + s[axis + 1 :] for s in (weights.shape, weights.chunks))
        super().__init__(weights, shape, np.float32, chunks)
        self.axis = axis

    def read(self, box: Box) -> np.ndarray:
        winner = np.full(shape_of(box), np.nan, np.float32)
        most = np.zeros_like(winner)
        count, step = self.source.shape[self.axis], max(1, _WEIGHTS_AT_ONCE // winner.size)
        for first in range(0, count, step):
            checkpoint()
            sources = slice(first, min(count, first + step))
            weights = self.source.read((*box[: self.axis], sources, *box[self.axis :]))
            for index, weight in enumerate(np.moveaxis(weights, self.axis, 0), first):
                winner[weight > most] = index
                np.maximum(most, weight, out=most)
        return winner


class _Difference(View):
    def __init__(self, first: Pixels, second: Pixels, colour: bool) -> None:
        kept = slice(first.ndim - colour)
        super().__init__(first, first.shape[kept], np.float32, first.chunks[kept])
        self.second, self.colour = second, colour

    def read(self, box: Box) -> np.ndarray:
        box = (*box, slice(0, min(3, self.source.shape[-1]))) if self.colour else box
        values = np.subtract(self.source.read(box), self.second.read(box), dtype=np.float32)
        return values.mean(axis=-1) if self.colour else values
