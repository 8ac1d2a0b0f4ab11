"""One level of a periodic wavelet transform, by PyWavelets.

`steps` are the axes of each level, up to and including the one in question. The array's sides are
multiples of the factors by which all levels reduce it.
"""

from dataclasses import dataclass

import numpy as np

from napari_fusion.kernels import filters, pyramid
from napari_fusion.methods.shared.layers import Steps

Bands = dict[str, np.ndarray]


@dataclass(frozen=True)
class Decimated:
    wavelet: str

    def split(self, values: np.ndarray, steps: Steps) -> tuple[np.ndarray, Bands]:
        """Return the approximation and the details."""
        import pywt

        bands = pywt.dwtn(values, self.wavelet, "periodization", steps[-1])
        return bands.pop("a" * len(steps[-1])), bands

    def merge(self, approximation: np.ndarray, details: Bands, steps: Steps) -> np.ndarray:
        import pywt

        bands = details | {"a" * len(steps[-1]): approximation}
        return pywt.idwtn(bands, self.wavelet, "periodization", steps[-1])

    def follow(self, share: np.ndarray, steps: Steps) -> np.ndarray:
        """Bring a map of the level below to the grid and the blur of this level's bands."""
        return pyramid.reduce(share, steps[-1])

    def enlarge(self, band: np.ndarray, steps: Steps) -> np.ndarray:
        """Bring a map of this level's bands to the image's grid."""
        for axis, factor in enumerate(pyramid.factors(steps, band.ndim)):
            band = band.repeat(factor, axis)
        return band


@dataclass(frozen=True)
class ShiftInvariant:
    """A level with dilated filters is a first level on each of the interleaved grids."""

    wavelet: str

    def split(self, values: np.ndarray, steps: Steps) -> tuple[np.ndarray, Bands]:
        import pywt

        (bands,) = pywt.swtn(_interleaved(values, steps), self.wavelet, 1, axes=_axes(steps))
        bands = {name: band.reshape(values.shape) for name, band in bands.items()}
        return bands.pop("a" * len(steps[-1])), bands

    def merge(self, approximation: np.ndarray, details: Bands, steps: Steps) -> np.ndarray:
        import pywt

        bands = details | {"a" * len(steps[-1]): approximation}
        grids = {name: _interleaved(band, steps) for name, band in bands.items()}
        return pywt.iswtn([grids], self.wavelet, _axes(steps)).reshape(approximation.shape)

    def follow(self, share: np.ndarray, steps: Steps) -> np.ndarray:
        taps = [
            [0.5, *[0] * (factor - 1), 0.25] if axis in steps[-1] else [1]
            for axis, factor in enumerate(pyramid.factors(steps[:-1], share.ndim), -share.ndim)
        ]
        return filters.symmetric(share, taps)

    def enlarge(self, band: np.ndarray, steps: Steps) -> np.ndarray:
        return band


def _interleaved(values: np.ndarray, steps: Steps) -> np.ndarray:
    """Split each spatial axis in two: the place within a grid, and which grid."""
    sides = zip(values.shape[1:], pyramid.factors(steps[:-1], values.ndim - 1), strict=True)
    return values.reshape(len(values), *(part for n, f in sides for part in (n // f, f)))


def _axes(steps: Steps) -> list[int]:
    return [2 * axis for axis in steps[-1]]
