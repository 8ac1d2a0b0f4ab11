"""Lazy views of volumes for a viewer, which draws only grids along its own axes rightly."""

from collections.abc import Iterable
from itertools import permutations

import numpy as np

from napari_fusion.core.boxes import Box
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image, derived, transposed
from napari_fusion.core.pixels import Pixels, Transposed, View
from napari_fusion.prepare.geometry.grids import Grid
from napari_fusion.prepare.geometry.resampling import resampled

_UNSEEN_SHIFT = 0.05  # In voxels, across the whole volume.


def _is_oblique(image: Image) -> bool:
    """Say whether any axis of the image strays from the world's axis of the same name."""
    grid = Grid.of(image)
    steps = grid.affine[:-1, :-1]
    stray = np.abs(steps - np.diag(np.diag(steps))) @ grid.shape
    return bool(np.any(stray > _UNSEEN_SHIFT * grid.spacing))


def upright(image: Image) -> Image:
    """Return the image with a positive diagonal affine, resampled only if turning will not do."""
    if not _is_oblique(image) and np.all(np.diag(image.affine) > 0):
        return image
    image = _turned(transposed(image))
    grid = Grid.of(image)
    if _is_oblique(image):
        return resampled(image, grid.covered_by(np.diag(grid.spacing)))
    affine = np.diag([*grid.spacing, 1])
    affine[:-1, -1] = grid.centre - grid.spacing * (np.array(grid.shape) - 1) / 2
    return derived(image, affine=affine)


def _turned(image: Image) -> Image:
    """Reorder and flip the spatial axes so that each runs nearest to the world's."""
    grid = Grid.of(image)
    axes = range(len(grid.shape))
    directions = grid.affine[:-1, :-1] / grid.spacing
    nearest = max(permutations(axes), key=lambda order: np.abs(directions[axes, order]).sum())
    backwards = directions[axes, nearest] < 0
    turn = np.diag([*np.where(backwards, -1.0, 1.0), 1])
    turn[:-1, -1] = backwards * (np.array(grid.shape)[list(nearest)] - 1)
    first = image.axes.index(image.space)
    order = list(range(image.ndim))
    order[first : first + len(axes)] = [first + axis for axis in nearest]
    pixels = _Flipped(Transposed(image.pixels, order), first + np.flatnonzero(backwards))
    return derived(image, pixels, affine=image.affine[:, [*nearest, -1]] @ turn, z_positions=None)


class _Flipped(View):
    def __init__(self, source: Pixels, axes: Iterable[int]) -> None:
        super().__init__(source)
        self.axes = tuple(int(axis) for axis in axes)

    def read(self, box: Box) -> np.ndarray:
        mirrored = tuple(
            slice(length - side.stop, length - side.start) if axis in self.axes else side
            for axis, (side, length) in enumerate(zip(box, self.shape, strict=True))
        )
        return np.flip(self.source.read(mirrored), self.axes)


def checkerboard(first: Image, second: Image, squares: int = 8) -> Image:
    """Alternate two images of one grid, so that edges break where they are out of register."""
    if first.sizes != second.sizes:
        raise FusionError("A checkerboard needs two images on one grid; resample one of them.")
    grid = Grid.of(first)
    side = max(grid.spacing * grid.shape) / squares
    sides = dict(zip(first.space, np.maximum(np.rint(side / grid.spacing), 1), strict=True))
    return derived(first, _Checkerboard(first, second, sides), name="checkerboard")


class _Checkerboard(View):
    def __init__(self, first: Image, second: Image, sides: dict[str, float]) -> None:
        super().__init__(first.pixels, dtype=np.result_type(first.dtype, second.dtype))
        self.other = second.pixels
        self.sides = [int(sides.get(axis, length)) for axis, length in first.sizes.items()]

    def prepare(self) -> None:
        super().prepare()
        self.other.prepare()

    def read(self, box: Box) -> np.ndarray:
        odd = np.zeros((), bool)
        for indices, side in zip(np.ogrid[box], self.sides, strict=True):
            odd = odd ^ (indices // side % 2 == 1)
        return np.nan_to_num(np.where(odd, self.other.read(box), self.source.read(box)))
