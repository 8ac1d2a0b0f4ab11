"""The user's own weight maps."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from napari_fusion.core.arrays import as_pixels
from napari_fusion.core.boxes import Box
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image, derived, picked, transposed
from napari_fusion.core.pixels import Picked, View
from napari_fusion.core.sources import Sources, name_of
from napari_fusion.engine.arrangement import LUMA
from napari_fusion.engine.loading import check_mask, opaque_level
from napari_fusion.prepare.inputs import open_image
from napari_fusion.prepare.selection import of_frames
from napari_fusion.prepare.step import Step

# Larger masks are checked tile by tile, as they are used.
_CHECKED_AT_ONCE = 2**24


class _Multiplier(View):
    """A mask as floats, without colour: painting programs save even grey masks as RGB."""

    def __init__(self, mask: Image, white: float) -> None:
        self.samples, self.white = mask.sizes.get("S", 0), white
        kept = slice(-1 if self.samples else None)
        super().__init__(mask.pixels, mask.shape[kept], np.float32, mask.pixels.chunks[kept])

    def read(self, box: Box) -> np.ndarray:
        if not self.samples:
            return self.source.read(box).astype(np.float32) / self.white
        samples = self.source.read((*box, slice(0, self.samples))).astype(np.float32)
        grey = samples[..., :3] @ np.array(LUMA, "f4") if self.samples > 2 else samples[..., 0]
        if self.samples in (2, 4):
            grey *= samples[..., -1] / opaque_level(self.source.dtype)
        return grey / self.white


class Masking(Step):
    """Gives each source its mask."""

    def is_wanted(self) -> bool:
        return self.guides.masks is not None

    def describe(self, sources: Sources) -> Sources:
        return replace(sources, masks=self._masks)

    def measure(self, sources: Sources) -> Sources:
        if sum(mask.pixels.size for mask in self._masks) <= _CHECKED_AT_ONCE:
            self.runner.call(partial(_check_values, self._masks))
        return self.describe(sources)

    @cached_property
    def _masks(self) -> tuple[Image, ...]:
        images = self.given.images
        masks = of_frames(_open_masks(self.guides.masks, images), self.layout, len(images))
        if len(masks) != len(images):
            raise FusionError(
                f"Give one mask for each of the {len(images)} sources, not {len(masks)}."
            )
        # Only ratios matter, so the masks need a common white only if their types differ.
        mixed = len({mask.dtype for mask in masks}) > 1
        attached = []
        for index, (mask, source) in enumerate(zip(masks, images, strict=True)):
            white = opaque_level(mask.dtype) if mixed and mask.dtype.kind == "u" else 1.0
            mask = derived(mask, _Multiplier(mask, white), mask.axes.replace("S", ""))
            attached.append(_placed(mask, source, index))
        return tuple(attached)


def _check_values(masks: Sequence[Image]) -> None:
    for index, mask in enumerate(masks):
        check_mask(np.asarray(mask), index)


def _open_masks(masks: Any, images: Sequence[Image]) -> list[Image]:
    if not isinstance(masks, list | tuple):
        masks = [masks]
    if len(masks) == 1 and len(images) > 1:
        (stack,) = masks
        if hasattr(stack, "shape") and not isinstance(stack, Image):
            if _axes_of(stack, images[0]) is None and len(stack.shape) > len(images[0].space):
                pixels = as_pixels(stack)
                masks = [Picked(pixels, 0, index) for index in range(stack.shape[0])]
        else:
            stack = transposed(open_image(stack))
            axis = next((axis for axis in "NZCT" if axis in stack.axes), None)
            masks = [picked(stack, axis, i) for i in range(stack.sizes[axis])] if axis else [stack]
    return [transposed(open_image(mask, _axes_of(mask, images[0]))) for mask in masks]


def _axes_of(mask: Any, source: Image) -> str | None:
    """Return the axes of a bare array that has the source's own shape."""
    if not isinstance(mask, Image) and hasattr(mask, "shape"):
        for axes in (source.space, source.axes.replace("S", "")):
            if tuple(mask.shape) == tuple(source.sizes[axis] for axis in axes):
                return axes
    return None


def _placed(mask: Image, source: Image, index: int) -> Image:
    """Put a mask on its source's grid, unless it is a scan with a place of its own."""
    if mask.metadata.scan is not None:
        return mask
    if any(source.sizes.get(axis) != length for axis, length in mask.sizes.items()):
        wanted = tuple(source.sizes[axis] for axis in source.space)
        raise FusionError(
            f"Mask {index + 1} has the shape {mask.shape}, but {name_of(source, index)} has "
            f"{wanted}; give a mask of the same shape."
        )
    grid = source if "Z" in mask.axes or "Z" not in source.axes else picked(source, "Z", 0)
    return derived(mask, affine=grid.affine, units=grid.units)
