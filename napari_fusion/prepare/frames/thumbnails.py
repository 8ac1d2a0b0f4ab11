"""Small pictures of a stack's frames, from which its movement, order and flicker are judged."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from napari_fusion.core.boxes import Shape
from napari_fusion.core.image import Image
from napari_fusion.prepare.frames.reading import (
    Position,
    binned,
    frame_shape,
    read_frame,
    reduced_frame,
)

_PIXELS = 128**2  # Of a whole frame's thumbnail, at most.
_HUGE = 2**25  # Pixels; of a larger frame, only windows are read.
_WINDOW, _WINDOW_FACTOR = 512, 8
_PLACES = ((0.15, 0.15), (0.15, 0.85), (0.5, 0.5), (0.85, 0.15), (0.85, 0.85))


@dataclass(frozen=True, eq=False)
class Thumbnails:
    """The same windows of each frame, binned. One window may be the whole frame."""

    pictures: np.ndarray  # (frames, windows, Y, X, colours); NaN where a pixel is missing.
    factor: int
    shape: Shape  # A frame's rows and columns.
    corners: Sequence[Sequence[int]] = ((0, 0),)  # Each window's top left, in the frame.
    indices: Sequence[int] | None = None  # Which frames these are, if not all.

    @property
    def frames(self) -> list[int]:
        return list(range(len(self.pictures)) if self.indices is None else self.indices)

    @cached_property
    def colours(self) -> np.ndarray:
        """(colours, frames, windows, Y, X), in which a missing pixel is its frame's mean."""
        colours = np.array(np.moveaxis(self.pictures, -1, 0), np.float32, order="C")
        if not (known := np.isfinite(colours)).all():
            axes = (2, 3, 4)
            counts = np.maximum(known.sum(axes, np.float32, keepdims=True), 1)
            colours = np.where(
                known, colours, colours.sum(axes, where=known, keepdims=True) / counts
            )
        return colours

    @cached_property
    def levels(self) -> np.ndarray:
        """Each colour's brightness in each frame."""
        return np.abs(self.colours).mean(axis=(2, 3, 4))

    @property
    def brightness(self) -> np.ndarray:
        """(frames, windows, Y, X): the mean of the colours, in the sources' units."""
        return self.colours[0] if len(self.colours) == 1 else self.colours.mean(axis=0)

    @cached_property
    def grey(self) -> np.ndarray:
        """(frames, windows, Y, X) with a mean of 1, to which each colour adds as much."""
        scales = np.where(self.levels > 0, self.levels, 1) * len(self.levels)
        return reduce(np.add, self.colours / scales[..., None, None, None])


def read_thumbnails(
    images: Sequence[Image], position: Position, run: Callable[..., Iterable[np.ndarray]] = map
) -> Thumbnails:
    """Read one stack's thumbnails; `run` may map in parallel."""
    shape = frame_shape(images[0])
    if math.prod(shape) <= _HUGE or min(shape) < _WINDOW:
        factor = thumbnail_factor(shape)
        frames = run(lambda image: reduced_frame(image, position, factor)[None], images)
        return Thumbnails(_by_colour(frames), factor, shape)
    corners = np.rint(np.multiply(_PLACES, np.subtract(shape, _WINDOW))).astype(int).tolist()
    boxes = [tuple(slice(start, start + _WINDOW) for start in corner) for corner in corners]

    def windows(image: Image) -> np.ndarray:
        return np.array([binned(read_frame(image, position, b), _WINDOW_FACTOR) for b in boxes])

    return Thumbnails(_by_colour(run(windows, images)), _WINDOW_FACTOR, shape, corners)


def thumbnail_factor(shape: Shape) -> int:
    return max(1, min(math.ceil(math.sqrt(math.prod(shape) / _PIXELS)), min(shape) // 32))


def _by_colour(frames: Iterable[np.ndarray]) -> np.ndarray:
    """Join frames of (windows, C, Y, X, S). Among grey frames, coloured ones count as grey."""
    parts = list(frames)
    if len({part.shape for part in parts}) > 1:
        parts = [part.mean(axis=(1, 4), keepdims=True) for part in parts]
    joined = np.moveaxis(np.array(parts), 2, -2)
    return joined.reshape(*joined.shape[:4], -1)


def cell_means(pictures: np.ndarray, cells: int) -> np.ndarray:
    """Return the means of about `cells` equal parts of (..., windows, Y, X), on one last axis."""
    windows, *shape = pictures.shape[-3:]
    side = math.sqrt(windows * math.prod(shape) / cells)
    down, across = (
        _averaging(length, min(length, max(1, round(length / side)))) for length in shape
    )
    return (down @ pictures @ across.T).reshape(*pictures.shape[:-3], -1)


def _averaging(length: int, parts: int) -> np.ndarray:
    members = np.arange(length) * parts // length == np.arange(parts)[:, None]
    return (members / members.sum(axis=1, keepdims=True)).astype(np.float32)


def smoothed(pictures: np.ndarray, step: int = 1) -> np.ndarray:
    """Filter the last two axes by (1, 2, 1), with taps `step` apart; each side loses `step`."""
    rows = pictures[..., :-step, :] + pictures[..., step:, :]
    rows = rows[..., :-step, :] + rows[..., step:, :]
    both = rows[..., :-step] + rows[..., step:]
    return (both[..., :-step] + both[..., step:]) * np.float32(1 / 16)
