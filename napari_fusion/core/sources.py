"""What is to be fused, as it passes from step to step of the preparation."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from napari_fusion.core.image import Image
from napari_fusion.core.slice_planes import SlicePlanes


class Tint(Protocol):
    """Colours a grey result. It is pickled with the tiles."""

    def __call__(self, grey: np.ndarray, sides: Mapping[str, slice]) -> np.ndarray:
        """Return floats shaped (*grey.shape, 3), in the scale of `grey`.

        `grey` has the sources' axes, and `sides` says which part of each axis it covers.
        """


@dataclass(frozen=True, kw_only=True)
class Sources:
    """The images to fuse, with their axes in the order PTCZYXS.

    By the time they reach the engine, all sources have one shape and one grid. A source marks
    its missing pixels with NaN, or with an alpha of 0.
    """

    images: tuple[Image, ...]
    dtype: np.dtype  # The result's type, whatever the steps turn the sources into.
    stack: Image | None = None  # The stack whose planes the sources are, for its Z geometry.
    # Unless all frames are fused in their own order: each one's index in the input, and how many
    # z-steps it lies from the start of `z_range`.
    numbers: tuple[int, ...] = ()
    places: tuple[int, ...] = ()
    masks: tuple[Image, ...] = ()  # Weight multipliers, one a source, with a subset of its axes.
    strengths: tuple[float, ...] = ()  # Likewise, but a number each.
    value_range: tuple[float, float] | None = None  # Black and white, once a step has set them.
    blank: float = 0.0  # The value of a pixel that no source covers.
    coloured: tuple[bool, ...] = ()  # Which sources had colour before they were made grey.
    tint: Tint | None = None
    # For each source that is a CT, the values between which bone begins. It may sample voxels.
    bone_levels: Callable[[], Sequence[tuple[float, float] | None]] | None = None
    slice_planes: tuple[SlicePlanes, ...] = ()  # Of stacks of thick slices, in the world.
    retouch: Image | None = None  # Painted labels, with a subset of the sources' axes.
    # Of a mosaic, with a subset of its axes: what to add to heights, and NaN where no field lies.
    ground: Image | None = None
    inputs: tuple[Image, ...] = ()  # As they were opened, before any step.
    paths: tuple[str, ...] = ()  # Of every file that the result depends on.
    details: Mapping[str, Any] = field(default_factory=dict)  # Findings, for `Fusion.details`.

    def number_of(self, index: int) -> int:
        """Return the number by which the user knows a source."""
        return self.numbers[index] if self.numbers else index

    def is_repeat(self, index: int, position: int) -> bool:
        """Say whether a plane only fills up a position that has fewer than the others."""
        positions = () if self.stack is None else self.images[index].metadata.positions
        planes = positions[position].planes if position < len(positions) else None
        return planes is not None and index >= planes

    @property
    def members(self) -> tuple[Image, ...]:
        """The name under which `Fusion.sources` first gave its images."""
        return self.images


def name_of(image: Image, index: int) -> str:
    """Return what a message calls a source."""
    paths = image.metadata.paths
    return paths[0] if len(paths) == 1 else image.metadata.name or f"Source {index + 1}"
