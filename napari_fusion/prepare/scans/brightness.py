"""Giving one stack the brightness of another of the same contrast."""

from dataclasses import dataclass

import numpy as np

from napari_fusion.core import progress
from napari_fusion.core.boxes import Box
from napari_fusion.core.image import Image, derived
from napari_fusion.core.pixels import Pixels, View
from napari_fusion.prepare.geometry.grids import Grid
from napari_fusion.prepare.geometry.resampling import as_floats, repeated, resampled

_SIDE = 48  # Coarse voxels across a stack. At that size, thick slices and thin ones look alike.
_SMOOTHNESS = 1 / 12  # The gain's deviation, in fields of view: a coil's scale, not an organ's.
_LEAST_VOXELS = 30
_ONE_CONTRAST = 0.7  # A correlation.
# Where a stack is this much too dark, as in a saturation band, it holds no usable signal.
_SUPPRESSED, _MOST_SUPPRESSED = 1.8, 0.4


@dataclass(frozen=True, eq=False)
class StackBrightness:
    """A stack's values become `(values - floor) * gains + level`."""

    # On a coarse grid, and NaN without signal. None if the stacks share too little.
    gains: Image | None = None
    usual: float = 1.0
    floor: float = 0.0
    level: float = 0.0
    least: float = -np.inf
    most: float = np.inf
    correlation: float = 1.0
    left_out: float = 0.0  # The share of the common tissue in which it has no signal.

    def applied_to(self, image: Image, name: str) -> Image:
        if self.gains is None:
            progress.warn(
                f"The brightness of {name} is left as it is, since it shares too little tissue "
                "with the first stack; put first the stack that crosses all others."
            )
            return image
        if self.correlation < _ONE_CONTRAST:
            progress.warn(
                f"The anatomy of {name} does not look like that of the first stack (they "
                f"correlate by {self.correlation:.2f}); check that both have one contrast, and "
                "are in register."
            )
        progress.note(f"Matched the brightness of {name} with a gain of about {self.usual:.3g}")
        if self.left_out >= 0.01:
            progress.note(
                f"Left out {self.left_out:.0%} of {name}, where it is far darker than the first "
                "stack, as in a saturation band"
            )
        image = as_floats(image)
        gains = repeated(resampled(self.gains, Grid.of(image)), image.sizes)
        return derived(image, _Brightened(image.pixels, gains.pixels, self))


def find_brightness(first: Image, image: Image) -> StackBrightness:
    """Compare the stacks where both hold tissue. Elsewhere the gain returns to its usual value."""
    from scipy import ndimage

    from napari_fusion.prepare.geometry.scan_levels import first_volume

    own = Grid.of(image)
    extent = own.spacing * own.shape
    size = max(extent.max() / _SIDE, 1.5 * own.spacing.max(), 1.5 * Grid.of(first).spacing.max())
    # A whole number of voxels, so that the gains cover the stack exactly.
    grid = own.with_spacing(extent / np.ceil(extent / size))
    wanted, found = (np.array(resampled(first_volume(m), grid), float) for m in (first, image))
    shared = np.isfinite(wanted) & np.isfinite(found)
    # At the end of either stack, a coarse voxel holds other tissue in one than in the other.
    if (inner := ndimage.binary_erosion(shared)).sum() >= _LEAST_VOXELS:
        shared = inner
    if shared.sum() < _LEAST_VOXELS or not (np.ptp(wanted[shared]) and np.ptp(found[shared])):
        return StackBrightness()
    least = 0.0 if wanted[shared].min() >= 0 else -np.inf
    level, floor = (float(np.percentile(values[shared], 1)) for values in (wanted, found))
    if level > 0.15 * wanted[shared].mean() > 0:  # No air shows where black is.
        level = floor = 0.0
    wanted, found = np.where(shared, wanted - level, 0), np.where(shared, found - floor, 0)
    tissue = (wanted > wanted[shared].mean() / 2) & (found > found[shared].mean() / 2)
    if not tissue.any():
        return StackBrightness()
    usual = float(np.median(wanted[tissue] / found[tissue]))
    gains, sigmas = np.full(grid.shape, usual), _SMOOTHNESS * extent.max() / grid.spacing
    for _ in range(4):  # What has moved between the stacks, such as gas, counts less each time.
        misses = np.log(np.divide(wanted, found * gains, out=np.ones(grid.shape), where=tissue))
        trust = tissue / (1 + np.square(misses / 0.1))
        total, weight = (
            ndimage.gaussian_filter(part, sigmas, mode="constant")
            for part in (trust * misses, trust)
        )
        gains *= np.exp(total / (weight + 0.02 * weight.max()))
    bright, matched = (ndimage.gaussian_filter(part, 1) for part in (wanted, found * gains))
    is_dark = (bright > _SUPPRESSED * matched) | (gains > _SUPPRESSED * usual)
    body = wanted > wanted[shared].mean() / 2
    is_dark &= bright > wanted[shared].mean() / 4
    is_dark = ndimage.maximum_filter(ndimage.binary_opening(is_dark), 3)
    is_dark |= ndimage.maximum_filter(is_dark, 3) & ~shared  # The rim that was not compared.
    if is_dark[body].mean() > _MOST_SUPPRESSED:  # That is another contrast, and no band.
        is_dark[...] = False
    kept = shared & ~is_dark
    correlation = float(np.corrcoef(wanted[kept], (found * gains)[kept])[0, 1])
    field = Image(np.where(is_dark, np.nan, gains).astype("f4"), image.space, affine=grid.affine)
    return StackBrightness(
        field, usual, floor, level, least, np.inf, correlation, float(is_dark[body].mean())
    )


class _Brightened(View):
    def __init__(self, source: Pixels, gains: Pixels, brightness: StackBrightness) -> None:
        super().__init__(source)
        self.gains, self.most = gains, brightness.most
        self.floor, self.level, self.least = brightness.floor, brightness.level, brightness.least

    def read(self, box: Box) -> np.ndarray:
        values = (self.source.read(box) - self.floor) * self.gains.read(box) + self.level
        return np.clip(values, self.least, self.most).astype(self.dtype, copy=False)
