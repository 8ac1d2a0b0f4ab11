"""Matching the frames' brightness and colour. Defocus moves light about, but keeps its sum."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from napari_fusion.core import progress
from napari_fusion.core.boxes import Box, shrink
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image, derived
from napari_fusion.core.pixels import Pixels, View
from napari_fusion.core.sources import Sources
from napari_fusion.prepare.frames.reading import (
    PART_PIXELS,
    Position,
    binned,
    colour_count,
    frame_shape,
    parts,
    read_frame,
    stacks_shape,
)
from napari_fusion.prepare.geometry.resampling import Floats
from napari_fusion.prepare.step import Step

_GRID = 96
_LARGEST_GAIN = 16  # A frame that would need more is blank.
_CLIPPED = 0.99  # Of the greatest value in the stack.
_BURNT = 0.1  # The share of a frame that is clipped in it, but not in most others.
_DIMMED = 0.97  # Dimmed further, a clipped highlight would turn visibly grey.


class ExposureMatching(Step):
    """Gives each frame's channels the median frame's brightness."""

    def is_wanted(self) -> bool:
        return self.corrections.match_exposure

    def describe(self, sources: Sources) -> Sources:
        _check_samples(sources.images)
        floats = (derived(m, Floats(m.pixels, alpha=False)) for m in sources.images)
        return replace(sources, images=tuple(floats))

    def measure(self, sources: Sources) -> Sources:
        images, raw = sources.images, self.given.images  # The raw ones show what is clipped.
        _check_samples(images)
        stacks, transforms = stacks_shape(images[0]), sources.details.get("transforms")
        shape = frame_shape(images[0])
        factor = min(math.ceil(math.sqrt(math.prod(shape)) / _GRID), *shape)
        gains, whites = [], []
        for position in np.ndindex(stacks):
            task = partial(_summarise, images, raw, position, factor)
            size = PART_PIXELS * 12 * images[0].sizes.get("C", 1) * images[0].sizes.get("S", 1)
            found = self.runner.map(task, range(len(images)), "Matching exposure", size)
            means, peaks = map(np.array, zip(*found, strict=True))
            white = _CLIPPED * np.fmax.reduce(peaks, axis=(0, 2, 3, 4), keepdims=True)[0]
            clipped = peaks >= white
            if transforms is not None:
                matrices = transforms.matrices[position]
                means = _in_register(means, matrices, factor, np.nan)
                clipped = _in_register(clipped, matrices, factor, True)
            gains.append(_gains(means, clipped))
            whites.append(white[:, 0, 0])
        progress.note(
            f"Matched the exposures, with gains from {np.min(gains):.2f} to {np.max(gains):.2f}."
        )
        by_frame = np.moveaxis(np.reshape(gains, (*stacks, *gains[0].shape)), len(stacks), 0)
        white = np.reshape(whites, (*stacks, *whites[0].shape))
        matched = (
            derived(image, _Matched(image, source.pixels, own, white))
            for image, source, own in zip(images, raw, by_frame, strict=True)
        )
        return replace(
            sources, images=tuple(matched), details={**sources.details, "gains": by_frame}
        )


def _check_samples(images: Sequence[Image]) -> None:
    if len({image.shape for image in images}) > 1:
        raise FusionError("Grey and colour frames cannot be matched; leave match_exposure out.")


def _summarise(
    images: Sequence[Image], raw: Sequence[Image], position: Position, factor: int, index: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return a frame's mean and its greatest raw value in each block, as (C, Y, X, S)."""
    source = images[index]
    rows, columns = (length // factor for length in frame_shape(source))
    shape = (source.sizes.get("C", 1), rows, columns, colour_count(source.sizes.get("S", 1)))
    means, peaks = np.empty((2, *shape), np.float32)
    for box in parts(source, factor):
        place = (slice(None), *shrink(box, (factor, factor)))
        values = read_frame(source, position, box)
        means[place] = binned(values, factor)
        if raw[index] is not source:
            values = read_frame(raw[index], position, box)
        lines = values.reshape(shape[0], -1, factor, *values.shape[2:]).max(axis=2)
        peaks[place] = lines.reshape(*lines.shape[:2], -1, factor, shape[-1]).max(axis=3)
    peaks[np.isinf(peaks)] = np.nan
    return means, peaks


def _in_register(
    blocks: np.ndarray, matrices: np.ndarray, factor: int, outside: float
) -> np.ndarray:
    """Give each frame's blocks, (frames, C, Y, X, S), the places of the reference's."""
    sizes = np.array(blocks.shape[2:4])[:, None, None]
    centres = (np.indices(blocks.shape[2:4]) + 0.5) * factor - 0.5
    moved = np.empty_like(blocks)
    for frame, matrix, target in zip(blocks, matrices, moved, strict=True):
        places = np.tensordot(matrix[:2, :2], centres, 1) + matrix[:2, 2, None, None]
        places = np.floor((places + 0.5) / factor).astype(int)
        target[:] = frame[(slice(None), *places.clip(0, sizes - 1))]
        target[:, ((places < 0) | (places >= sizes)).any(axis=0)] = outside
    return moved


def _gains(means: np.ndarray, clipped: np.ndarray) -> np.ndarray:
    """Return (frames, C, S): each frame against the median one, where neither is clipped."""
    gains = np.ones((len(means), means.shape[1], means.shape[-1]))
    for channel, sample in np.ndindex(gains.shape[1:]):
        frames, white = means[:, channel, ..., sample], clipped[:, channel, ..., sample]
        usual = np.ma.median(np.ma.masked_invalid(frames), axis=0).filled(np.nan)
        found, mostly_white = gains[:, channel, sample], white.mean(axis=0) >= 0.5
        found[:] = [_gain(*frame, usual, mostly_white) for frame in zip(frames, white, strict=True)]
        # What is left of an overexposed frame is its shadows, and those depend on the focus.
        burnt = (white & ~mostly_white).mean(axis=(1, 2)) > _BURNT
        for index in np.flatnonzero(burnt):
            if near := [i for i in (index - 1, index + 1) if 0 <= i < len(frames) and not burnt[i]]:
                found[index] = np.mean(
                    [
                        _gain(frames[index], white[index], frames[i] * found[i], white[i])
                        for i in near
                    ]
                )
    # One odd frame shifts every block's median a little, but not the median frame's gain.
    return gains / np.median(gains, axis=0)


def _gain(
    frame: np.ndarray, white: np.ndarray, target: np.ndarray, target_white: np.ndarray
) -> float:
    known = np.isfinite(frame + target)
    trusted = known & ~white & ~target_white
    chosen = trusted if trusted.any() else known
    light, wanted = frame[chosen].sum(dtype=float), target[chosen].sum(dtype=float)
    return wanted / light if 0 < wanted / _LARGEST_GAIN < light < wanted * _LARGEST_GAIN else 1.0


class _Matched(View):
    """A frame times its gains. If that dims its clipped highlights, other frames supply them."""

    def __init__(self, frame: Image, raw: Pixels, gains: np.ndarray, white: np.ndarray) -> None:
        super().__init__(frame.pixels, dtype=np.result_type(frame.dtype, np.float32))
        self.raw = raw
        limits = np.where(gains < _DIMMED, white, np.inf)
        alpha = [(0, 0)] * (gains.ndim - 1) + [(0, frame.sizes.get("S", 1) - gains.shape[-1])]
        shape = [1 if axis in "YX" else length for axis, length in frame.sizes.items()]
        self.gains, self.limits = (
            np.pad(values, alpha, constant_values=neutral).reshape(shape).astype(self.dtype)
            for values, neutral in ((gains, 1), (limits, np.inf))
        )

    def read(self, box: Box) -> np.ndarray:
        sides = tuple(
            side if n > 1 else slice(None) for side, n in zip(box, self.gains.shape, strict=True)
        )
        values = self.source.read(box)
        matched, limits = values * self.gains[sides], self.limits[sides]
        if np.isfinite(limits).any():
            matched[(values if self.raw is self.source else self.raw.read(box)) >= limits] = np.nan
        return matched
