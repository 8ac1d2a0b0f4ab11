"""The step that finds frames which are named out of focus order."""

from dataclasses import replace
from functools import partial

import numpy as np

from napari_fusion.core import progress
from napari_fusion.core.errors import listed
from napari_fusion.core.image import derived
from napari_fusion.core.sources import Sources
from napari_fusion.prepare.frames.order import FEWEST_TO_SORT, FocusOrder, find_order
from napari_fusion.prepare.frames.reading import PART_PIXELS, frame_name, stacks_shape
from napari_fusion.prepare.frames.thumbnails import Thumbnails, read_thumbnails
from napari_fusion.prepare.step import Step

_BRACKET = 1.3  # The usual ratio of brightness between neighbours that differ in exposure.


class Sorting(Step):
    """Leaves the sources as they are, and adds `details["focus_orders"]` for the engine.

    It holds the order of each stack that has misplaced frames, under its indices along P and T.
    """

    def is_wanted(self) -> bool:
        asked = self.corrections
        return (asked.sort_frames or asked.align) and len(self.given.images) >= FEWEST_TO_SORT

    def measure(self, sources: Sources) -> Sources:
        images, orders = sources.images, {}
        size = min(images[0].pixels.nbytes, PART_PIXELS * 16)
        run = partial(self.runner.map, label="Checking the order", bytes_per_task=size)
        for position in np.ndindex(stacks_shape(images[0])):
            thumbnails = read_thumbnails(images, position, run)
            if not _is_bracket(thumbnails) and (order := find_order(thumbnails)).misplaced:
                orders[position] = order
        if not orders:
            return sources
        misplaced = sorted({frame for order in orders.values() for frame in order.misplaced})
        progress.warn(
            f"Out of focus order: {listed([frame_name(sources, i) for i in misplaced], 12)}. "
            "Each is fused, and counts in the depth as the plane where it belongs."
        )
        sources = _with_heights_in(next(iter(orders.values())), sources)
        return replace(sources, details={**sources.details, "focus_orders": orders})


def _is_bracket(thumbnails: Thumbnails) -> bool:
    steps = np.diff(np.log(thumbnails.levels.sum(axis=0) + 1e-30))
    return bool(np.median(np.abs(steps)) > np.log(_BRACKET))


def _with_heights_in(order: FocusOrder, sources: Sources) -> Sources:
    """Let each recorded height follow its frame, if the stage too saw the frames out of order."""
    stack = sources.stack
    if stack is None or len(recorded := stack.metadata.z_positions or ()) != len(order.frames):
        return sources
    if len(set(np.sign(np.diff(recorded))) - {0}) < 2:
        return sources
    heights = np.interp(range(len(recorded)), order.places, np.take(recorded, order.frames))
    return replace(sources, stack=derived(stack, z_positions=tuple(heights.tolist())))
