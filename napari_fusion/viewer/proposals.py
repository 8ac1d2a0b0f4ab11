"""Guesses at what the user wants, from the layers alone."""

from collections.abc import Sequence

import numpy as np
from napari.layers import Layer

from napari_fusion.core.image import Image, picked
from napari_fusion.viewer.computing import box_of
from napari_fusion.viewer.inputs import Choice
from napari_fusion.viewer.layers import is_scan, origin_of

_MOST_EXPOSURES = 16
_BRACKET_RATIO = 1.6  # One stop changes an encoded brightness by about 1.4; a bracket spans more.


def companions(layer: Layer, layers: Sequence[Layer]) -> list[Layer]:
    """Return the layers that are probably meant to be fused with this one, and the one itself."""
    if is_scan(layer):
        return [
            other for other in layers if is_scan(other) and (other.ndim > 2) == (layer.ndim > 2)
        ]
    channels = [other for other in layers if other is layer or are_channels([layer, other])]
    if len(channels) > 1 or layer.ndim > 2:
        return channels
    size = layer.data.shape[:2]
    return [other for other in layers if other.ndim == 2 and other.data.shape[:2] == size]


def are_channels(layers: Sequence[Layer]) -> bool:
    """Whether layers look like the channels of one image, split by our reader or by napari."""
    origins = [origin_of(layer) for layer in layers]
    if len(layers) < 2 or any(layer.rgb for layer in layers):
        return False
    if any(origins):
        images = {id(origin.image) if origin and "C" in origin.picks else 0 for origin in origins}
        return len(images) == 1 and 0 not in images
    return (
        len({(layer.data.shape, layer.source.path) for layer in layers}) == 1
        and len({layer.colormap.name for layer in layers}) == len(layers)
        and sum(layer.blending != "additive" for layer in layers) <= 1
    )


def propose_job(choice: Choice) -> str:
    """Return the name of a preset. This may read a few planes."""
    images, first = choice.images, choice.images[0]
    hints = {origin and origin.preset for origin in map(origin_of, choice.layers)}
    if len(hints) == 1 and (hint := hints.pop()):
        return hint
    if len(images) > 1 and any(image.metadata.scan or "Z" in image.axes for image in images):
        return "ct-mri" if any(image.metadata.scan for image in images) else "strongest-edges"
    if len(images) == 1 and "Z" not in first.axes:
        if first.sizes.get("C", 1) > 1:
            return "many-bands"
        return "colour-to-grey" if "S" in first.axes else "focus-stack"
    if len({"S" in image.axes for image in images}) > 1:
        return "visible-infrared"
    count = len(images) if len(images) > 1 else first.sizes["Z"]
    if "S" in first.axes and count <= _MOST_EXPOSURES:
        spread = sorted({0, 1 % count, count // 2, count - 1})
        frames = [images[i] if len(images) > 1 else picked(first, "Z", i) for i in spread]
        levels = [_brightness(frame) for frame in frames]
        if max(levels) > _BRACKET_RATIO * min(levels):
            return "exposure-bracket"
    return "focus-stack"


def _brightness(image: Image) -> float:
    sides = {axis: slice(0, 1) for axis in "PTC"}
    for axis in "YX":
        margin = max(0, image.sizes[axis] - 1024) // 2
        sides[axis] = slice(margin, image.sizes[axis] - margin)
    return float(np.nan_to_num(image.pixels.read(box_of(image, sides))).mean())
