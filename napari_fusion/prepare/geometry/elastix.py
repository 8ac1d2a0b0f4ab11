"""Deformable registration: elastix's B-spline fit (Klein et al. 2010), as SimpleITK ships it."""

import threading
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import SimpleITK as sitk
from scipy import ndimage

from napari_fusion.core import progress
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image
from napari_fusion.prepare.geometry.agreement import ScanLevel
from napari_fusion.prepare.geometry.bends import Bend
from napari_fusion.prepare.geometry.grids import Grid, translation
from napari_fusion.prepare.geometry.resampling import resampled

_KNOTS_APART = 14  # In voxels of the level, which is about 20 mm in a head.
_LEAST_JACOBIAN = 0.1
_SETTINGS: dict[str, list[Any]] = {
    "NumberOfResolutions": [3],
    "GridSpacingSchedule": [4, 2, 1],
    "MaximumNumberOfIterations": [80, 120, 250],
    "NumberOfSpatialSamples": [2048, 2048, 3000],
    # Values reach far, but alone they shrink a tissue that only one contrast shows. Edges do not.
    "Metric": ["AdvancedMattesMutualInformation", "AdvancedNormalizedCorrelation"],
    "Metric0Weight": [1, 0.5, 0.2],
    "Metric1Weight": [1, 1, 1],
    "FixedImagePyramid": ["FixedRecursiveImagePyramid"] * 2,
    "MovingImagePyramid": ["MovingRecursiveImagePyramid"] * 2,
    "Interpolator": ["LinearInterpolator"] * 2,
    "ImageSampler": ["RandomCoordinate"] * 2,
    "MaximumNumberOfSamplingAttempts": [50],
    "RequiredRatioOfValidSamples": [0.05],
    "ErodeMask": ["false"],
    "WriteResultImage": ["false"],
    "FinalBSplineInterpolationOrder": [0],
    "RandomSeed": [1],
}
_ONE_AT_A_TIME = threading.Lock()  # Its log and its random numbers are global.


def find_bend(fixed: ScanLevel, moving: ScanLevel, matrix: np.ndarray, label: str) -> Bend:
    """Return the displacements that are left before `matrix` takes fixed points to moving ones."""
    if not hasattr(sitk, "ElastixImageFilter"):
        raise FusionError("Deformable registration needs SimpleITK 2.6 or later; upgrade it.")
    progress.report("Bending", 0, 1)
    grid, space = fixed.grid, "ZYX"[-fixed.values.ndim :]
    seen = Grid(grid.shape, matrix @ grid.affine)
    other = np.asarray(resampled(Image(moving.values, space, affine=moving.grid.affine), seen))
    # Air holds nothing to go by, but the body's outline does.
    body = ndimage.maximum_filter(fixed.values > np.nanmean(fixed.values) / 2, 7)
    used = body & np.isfinite(fixed.values + other)
    values = [_filled(fixed.values), _filled(other)]
    volumes = [*values, *(_edges(own, grid.spacing) for own in values), used, np.isfinite(other)]
    try:
        found = _run(volumes, grid.spacing)
    except RuntimeError as error:
        raise FusionError(
            f"Too little of {label} overlaps the reference to bend it; use rigid registration."
        ) from error
    progress.report("Bending", 1, 1)
    return _unfolded(_as_bend(found, grid), label)


def _filled(values: np.ndarray) -> np.ndarray:
    """Continue the values into what is missing, so that a field of view has no edge."""
    missing = np.isnan(values)
    if not missing.any() or missing.all():
        return np.nan_to_num(values)
    nearest = ndimage.distance_transform_cdt(missing, return_distances=False, return_indices=True)
    return values[tuple(nearest)]


def _edges(values: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """Return the slope's size against that nearby, so that faint edges count like strong ones."""
    slope = np.sqrt(sum(np.square(part) for part in np.gradient(values, *spacing)))
    nearby = ndimage.gaussian_filter(slope, 3.5 * spacing.min() / spacing)
    return slope / (nearby + 0.3 * slope.mean() + 1e-9)


def _run(volumes: Sequence[np.ndarray], spacing: np.ndarray) -> Mapping[str, Sequence[str]]:
    """Return elastix's parameters for the fixed and moving values, edges and masks of one grid."""
    images = []
    for values in volumes:
        stored = values.astype(np.uint8 if values.dtype == bool else np.float32)
        images.append(sitk.GetImageFromArray(stored, isVector=False))
        images[-1].SetSpacing(spacing[::-1].tolist())
    step = float(spacing.min())
    # Thick slices are not reduced until the other axes have caught up.
    shrinking = [max(int(n * step / own + 0.5), 1) for n in (4, 2, 1) for own in spacing[::-1]]
    settings = sitk.GetDefaultParameterMap("bspline")
    for name, entries in {
        **_SETTINGS,
        "FinalGridSpacingInPhysicalUnits": [_KNOTS_APART * step],
        "ImagePyramidSchedule": shrinking,
    }.items():
        settings[name] = [str(entry) for entry in entries]
    with _ONE_AT_A_TIME:
        fitter = sitk.ElastixImageFilter()
        fitter.LogToConsoleOff()
        fitter.SetOutputDirectory("")  # So that it writes and prints nothing.
        fitter.SetNumberOfThreads(1)  # So that the result is the same on any machine.
        fitter.SetFixedImage(images[0])
        fitter.SetMovingImage(images[1])
        fitter.AddFixedImage(images[2])
        fitter.AddMovingImage(images[3])
        for _ in range(2):
            fitter.AddFixedMask(images[4])
            fitter.AddMovingMask(images[5])
        fitter.SetParameterMap(settings)
        fitter.Execute()
        return dict(fitter.GetTransformParameterMaps()[0])


def _as_bend(found: Mapping[str, Sequence[str]], grid: Grid) -> Bend:
    """Evaluate the spline on a lattice a third as wide as its knots, fading out beyond the grid."""
    size, origin, apart = (
        np.array(found[f"Grid{name}"], float)[::-1] for name in ("Size", "Origin", "Spacing")
    )
    shifts = np.array(found["TransformParameters"], float).reshape(-1, *size.astype(int))[::-1]
    lengths = np.array(grid.shape)
    counts = np.ceil(3 * lengths * grid.spacing / apart).astype(int) + 1
    for axis, count in enumerate(counts):
        places = np.linspace(-0.5, lengths[axis] - 0.5, count) * grid.spacing[axis]
        away = np.abs(
            np.subtract.outer((places - origin[axis]) / apart[axis], np.arange(size[axis]))
        )
        weights = (np.maximum(2 - away, 0) ** 3 - 4 * np.maximum(1 - away, 0) ** 3) / 6
        shifts = np.tensordot(shifts, weights, (1, 1))
    shifts = np.tensordot(grid.affine[:-1, :-1] / grid.spacing, shifts, 1)
    steps = lengths / (counts - 1)
    margin = int(4 * np.abs(shifts).max() / (steps * grid.spacing).min()) + 2
    shifts = np.pad(shifts, [(0, 0), *[(margin, margin)] * len(counts)], "linear_ramp")
    affine = grid.affine @ translation(-0.5 - margin * steps) @ np.diag([*steps, 1])
    return Bend(shifts.astype(np.float32), Grid(shifts.shape[1:], affine))


def _unfolded(bend: Bend, label: str) -> Bend:
    """Smooth and shrink a bend until it folds nowhere."""
    shifts, rounds = bend.shifts, 0
    while bend.least_jacobian() < _LEAST_JACOBIAN:
        progress.checkpoint()
        inner = (slice(None), *[slice(1, -1)] * len(shifts))
        smooth = 0.97 * ndimage.gaussian_filter(shifts, (0, *[1] * len(shifts)), mode="constant")
        shifts = np.zeros_like(shifts)
        shifts[inner] = smooth[inner]
        bend, rounds = Bend(shifts, bend.grid), rounds + 1
    if rounds:
        progress.warn(
            f"The bend of {label} would have folded, and was smoothed until it does not; "
            "check it by eye."
        )
    return bend
