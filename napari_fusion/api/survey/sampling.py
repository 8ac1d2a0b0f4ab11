"""The bounded sample of a stack that the survey looks at."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from napari_fusion.api.survey.sharpness import detail_of
from napari_fusion.core.arrays import ArrayPixels
from napari_fusion.core.boxes import Box, Shape, absolute, intersect, relative, shape_of, whole
from napari_fusion.core.image import Image
from napari_fusion.core.pixels import Cropped, Picked, Pixels, Transposed
from napari_fusion.core.progress import checkpoint
from napari_fusion.engine.runner import Runner
from napari_fusion.engine.staging import DecodedOnce, Slabs
from napari_fusion.prepare.frames.reading import (
    Position,
    binned,
    evenly,
    frame_shape,
    read_frame,
    stacks_shape,
)
from napari_fusion.prepare.selection import Taken

T = TypeVar("T")

_THUMBNAIL = 112  # Pixels along the side of a square of the same area.
_PATCH = 96
_SPARSE, _DENSE = 25_000, 400_000  # The pixels of a window in which its sharpness is measured.
_MOST_FRAMES, _FEWEST_FRAMES, _MOST_STACKS = 128, 6, 3
_SHARE = 0.025  # Of a large input, at most this much is decoded,
_ALLOWANCE = 2**24  # or else this many values.
_SMALL_INPUT = 2**26  # Up to this many values, frames are read whole.
_LARGEST_FRAME = 2**26
_WINDOW, _WIDEST_WINDOW = 512, 8192
_PLACES = ((0.35, 0.35), (0.65, 0.65), (0.2, 0.8), (0.8, 0.2), (0.5, 0.5))


class Closeup(NamedTuple):
    """A part of one thumbnail, to be seen at full resolution."""

    row: int  # Among the sampled frames.
    window: int
    box: Box  # In the window's pixels. What lies beyond the window is missing.


@dataclass(frozen=True)
class StackSample:
    """Small pictures of some or all frames of one stack. Missing pixels are NaN."""

    thumbnails: np.ndarray  # (frames, windows, C, Y, X, S); one window if it is the whole frame.
    patches: np.ndarray  # (frames, C, Y, X, S): one busy place, at full resolution.
    detail: (
        np.ndarray
    )  # (frames, octaves, C, places): `detail_of` small places all over the windows.
    factor: int
    shape: Shape  # Of a frame.
    corners: tuple[tuple[int, int], ...]  # Of the windows.
    indices: tuple[int, ...]  # Of the frames.
    # For a second look at what the thumbnails leave in doubt: closeups as (C, Y, X, S),
    read: Callable[[Sequence[Closeup]], list[np.ndarray]] | None = None
    denser: Callable[[], "StackSample"] | None = None  # and this sample, from more pixels.

    def of(self, rows: Sequence[int]) -> "StackSample":
        """Return what the survey would sample of a stack made of some of these frames."""
        indices = evenly(len(rows), _MOST_FRAMES)
        kept = [rows[index] for index in indices]
        parts = {name: getattr(self, name)[kept] for name in ("thumbnails", "patches", "detail")}
        return replace(self, indices=tuple(indices), read=None, denser=None, **parts)


@dataclass(frozen=True)
class _Route:
    """What is read of each stack."""

    windows: Sequence[Box]
    indices: Sequence[int]
    factor: int
    step: int  # Only every so many rows and columns go into a thumbnail.
    is_sparse: bool  # As few pixels are read as will tell that a stack is steady.
    is_quick: bool  # Threads would cost more than they save.


def sample_stacks(frames: Sequence[Image], runner: Runner) -> list[StackSample]:
    """Sample the first, the middle and the last of the positions and times."""
    stacks = stacks_shape(frames[0])
    numbers = evenly(math.prod(stacks), _MOST_STACKS)
    route = partial(_route, frames, len(numbers) / math.prod(stacks))
    first, samples = route(may_be_sparse=True), []
    for number in numbers:
        position = tuple(map(int, np.unravel_index(number, stacks or (1,))))[: len(stacks)]
        denser = partial(_sample, frames, position, route(), runner) if first.is_sparse else None
        samples.append(replace(_sample(frames, position, first, runner), denser=denser))
    return samples


def sample_every_frame(frames: Sequence[Image], runner: Runner) -> StackSample:
    """Sample all frames of the first position and time."""
    stacks = stacks_shape(frames[0])
    route = replace(_route(frames, 1 / math.prod(stacks)), indices=range(len(frames)))
    return _sample(frames, (0,) * len(stacks), replace(route, is_quick=False), runner)


def _route(frames: Sequence[Image], share_of_stacks: float, may_be_sparse: bool = False) -> _Route:
    first, count = frames[0], len(frames)
    shape, origin = frame_shape(first), _origin(first.pixels)
    in_memory = isinstance(origin, ArrayPixels) and isinstance(origin.array, np.ndarray)
    is_kept = isinstance(origin, DecodedOnce) and origin.memory_bytes > 0
    values = first.pixels.size * count
    is_cheap = in_memory or is_kept or values * share_of_stacks <= _SMALL_INPUT
    windows, most = [whole(shape)], _MOST_FRAMES
    if not is_cheap or math.prod(shape) > _LARGEST_FRAME:
        chunks = [first.pixels.chunks[first.axes.index(axis)] for axis in "YX"]
        # How many whole frames of each stack may be decoded, and the share of one in a window.
        allowed = count * max(_SHARE, _ALLOWANCE / values) / share_of_stacks
        cost = math.prod(min(1, max(c, _WINDOW) / n) for c, n in zip(chunks, shape, strict=True))
        if cost < 0.5:
            number = int(np.clip(allowed / cost // min(count, most), 2, len(_PLACES)))
            windows = [_window(place, shape, chunks) for place in _PLACES[:number]]
            windows = [box for index, box in enumerate(windows) if box not in windows[:index]]
        most = int(np.clip(allowed / cost / len(windows), _FEWEST_FRAMES, most))
    sides = shape_of(windows[0])
    side = _THUMBNAIL // 2 if len(windows) > 2 else _THUMBNAIL
    factor = max(1, min(round(math.sqrt(math.prod(sides)) / side), min(sides) // 48))
    # An array in memory fuses so quickly that reading all of it once more would show.
    is_sparse = may_be_sparse and in_memory and math.prod(sides) > _DENSE
    points = max(2 if first.sizes.get("S", 1) > 2 else 3, factor // 8) if is_sparse else 6
    step = max(1, factor // points)
    is_quick = in_memory or values <= _ALLOWANCE // 4
    return _Route(windows, evenly(count, most), factor // step * step, step, is_sparse, is_quick)


def _origin(pixels: Pixels) -> Pixels:
    while isinstance(pixels, Picked | Transposed | Cropped | Slabs | Taken):
        pixels = pixels.source
    return pixels


def _window(place: tuple[float, float], shape: Shape, chunks: Sequence[int]) -> Box:
    """Return a window near a place, which starts where a chunk does."""
    box = []
    for share, length, chunk in zip(place, shape, chunks, strict=True):
        # What must be decoded anyway, such as a strip's whole width, may as well be seen.
        side = min(length, max(_WINDOW, min(chunk, _WIDEST_WINDOW)))
        start, unit = round(share * (length - side)), chunk if chunk < length else 1
        box.append(slice(start // unit * unit, start // unit * unit + side))
    return tuple(box)


def _sample(
    frames: Sequence[Image], position: Position, route: _Route, runner: Runner
) -> StackSample:
    chosen = [frames[index] for index in route.indices]
    middle = len(chosen) // 2
    patch = runner.call(partial(_busiest_patch, chosen[middle], position, route))
    read = partial(_read, position, route, patch)
    # Window by window, since a chunk may hold several planes.
    items = [(frame, window) for window in route.windows for frame in chosen]
    found = _each(read, items, chosen[0], route, runner)
    thumbnails = _stacked([thumbnail for thumbnail, *_ in found])
    thumbnails = thumbnails.reshape(len(route.windows), len(chosen), *thumbnails.shape[1:])
    details = np.split(np.array([detail for *_, detail in found]), len(route.windows))
    return StackSample(
        thumbnails=thumbnails.swapaxes(0, 1),
        patches=_stacked([part for _, part, _ in found if part is not None]),
        detail=np.concatenate(details, axis=-1),
        factor=route.factor,
        shape=frame_shape(frames[0]),
        corners=tuple((box[0].start, box[1].start) for box in route.windows),
        indices=tuple(route.indices),
        read=partial(_closeups, chosen, position, route, runner),
    )


def _each(
    read: Callable[[Any], T], items: Sequence[Any], frame: Image, route: _Route, runner: Runner
) -> list[T]:
    if route.is_quick and runner.works_here:
        return [read(item) for item in items]
    decoded = max(math.prod(frame.pixels.chunks), math.prod(shape_of(route.windows[0])))
    return runner.map(read, items, "Surveying", decoded * 3 * frame.dtype.itemsize)


def _closeups(
    frames: Sequence[Image],
    position: Position,
    route: _Route,
    runner: Runner,
    closeups: Sequence[Closeup],
) -> list[np.ndarray]:
    """Read closeups. Those that probably share a chunk are read together."""
    chunk = [frames[0].pixels.chunks[frames[0].axes.index(axis)] for axis in "YX"]
    is_large = math.prod(chunk) > _WINDOW**2 and not route.is_quick
    groups: dict[object, list[Closeup]] = {}
    for index, closeup in enumerate(closeups):
        groups.setdefault(closeup[:2] if is_large else index, []).append(closeup)
    read = partial(_read_together, position, route.windows)
    items = [(frames[group[0].row], group) for group in groups.values()]
    found = dict(zip(groups, map(iter, _each(read, items, frames[0], route, runner)), strict=True))
    return [next(found[c[:2] if is_large else index]) for index, c in enumerate(closeups)]


def _read_together(
    position: Position, windows: Sequence[Box], item: tuple[Image, list[Closeup]]
) -> list[np.ndarray]:
    checkpoint()
    frame, closeups = item
    window = windows[closeups[0].window]
    boxes = [absolute(closeup.box, window) for closeup in closeups]
    sides = zip(*boxes, strict=True)
    around = tuple(slice(min(s.start for s in each), max(s.stop for s in each)) for each in sides)
    around = intersect(around, window)
    values, parts = read_frame(frame, position, around), []
    for box in boxes:
        held = intersect(box, window)
        part = np.full((len(values), *shape_of(box), values.shape[-1]), np.nan, np.float32)
        part[:, *relative(held, box)] = values[:, *relative(held, around)]
        parts.append(_finite(part))
    return parts


def _stacked(pictures: Sequence[np.ndarray]) -> np.ndarray:
    """Among grey frames, coloured ones count as grey."""
    if len({picture.shape for picture in pictures}) > 1:
        pictures = [picture.mean(axis=-1, keepdims=True) for picture in pictures]
    return np.stack(pictures)


def _read(
    position: Position, route: _Route, patch: tuple[Box, Box] | None, item: tuple[Image, Box]
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
    """Return the thumbnail of a frame's window, the patch if it lies there, and its detail."""
    checkpoint()
    frame, window = item
    values = read_frame(frame, position, window)
    start = (route.step - 1) // 2
    points = values[:, start :: route.step, start :: route.step]
    if route.step > 1:  # NumPy is slow with the colours of scattered pixels side by side.
        points = np.ascontiguousarray(points.transpose(0, 3, 1, 2)).transpose(0, 2, 3, 1)
    with np.errstate(all="ignore"):
        thumbnail = _finite(binned(points, route.factor // route.step))
        detail = detail_of(values, _SPARSE if route.is_sparse else _DENSE)
        if patch is None or patch[0] != window:
            return thumbnail, None, detail
        return thumbnail, _finite(values[:, *patch[1]].astype(np.float32)), detail


def _finite(values: np.ndarray) -> np.ndarray:
    values[np.isinf(values)] = np.nan
    return values


def _busiest_patch(frame: Image, position: Position, route: _Route) -> tuple[Box, Box]:
    """Return the first window, and the part of it in which a frame has the most contrast."""
    window = route.windows[0]
    picture = np.nan_to_num(_read(position, route, None, (frame, window))[0]).mean((0, 3), float)
    slopes = np.abs(np.diff(picture, axis=0))[:, :-1] + np.abs(np.diff(picture, axis=1))[:-1]
    side = max(1, min(_PATCH // route.factor, *slopes.shape))
    rows, columns = (length // side for length in slopes.shape)
    blocks = slopes[: rows * side, : columns * side].reshape(rows, side, columns, side).sum((1, 3))
    place = np.unravel_index(blocks.argmax(), blocks.shape) if blocks.size else (0, 0)
    patch = []
    for at, length in zip(place, shape_of(window), strict=True):
        start = max(0, min(int(at) * side * route.factor, length - _PATCH))
        patch.append(slice(start, min(length, start + _PATCH)))
    return window, tuple(patch)
