"""Which of a fusion's pixels are computed before they are shown. It all runs in workers."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from napari_fusion.api.fusion import Fusion
from napari_fusion.api.heights import plane_heights
from napari_fusion.api.variants import overview, runner_of
from napari_fusion.core.boxes import Box, whole
from napari_fusion.core.image import Image, derived, picked
from napari_fusion.engine import tile_loop
from napari_fusion.viewer.layers import LARGEST_PLAIN_PLANE, level_factors

# An image and its overviews, finest first.
Pyramid = list[Image]

_MOST_RESULT_PIXELS = 2**27
_MOST_SOURCE_PIXELS = 2**31


def is_small(fusion: Fusion) -> bool:
    """Whether a result is fused whole and held in memory. Others are fused as they are viewed."""
    source = fusion.sources.images[0]
    pixels = source.pixels.size // source.sizes.get("S", 1)
    return (
        source.sizes["Y"] * source.sizes["X"] <= LARGEST_PLAIN_PLANE
        and pixels <= _MOST_RESULT_PIXELS
        and pixels * len(fusion.sources.images) <= _MOST_SOURCE_PIXELS
    )


def levels_of_fusion(fusion: Fusion) -> list[Fusion]:
    """Return the fusion and, unless it is small, the fusions of ever smaller sources."""
    source = fusion.sources.images[0]
    factors = [] if is_small(fusion) else level_factors(source, source.space)
    return [fusion, *(overview(fusion, factor) for factor in factors)]


def outputs(fusion: Fusion) -> dict[str, Image]:
    """Return the lazy images that a run shows, from the bottom layer to the top."""
    images = {"fused": fusion.image, "weights": per_channel(fusion, fusion.weights)}
    if fusion.depth is not None and fusion.confidence is not None:
        has_step = plane_heights(fusion.sources)[1] is not None or fusion.recipe.layout.z_step
        calibrated = "Z" not in fusion.depth.axes and has_step
        images["depth"] = per_channel(fusion, fusion.heights() if calibrated else fusion.depth)
        images["confidence"] = per_channel(fusion, fusion.confidence)
    return images


def per_channel(fusion: Fusion, image: Image) -> Image:
    """Drop the C axis of a map that all channels share."""
    layout = fusion.recipe.layout
    shared = layout.channels == "joint" or layout.reference_channel is not None
    return picked(image, "C", 0) if shared and "C" in image.axes else image


def lazy_outputs(levels: Sequence[Fusion]) -> dict[str, Pyramid]:
    found = [outputs(level) for level in levels]
    return {name: [images[name] for images in found] for name in found[0]}


def computed_outputs(levels: Sequence[Fusion]) -> dict[str, Pyramid]:
    """Return the outputs with their coarsest level in memory. Weights are as large as the input."""
    pyramids = lazy_outputs(levels)
    if _holds_coarsest(levels):
        names = [name for name in pyramids if name != "weights"]
        coarsest = [pyramids[name][-1] for name in names]
        arrays = tile_loop.computed(coarsest, runner_of(levels[-1]))
        for name, image, values in zip(names, coarsest, arrays, strict=True):
            pyramids[name][-1] = derived(image, values)
    return pyramids


def computed_pyramid(levels: Sequence[Fusion], make: Callable[[Fusion], Image]) -> Pyramid:
    """Return any image of a fusion, with its coarsest level in memory."""
    *finer, coarsest = map(make, levels)
    return [*finer, computed(coarsest) if _holds_coarsest(levels) else coarsest]


def computed(image: Image) -> Image:
    return derived(image, np.array(image.pixels.read(whole(image.shape))))


def box_of(image: Image, sides: Mapping[str, slice]) -> Box:
    """Return the box with these sides, which is whole along the other axes."""
    return tuple(sides.get(axis, slice(0, length)) for axis, length in image.sizes.items())


def has_many_scenes(fusion: Fusion) -> bool:
    return any(fusion.image.sizes.get(axis, 1) > 1 for axis in "PT")


def _holds_coarsest(levels: Sequence[Fusion]) -> bool:
    """napari itself would wait for the coarsest level of a flat multiscale layer."""
    return is_small(levels[-1]) or (len(levels) > 1 and not has_many_scenes(levels[-1]))
