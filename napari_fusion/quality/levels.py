"""What the metrics share. On their scale, 0 is black, 255 is white and NaN is missing."""

import numpy as np
from numpy.typing import ArrayLike

from napari_fusion.core.errors import FusionError
from napari_fusion.engine.arrangement import LUMA

WHITE = 255.0
# The window of SSIM and its kin.
SIDE = 11
REACH = SIDE // 2
GAUSSIAN = np.exp(-(np.arange(-REACH, REACH + 1) ** 2) / (2 * 1.5**2))
GAUSSIAN /= GAUSSIAN.sum()

ValueRange = tuple[float, float]


def as_levels(
    image: ArrayLike, value_range: ValueRange | None = None, colour: bool | None = None
) -> np.ndarray:
    """Return floats with a last axis of one grey or three colour samples.

    By default integers span their type, floats span 0..1, and a last axis 3 or 4 long is colour.
    """
    values = np.asarray(image)
    if colour is None:
        colour = values.ndim > 2 and values.shape[-1] in (3, 4)
    samples = values if colour else values[..., np.newaxis]
    if samples.ndim not in (3, 4) or not samples.size:
        raise FusionError(f"Metrics need an image or a volume, not an array of {values.shape}.")
    black, white = value_range or (0, white_of(values.dtype))
    if not black < white:
        raise FusionError(f"value_range must be black, then a higher white, not {value_range}.")
    count = 3 if samples.shape[-1] > 2 else 1
    levels = (samples[..., :count].astype(float) - black) * (WHITE / (white - black))
    levels[np.isinf(levels)] = np.nan
    if samples.shape[-1] in (2, 4):
        levels[samples[..., -1] == 0] = np.nan
    return levels


def luminance(levels: np.ndarray, shares: tuple[float, ...]) -> np.ndarray:
    """Return a weighted sum of the samples of `as_levels`, without the last axis."""
    return levels[..., 0] if levels.shape[-1] == 1 else levels @ np.array(shares)


def grey(levels: np.ndarray) -> np.ndarray:
    """Return the luminance. That of 8-bit colour is rounded, as it is in published figures."""
    values = luminance(levels, LUMA)
    is_8_bit_colour = levels.shape[-1] == 3 and not (abs(levels - np.rint(levels)) > 1e-3).any()
    return np.rint(values) if is_8_bit_colour else values


def total_and_count(values: np.ndarray) -> np.ndarray:
    """Return the sum and the number of the values that are not missing."""
    present = ~np.isnan(values)
    return np.array([values.sum(where=present, dtype=float), np.count_nonzero(present)])


def ratio(tally: np.ndarray) -> float:
    """Return a total over a count, or NaN if nothing was counted."""
    return float(tally[0] / tally[1]) if tally[1] else np.nan


def combine_scales(tally: np.ndarray, exponents: tuple[float, ...]) -> float:
    """Return the weighted geometric mean of the scales that the image has room for."""
    present = tally[:, 1] > 0
    if not present.any():
        return np.nan
    shares = np.array(exponents)[present]
    means = np.maximum(tally[present, 0] / tally[present, 1], 0)
    return float(np.prod(means ** (shares / shares.sum())))


def white_of(dtype: np.dtype) -> float:
    return np.iinfo(dtype).max if dtype.kind in "iu" else 1
