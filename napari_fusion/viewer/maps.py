"""Pictures and figures that explain a fusion. They are made in workers."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from napari.utils.colormaps import Colormap, ensure_colormap

from napari_fusion.api.fusion import Fusion
from napari_fusion.api.variants import excerpt, refit
from napari_fusion.core.boxes import Box, shape_of
from napari_fusion.core.image import Image, derived
from napari_fusion.core.pixels import Pixels, View
from napari_fusion.core.progress import checkpoint
from napari_fusion.methods import make_method
from napari_fusion.viewer.computing import box_of, per_channel

SHARPNESS = "sharpness"
_NEIGHBOURHOOD = 32
_WEIGHTS_AT_ONCE = 2**25
# Okabe and Ito's colours, which colour-blind people can tell apart.
_DISTINCT = ("#e69f00", "#56b4e9", "#009e73", "#cc79a7", "#f0e442", "#0072b2", "#d55e00")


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
