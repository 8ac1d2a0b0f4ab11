"""Every frame of a stack as a person chooses among them: its picture, sharpness and remarks."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import PurePath

import numpy as np

from napari_fusion.api.survey.looking import look_at_sample
from napari_fusion.api.survey.sampling import StackSample, sample_every_frame
from napari_fusion.api.survey.sharpness import sharpness_curve
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image, picked, transposed
from napari_fusion.engine.runner import Runner
from napari_fusion.prepare.frames.reading import frame_shape
from napari_fusion.prepare.inputs import check_alike

_SMALLEST_SIDE = 16
_ODD = 1.3  # Times as bright, or as dark, as both neighbours.
_SHAKEN = 0.6  # Of the sharpness of both neighbours.


def frame_names(images: Sequence[Image]) -> list[str]:
    """Return a name for each frame, from headers; none unless these are a stack or its frames."""
    if any(image.metadata.scan for image in images):
        return []
    if len(images) > 1:
        are_flat = not any("Z" in image.axes for image in images)
        return [image.metadata.name for image in images] if are_flat else []
    count, paths = images[0].sizes.get("Z", 1), images[0].metadata.paths
    if count < 2:
        return []
    return [PurePath(path).name for path in paths] if len(paths) == count else [""] * count


@dataclass(frozen=True, eq=False)
class FrameList:
    """What some frames show, by their numbers in the input, at the first position and time."""

    pictures: dict[int, np.ndarray]  # RGB bytes, all scaled alike.
    sharpness: dict[int, float]  # The sharpest frame has 1.
    _sample: StackSample
    _frame: Image
    _has_z_step: bool  # Sections may brighten just as a bracket does.

    @classmethod
    def read(cls, images: Sequence[Image], numbers: Sequence[int], runner: Runner) -> "FrameList":
        """Read each of these frames once; of a huge frame, only a few windows."""
        images = [transposed(image) for image in images]
        frames = [images[n] if len(images) > 1 else picked(images[0], "Z", n) for n in numbers]
        check_alike(frames, "size")
        if min(frame_shape(frames[0])) < _SMALLEST_SIDE:
            raise FusionError("The frames are too small to judge.")
        with np.errstate(all="ignore"):
            sample = sample_every_frame(frames, runner)
            curve, pictures = sharpness_curve(sample.detail).tolist(), _pictures(sample, frames[0])
        by_number = (dict(zip(numbers, each, strict=True)) for each in (pictures, curve))
        has_z_step = len(images) == 1 and bool(images[0].units[0])
        return cls(next(by_number), next(by_number), sample, frames[0], has_z_step)

    def remarks(self, fused: Sequence[int]) -> tuple[dict[int, str], list[str]]:
        """Return what the survey finds if these frames are fused in this order; nothing is read.

        The remarks on single frames come by number, and then those on the whole stack.
        """
        rows = {number: row for row, number in enumerate(self.pictures)}
        fused = [number for number in fused if number in rows]
        if len(fused) < 2:
            return {}, []
        findings = look_at_sample(self._sample.of([rows[n] for n in fused]), self._frame, fused)
        if findings.exposures and not self._has_z_step:
            return {}, ["The frames differ in exposure."]
        each = dict.fromkeys(findings.misplaced, "out of focus order")
        whole = [str(end) for end in findings.open_ends]
        for end in findings.open_ends:
            each[fused[-1 if end.is_last else 0]] = "still coming into focus"
        if findings.order and findings.order.turns_back:
            whole.append("The focus seems to sweep there and back; keep one sweep for heights.")
        return each | self._odd_ones(fused, rows), whole

    def _odd_ones(self, fused: Sequence[int], rows: dict[int, int]) -> dict[int, str]:
        pictures = np.nan_to_num(self._sample.thumbnails[[rows[number] for number in fused]])
        levels = np.abs(pictures).reshape(len(fused), -1).mean(axis=1)
        sharpness, found = np.array([self.sharpness[number] for number in fused]), {}
        for index, number in enumerate(fused):
            around = [index - 1, index + 1]
            if not np.ptp(pictures[index], axis=(-3, -2)).any():
                found[number] = "blank"
            elif not 0 < index < len(fused) - 1:
                continue
            elif levels[index] > _ODD * levels[around].max() > 0 and levels[around].all():
                found[number] = "brighter than its neighbours"
            elif levels[index] < levels[around].min() / _ODD:
                found[number] = "darker than its neighbours"
            elif sharpness[index] < _SHAKEN * sharpness[around].min():
                found[number] = "blurred beside its neighbours"
        return found


def _pictures(sample: StackSample, frame: Image) -> np.ndarray:
    """Return the first window of each frame. Channels count alike, and make one grey."""
    values = np.nan_to_num(sample.thumbnails[:, 0])
    if frame.dtype != np.uint8 or values.shape[-1] == 1:
        low, high = np.percentile(values, (0.1, 99.9), axis=(0, 2, 3, 4), keepdims=True)
        values = 255 * (values - low) / np.where(high > low, high - low, 1)
    shown = values.max(axis=1).clip(0, 255).astype(np.uint8)
    return np.ascontiguousarray(np.broadcast_to(shown, (*shown.shape[:3], 3)))
