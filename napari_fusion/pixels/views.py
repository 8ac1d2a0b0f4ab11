"""Lazy rearrangements of pixels. Each passes requests for overviews on to its source."""

from collections.abc import Sequence

import numpy as np

from napari_fusion.boxes import Box, absolute, shape_of, shrink, whole
from napari_fusion.pixels.base import Pixels, View


class Transposed(View):
    def __init__(self, source: Pixels, order: Sequence[int]) -> None:
        self.order = tuple(order)
        self.inverse = tuple(int(axis) for axis in np.argsort(order))
        shape, chunks = ([s[axis] for axis in order] for s in (source.shape, source.chunks))
        super().__init__(source, shape, chunks=chunks)

    def read(self, box: Box) -> np.ndarray:
        return self.source.read(tuple(box[axis] for axis in self.inverse)).transpose(self.order)

    def reduced(self, factors: Sequence[int]) -> Pixels:
        return Transposed(self.source.reduced([factors[a] for a in self.inverse]), self.order)


class Cropped(View):
    def __init__(self, source: Pixels, box: Box) -> None:
        super().__init__(source, shape_of(box))
        self.box = box

    def read(self, box: Box) -> np.ndarray:
        return self.source.read(absolute(box, self.box))

    def reduced(self, factors: Sequence[int]) -> Pixels:
        if any(side.start % factor for side, factor in zip(self.box, factors, strict=True)):
            return super().reduced(factors)
        box = absolute(shrink(whole(self.shape), factors), shrink(self.box, factors))
        return Cropped(self.source.reduced(factors), box)


class Picked(View):
    """One index along an axis, without that axis."""

    def __init__(self, source: Pixels, axis: int, index: int) -> None:
        shape, chunks = (s[:axis] + s[axis + 1 :] for s in (source.shape, source.chunks))
        super().__init__(source, shape, chunks=chunks)
        self.axis, self.index = axis, index

    def read(self, box: Box) -> np.ndarray:
        side = slice(self.index, self.index + 1)
        return self.source.read((*box[: self.axis], side, *box[self.axis :])).squeeze(self.axis)

    def reduced(self, factors: Sequence[int]) -> Pixels:
        factors = (*factors[: self.axis], 1, *factors[self.axis :])
        return Picked(self.source.reduced(factors), self.axis, self.index)


class Stacked(Pixels):
    """Arrays of one shape and type, along a new first axis."""

    def __init__(self, members: Sequence[Pixels]) -> None:
        chunks = np.max([member.chunks for member in members], axis=0)
        super().__init__((len(members), *members[0].shape), members[0].dtype, (1, *chunks))
        self.members = tuple(members)

    def read(self, box: Box) -> np.ndarray:
        parts = [member.read(box[1:]) for member in self.members[box[0]]]
        return parts[0][np.newaxis] if len(parts) == 1 else np.stack(parts)

    def prepare(self) -> None:
        for member in self.members:
            member.prepare()

    def reduced(self, factors: Sequence[int]) -> Pixels:
        if factors[0] > 1:
            return super().reduced(factors)
        return Stacked([member.reduced(factors[1:]) for member in self.members])
