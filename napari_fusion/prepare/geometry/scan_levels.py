"""Scans made ready for registration: reduced, freed of bias and padding, and scaled to 0..1."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Literal

import numpy as np
from scipy import ndimage

from napari_fusion.core.image import Image, derived, picked
from napari_fusion.prepare.geometry.agreement import ScanLevel
from napari_fusion.prepare.geometry.grids import Grid
from napari_fusion.prepare.geometry.resampling import as_floats, resampled

ValueKind = Literal["hounsfield", "uptake", "other"]

SHORTEST_SIDE = 4
# Hounsfield units as shares of the bins, of which soft tissue needs more than its range's due.
_HOUNSFIELD = ((-1000, -200, 200, 1500), (0, 0.2, 0.7, 1))


@dataclass(frozen=True, eq=False)
class Subject:
    """A scan to be registered, and the kind of values that it holds."""

    image: Image
    kind: ValueKind = "other"


def first_volume(image: Image) -> Image:
    """Return the first time point's first channel, as floats."""
    image = as_floats(image)
    for axis in set(image.axes) - set(image.space):
        image = picked(image, axis, int(axis == "S"))  # Green is nearest to the luminance.
    return image


def pyramid(subject: Subject, steps: Sequence[float]) -> list[ScanLevel]:
    """Return the scan with voxels as wide as each of the steps, which shrink."""
    image = first_volume(subject.image)
    image.pixels.prepare()
    levels: list[ScanLevel] = []
    for step in reversed(steps):
        grid = Grid.of(image)
        widest = grid.spacing * grid.shape / SHORTEST_SIDE
        grid = grid.with_spacing(np.clip(step, grid.spacing, widest))
        values = np.array(resampled(image, grid))
        values[np.isinf(values)] = np.nan
        levels.append(ScanLevel(values if levels else _scaled(values, subject.kind), grid))
        image = derived(image, levels[-1].values, affine=grid.affine)
    return levels[::-1]


def _scaled(values: np.ndarray, kind: ValueKind) -> np.ndarray:
    if kind == "hounsfield":
        scaled = np.interp(values, *_HOUNSFIELD).astype(np.float32)
        return scaled - np.nanmin(scaled, initial=1)
    if kind == "uptake":  # Or one hot spot would take all the bins.
        values = np.sqrt(np.maximum(values, 0))
    else:
        values = _flattened(_without_padding(values))
    known = values[np.isfinite(values)]
    low, high = np.percentile(known, [0.5, 99.8]) if known.size else (0, 1)
    high = high if high > low else known.max()
    return np.clip((values - low) / (high - low or 1), 0, 1).astype(np.float32)


def _without_padding(values: np.ndarray) -> np.ndarray:
    """Mark as missing the zeros that an earlier resampling put round the field of view.

    They are told from air by the noise that air has elsewhere in the scan.
    """
    padding = ndimage.minimum_filter(values == 0, 3)
    if not padding.any():
        return values
    faint = (values > 0) & (values < 0.15 * values[values > 0].mean()) if values.any() else padding
    if ndimage.minimum_filter(faint, 3).mean() < 0.01:
        return values
    return np.where(ndimage.maximum_filter(padding, 5), np.nan, values)


def _flattened(values: np.ndarray) -> np.ndarray:
    """Divide out slow changes of brightness, such as an MRI's bias field.

    Within a tissue, the logarithm's slope is the field's. So a cubic is fitted to the small
    differences between neighbours, and the large ones, which are anatomy, are left out.
    """
    strides = [max(length // 28, 1) for length in values.shape]
    lattice = tuple(slice(stride // 2, None, stride) for stride in strides)
    sample = ndimage.uniform_filter(np.nan_to_num(values), [min(s, 3) for s in strides])[lattice]
    if sample.min() < -0.1 * sample.max() or np.ptp(sample) == 0:
        return values  # Signed values have no such field.
    sides = [np.linspace(-1, 1, length) for length in values.shape]
    powers = np.array([p for p in product(range(4), repeat=values.ndim) if 0 < sum(p) < 4])
    places = np.meshgrid(*(s[cut] for s, cut in zip(sides, lattice, strict=True)), indexing="ij")
    terms = np.prod(
        [np.vander(p.ravel(), 4, True)[:, n] for p, n in zip(places, powers.T, strict=True)], axis=0
    )
    index, sample = np.arange(sample.size).reshape(sample.shape), sample.ravel()
    low, high = (
        np.concatenate([np.delete(index, end, axis).ravel() for axis in range(index.ndim)])
        for end in (-1, 0)
    )
    logs, weights = np.log(np.maximum(sample, 1e-30)), np.zeros(len(powers))
    slopes, rises = terms[high] - terms[low], logs[high] - logs[low]
    for _ in range(12):
        flat = sample / np.exp(np.clip(terms @ weights, -2, 2))
        body = flat > 0.3 * flat[flat > flat.mean() / 2].mean()
        trust = (body[low] & body[high]) / (1 + np.square((rises - slopes @ weights) / 0.06))
        weighted = slopes.T * trust
        weights = np.linalg.solve(weighted @ slopes + 0.05 * np.eye(len(powers)), weighted @ rises)
    cubic = np.zeros((4,) * values.ndim, np.float32)
    cubic[tuple(powers.T)] = weights
    for side in sides:
        cubic = np.tensordot(cubic, np.vander(side, 4, True).astype(np.float32), (0, 1))
    within = (terms @ weights)[body]
    return values / np.exp(np.clip(cubic, within.min(), within.max()))
