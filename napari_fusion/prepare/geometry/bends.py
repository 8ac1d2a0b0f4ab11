"""Smooth deformations as fields of displacements, and images seen through them."""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np

from napari_fusion.core.boxes import Box, relative, shape_of, split
from napari_fusion.core.image import Image, derived
from napari_fusion.core.pixels import Pixels, View
from napari_fusion.core.progress import checkpoint
from napari_fusion.prepare.geometry.grids import Grid, apply
from napari_fusion.prepare.geometry.resampling import as_floats, resampled

_PIECE_SIDE = {2: 512, 3: 64}


@dataclass(frozen=True, eq=False)
class Bend:
    """How far each point of a lattice is displaced in the world; linear between, and 0 beyond."""

    shifts: np.ndarray  # Shaped (world axes, *grid.shape).
    grid: Grid

    def at(self, points: np.ndarray) -> np.ndarray:
        from scipy import ndimage

        indices = apply(np.linalg.inv(self.grid.affine), np.reshape(points, (-1, len(self.shifts))))
        parts = [ndimage.map_coordinates(part, indices.T, float, order=1) for part in self.shifts]
        return np.stack(parts, axis=-1).reshape(np.shape(points))

    @property
    def largest(self) -> float:
        return float(np.sqrt(np.square(self.shifts).sum(axis=0).max()))

    def displacement(self, grid: Grid) -> Image:
        """Return the displacements on a grid, lazily, with a channel for each world axis."""
        space = "ZYX"[-len(grid.shape) :]
        field = Image(self.shifts, f"C{space}", affine=self.grid.affine, channel_names=list(space))
        return resampled(field, grid, fill=0)

    def jacobian(self, grid: Grid) -> Image:
        """Return by what factor the volume changes at each place of a grid, lazily."""
        axes = range(1, self.shifts.ndim)
        ratios = self._determinants([np.gradient(self.shifts, axis=axis) for axis in axes])
        field = Image(ratios, "ZYX"[-len(grid.shape) :], affine=self.grid.affine)
        return resampled(field, grid, fill=1)

    def least_jacobian(self) -> float:
        """Return the smallest factor at any corner of any cell. At 0 or less, space is folded."""
        rises = [np.diff(self.shifts, axis=axis) for axis in range(1, self.shifts.ndim)]
        least = math.inf
        for corner in product((slice(-1), slice(1, None)), repeat=len(rises)):
            edges = [
                rise[(slice(None), *corner[:axis], slice(None), *corner[axis + 1 :])]
                for axis, rise in enumerate(rises)
            ]
            least = min(least, float(self._determinants(edges).min()))
        return least

    def _determinants(self, rises: list[np.ndarray]) -> np.ndarray:
        steps = self.grid.affine[:-1, :-1]
        a, b, *c = (
            np.moveaxis(rise, 0, -1) + step.astype(np.float32)
            for rise, step in zip(rises, steps.T, strict=True)
        )
        flat = a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
        volumes = np.einsum("...i,...i", np.cross(a, b), c[0]) if c else flat
        return volumes / np.float32(np.linalg.det(steps))


def on_grid(
    image: Image, grid: Grid, bend: Bend | None, *, nearest: bool = False, fill: float = np.nan
) -> Image:
    """Return the image as floats on `grid`, each voxel taken from where any bend displaces it."""
    if bend is None:
        return resampled(image, grid, nearest=nearest, fill=fill)
    image, own = as_floats(image), Grid.of(image)
    if not nearest and grid.spacing.min() > 1.5 * own.spacing.min():  # Or detail would alias.
        image = resampled(image, own.with_spacing(np.maximum(own.spacing, grid.spacing.min())))
    pixels = _Bent(image, bend.displacement(grid).pixels, grid, nearest, fill)
    return derived(image, pixels, affine=grid.affine, z_positions=None)


class _Bent(View):
    def __init__(
        self, image: Image, shifts: Pixels, grid: Grid, nearest: bool, fill: float
    ) -> None:
        first, side = image.axes.index(image.space), _PIECE_SIDE[len(grid.shape)]
        self.space = slice(first, first + len(grid.shape))
        shape, chunks = list(image.shape), list(image.pixels.chunks)
        shape[self.space], chunks[self.space] = grid.shape, [1] * len(grid.shape)
        super().__init__(image.pixels, shape, chunks=chunks)
        self.piece = list(shape)
        self.piece[self.space] = [side] * len(grid.shape)
        self.shifts, self.order, self.fill = shifts, int(not nearest), fill
        self.to_indices, self.affine = np.linalg.inv(image.affine), grid.affine

    def read(self, box: Box) -> np.ndarray:
        result = np.full(shape_of(box), self.fill, self.dtype)
        for part in split(box, tuple(self.piece)):
            checkpoint()
            self._sample(part, result[relative(part, box)])
        return result

    def _sample(self, box: Box, result: np.ndarray) -> None:
        from scipy import ndimage

        sides, count = box[self.space], len(self.affine) - 1
        shifts = self.shifts.read((slice(0, count), *sides)).reshape(count, -1)
        voxels = np.mgrid[sides].reshape(count, -1)
        indices = apply(self.to_indices, apply(self.affine, voxels.T) + shifts.T)
        ends = np.array(self.source.shape[self.space]) - 1
        inside = (np.abs(indices - ends / 2) <= ends / 2 + 0.501).all(axis=1)
        if not inside.any():
            return
        indices = np.clip(indices[inside], 0, ends)
        starts, stops = (
            indices.min(axis=0).astype(int),
            np.ceil(indices.max(axis=0)).astype(int) + 1,
        )
        needed = list(box)
        needed[self.space] = map(slice, starts.tolist(), stops.tolist())
        axes, last = range(self.ndim)[self.space], range(-count, 0)
        values, results = (
            np.moveaxis(a, axes, last) for a in (self.source.read(tuple(needed)), result)
        )
        for index in np.ndindex(values.shape[:-count]):
            results[index][inside.reshape(shape_of(sides))] = ndimage.map_coordinates(
                values[index], (indices - starts).T, order=self.order, mode="nearest"
            )
