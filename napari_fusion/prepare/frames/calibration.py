"""The dark frame and the flat field."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from napari_fusion.core.boxes import Box, whole
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image, derived, transposed
from napari_fusion.core.pixels import View
from napari_fusion.core.sources import Sources
from napari_fusion.engine.runner import Runner
from napari_fusion.engine.staging import decoded_once
from napari_fusion.prepare.frames.reading import PART_PIXELS, colour_count, frame_shape, parts
from napari_fusion.prepare.inputs import open_image
from napari_fusion.prepare.step import Step

_LEAST_LIGHT = 0.01  # Of the flat field's mean. Below it a pixel saw nothing, and is missing.


@dataclass(frozen=True)
class _Master:
    """A calibration frame. A series of them is averaged."""

    image: Image

    def read(self, box: Box, channels: slice = slice(None)) -> np.ndarray:
        """Return floats shaped (C, Y, X, S), without alpha; C and S may be 1 long."""
        image = self.image
        sides = dict(zip(image.axes, whole(image.shape), strict=True)) | {"Y": box[0], "X": box[1]}
        if image.sizes.get("C", 1) > 1:
            sides["C"] = slice(*channels.indices(image.sizes["C"])[:2])
        values = image.pixels.read(tuple(sides.values()))
        lengths = dict(zip(image.axes, values.shape, strict=True))
        series = tuple(at for at, axis in enumerate(image.axes) if axis not in "CYXS")
        means = values.mean(axis=series, dtype=np.result_type(values.dtype, np.float32))
        means = means.reshape([lengths.get(axis, 1) for axis in "CYXS"])
        return means[..., : colour_count(means.shape[-1])]


class Calibration(Step):
    """Gives (frame − dark) / (flat − dark), scaled to keep each channel's mean brightness."""

    def is_wanted(self) -> bool:
        return self.guides.dark_frame is not None or self.guides.flat_field is not None

    def describe(self, sources: Sources) -> Sources:
        return self._calibrated(sources, np.ones((1, 1, 1, 1)), finished=False)

    def measure(self, sources: Sources) -> Sources:
        dark, flat = self._masters
        if flat is None:
            return self.describe(sources)
        return self._calibrated(sources, *_measure_flat(flat, dark, self.runner))

    def _calibrated(self, sources: Sources, levels: np.ndarray, finished: bool) -> Sources:
        dark, flat = self._masters
        images = (derived(m, _Calibrated(m, dark, flat, levels, finished)) for m in sources.images)
        return replace(sources, images=tuple(images))

    @cached_property
    def _masters(self) -> tuple[_Master | None, _Master | None]:
        dark = _open(self.guides.dark_frame, "dark frame", self.given, self.runner)
        flat = _open(self.guides.flat_field, "flat field", self.given, self.runner)
        dtype = self.given.dtype
        if dark and dark.image.dtype != dtype and "f" not in (dark.image.dtype.kind, dtype.kind):
            raise FusionError(
                f"{_name(dark.image, 'dark frame')} is {dark.image.dtype}, but the frames are "
                f"{dtype}; give one that was taken with the same settings."
            )
        return dark, flat


def _measure_flat(flat: _Master, dark: _Master | None, runner: Runner) -> tuple[np.ndarray, bool]:
    """Return the flat field's mean light, and whether it is a finished gain map.

    One of floats about 1 is, and has no dark level left in it.
    """
    levels, finished = _mean_light(flat, None, runner), False
    if dark:
        about_one = flat.image.dtype.kind == "f" and (np.abs(levels - 1) < 0.5).all()
        finished = bool(about_one and (_mean_light(dark, None, runner) > 0.5).any())
        levels = levels if finished else _mean_light(flat, dark, runner)
    if not (levels > 0).all():
        raise FusionError(
            f"{_name(flat.image, 'flat field')} is no brighter than the dark level; give a "
            "picture of an empty, evenly lit field."
        )
    return levels, finished


def _name(image: Image, role: str) -> str:
    return f"The {role} {image.metadata.paths[0]}" if image.metadata.paths else f"The {role}"


def _open(given: Any, role: str, sources: Sources, runner: Runner) -> _Master | None:
    if given is None:
        return None
    first = sources.images[0]
    axes = "".join(axis for axis in first.axes if axis not in "PT")
    bare = not isinstance(given, Image) and hasattr(given, "shape")
    fits = bare and tuple(given.shape) == tuple(first.sizes[axis] for axis in axes)
    image = open_image(given, axes if fits else None)
    image = transposed(derived(image, decoded_once(image.pixels, runner, image.axes)))
    for source in sources.images:
        counts = [(i.sizes.get("C", 1), colour_count(i.sizes.get("S", 1))) for i in (image, source)]
        if frame_shape(image) != frame_shape(source) or any(
            a not in (1, b) for a, b in zip(*counts, strict=True)
        ):
            raise FusionError(
                f"{_name(image, role)} has the shape {image.shape} ({image.axes}), but the frames "
                f"have {source.shape} ({source.axes}); give one of their size and channels."
            )
    return _Master(image)


def _mean_light(flat: _Master, dark: _Master | None, runner: Runner) -> np.ndarray:
    """Return the mean above the dark level, shaped (C, 1, 1, S)."""
    planes = flat.image.pixels.size // math.prod(frame_shape(flat.image))
    task, size = partial(_light_in, flat, dark), PART_PIXELS * planes * 16
    total, count = np.sum(runner.map(task, parts(flat.image), "Measuring the flat field", size), 0)
    return total / np.maximum(count, 1)


def _light_in(flat: _Master, dark: _Master | None, box: Box) -> tuple[np.ndarray, np.ndarray]:
    """Return the sum and the count of the known values."""
    light = flat.read(box) - (dark.read(box) if dark else 0)
    known = np.isfinite(light)
    total = light.sum(axis=(1, 2), keepdims=True, where=known, dtype=float)
    return total, known.sum(axis=(1, 2), keepdims=True)


class _Calibrated(View):
    def __init__(
        self, frame: Image, dark: _Master | None, flat: _Master | None, levels: Any, finished: bool
    ) -> None:
        super().__init__(frame.pixels, dtype=np.result_type(frame.dtype, np.float32))
        self.axes, self.dark, self.flat = frame.axes, dark, flat
        self.levels, self.finished = levels, finished

    def read(self, box: Box) -> np.ndarray:
        sides = dict(zip(self.axes, box, strict=True))
        samples = self.shape[-1:] if "S" in self.axes else ()
        values = self.source.read((*box[: self.ndim - len(samples)], *whole(samples)))
        values = np.array(values, self.dtype, order="C")
        lengths = dict(zip(self.axes, values.shape, strict=True))
        frames = values.reshape(-1, *(lengths.get(axis, 1) for axis in "CYXS"))
        colours = frames[..., : colour_count(frames.shape[-1])]
        plane, channels = (sides["Y"], sides["X"]), sides.get("C", slice(None))
        dark = self.dark.read(plane, channels) if self.dark else 0
        colours -= dark
        if self.flat:
            levels = self.levels[channels] if len(self.levels) > 1 else self.levels
            light = (
                self.flat.read(plane, channels) - (0 if self.finished else dark)
            ) / levels.astype(self.dtype)
            colours /= np.where(light > _LEAST_LIGHT, light, np.nan)
        return values[..., sides["S"]] if samples else values
