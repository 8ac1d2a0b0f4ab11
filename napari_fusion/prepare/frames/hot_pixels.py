"""Replacing hot pixels."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from napari_fusion.core import progress
from napari_fusion.core.boxes import Box, Shape, grow, relative, shape_of
from napari_fusion.core.image import Image, derived
from napari_fusion.core.pixels import View
from napari_fusion.core.sources import Sources
from napari_fusion.kernels.converting import from_floats
from napari_fusion.prepare.frames.reading import (
    PART_PIXELS,
    colour_count,
    evenly,
    frame_shape,
    parts,
    read_frame,
    stacks_shape,
)
from napari_fusion.prepare.step import Step

_WITNESSES = 7


class HotPixelRemoval(Step):
    """Replaces the pixels that stand out in most frames, and those that plainly do in one.

    In the frame where it is sharp, texture can hide a hot pixel; the blurred frames show it.
    """

    def is_wanted(self) -> bool:
        return self.corrections.hot_pixels

    def measure(self, sources: Sources) -> Sources:
        images = sources.images
        witnesses = [images[index] for index in evenly(len(images), _WITNESSES)]
        found = [np.empty((4, 0), np.intp)]
        if len(images) > 2 and len({source.shape for source in images}) == 1:
            samples = images[0].sizes.get("C", 1) * images[0].sizes.get("S", 1)
            task, size = partial(_hot_places, witnesses), PART_PIXELS * 20 * samples
            found += self.runner.map(task, parts(images[0]), "Finding hot pixels", size)
        hot = np.hstack(found)
        progress.note(f"Found {hot.shape[1]} hot pixels.")
        return replace(sources, images=tuple(derived(m, _Cooled(m, hot)) for m in images))


def _hot_places(witnesses: Sequence[Image], core: Box) -> np.ndarray:
    """Return the channel, sample, row and column of each pixel that most witnesses accuse."""
    from napari_fusion.kernels.spikes import LIKELY, find_spikes

    box = grow(core, (1, 1), (1, 1), frame_shape(witnesses[0]))
    counts = [witnesses[0].sizes.get("C", 1), colour_count(witnesses[0].sizes.get("S", 1))]
    votes = np.zeros((*counts, *shape_of(box)), np.uint8)
    for witness in witnesses:
        frame = read_frame(witness, (0,) * len(stacks_shape(witness)), box)
        planes = np.array(np.moveaxis(frame, -1, 1), np.float32, order="C")
        votes.ravel()[find_spikes(planes, LIKELY)] += 1
    rows, columns = relative(core, box)
    places = np.argwhere(2 * votes[..., rows, columns] > len(witnesses))
    return (places + np.array([0, 0, core[0].start, core[1].start])).T


class _Cooled(View):
    def __init__(self, frame: Image, hot: np.ndarray) -> None:
        super().__init__(frame.pixels)
        self.axes, self.hot = frame.axes, hot

    def read(self, box: Box) -> np.ndarray:
        from napari_fusion.kernels.spikes import find_spikes, neighbours

        halo = [int(axis in "YX") for axis in self.axes]
        outer = grow(box, halo, (1,) * self.ndim, self.shape)
        raw = self.source.read(outer)
        sides = {"C": slice(0, 1), "S": slice(0, 1)} | dict(zip(self.axes, outer, strict=True))
        frames = raw.reshape(-1, *shape_of(tuple(sides[axis] for axis in "CYXS")))
        planes = np.array(np.moveaxis(frames, -1, 2), np.result_type(raw, np.float32), order="C")
        colours = colour_count(self.shape[-1]) if "S" in self.axes else 1
        for frame in planes:
            spikes = find_spikes(frame)
            samples = sides["S"].start + np.unravel_index(spikes, frame.shape)[1]
            hot = np.append(spikes[samples < colours], self._known(sides, frame.shape))
            frame.ravel()[hot] = np.median(neighbours(frame, hot), axis=0)
        values = np.moveaxis(from_floats(planes, self.dtype, 0, 1), 2, -1).reshape(raw.shape)
        return values[relative(box, outer)]

    def _known(self, sides: Mapping[str, slice], shape: Shape) -> np.ndarray:
        """Return the flat indices of the sensor's hot pixels in a part shaped (C, S, Y, X)."""
        places = self.hot - [[sides[axis].start] for axis in "CSYX"]
        inside = ((places >= 0) & (places < np.array(shape)[:, None])).all(axis=0)
        return np.ravel_multi_index(tuple(places[:, inside]), shape)
