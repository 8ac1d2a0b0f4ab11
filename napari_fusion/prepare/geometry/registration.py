"""Registration by Mattes's mutual information, coarse to fine, from several starts."""

from dataclasses import dataclass

import numpy as np
import SimpleITK as sitk

from napari_fusion.core import progress
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image, derived, picked
from napari_fusion.io.medical.scan import reverse_axes
from napari_fusion.prepare.geometry.grids import Grid, apply, corners, translation
from napari_fusion.prepare.geometry.resampling import as_floats, resampled
from napari_fusion.prepare.geometry.transforms import Transform, from_itk

_FINEST_VOXELS = 2**21
# How much coarser than the finest each level is, and how many of its voxels are sampled.
_LEVELS = ((4, 6_000), (2, 12_000), (1, 30_000))
_SHORTEST_SIDE = 4
_BINS = 32
_SEED = 1
_ROUNDS = 4


@dataclass(frozen=True)
class _Level:
    """A scan at one resolution, in 0..1."""

    values: np.ndarray
    grid: Grid

    def to_itk(self, values: np.ndarray) -> sitk.Image:
        volume = sitk.GetImageFromArray(values, isVector=False)
        affine, spacing = reverse_axes(self.grid.affine), self.grid.spacing[::-1]
        volume.SetSpacing(spacing.tolist())
        volume.SetOrigin(affine[:-1, -1].tolist())
        volume.SetDirection((affine[:-1, :-1] / spacing).ravel().tolist())
        return volume

    def seen_from(self, frame: np.ndarray) -> "_Level":
        return _Level(self.values, Grid(self.grid.shape, np.linalg.solve(frame, self.grid.affine)))

    @property
    def centre_of_mass(self) -> np.ndarray:
        body = np.argwhere(self.values > np.nanmean(self.values) / 2)
        return apply(self.grid.affine, body.mean(axis=0)) if len(body) else self.grid.centre


def register(fixed: Image, moving: Image, motion: str, label: str) -> Transform:
    """Return where the fixed image's points lie in the moving one, warning if that is doubtful."""
    grids = [Grid.of(image) for image in (fixed, moving)]
    if min(*grids[0].shape, *grids[1].shape) < _SHORTEST_SIDE:
        raise FusionError(
            f"Registering {label} needs {_SHORTEST_SIDE} voxels along each axis of both sources; "
            "give whole volumes."
        )
    # Detail that the coarser scan lacks cannot help.
    sizes = [
        (g.voxel_size * np.prod(g.shape) / _FINEST_VOXELS) ** (1 / len(g.shape)) for g in grids
    ]
    step = max(*sizes, min(max(grid.spacing.min() for grid in grids), _extent(grids[0]) / 64))
    pairs = list(zip(_pyramid(fixed, step), _pyramid(moving, step), strict=True))
    if not all(np.nanmax(level.values, initial=0) > 0 for level in pairs[0]):
        raise FusionError(f"Registering {label} needs some contrast in both sources; check them.")
    candidates = _starts(*pairs[0])
    for done, (pair, (_, samples)) in enumerate(zip(pairs, _LEVELS, strict=True)):
        progress.report("Registering", done, len(_LEVELS))
        fits = [_fit(*pair, start, "rigid", samples) for start in candidates]
        if motion == "affine" and done:
            fits = [_fit(*pair, fit, motion, samples) for fit in fits]
        # The coarsest level has too few voxels to judge by.
        judges = pairs[max(done, 1)]
        candidates = [max(fits, key=lambda fit: _agreement(*judges, fit)[0])]
    progress.report("Registering", len(_LEVELS), len(_LEVELS))
    movement = Transform(candidates[0], grids[0].centre)
    if doubt := _doubt(*pairs[1], movement):
        progress.warn(f"The registration of {label} is doubtful: {doubt}; check it by eye.")
    return movement


def _extent(grid: Grid) -> float:
    return float(np.max(grid.spacing * grid.shape))


def _pyramid(image: Image, step: float) -> list[_Level]:
    """Return the levels, coarsest first, of the first time point's first channel."""
    image = as_floats(image)
    for axis in set(image.axes) - set(image.space):
        image = picked(image, axis, int(axis == "S"))  # Green is nearest to the luminance.
    image.pixels.prepare()
    levels: list[_Level] = []
    for factor, _ in reversed(_LEVELS):
        grid = Grid.of(image)
        widest = grid.spacing * grid.shape / _SHORTEST_SIDE
        grid = grid.with_spacing(np.clip(factor * step, grid.spacing, widest))
        values = np.array(resampled(image, grid))
        if not levels:
            known = values[np.isfinite(values)]
            low, high = np.percentile(known, [0.5, 99.8]) if known.size else (0, 1)
            high = high if high > low else known.max()
            values = np.clip((values - low) / (high - low or 1), 0, 1).astype(np.float32)
        levels.append(_Level(values, grid))
        image = derived(image, values, affine=grid.affine)
    return levels[::-1]


def _starts(fixed: _Level, moving: _Level) -> list[np.ndarray]:
    """Return the headers' own placing, and those that put the bodies or the fields together."""
    shifts = [
        np.zeros(fixed.values.ndim),
        moving.centre_of_mass - fixed.centre_of_mass,
        moving.grid.centre - fixed.grid.centre,
    ]
    voxel = fixed.grid.spacing.min()
    return [
        translation(shift)
        for index, shift in enumerate(shifts)
        if all(np.linalg.norm(shift - earlier) > voxel for earlier in shifts[:index])
    ]


def _fit(fixed: _Level, moving: _Level, start: np.ndarray, motion: str, samples: int) -> np.ndarray:
    """Optimise over the present overlap, and again over the new one, until the fit rests."""
    points = apply(
        fixed.grid.affine, (corners(fixed.grid.shape) + np.array(fixed.grid.shape) / 2) / 2
    )
    for _ in range(_ROUNDS):
        progress.checkpoint()
        previous, start = start, _optimise(fixed, moving, start, motion, samples)
        if (
            np.abs(apply(start, points) - apply(previous, points)).max()
            < fixed.grid.spacing.min() / 2
        ):
            break
    return start


def _optimise(
    fixed: _Level, moving: _Level, start: np.ndarray, motion: str, samples: int
) -> np.ndarray:
    overlap = np.isfinite(fixed.values + _seen_on(fixed, moving, start))
    if overlap.sum() < _BINS:
        return start
    # In a world whose origin is the overlap's centre and whose unit is its radius, turns and
    # shifts have like effects. The start is folded in, so that the search begins at the identity.
    count, radius = fixed.values.ndim, _extent(fixed.grid) / 4
    centre = apply(fixed.grid.affine, np.array([index.mean() for index in np.nonzero(overlap)]))
    frame = translation(centre) @ np.diag([*[radius] * count, 1])
    fixed, moving = fixed.seen_from(frame), moving.seen_from(start @ frame)
    rigid = sitk.Euler3DTransform() if count == 3 else sitk.Euler2DTransform()
    transform = sitk.AffineTransform(count) if motion == "affine" else rigid
    method = sitk.ImageRegistrationMethod()
    # Threads would add up the metric in another order each time.
    method.SetNumberOfThreads(1)
    method.SetNumberOfWorkUnits(1)
    method.SetMetricAsMattesMutualInformation(_BINS)
    method.SetMetricFixedMask(fixed.to_itk(overlap.astype(np.uint8)))
    method.SetMetricSamplingStrategy(method.RANDOM)
    method.SetMetricSamplingPercentage(min(samples / overlap.sum(), 1), _SEED)
    method.SetMetricUseFixedImageGradientFilter(False)
    method.SetMetricUseMovingImageGradientFilter(False)
    method.SetInterpolator(sitk.sitkLinear)
    # ITK's gradient is too rough for a line search. A step that shrinks slowly gets along valleys.
    step = float(fixed.grid.spacing.min())
    method.SetOptimizerAsRegularStepGradientDescent(step, step / 50, 150, 0.92, 1e-10)
    method.SetInitialTransform(transform, inPlace=True)
    method.SetSmoothingSigmasPerLevel([0])
    try:
        method.Execute(*(level.to_itk(np.nan_to_num(level.values)) for level in (fixed, moving)))
    except RuntimeError:  # The volumes slid apart.
        return start
    return start @ frame @ from_itk(transform) @ np.linalg.inv(frame)


def _seen_on(fixed: _Level, moving: _Level, matrix: np.ndarray) -> np.ndarray:
    """Return the moving image's values at the fixed one's voxels."""
    grid = Grid(fixed.grid.shape, matrix @ fixed.grid.affine)
    axes = "ZYX"[-fixed.values.ndim :]
    return np.asarray(resampled(Image(moving.values, axes, affine=moving.grid.affine), grid))


def _agreement(fixed: _Level, moving: _Level, matrix: np.ndarray) -> tuple[float, float]:
    """Return the mutual information as a share of the entropy, and the share that overlaps."""
    other = _seen_on(fixed, moving, matrix)
    both = np.isfinite(fixed.values) & np.isfinite(other)
    smaller = min(
        np.isfinite(level.values).sum() * level.grid.voxel_size for level in (fixed, moving)
    )
    overlap = float(both.sum() * fixed.grid.voxel_size / smaller)
    if overlap < 0.02:
        return 0.0, overlap
    rows, columns = (
        (values[both] * (_BINS - 1e-3)).astype(int) for values in (fixed.values, other)
    )
    joint = np.bincount(rows * _BINS + columns, minlength=_BINS**2).reshape(_BINS, _BINS)
    apart = _entropy(joint.sum(axis=0)) + _entropy(joint.sum(axis=1))
    shared = 2 * (1 - _entropy(joint) / apart) if apart else 0.0
    # A sliver of overlap can agree well by chance.
    return shared * min(2 * overlap, 1), overlap


def _entropy(counts: np.ndarray) -> float:
    shares = counts[counts > 0] / counts.sum()
    return float(-shares @ np.log(shares))


def _doubt(fixed: _Level, moving: _Level, movement: Transform) -> str | None:
    """Say why a fit should not be trusted: a true one is a clear peak of the agreement."""
    best, overlap = _agreement(fixed, moving, movement.matrix)
    if overlap < 0.25:
        return f"only {overlap:.0%} of the smaller source overlaps the other"
    if movement.degrees > 30 or movement.stretch > 0.2:
        return "it turns or stretches the source more than patients move"
    steps = np.eye(fixed.values.ndim) * _extent(fixed.grid) / 20
    near = [
        _agreement(fixed, moving, movement.matrix @ translation(s))[0] for s in (*steps, *-steps)
    ]
    if best < 0.05 or max(near) > 0.95 * best:
        return "the sources agree hardly better there than in other places"
    return None
