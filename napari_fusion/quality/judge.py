"""What all results are judged against: the sample of the sources and of the ground truth."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from napari_fusion.engine.runner import Runner
from napari_fusion.engine.staging import decoded_once
from napari_fusion.errors import FusionError
from napari_fusion.fusion import Fusion, value_range
from napari_fusion.image import SPACE, Image, cropped, derived, transposed
from napari_fusion.prepare.members import open_image
from napari_fusion.progress import note
from napari_fusion.quality import tone_mapping
from napari_fusion.quality.levels import ValueRange, as_levels, grey
from napari_fusion.quality.sampling import choose_sample, collect
from napari_fusion.quality.scoring import Window, score
from napari_fusion.quality.sheet import Panel, make_picture, picture_boxes

_MOST_PIXELS = 2**22
_MOST_SOURCE_PIXELS = 2**25
# What scoring needs for each pixel of the sample, and for each source on top of that.
_BYTES_PER_PIXEL, _BYTES_PER_SOURCE = 300, 8


class Judge:
    """Scores and pictures results of one set of sources, from their values in `boxes`."""

    def __init__(self, fusion: Fusion, runner: Runner, truth: Any, radiance: Any) -> None:
        members, self._runner = fusion.sources.members, runner
        self._result, self._region = transposed(fusion.image), fusion.recipe.layout.region
        truth = None if truth is None else self._open(truth, "ground truth")
        radiance = None if radiance is None else self._open(radiance, "radiance map")
        if truth is not None and _is_colour(truth) != _is_colour(self._result):
            kind = "colour" if _is_colour(self._result) else "grey"
            raise FusionError(
                f"The result is {kind}, unlike {_name(truth, 'ground truth')}; convert it."
            )
        if radiance is not None and "Z" in radiance.axes:
            raise FusionError("TMQI judges photographs, not volumes; leave the radiance map out.")
        affordable = runner.memory // (_BYTES_PER_PIXEL + _BYTES_PER_SOURCE * len(members))
        most_pixels = min(_MOST_PIXELS, _MOST_SOURCE_PIXELS // len(members), affordable)
        self.sample = choose_sample(self._result, most_pixels)
        self.boxes = [*self.sample.boxes, *picture_boxes(self._result.sizes)]
        self.originals: list[Panel] = []
        self._range = value_range(fusion)
        self.windows = self._read_sources(members, _is_turned_grey(fusion))
        if truth is not None:
            for window, levels in zip(self.windows, self._read_truth(truth), strict=True):
                window.truth = levels
        if radiance is not None:
            for window, light in zip(self.windows, self._read_radiance(radiance), strict=True):
                window.radiance = light

    def assess(self, values: Sequence[np.ndarray]) -> tuple[dict[str, float], np.ndarray]:
        """Return a result's metrics and its picture."""
        levels, count = self._levels(self._result, values, self._range), len(self.windows)
        return score(self.windows, levels[:count]), make_picture(levels[count:])

    def _open(self, given: Any, role: str) -> Image:
        image, result = open_image(given), self._result
        expected = _grid(result)
        if (
            self._region
            and image.sizes["Y"] >= self._region[2]
            and image.sizes["X"] >= self._region[3]
        ):
            top, left, bottom, right = self._region
            image = cropped(image, {"Y": slice(top, bottom), "X": slice(left, right)})
        if _grid(transposed(image)) != expected:
            # Files and bare arrays often have the right shape under other letters.
            grid = "".join(expected)
            if image.shape[: len(grid)] != tuple(expected.values()) or image.ndim > len(grid) + 1:
                raise FusionError(
                    f"The result has the shape {result.shape} ({result.axes}), but "
                    f"{_name(image, role)} has {image.shape}; give one of the result's shape."
                )
            image = open_image(image, grid + "S" * (image.ndim - len(grid)))
        return transposed(derived(image, decoded_once(image.pixels, self._runner, image.axes)))

    def _read(self, image: Image, *, pictured: bool) -> list[np.ndarray]:
        boxes = self.boxes if pictured else self.sample.boxes
        return collect(image, boxes, self._runner, "Sampling")

    def _levels(
        self, image: Image, values: Sequence[np.ndarray], limits: ValueRange
    ) -> list[np.ndarray]:
        carried = tuple(0 for axis in image.axes if axis not in SPACE + "S")
        return [as_levels(part[carried], limits, "S" in image.axes) for part in values]

    def _read_sources(self, members: Sequence[Image], are_colours: bool) -> list[Window]:
        count = len(self.sample.boxes)
        windows = [Window([]) for _ in range(count)]
        for index, member in enumerate(members):
            pictured = index in (0, len(members) // 2, len(members) - 1)
            levels = self._levels(member, self._read(member, pictured=pictured), self._range)
            for window, part in zip(windows, levels, strict=False):
                window.sources.append(grey(part).astype(np.float32))
            if pictured:
                title = f"Source {index + 1} of {len(members)}"
                self.originals.append(Panel(title, "", make_picture(levels[count:])))
        if are_colours:
            return [replace(window, colour=np.stack(window.sources, -1)) for window in windows]
        return windows

    def _read_truth(self, truth: Image) -> list[np.ndarray]:
        values, count = self._read(truth, pictured=True), len(self.windows)
        levels = self._levels(truth, values, self._range)
        factor = _white(self._result.dtype) / _white(truth.dtype)
        # A truth of another type may be on the result's scale, or on that of its own type.
        found, wanted = _peak(levels[:count]), _peak([s for w in self.windows for s in w.sources])
        if abs(np.log(found * factor / wanted)) < abs(np.log(found / wanted)):
            note(f"The ground truth is {truth.dtype}, so it was multiplied by {factor:.6g}.")
            levels = self._levels(truth, values, (self._range[0] / factor, self._range[1] / factor))
        self.originals.append(Panel("Ground truth", "", make_picture(levels[count:])))
        return levels[:count]

    def _read_radiance(self, radiance: Image) -> list[np.ndarray]:
        levels = self._levels(radiance, self._read(radiance, pictured=False), (0, 1))
        return tone_mapping.stretched([grey(part, tone_mapping.LUMINANCE) for part in levels])


def _is_turned_grey(fusion: Fusion) -> bool:
    first, *others = fusion.recipe.inputs
    is_rgb = "S" in first.axes and "C" not in first.axes and len(fusion.sources.members) == 3
    return fusion.recipe.layout.channels == "sources" and is_rgb and not others


def _is_colour(image: Image) -> bool:
    return image.sizes.get("S", 1) > 2


def _grid(image: Image) -> dict[str, int]:
    return {axis: length for axis, length in image.sizes.items() if axis != "S"}


def _name(image: Image, role: str) -> str:
    return " ".join([f"the {role}", *image.metadata.paths[:1]])


def _white(dtype: np.dtype) -> float:
    return np.iinfo(dtype).max if dtype.kind in "iu" else 1


def _peak(parts: Sequence[np.ndarray]) -> float:
    return max(float(np.nanmax(part, initial=1e-12)) for part in parts)
