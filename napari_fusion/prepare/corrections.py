"""Corrections to the frames of a stack."""

from dataclasses import dataclass
from typing import Literal

from napari_fusion.core.progress import warn
from napari_fusion.core.settings import Settings, parameter
from napari_fusion.core.sources import Sources
from napari_fusion.engine.runner import Runner
from napari_fusion.prepare.frames.findings import find_movement, find_order
from napari_fusion.prepare.frames.reading import stacks_shape
from napari_fusion.prepare.frames.thumbnails import read_thumbnails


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
    sort_frames: bool = parameter(
        False,
        "Keep frames that are named out of focus order from spoiling the depth. Alignment does "
        "so too.",
        advanced=True,
    )
    match_exposure: bool = parameter(
        False, "Remove flicker: give all frames the same brightness and colour balance."
    )
    hot_pixels: bool = parameter(
        False, "Replace lone pixels that are far brighter than all of their neighbours."
    )


def warn_of_drift(sources: Sources, runner: Runner) -> None:
    """Warn if an unaligned stack clearly moves from frame to frame."""
    if "Z" in sources.images[0].axes:
        return
    position = tuple(length // 2 for length in stacks_shape(sources.images[0]))
    thumbnails = read_thumbnails(sources.images, position)
    if drift := find_movement(thumbnails, find_order(thumbnails)):
        warn(f"Edges may double, since {drift}; align the frames, with --align or align=True.")
