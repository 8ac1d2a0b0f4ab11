"""The corrections, in their order: those of the sensor come before any resampling."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

from napari_fusion import io
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import derived
from napari_fusion.prepare.forecasting import is_forecast
from napari_fusion.prepare.frames.calibration import calibrate
from napari_fusion.prepare.frames.exposure import match_exposure
from napari_fusion.prepare.frames.hot_pixels import remove_hot_pixels
from napari_fusion.prepare.geometry.alignment import (
    apply_transforms,
    find_transforms,
    saved_transforms,
)
from napari_fusion.prepare.geometry.resampling import Floats
from napari_fusion.prepare.inputs import check_alike

if TYPE_CHECKING:
    from napari_fusion.core.sources import Sources
    from napari_fusion.engine.runner import Runner
    from napari_fusion.prepare.corrections import Corrections
    from napari_fusion.prepare.geometry.transforms import Transforms
    from napari_fusion.prepare.guides import Guides


def correct_frames(
    sources: Sources, corrections: Corrections, guides: Guides, runner: Runner
) -> Sources:
    reference = corrections.reference_frame
    _check(sources, reference)
    transforms = None
    if guides.transforms is not None:
        transforms = saved_transforms(sources, guides.transforms)
    corrected = calibrate(sources, guides.dark_frame, guides.flat_field, runner)
    if is_forecast():
        return _unmeasured(corrected, corrections, transforms)
    if corrections.hot_pixels:
        corrected = remove_hot_pixels(corrected, runner)
    if corrections.align and transforms is None:
        transforms = find_transforms(corrected, corrections.motion, reference, runner)
    if corrections.match_exposure:
        corrected = match_exposure(corrected, sources.images, transforms, runner)
    if transforms is not None:
        reference = transforms.reference
        corrected = apply_transforms(corrected, transforms, corrections.borders == "crop")
    return corrected if reference is None else _with_tags_of(corrected, reference)


def _unmeasured(
    sources: Sources, corrections: Corrections, transforms: Transforms | None
) -> Sources:
    """Give the frames the type that the corrections would, and their size if that is known."""
    if corrections.match_exposure or (corrections.align and corrections.borders == "keep"):
        floats = (derived(m, Floats(m.pixels, alpha=False)) for m in sources.images)
        sources = replace(sources, images=tuple(floats))
    if transforms is None:
        return sources
    return apply_transforms(sources, transforms, corrections.borders == "crop")


def _check(sources: Sources, reference: int | None) -> None:
    count = len(sources.images)
    if any("Z" in source.axes for source in sources.images):
        raise FusionError(
            "Alignment and the other corrections are for 2-D frames, and these sources are "
            "volumes; leave them out, and use --register to align volumes."
        )
    check_alike(sources.images, "size")
    if reference is not None and reference >= count:
        raise FusionError(
            f"reference_frame is {reference}, but the frames are 0 to {count - 1}; lower it."
        )


def _with_tags_of(sources: Sources, reference: int) -> Sources:
    """Give the first source, from which the result takes them, the reference's EXIF and profile."""
    first, tags = sources.images[0], sources.images[reference].metadata
    if sources.stack is not None and tags.exif and len(tags.paths) == len(sources.images):
        tags = io.read(tags.paths[reference]).metadata
    first = derived(
        first, exif=tags.exif, icc_profile=tags.icc_profile or first.metadata.icc_profile
    )
    return replace(sources, images=(first, *sources.images[1:]))
