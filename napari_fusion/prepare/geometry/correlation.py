"""Whole-pixel shifts by cross-correlation. It needs nothing compiled."""

from typing import NamedTuple

import numpy as np


class Peak(NamedTuple):
    shift: np.ndarray  # Where a point of the first picture lies in the second, relative to itself.
    correlation: float
    unshifted: float  # The correlation with no shift.


def best_shift(first: np.ndarray, second: np.ndarray) -> Peak:
    """Correlate two band-passed pictures, over shifts of up to a third of their sides."""
    reach = np.array(first.shape) // 3
    padded = tuple(-(-(first.shape + reach) // 16) * 16)
    spectra = np.fft.rfft2([first, second], padded)
    products = np.fft.irfft2(spectra[0].conj() * spectra[1], padded)
    products = np.roll(products, reach, (0, 1))[: 2 * reach[0] + 1, : 2 * reach[1] + 1]
    place = np.unravel_index(products.argmax(), products.shape)
    norm = np.sqrt(np.square(first, dtype=float).sum() * np.square(second, dtype=float).sum()) or 1
    return Peak(place - reach, products[place] / norm, products[tuple(reach)] / norm)
