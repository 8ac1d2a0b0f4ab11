"""Corrections to the frames of a stack. Their parts are imported only when there is work."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

from napari_fusion.core.progress import warn
from napari_fusion.core.settings import Settings, parameter

if TYPE_CHECKING:
    from napari_fusion.core.sources import Sources
    from napari_fusion.engine.runner import Runner
    from napari_fusion.prepare.guides import Guides


@dataclass(frozen=True, kw_only=True)
class Corrections(Settings):
    """Corrections to the frames of a stack, before they are fused."""

    align: bool = parameter(False, "Correct shift, rotation and focus breathing between frames.")
    motion: Literal["shift", "similarity", "affine"] = parameter(
        "similarity",
        "What alignment may correct: shift alone; shift, rotation and scale; or shear as well.",
        advanced=True,
    )
    borders: Literal["crop", "keep"] = parameter(
        "crop",
        "Crop to the area that all aligned frames cover, or keep the reference frame's whole "
        "area and fuse each pixel from the frames that cover it.",
        advanced=True,
    )
    reference_frame: int | None = parameter(
        None,
        "The frame that the others are aligned to, and whose EXIF is kept; 0-based, among those "
        "fused. By default it is the middle one.",
        minimum=0,
        advanced=True,
    )
    match_exposure: bool = parameter(
        False, "Remove flicker: give all frames the same brightness and colour balance."
    )
    hot_pixels: bool = parameter(
        False, "Replace lone pixels that are far brighter than all of their neighbours."
    )


def correct(sources: Sources, corrections: Corrections, guides: Guides, runner: Runner) -> Sources:
    """Return the sources with their frames calibrated, aligned and matched, as asked."""
    saved = _frame_transforms(guides)
    calibrates = guides.flat_field is not None or guides.dark_frame is not None
    chosen = corrections.reference_frame is not None
    wishes = (corrections.align, corrections.match_exposure, corrections.hot_pixels, chosen)
    if not (any(wishes) or calibrates or saved is not None):
        return sources
    from napari_fusion.prepare.frames.steps import correct_frames

    return correct_frames(sources, corrections, replace(guides, transforms=saved), runner)


def warn_of_drift(sources: Sources, runner: Runner) -> None:
    """Warn if an unaligned stack clearly moves from frame to frame."""
    if "Z" in sources.images[0].axes:
        return
    from napari_fusion.prepare.geometry.drift import measure_drift

    if drift := measure_drift(sources):
        warn(
            f"The scene moves by about {drift:.1f} pixels from frame to frame, which doubles "
            "edges; align the frames, with --align or align=True."
        )


def _frame_transforms(guides: Guides) -> Any:
    """Return the saved transforms, unless they are the movements between scans."""
    if guides.transforms is None:
        return None
    from napari_fusion.prepare.geometry.movements import takes_transforms

    return None if takes_transforms(guides.transforms) else guides.transforms
