"""Grids of voxels in the world, and the one on which sources are fused."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Self

import numpy as np

from napari_fusion.core.boxes import Shape
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image, derived
from napari_fusion.io.units import metres

SAME_PLACE = 1e-3  # In voxels: files round their geometry.
_MAX_VOXELS = 2**40


@dataclass(frozen=True, eq=False)
class Grid:
    """A shape, and the matrix from its indices to the world, in the order (Z,) Y, X."""

    shape: Shape
    affine: np.ndarray

    @classmethod
    def of(cls, image: Image) -> Self:
        return cls(tuple(image.sizes[axis] for axis in image.space), image.affine)

    @property
    def spacing(self) -> np.ndarray:
        return np.linalg.norm(self.affine[:-1, :-1], axis=0)

    @property
    def voxel_size(self) -> float:
        return float(abs(np.linalg.det(self.affine)))

    @property
    def centre(self) -> np.ndarray:
        return apply(self.affine, (np.array(self.shape) - 1) / 2)

    def indices_in(self, other: "Grid") -> np.ndarray:
        """Return the matrix from this grid's indices to the other's, whole where it nearly is."""
        matrix = np.linalg.solve(other.affine, self.affine)
        error = apply(matrix - np.rint(matrix), corners(self.shape))
        return np.rint(matrix) if np.abs(error).max() < SAME_PLACE else matrix

    def matches(self, other: "Grid") -> bool:
        identity = np.eye(len(self.affine))
        return self.shape == other.shape and np.array_equal(self.indices_in(other), identity)

    def share_within(self, other: "Grid") -> float:
        """Estimate the share of this grid that the other covers."""
        lattice = np.meshgrid(*(np.linspace(0, n - 1, min(n, 24)) for n in self.shape))
        indices = apply(self.indices_in(other), np.reshape(lattice, (len(self.shape), -1)).T)
        return float(np.all((indices >= -0.5) & (indices <= np.array(other.shape) - 0.5), 1).mean())

    def covered_by(self, steps: np.ndarray) -> "Grid":
        """Return the grid with these columns as its steps that spans this one, centred on it."""
        extent = np.linalg.solve(steps, self.affine[:-1, :-1]) * self.shape
        lengths = np.maximum(np.ceil(np.abs(extent).sum(axis=1) - SAME_PLACE), 1)
        if not np.log2(lengths).sum() <= np.log2(_MAX_VOXELS):
            sides = " × ".join(f"{length:.3g}" for length in lengths)
            raise FusionError(f"A grid of {sides} voxels is too large; give a wider spacing.")
        affine = np.eye(len(self.affine))
        affine[:-1, :-1], affine[:-1, -1] = steps, self.centre - steps @ (lengths - 1) / 2
        return Grid(tuple(int(length) for length in lengths), affine)

    def with_spacing(self, spacing: Sequence[float]) -> "Grid":
        if len(spacing) not in (1, len(self.shape)):
            raise FusionError(f"Give one spacing, or one for each of the {len(self.shape)} axes.")
        return self.covered_by(self.affine[:-1, :-1] / self.spacing * spacing)

    def extended_over(self, others: Sequence["Grid"]) -> "Grid":
        """Return this grid with as many more voxels as it needs to span the others too."""
        reached = np.concatenate(
            [apply(grid.indices_in(self), corners(grid.shape)) for grid in (self, *others)]
        )
        first, last = np.rint(reached.min(axis=0)), np.rint(reached.max(axis=0))
        if np.log2(last - first + 1).sum() > np.log2(_MAX_VOXELS):
            raise FusionError("The sources lie too far apart for one grid; check their positions.")
        return Grid(tuple(int(n) for n in last - first + 1), self.affine @ translation(first))

    def unsheared(self) -> "Grid":
        """Return a grid with right angles, in the same slices: most programs accept no other."""
        directions, triangle = np.linalg.qr(self.affine[:-1, -2::-1])
        return self.covered_by((directions * np.diag(triangle))[:, ::-1])


def apply(matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Map points, given along the last axis, by a homogeneous matrix."""
    return points @ matrix[:-1, :-1].T + matrix[:-1, -1]


def translation(vector: np.ndarray) -> np.ndarray:
    matrix = np.eye(len(vector) + 1)
    matrix[:-1, -1] = vector
    return matrix


def corners(shape: Sequence[int]) -> np.ndarray:
    """Return the indices of the corner voxels."""
    return np.array(list(product(*((0, length - 1) for length in shape))), float)


def in_units_of(image: Image, like: Image) -> Image:
    """Return the image with its world in the other's units of length, where both have some."""
    scales = [
        own / wanted if own and wanted else 1.0
        for own, wanted in zip(map(metres, image.units), map(metres, like.units), strict=True)
    ]
    if set(scales) == {1.0}:
        return image
    return derived(image, affine=np.diag([*scales, 1]) @ image.affine, units=like.units)


def has_geometry(image: Image) -> bool:
    """Say whether a file or a user has given the image a place in the world."""
    return any(image.units) or not np.array_equal(image.affine, np.eye(len(image.affine)))
