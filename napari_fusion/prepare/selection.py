"""The frames that `skip_frames` and `frame_order` leave, and the planes that they stand for.

A frame's *number* is its index in the input, whatever is left out before it.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from napari_fusion.core.boxes import Box
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image, Position, derived
from napari_fusion.core.pixels import Pixels, View
from napari_fusion.prepare.layout import Layout

Item = TypeVar("Item")


def in_order(frames: range, frame_order: Sequence[int]) -> list[int]:
    """Return some frames, of which those that `frame_order` names have changed places."""
    named = [number for number in frame_order if number in frames]
    moved = dict(zip(sorted(named), named, strict=True))
    return [moved.get(number, number) for number in frames]


def shortest_order(numbers: Sequence[int]) -> tuple[int, ...]:
    """Return the `frame_order` that puts a run of frames in this order."""
    return tuple(new for new, old in zip(numbers, sorted(numbers), strict=True) if new != old)


def frame_numbers(layout: Layout, count: int) -> list[int]:
    """Return the numbers of the first `count` frames that are fused, in their order."""
    skipped = set(layout.skip_frames)
    return [number for number in _with_skipped(layout, count) if number not in skipped][:count]


def frame_places(layout: Layout, count: int) -> list[int]:
    """Return the plane that each fused frame stands for, counted from the start of `z_range`.

    A frame that is left out leaves a gap. One that is moved was misnamed, and takes the height of
    its new place; but merely turning the whole stack round changes no height.
    """
    numbers, order = frame_numbers(layout, count), _with_skipped(layout, count)
    fused, first = set(numbers), min(order)
    last = max([*numbers, *(n for n in layout.frame_order if n in order)])
    order = [number for number in order if number <= last]
    places = [place for place, number in enumerate(order) if number in fused]
    if np.sign(np.diff(numbers)).sum() < 0:
        return [last - first - place for place in places]
    return places


def of_frames(items: Sequence[Item], layout: Layout, count: int) -> Sequence[Item]:
    """Let masks or strengths follow their frames. Those of skipped frames may be among them."""
    if not layout.picks_frames:
        return items
    numbers, (start, stop) = frame_numbers(layout, count), layout.z_range or (0, np.inf)
    skipped = {number for number in layout.skip_frames if start <= number < stop}
    for owners in (sorted({*numbers, *skipped}), sorted(numbers)):
        if len(items) == len(owners):
            return [items[owners.index(number)] for number in numbers]
    return items


def chosen_indices(layout: Layout, total: int) -> list[int]:
    """Return the fused frames of an input of `total`, as indices within its `z_range`."""
    for name in ("skip_frames", "frame_order"):
        if (highest := max(getattr(layout, name), default=0)) >= total:
            raise FusionError(
                f"{name} names frame {highest}, but the frames are 0 to {total - 1}; correct it."
            )
    start, stop = layout.z_range or (0, total)
    count = len(set(range(start, stop)) - set(layout.skip_frames))
    if not count:
        raise FusionError("skip_frames leaves no frame to fuse; keep at least one.")
    return [number - start for number in frame_numbers(layout, count)]


def with_planes(stack: Image, indices: Sequence[int], places: Sequence[int]) -> Image:
    """Return some planes of a stack, each with the recorded height that is true of it."""

    def heights(recorded: tuple[float, ...] | None) -> tuple[float, ...] | None:
        if not recorded or len(recorded) != stack.sizes["Z"]:
            return None
        # A stage that went back and forth has recorded where each frame really lies.
        is_steady = len(set(np.sign(np.diff(recorded))) - {0}) < 2
        return tuple(recorded[index] for index in (places if is_steady else indices))

    def position(own: Position) -> Position:
        real = [own.planes is None or index < own.planes for index in indices]
        count = max(1, sum(real)) if own.planes and real == sorted(real, reverse=True) else None
        return replace(own, z_positions=heights(own.z_positions), planes=count)

    pixels, known = Taken(stack.pixels, stack.axes.index("Z"), indices), stack.metadata
    positions = tuple(map(position, known.positions))
    return derived(stack, pixels, z_positions=heights(known.z_positions), positions=positions)


def at_own_planes(image: Image, numbers: Sequence[int], first: int) -> Image:
    """Return a map of each fused plane, spread over the input's planes from `first` on."""
    where = {number: index for index, number in enumerate(numbers)}
    indices = [where.get(number) for number in range(first, max(numbers) + 1)]
    return derived(image, Taken(image.pixels, image.axes.index("Z"), indices), z_positions=None)


class Taken(View):
    """Some indices along one axis, in any order. An index of None gives zeros."""

    def __init__(self, source: Pixels, axis: int, indices: Sequence[int | None]) -> None:
        super().__init__(source, (*source.shape[:axis], len(indices), *source.shape[axis + 1 :]))
        self.axis, self.indices = axis, tuple(indices)

    def read(self, box: Box) -> np.ndarray:
        before, after, wanted = box[: self.axis], box[self.axis + 1 :], self.indices[box[self.axis]]
        values = np.zeros([side.stop - side.start for side in box], self.dtype)
        planes, chunk = np.moveaxis(values, self.axis, 0), self.source.chunks[self.axis]
        # One read for each chunk, and none of a frame that is left out: it may be broken.
        groups: dict[int, dict[int, int]] = {}
        for place, index in enumerate(wanted):
            if index is not None:
                groups.setdefault(index // chunk, {})[place] = index
        for group in groups.values():
            low, high = min(group.values()), max(group.values()) + 1
            part = np.moveaxis(self.source.read((*before, slice(low, high), *after)), self.axis, 0)
            for place, index in group.items():
                planes[place] = part[index - low]
        return values

    def reduced(self, factors: Sequence[int]) -> Pixels:
        if factors[self.axis] > 1:
            return super().reduced(factors)
        return Taken(self.source.reduced(factors), self.axis, self.indices)


def _with_skipped(layout: Layout, count: int) -> list[int]:
    """Return enough frames for `count` to be fused, with the skipped ones in their places."""
    most = max([count + len(layout.skip_frames), *(n + 1 for n in layout.frame_order)])
    return in_order(range(*(layout.z_range or (most,))), layout.frame_order)
