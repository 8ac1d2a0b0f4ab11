"""Sources that differ in their colour samples: grey with colour, opaque with transparent."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from napari_fusion.core.boxes import Box
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image, derived
from napari_fusion.core.pixels import View
from napari_fusion.core.sources import Sources, name_of
from napari_fusion.engine.arrangement import LUMA
from napari_fusion.engine.loading import opaque_level, working_type


class _Luminance(View):
    """Grey from colour samples; NaN where they are transparent."""

    def __init__(self, image: Image) -> None:
        pixels = image.pixels
        super().__init__(pixels, pixels.shape[:-1], working_type(image.dtype), pixels.chunks[:-1])

    def read(self, box: Box) -> np.ndarray:
        samples = _visible(self.source.read((*box, slice(0, self.source.shape[-1]))))
        return _luminance(samples)


class WithoutAlpha(View):
    """The other samples, as floats that are NaN where the alpha is 0."""

    def __init__(self, image: Image) -> None:
        shape = (*image.shape[:-1], image.shape[-1] - 1)
        super().__init__(image.pixels, shape, working_type(image.dtype))

    def read(self, box: Box) -> np.ndarray:
        return _visible(self.source.read((*box[:-1], slice(0, self.shape[-1] + 1))))[..., box[-1]]


class _WithAlpha(View):
    def __init__(self, image: Image, dtype: np.dtype) -> None:
        pixels = image.pixels
        super().__init__(pixels, (*pixels.shape[:-1], 4), chunks=(*pixels.chunks[:-1], 4))
        self.opaque = opaque_level(dtype)

    def read(self, box: Box) -> np.ndarray:
        colour = self.source.read((*box[:-1], slice(0, 3)))
        alpha = np.full_like(colour[..., :1], self.opaque)
        return np.concatenate([colour, alpha], axis=-1)[..., box[-1]]


@dataclass(frozen=True)
class _KeepColour:
    """Adds the mean chroma of the colour sources to the fused luminance."""

    images: tuple[Image, ...]

    def __call__(self, grey: np.ndarray, sides: Mapping[str, slice]) -> np.ndarray:
        total = np.zeros((*grey.shape, 3), grey.dtype)
        count = np.zeros((*grey.shape, 1), grey.dtype)
        for source in self.images:
            samples = _visible(source.pixels.read((*sides.values(), slice(0, source.shape[-1]))))
            chroma = samples - _luminance(samples)[..., None]
            valid = np.isfinite(chroma[..., :1])
            total += np.where(valid, chroma, 0)
            count += valid
        return grey[..., None] + total / np.maximum(count, 1)


def match_samples(sources: Sources) -> Sources:
    """Give all sources the same samples. With grey among them, only the luminance is fused."""
    images = sources.images
    counts = [source.sizes.get("S", 0) for source in images]
    if len(set(counts)) == 1:
        return sources
    for index, count in enumerate(counts):
        if count > 4:
            raise FusionError(
                f"{name_of(images[index], index)} has {count} samples to a pixel, unlike the "
                "other sources; leave it out."
            )
    if set(counts) == {3, 4}:
        images = tuple(
            derived(source, _WithAlpha(source, sources.dtype)) if count == 3 else source
            for source, count in zip(images, counts, strict=True)
        )
        return replace(sources, images=images)
    grey = tuple(
        derived(source, _Luminance(source), source.axes[:-1]) if count else source
        for source, count in zip(images, counts, strict=True)
    )
    coloured = tuple(count > 2 for count in counts)
    in_colour = tuple(source for source, is_so in zip(images, coloured, strict=True) if is_so)
    tint = sources.tint or (_KeepColour(in_colour) if in_colour else None)
    return replace(sources, images=grey, coloured=coloured, tint=tint)


def _visible(samples: np.ndarray) -> np.ndarray:
    values = samples.astype(working_type(samples.dtype))
    if samples.shape[-1] in (2, 4):
        return np.where(values[..., -1:] > 0, values[..., :-1], np.nan)
    return values


def _luminance(samples: np.ndarray) -> np.ndarray:
    if samples.shape[-1] == 1:
        return samples[..., 0]
    return LUMA[0] * samples[..., 0] + LUMA[1] * samples[..., 1] + LUMA[2] * samples[..., 2]
