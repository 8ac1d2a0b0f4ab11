"""Corrections to the frames of a stack."""

from dataclasses import dataclass
from typing import Literal

from napari_fusion.core.settings import Settings, parameter


@dataclass(frozen=True, kw_only=True)
class Corrections(Settings):
    """Corrections to the frames of a stack, before they are fused."""

    align: bool = parameter(False, "Correct shift, rotation and focus breathing between frames.")
    motion: Literal["shift", "similarity", "affine"] = parameter(
        "similarity",
        "What alignment may correct: shift alone; shift, rotation and scale; or shear as well.",
        advanced=True,
    )
    borders: Literal["crop", "keep", "fill"] = parameter(
        "crop",
        "Crop to the area that all aligned frames cover, or keep the reference frame's whole "
        "area and fuse each pixel from the frames that cover it. For focus stacks, fill keeps "
        "that area too, and is much faster: the reference stands in where a frame ends.",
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
