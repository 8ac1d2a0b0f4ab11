"""MEF-SSIM (Ma, Zeng and Wang 2015): a fusion against the best structure of its exposures."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from napari_fusion.core.pixels import block_means
from napari_fusion.kernels.compiling import kernel
from napari_fusion.quality.levels import (
    GAUSSIAN,
    REACH,
    SIDE,
    WHITE,
    combine_scales,
    total_and_count,
)

_FLAT = np.full(SIDE, 1 / SIDE)
_EXPONENTS = (0.0448, 0.2856, 0.3001)
_STABILITY = (0.03 * WHITE) ** 2
_LEAST_STRENGTH = 1e-3
_LARGEST_POWER = 10
_EPSILON = np.finfo(float).eps
_BAND_VALUES = 2**20


def tally_structure(sources: Sequence[np.ndarray], fused: np.ndarray) -> np.ndarray:
    """Return the sum and the number of the windows' scores at each scale, slice by slice."""
    if fused.ndim == 3:
        slices = (([source[z] for source in sources], plane) for z, plane in enumerate(fused))
        return np.sum([tally_structure(*pair) for pair in slices], 0)
    tally = np.zeros((len(_EXPONENTS), 2))
    for scale in tally:
        if min(fused.shape) < SIDE:
            break
        rows = max(4 * SIDE, _BAND_VALUES // (len(sources) * fused.shape[1]))
        for top in range(0, len(fused) - SIDE + 1, rows):
            band = slice(top, top + rows + SIDE - 1)
            planes = np.array([source[band] for source in sources], float)
            scale += total_and_count(_similarity(planes, np.array(fused[band], float, order="C")))
        sources = [block_means(source, (2, 2)) for source in sources]
        fused = block_means(fused, (2, 2))
    return tally


def structure_score(tally: np.ndarray) -> float:
    return combine_scales(tally, _EXPONENTS)


def _similarity(planes: np.ndarray, fused: np.ndarray) -> np.ndarray:
    means, variances = np.stack([_moments(plane, _FLAT) for plane in planes], 1)
    norms = SIDE * np.sqrt(variances)
    joint_norm = SIDE * np.sqrt(_moments(planes.sum(0), _FLAT)[1])
    consistency = np.minimum((joint_norm + _EPSILON) / (norms.sum(0) + _EPSILON), 1)
    power = np.minimum(np.tan(np.pi / 2 * consistency), _LARGEST_POWER)
    strengths = norms + _LEAST_STRENGTH
    weights = (strengths / SIDE) ** power + _EPSILON
    gains = weights / (weights.sum(0) * strengths)

    sums = np.zeros((len(consistency), 4, consistency.shape[1]))
    _sum_targets(planes, fused, gains, (gains * means).sum(0), np.outer(GAUSSIAN, GAUSSIAN), sums)
    energy, mean, square, product = np.moveaxis(sums, 1, 0)
    # The target has the blended structure, at the strongest source's contrast.
    stretch = strengths.max(0) / np.sqrt(np.maximum(energy, _EPSILON))
    fused_mean, fused_variance = _moments(fused, GAUSSIAN)
    covariance = stretch * (product - mean * fused_mean)
    variance = stretch**2 * (square - mean**2)
    return (2 * covariance + _STABILITY) / (variance + fused_variance + _STABILITY)


def _moments(plane: np.ndarray, taps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the variance of each window that lies wholly inside the plane."""
    # Unlike a running sum, a correlation keeps a missing pixel's NaN within its windows.
    rows = ndimage.correlate1d(np.stack([plane, plane**2]), taps, 2)[..., REACH:-REACH]
    mean, square = ndimage.correlate1d(rows, taps, 1)[:, REACH:-REACH]
    return mean, np.maximum(square - mean**2, 0)


@kernel
def _sum_targets(
    planes: np.ndarray,
    fused: np.ndarray,
    gains: np.ndarray,
    offsets: np.ndarray,
    window: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add up t², and under the window t, t² and t · fused, for each window's blend t."""
    count, height, width = gains.shape
    target = np.empty(width)
    for y in range(height):
        for dy in range(SIDE):
            for dx in range(SIDE):
                for x in range(width):
                    target[x] = -offsets[y, x]
                for k in range(count):
                    gain, values = gains[k, y], planes[k, y + dy, dx:]
                    for x in range(width):
                        target[x] += gain[x] * values[x]
                share, values = window[dy, dx], fused[y + dy, dx:]
                for x in range(width):
                    sums[y, 0, x] += target[x] * target[x]
                    sums[y, 1, x] += share * target[x]
                    sums[y, 2, x] += share * target[x] * target[x]
                    sums[y, 3, x] += share * target[x] * values[x]
