"""The non-local contrast term, in time that grows linearly with the pixels.

A polynomial in place of Ψ turns the double integral into Gaussian blurs of the powers of the
result (eq. 8). With mirrored borders a blur only damps cosines, and one this wide leaves a few
along each axis. Their amplitudes, the moments, are all that a tile has to know of the rest of
the scene, and the moments of the tiles add up to those of the whole.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.polynomial import Legendre, Polynomial, legendre

from napari_fusion.core.boxes import Box, Shape

DEGREE = 7
# Frequencies above this many radians a deviation keep under 4e-5 of their amplitude.
_BANDWIDTH = 4.5


def response(softness: float) -> Polynomial:
    """Return the least-squares fit to Ψ′(z) = z / √(z² + λ²) between -1 and 1 (eq. 6)."""
    nodes, shares = legendre.leggauss(64)
    z = (nodes + 1) / 2  # Ψ′ is odd, so half of the interval will do.
    products = (shares * z / np.hypot(z, softness)) @ legendre.legvander(z, DEGREE)
    orders = np.arange(DEGREE + 1)
    return Legendre(products * (orders + 0.5) * (orders % 2)).convert(kind=Polynomial)


class ContrastTerm:
    """-γ/2 ∬ g(x, y) Ψ(u(x) - u(y)) on one grid; deviations of None make g a constant."""

    def __init__(
        self, strength: float, softness: float, shape: Shape, deviations: Sequence[float] | None
    ) -> None:
        self._shape = shape
        self._gains = [
            np.ones(1) if deviations is None else _gains(length, deviations[axis])
            for axis, length in enumerate(shape)
        ]
        slope = response(softness)
        # The most that the term adds to the energy's curvature: it is convex where Ψ′ falls.
        self.curvature = max(
            0.0, -2 * strength * float(slope.deriv()(np.linspace(0, 1, 101)).min())
        )
        self._force_table = strength * _binomial_table(slope)
        self._energy_table = strength * _binomial_table(slope.integ(k=softness))

    @property
    def modes(self) -> Shape:
        return tuple(len(gains) for gains in self._gains)

    def moments(self, brightness: np.ndarray, coverage: np.ndarray, box: Box) -> np.ndarray:
        """Return what the part of the result in `box` adds to the moments."""
        cosines = self._cosines(box)
        centred = brightness - np.float32(0.5)  # Small powers lose fewer digits when summed.
        power = coverage.copy()
        moments = np.empty((DEGREE + 2, *self.modes))
        for moment in moments:
            moment[...] = _transformed(power, cosines, reversed(range(len(box))))
            power *= centred
        return moments

    def force(self, moments: np.ndarray, brightness: np.ndarray, box: Box) -> np.ndarray:
        """Return γ ∫ g(x, y) Ψ′(u(x) - u(y)) dy within `box`, given the whole scene's moments."""
        cosines = [matrix.T for matrix in self._cosines(box)]
        centred = brightness - np.float32(0.5)
        factors = np.tensordot(self._force_table, self._blurred(moments[:-1]), 1)
        force = np.zeros_like(centred)
        for factor in factors[::-1].astype(np.float32):
            force *= centred
            force += _transformed(factor, cosines, range(len(box)))
        return force

    def energy(self, moments: np.ndarray) -> float:
        paired = np.tensordot(self._energy_table, self._blurred(moments), 1)
        return -0.5 * float(np.sum(moments * paired))

    def _blurred(self, moments: np.ndarray) -> np.ndarray:
        return moments * math.prod(np.ix_(*self._gains))

    def _cosines(self, box: Box) -> list[np.ndarray]:
        """Return, for each axis, the orthonormal cosines as (modes, pixels of the box)."""
        matrices = []
        for side, length, modes in zip(box, self._shape, self.modes, strict=True):
            angles = np.outer(np.arange(modes), np.arange(side.start, side.stop) + 0.5)
            matrix = np.cos(angles * (np.pi / length)) * math.sqrt(2 / length)
            matrix[0] /= math.sqrt(2)
            matrices.append(matrix.astype(np.float32))
        return matrices


def moment_bytes(shape: Shape, deviations: Sequence[float]) -> int:
    return 8 * (DEGREE + 2) * math.prod(len(gains) for gains in map(_gains, shape, deviations))


def _gains(length: int, deviation: float) -> np.ndarray:
    """Return the share of each cosine that a sampled Gaussian keeps, while that is any."""
    modes = min(length, 1 + int(_BANDWIDTH * length / (np.pi * deviation)))
    frequencies = np.arange(modes) * (np.pi / length)
    if deviation > 3:
        return np.exp(-0.5 * (deviation * frequencies) ** 2)
    offsets = np.arange(-18, 19)
    taps = np.exp(-0.5 * (offsets / deviation) ** 2)
    return np.cos(np.outer(frequencies, offsets)) @ (taps / taps.sum())


def _binomial_table(polynomial: Polynomial) -> np.ndarray:
    """Return T such that polynomial(a - b) = Σ T[i, j] aⁱ bʲ (eq. 7)."""
    size = len(polynomial.coef)
    table = np.zeros((size, size))
    for order, coefficient in enumerate(polynomial.coef.tolist()):
        for j in range(order + 1):
            table[order - j, j] = coefficient * math.comb(order, j) * (-1) ** j
    return table


def _transformed(
    array: np.ndarray, matrices: Sequence[np.ndarray], axes: Iterable[int]
) -> np.ndarray:
    """Multiply each axis by its matrix, in the order given."""
    for axis in axes:
        if axis == array.ndim - 1:
            array = array @ matrices[axis].T
        else:
            array = np.moveaxis(np.tensordot(matrices[axis], array, (1, axis)), 0, axis)
    return array
