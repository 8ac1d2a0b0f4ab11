"""What all results are judged against: the sample of the sources and of the ground truth."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from napari_fusion.api.fusion import Fusion
from napari_fusion.api.variants import value_range
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import SPACE, Image, cropped, derived, transposed
from napari_fusion.core.progress import note
from napari_fusion.core.sources import Sources
from napari_fusion.engine.runner import Runner
from napari_fusion.engine.staging import decoded_once
from napari_fusion.prepare.inputs import open_image
from napari_fusion.quality import tone_mapping
from napari_fusion.quality.levels import ValueRange, as_levels, grey, luminance, white_of
from napari_fusion.quality.sampling import choose_sample, collect
from napari_fusion.quality.scoring import Excerpt, score
from napari_fusion.quality.sheet import Panel, make_picture, picture_boxes

_MOST_PIXELS = 2**22
_MOST_SOURCE_PIXELS = 2**25
# What scoring needs for each pixel of the sample, and for each source on top of that.
_BYTES_PER_PIXEL, _BYTES_PER_SOURCE = 300, 8


class Referee:
    """Scores and pictures results of one set of sources, from their values in `boxes`."""

    def __init__(self, fusion: Fusion, runner: Runner, truth: Any, radiance: Any) -> None:
        images, self._runner = fusion.sources.images, runner
        self._result = transposed(fusion.image)
        truth = None if truth is None else _open_like(fusion, truth, "ground truth", runner)
        radiance = (
            None if radiance is None else _open_like(fusion, radiance, "radiance map", runner)
        )
        if truth is not None and _is_colour(truth) != _is_colour(self._result):
            kind = "colour" if _is_colour(self._result) else "grey"
            raise FusionError(
                f"The result is {kind}, unlike {_name(truth, 'ground truth')}; convert it."
            )
        if radiance is not None and "Z" in radiance.axes:
            raise FusionError("TMQI judges photographs, not volumes; leave the radiance map out.")
        # The other half of the budget is for the fusions.
        affordable = runner.memory // 2 // (_BYTES_PER_PIXEL + _BYTES_PER_SOURCE * len(images))
        most_pixels = min(_MOST_PIXELS, _MOST_SOURCE_PIXELS // len(images), affordable)
        self.sample = choose_sample(self._result, most_pixels)
        self.boxes = [*self.sample.boxes, *picture_boxes(self._result.sizes)]
        self.originals: list[Panel] = []
        self._range = value_range(fusion)
        self.excerpts = self._read_sources(fusion.sources, _is_turned_grey(fusion))
        if truth is not None:
            for excerpt, levels in zip(self.excerpts, self._read_truth(truth), strict=True):
                excerpt.truth = levels
        if radiance is not None:
            for excerpt, light in zip(self.excerpts, self._read_radiance(radiance), strict=True):
                excerpt.radiance = light

    def assess(self, values: Sequence[np.ndarray]) -> tuple[dict[str, float], np.ndarray]:
        """Return a result's metrics and its picture."""
        levels, count = self._levels(self._result, values, self._range), len(self.excerpts)
        return score(self.excerpts, levels[:count]), make_picture(levels[count:])

    def _read(self, image: Image, *, pictured: bool) -> list[np.ndarray]:
        boxes = self.boxes if pictured else self.sample.boxes
        return collect(image, boxes, self._runner, "Sampling")

    def _levels(
        self, image: Image, values: Sequence[np.ndarray], limits: ValueRange
    ) -> list[np.ndarray]:
        carried = tuple(0 for axis in image.axes if axis not in SPACE + "S")
        return [as_levels(part[carried], limits, "S" in image.axes) for part in values]

    def _read_sources(self, sources: Sources, are_colours: bool) -> list[Excerpt]:
        images, coloured = sources.images, sources.coloured
        count = len(self.sample.boxes)
        excerpts = [Excerpt(self.sample.inner(box), []) for box in self.sample.boxes]
        for index, source in enumerate(images):
            pictured = index in (0, len(images) // 2, len(images) - 1)
            levels = self._levels(source, self._read(source, pictured=pictured), self._range)
            for excerpt, part in zip(excerpts, levels, strict=False):
                excerpt.sources.append(grey(part).astype(np.float32))
            if pictured:
                title = f"Source {index + 1} of {len(images)}"
                caption = "Its luminance" if coloured and coloured[index] else ""
                self.originals.append(Panel(title, caption, make_picture(levels[count:])))
        if are_colours:
            return [replace(excerpt, colour=np.stack(excerpt.sources, -1)) for excerpt in excerpts]
        return excerpts

    def _read_truth(self, truth: Image) -> list[np.ndarray]:
        values, count = self._read(truth, pictured=True), len(self.excerpts)
        levels = self._levels(truth, values, self._range)
        factor = white_of(self._result.dtype) / white_of(truth.dtype)
        # A truth of another type may be on the result's scale, or on that of its own type.
        found, wanted = _peak(levels[:count]), _peak([s for w in self.excerpts for s in w.sources])
        if abs(np.log(found * factor / wanted)) < abs(np.log(found / wanted)):
            note(f"The ground truth is {truth.dtype}, so it was multiplied by {factor:.6g}.")
            levels = self._levels(truth, values, (self._range[0] / factor, self._range[1] / factor))
        self.originals.append(Panel("Ground truth", "", make_picture(levels[count:])))
        return levels[:count]

    def _read_radiance(self, radiance: Image) -> list[np.ndarray]:
        levels = self._levels(radiance, self._read(radiance, pictured=False), (0, 1))
        return tone_mapping.stretched([luminance(part, tone_mapping.LUMINANCE) for part in levels])


def _open_like(fusion: Fusion, given: Any, role: str, runner: Runner) -> Image:
    """Return an image on the result's grid, cut to the region if it still has its full size."""
    result = fusion.image
    expected = _grid(result)
    # An array with more than three axes cannot be opened without letters.
    image = open_image(given, result.axes if getattr(given, "shape", ()) == result.shape else None)
    if _grid(image).keys() != expected.keys():
        # Files without metadata have the right shape under guessed letters.
        letters = {len(expected): "".join(expected), len(expected) + 1: "".join(expected) + "S"}
        image = open_image(image, (letters | {result.ndim: result.axes}).get(image.ndim))
    if region := fusion.recipe.layout.region:
        top, left, bottom, right = region
        if image.sizes["Y"] >= bottom and image.sizes["X"] >= right:
            image = cropped(image, {"Y": slice(top, bottom), "X": slice(left, right)})
    if _grid(image) != expected or image.sizes.get("S", 1) > 4:
        raise FusionError(
            f"The result has the shape {result.shape} ({result.axes}), but {_name(image, role)} "
            f"has {image.shape}; give one of the result's shape."
        )
    return transposed(derived(image, decoded_once(image.pixels, runner, image.axes)))


def _is_turned_grey(fusion: Fusion) -> bool:
    first, *others = fusion.recipe.inputs
    is_rgb = "S" in first.axes and "C" not in first.axes and len(fusion.sources.images) == 3
    return fusion.recipe.layout.channels == "sources" and is_rgb and not others


def _is_colour(image: Image) -> bool:
    return image.sizes.get("S", 1) > 2


def _grid(image: Image) -> dict[str, int]:
    return {axis: length for axis, length in image.sizes.items() if axis != "S"}


def _name(image: Image, role: str) -> str:
    return " ".join([f"the {role}", *image.metadata.paths[:1]])


def _peak(parts: Sequence[np.ndarray]) -> float:
    return max(float(np.nanmax(part, initial=1e-12)) for part in parts)
