"""The gradient pyramid's transform of one level (Burt and Kolczynski 1993, appendix A.3).

With ẇ the 3-tap binomial filter and w = ẇ∗ẇ, the patterns are the differences of (1 + ẇ)∗G between
neighbours: in 4 directions in an image, in 13 in a volume. Weighted by ẇ, their differences sum
to (1 − w)∗G, which (1 + w) turns into nearly the Laplacian level.
"""

import math
from collections.abc import Iterable, Sequence
from itertools import product

import numpy as np

from napari_fusion.core.boxes import Shape
from napari_fusion.kernels import filters
from napari_fusion.kernels.pyramid import Axes

_NARROW = (1 / 2, 1 / 4)


class Gradients:
    """Works on flat, mirror-padded arrays, in which a neighbour is a fixed offset away."""

    def __init__(self, shape: Shape, axes: Axes, radius: int) -> None:
        self.shape, self.axes = shape, axes
        self.margins = [(radius + 2) * (axis in axes) for axis in range(-len(shape), 0)]
        self.padded = tuple(n + 2 * margin for n, margin in zip(shape, self.margins, strict=True))
        self.window = np.array(sorted((offset for offset, _ in self._neighbours(radius)), key=abs))
        # Each orientation's offset, and its coefficient in ẇ.
        self.orientations = [
            (offset, math.prod(_NARROW[abs(step)] for step in steps))
            for offset, steps in self._neighbours(1)
            if offset > 0
        ]

    def flat(self, array: np.ndarray) -> np.ndarray:
        """Pad and flatten the spatial axes."""
        leading = array.shape[: array.ndim - len(self.shape)]
        widths = [(0, 0)] * len(leading) + [(margin, margin) for margin in self.margins]
        return np.pad(array, widths, "reflect").reshape(*leading, -1)

    def spatial(self, flat: np.ndarray) -> np.ndarray:
        """Undo `flat`."""
        inner = tuple(slice(m, m + n) for n, m in zip(self.shape, self.margins, strict=True))
        return flat.reshape(*flat.shape[:-1], *self.padded)[
            (slice(None),) * (flat.ndim - 1) + inner
        ]

    def prefiltered(self, level: np.ndarray) -> np.ndarray:
        """Return (1 + ẇ)∗G, flat."""
        return self.flat(level + self._filtered(level, _NARROW))

    @staticmethod
    def patterns(prefiltered: np.ndarray, offset: int) -> np.ndarray:
        """Return one orientation's coefficients."""
        differences = np.empty_like(prefiltered)
        line, out = prefiltered.reshape(-1), differences.reshape(-1)
        np.subtract(line[offset:], line[:-offset], out=out[:-offset])
        out[-offset:] = 0
        return differences

    def inverse(self, patterns: Iterable[np.ndarray], channels: int, dtype: np.dtype) -> np.ndarray:
        """Return the approximate Laplacian level that all orientations' coefficients stand for."""
        total = np.zeros((channels, math.prod(self.padded)), dtype)
        for (offset, weight), pattern in zip(self.orientations, patterns, strict=True):
            total[:, offset:] += weight * (pattern[:, :-offset] - pattern[:, offset:])
        level = self.spatial(total)
        return level + self._filtered(level, filters.BINOMIAL)

    def twice_blurred(self, level: np.ndarray) -> np.ndarray:
        """Return w∗w∗G: what `inverse` leaves out of G."""
        return self._filtered(level, np.array([70, 56, 28, 8, 1]) / 256)

    def _filtered(self, array: np.ndarray, taps: Sequence[float] | np.ndarray) -> np.ndarray:
        return filters.symmetric(array, [taps if margin else [1] for margin in self.margins])

    def _neighbours(self, radius: int) -> list[tuple[int, tuple[int, ...]]]:
        strides = [math.prod(self.padded[axis:][1:]) for axis in self.axes]
        around = product(range(-radius, radius + 1), repeat=len(self.axes))
        return [(int(np.dot(steps, strides)), steps) for steps in around]
