"""Sample data. It is generated from fixed seeds, so nothing is downloaded."""

from collections.abc import Callable
from dataclasses import dataclass

from napari_fusion.core.image import Image
from napari_fusion.samples.huge import huge_focus_stack
from napari_fusion.samples.phantom import head_phantom
from napari_fusion.samples.photographs import (
    compositing,
    compositing_masks,
    exposure_bracket,
    visible_infrared,
)
from napari_fusion.samples.scan import mosaic
from napari_fusion.samples.wing import focus_stack, focus_truth

__all__ = [
    "SAMPLES",
    "Sample",
    "compositing",
    "compositing_masks",
    "exposure_bracket",
    "focus_stack",
    "focus_truth",
    "head_phantom",
    "huge_focus_stack",
    "mosaic",
    "visible_infrared",
]


@dataclass(frozen=True)
class Sample:
    """Sources to try a job on: one stack or several images, with masks if the job needs them."""

    title: str
    preset: str
    make: Callable[[], Image | list[Image]]
    masks: Callable[[], list[Image]] | None = None


SAMPLES = {
    "focus-stack": Sample("Focus stack", "focus-stack", focus_stack),
    "huge-focus-stack": Sample("Huge focus stack (lazy)", "focus-stack", huge_focus_stack),
    "mosaic": Sample("Mosaic of focus stacks", "mosaic", mosaic),
    "exposure-bracket": Sample("Exposure bracket", "exposure-bracket", exposure_bracket),
    "visible-infrared": Sample("Visible + infrared", "visible-infrared", visible_infrared),
    "compositing": Sample("Compositing", "compositing", compositing, compositing_masks),
    "head-phantom": Sample("CT + MRI head phantom", "ct-mri", head_phantom),
}
