"""Where the sources lie in one world, and whether they can be fused there."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from napari_fusion.core import progress
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image, derived
from napari_fusion.engine.runner import Runner
from napari_fusion.io.medical.scan import is_sheared, is_singular
from napari_fusion.prepare.forecasting import is_forecast
from napari_fusion.prepare.geometry.grids import Grid, has_geometry, in_units_of
from napari_fusion.prepare.geometry.movements import Movement, Movements, load_matrices
from napari_fusion.prepare.geometry.resampling import repeated, resampled
from napari_fusion.prepare.scans.identity import label


def in_one_world(images: Sequence[Image], reference: int) -> list[Image]:
    """Return the images in common units. A bare array takes the place of a calibrated twin."""
    for index, image in enumerate(images):
        if is_singular(image.affine):
            raise FusionError(
                f"{_name(image, index)} has a singular affine, which gives its pixels no place; "
                "mend its scale or transform."
            )
    calibrated = [image for image in (images[reference], *images) if any(image.units)]
    if not calibrated:
        return list(images)
    like = calibrated[0]
    return [
        derived(image, affine=like.affine, units=like.units)
        if not has_geometry(image) and Grid.of(image).shape == Grid.of(like).shape
        else in_units_of(image, like)
        for image in images
    ]


def differ_in_geometry(images: Sequence[Image]) -> bool:
    """Say whether the images state different grids. Mere sizes that differ are a mistake."""
    grids = [Grid.of(image) for image in images]
    if all(grid.matches(grids[0]) for grid in grids):
        return False
    if any(image.metadata.scan for image in images):
        return True
    calibrated = [any(image.units) for image in images]
    if any(calibrated) and not all(map(has_geometry, images)):
        return False
    if all(calibrated) and "Z" in images[0].axes:
        return True
    return not all(Grid(grids[0].shape, grid.affine).matches(grids[0]) for grid in grids)


def find_movements(
    images: Sequence[Image], reference: int, saved: Any, motion: str, runner: Runner
) -> dict[int, Movement]:
    """Return the movement of each source but the reference, found unless it was `saved`."""
    fixed = images[reference]
    others = [index for index in range(len(images)) if index != reference]
    if saved is not None:
        matrices = load_matrices(saved, len(others), len(fixed.space))
        centre = Grid.of(fixed).centre
        return {i: Movement(matrix, centre) for i, matrix in zip(others, matrices, strict=True)}
    if is_forecast():
        return {i: _centring(Grid.of(fixed), Grid.of(images[i])) for i in others}
    from napari_fusion.prepare.geometry.registration import register

    return {
        i: runner.call(partial(register, fixed, images[i], motion, label(images[i], i)))
        for i in others
    }


def _centring(fixed: Grid, moving: Grid) -> Movement:
    matrix = np.eye(len(fixed.affine))
    matrix[:-1, -1] = moving.centre - fixed.centre
    return Movement(matrix, fixed.centre)


def report_movements(
    images: Sequence[Image], reference: int, movements: dict[int, Movement]
) -> Movements:
    unit = images[reference].units[-1] or "pixels"
    for index, movement in () if is_forecast() else movements.items():
        progress.note(f"Moved {label(images[index], index)} by {movement.describe(unit)}")
    return Movements(tuple(movements.values()), unit)


def moved_back(image: Image, movement: Movement | None) -> Image:
    if movement is None:
        return image
    return derived(image, affine=np.linalg.solve(movement.matrix, image.affine))


def common_grid(
    images: Sequence[Image], reference: int, choice: str, spacing: Sequence[float] | None
) -> Grid:
    grid = Grid.of(images[reference])
    if choice == "finest":
        finest = min(map(Grid.of, images), key=lambda own: own.voxel_size)
        grid = finest if finest.voxel_size < 0.999 * grid.voxel_size else grid
    if images[reference].metadata.scan and is_sheared(grid.affine):
        grid = grid.unsheared()
    return grid if spacing is None else grid.with_spacing(spacing)


def check_overlap(images: Sequence[Image], reference: int, grid: Grid) -> None:
    for index, image in enumerate(images):
        own = Grid.of(image)
        share = max(own.share_within(grid), grid.share_within(own))
        if share == 0:
            other = reference if index != reference else int(index == 0)
            raise FusionError(
                f"{_name(image, index)} and {_name(images[other], other)} do not overlap in their "
                "coordinates; add --register (in napari, tick Register) to bring them together."
            )
        if not has_geometry(image) and any(other.metadata.scan for other in images):
            progress.warn(
                f"The place of {label(image, index)} in the patient is unknown, so its voxels "
                "are taken as 1 mm wide from the origin on; give it an affine."
            )


def mask_on_grid(mask: Image, source: Image, movement: Movement | None, grid: Grid) -> Image:
    """Resample a mask that has its source's grid, or is a scan that states its own."""
    if mask.metadata.scan is None or mask.space != source.space:
        sizes = dict(zip(source.space, Grid.of(source).shape, strict=True))
        mask = derived(repeated(mask, sizes), affine=source.affine)
    return resampled(moved_back(mask, movement), grid, nearest=True, fill=0)


def _name(image: Image, index: int) -> str:
    return next(iter(image.metadata.paths), image.metadata.name or label(image, index))
