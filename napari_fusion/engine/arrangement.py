"""The part that each axis of the sources plays in a fusion."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import product

import numpy as np

from napari_fusion.core.boxes import Box, Shape
from napari_fusion.core.image import Image

LUMA = (0.299, 0.587, 0.114)

Position = tuple[int, ...]  # An index along each carried axis.
Sides = Mapping[str, slice]


@dataclass(frozen=True)
class Arrangement:
    """The sources' axes, sorted into three kinds."""

    sizes: Mapping[str, int]
    carried: str  # Each index along these is a scene, fused by itself.
    joined: str  # These share one set of weights.
    space: str
    reference: int | None = None  # The channel that decides for all.

    @classmethod
    def of(
        cls, source: Image, joint: bool, reference: int | None, slice_axis: str | None
    ) -> "Arrangement":
        space = "".join(axis for axis in source.space if axis != slice_axis)
        together = "CS" if joint or reference is not None else "S"
        joined = "".join(axis for axis in source.axes if axis in together)
        carried = "".join(axis for axis in source.axes if axis not in space + joined)
        return cls(source.sizes, carried, joined, space, reference)

    @property
    def axes(self) -> str:
        return "".join(self.sizes)

    @property
    def map_axes(self) -> str:
        """The axes of depth and weights, which have no colour."""
        return self.axes.replace("S", "")

    @property
    def shape(self) -> Shape:
        return self.lengths(self.space)

    @property
    def scenes(self) -> int:
        return math.prod(self.lengths(self.carried))

    @property
    def has_alpha(self) -> bool:
        return self.sizes.get("S") in (2, 4)

    @property
    def samples(self) -> int:
        return self.sizes.get("S", 1) - self.has_alpha

    @property
    def guide(self) -> tuple[float, ...]:
        count = self.sizes["C"] if "C" in self.joined else 1
        channels = (
            np.ones(count) / count if self.reference is None else np.eye(count)[self.reference]
        )
        samples = LUMA if self.samples == 3 else np.ones(self.samples) / self.samples
        return tuple(np.outer(channels, samples).ravel().tolist())

    def lengths(self, axes: str) -> Shape:
        return tuple(self.sizes[axis] for axis in axes)

    def positions(self, sides: Sides | None = None) -> Iterator[Position]:
        """Yield the positions within `sides`, or all."""
        sides = sides or {}
        return product(*(range(self.sizes[a])[sides.get(a, slice(None))] for a in self.carried))

    def read(self, image: Image, position: Position, box: Box) -> np.ndarray:
        """Read a box of one scene, shaped (*joined, *space); axes that `image` lacks are 1 long."""
        sides = {axis: slice(i, i + 1) for axis, i in zip(self.carried, position, strict=True)}
        sides |= {axis: slice(0, image.sizes.get(axis, 1)) for axis in self.joined}
        sides |= dict(zip(self.space, box, strict=True))
        values = image.pixels.read(tuple(sides[axis] for axis in image.axes))
        lacking = "".join(axis for axis in sides if axis not in image.axes)
        values = values.reshape(values.shape + (1,) * len(lacking))
        values = values.transpose([(image.axes + lacking).index(axis) for axis in sides])
        return values[(0,) * len(self.carried)]
