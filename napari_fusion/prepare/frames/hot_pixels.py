"""Replacing hot pixels."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from napari_fusion import progress
from napari_fusion.boxes import Box, grow, relative, whole
from napari_fusion.engine.runner import Runner
from napari_fusion.image import Image, derived
from napari_fusion.kernels.converting import from_floats
from napari_fusion.kernels.spikes import LIKELY, without_spikes
from napari_fusion.pixels import View
from napari_fusion.prepare.frames.reading import (
    colour_count,
    evenly,
    frame_shape,
    parts,
    read_frame,
    stacks_shape,
)
from napari_fusion.sources import Sources

_WITNESSES = 7


def remove_hot_pixels(sources: Sources, runner: Runner) -> Sources:
    """Replace the pixels that stand out in most frames, and those that plainly do in one.

    In the frame where it is sharp, texture can hide a hot pixel; the blurred frames show it.
    """
    members = sources.members
    witnesses = [members[index] for index in evenly(len(members), _WITNESSES)]
    found = [np.empty((4, 0), np.intp)]
    if len(members) > 2 and len({member.shape for member in members}) == 1:
        samples = members[0].sizes.get("C", 1) * members[0].sizes.get("S", 1)
        task = partial(_hot_places, witnesses)
        found += runner.map(task, parts(members[0]), "Finding hot pixels", 2**22 * 20 * samples)
    hot = np.hstack(found)
    progress.note(f"Found {hot.shape[1]} hot pixels.")
    return replace(sources, members=tuple(derived(m, _Cooled(m, hot)) for m in members))


def _hot_places(witnesses: Sequence[Image], core: Box) -> np.ndarray:
    """Return the channel, sample, row and column of each pixel that most witnesses accuse."""
    box = grow(core, (1, 1), (1, 1), frame_shape(witnesses[0]))
    votes = np.zeros((), np.uint8)
    for witness in witnesses:
        frame = read_frame(witness, (0,) * len(stacks_shape(witness)), box)
        planes = np.array(np.moveaxis(frame, -1, 1), np.float32, order="C")
        votes = votes + (without_spikes(planes, LIKELY) < planes)
    places = np.argwhere(2 * votes[(..., *relative(core, box))] > len(witnesses))
    return (places + np.array([0, 0, core[0].start, core[1].start])).T


class _Cooled(View):
    def __init__(self, frame: Image, hot: np.ndarray) -> None:
        super().__init__(frame.pixels)
        self.axes, self.hot = frame.axes, hot

    def read(self, box: Box) -> np.ndarray:
        halo = [int(axis in "YX") for axis in self.axes]
        outer = grow(box, halo, (1,) * self.ndim, self.shape)
        raw = self.source.read(outer)
        sides = dict(zip("CS", whole((1, 1)), strict=True)) | dict(
            zip(self.axes, outer, strict=True)
        )
        lengths = [sides[axis].stop - sides[axis].start for axis in "CYXS"]
        real = np.result_type(raw.dtype, np.float32)
        planes = np.array(np.moveaxis(raw.reshape(-1, *lengths), -1, 2), real, order="C")
        cooled = without_spikes(planes)
        self._replace_known(planes, cooled, [sides[axis] for axis in "CSYX"])
        if "S" in self.axes and sides["S"].stop > colour_count(self.shape[-1]):
            cooled[:, :, -1] = planes[:, :, -1]
        values = np.moveaxis(from_floats(cooled, self.dtype, 0, 1), 2, -1).reshape(raw.shape)
        return values[relative(box, outer)]

    def _replace_known(self, planes: np.ndarray, cooled: np.ndarray, sides: list[slice]) -> None:
        places = self.hot - [[side.start] for side in sides]
        sizes = np.array(planes.shape[1:])[:, None]
        channel, sample, y, x = places[:, ((places >= 0) & (places < sizes)).all(axis=0)]
        rows, columns = (
            [np.abs(at - 1).clip(0, last), last - np.abs(last - at - 1).clip(0, last)]
            for at, last in ((y, planes.shape[-2] - 1), (x, planes.shape[-1] - 1))
        )
        around = [planes[:, channel, sample, row, x] for row in rows]
        around += [planes[:, channel, sample, y, column] for column in columns]
        cooled[:, channel, sample, y, x] = np.median(around, axis=0)
