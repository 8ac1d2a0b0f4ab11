"""Parts and overviews of prepared sources."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image, cropped, reduced
from napari_fusion.core.pixels import block_means
from napari_fusion.core.sources import Sources, Tint


@dataclass(frozen=True)
class _ShiftedTint:
    tint: Tint
    starts: Mapping[str, int]

    def __call__(self, grey: np.ndarray, sides: Mapping[str, slice]) -> np.ndarray:
        shifts = {axis: self.starts.get(axis, 0) for axis in sides}
        moved = {
            a: slice(side.start + shifts[a], side.stop + shifts[a]) for a, side in sides.items()
        }
        return self.tint(grey, moved)


@dataclass(frozen=True)
class _ReducedTint:
    tint: Tint
    factors: Mapping[str, int]
    sizes: Mapping[str, int]

    def __call__(self, grey: np.ndarray, sides: Mapping[str, slice]) -> np.ndarray:
        axes = list(sides)
        factors = [self.factors.get(axis, 1) for axis in axes]
        colour = np.empty((*grey.shape, 3), grey.dtype)
        rows = axes.index("Y")
        band = max(1, 256 // factors[rows])  # So that full resolution is held a band at a time.
        for top in range(0, grey.shape[rows], band):
            part = (slice(None),) * rows + (slice(top, top + band),)
            fine, spans = grey[part], {}
            for at, (axis, factor) in enumerate(zip(axes, factors, strict=True)):
                start = (sides[axis].start + top * (at == rows)) * factor
                spans[axis] = slice(start, min(self.sizes[axis], start + fine.shape[at] * factor))
                fine = fine.take(np.arange(spans[axis].stop - start) // factor, axis=at)
            colour[part] = block_means(self.tint(fine, spans), [*factors, 1])
        return colour


def crop_sources(sources: Sources, sides: Mapping[str, slice]) -> Sources:
    def crop(image: Image) -> Image:
        return cropped(image, {axis: side for axis, side in sides.items() if axis in image.axes})

    tint = sources.tint and _ShiftedTint(sources.tint, {a: s.start for a, s in sides.items()})
    return replace(_each_image(sources, crop), tint=tint)


def reduce_sources(sources: Sources, factors: Mapping[str, int]) -> Sources:
    tint = sources.tint and _ReducedTint(sources.tint, factors, sources.images[0].sizes)
    return replace(_each_image(sources, lambda image: reduced(image, factors)), tint=tint)


def planes_in(z_range: tuple[int, ...], count: int) -> slice:
    start, stop = z_range
    if stop > count:
        raise FusionError(f"z_range ends at {stop}, but there are only {count} planes; lower it.")
    return slice(start, stop)


def limit_slices(sources: Sources, z_range: tuple[int, ...] | None) -> Sources:
    source = sources.images[0]
    if z_range is None or "Z" not in source.axes:
        return sources
    return crop_sources(sources, {"Z": planes_in(z_range, source.sizes["Z"])})


def limit_region(sources: Sources, region: tuple[int, ...] | None) -> Sources:
    if region is None:
        return sources
    top, left, bottom, right = region
    sizes = sources.images[0].sizes
    if top >= sizes["Y"] or left >= sizes["X"]:
        raise FusionError(
            f"The region {region} lies outside the image of {sizes['Y']} × {sizes['X']} pixels; "
            "move it inside."
        )
    sides = {"Y": slice(top, min(bottom, sizes["Y"])), "X": slice(left, min(right, sizes["X"]))}
    return crop_sources(sources, sides)


def _each_image(sources: Sources, change: Callable[[Image], Image]) -> Sources:
    images, masks = (tuple(map(change, group)) for group in (sources.images, sources.masks))
    retouch, ground = (None if m is None else change(m) for m in (sources.retouch, sources.ground))
    return replace(sources, images=images, masks=masks, retouch=retouch, ground=ground)
