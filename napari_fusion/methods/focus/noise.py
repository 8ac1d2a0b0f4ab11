"""Lowering the noise of the finest band, with the planes that agree."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from napari_fusion.kernels.blocks import blend_into, block_energy
from napari_fusion.kernels.compiling import kernel
from napari_fusion.kernels.filters import symmetric
from napari_fusion.kernels.lanes import Lanes, lanewise
from napari_fusion.kernels.pyramid import expand
from napari_fusion.methods.focus.evidence import FEW_PLANES, FLOOR
from napari_fusion.methods.focus.judge import Criteria

# White noise leaves the next band this share of the finest one's energy, and blurred detail
# leaves it more than all. So part of that band's energy is taken off the estimate of the noise.
_WHITE_SHARE = 0.06
_DETAIL_SHARE = 0.25
# Noise cancels in the mean of the planes, and detail does not. So the noise in the brightness is
# at most a multiple of what the weakest plane has over that mean. Colour, whose weakest energy is
# not known, is denoised less as the mean nears a multiple of what choosing has gained.
_OVER_MEAN = 4.0
_SHARED_COLOUR = 3.0
# Margins over the noise, for what choosing has gained and for the grain. The weakest plane's
# energy is the least of many draws, and the winner's the greatest.
_BRIGHTNESS_MARGINS = 2.2, 1.1
_COLOUR_MARGINS = 1.4, 1.7
_KEPT_GRAIN = 0.2  # A surface without any looks like wax.
_GRAIN_TAPS = 0.5, 0.25
_EVEN = 1.001  # Weights this near to equal are equal but for rounding.
_SIGMA = 1.0
# Brightness and two differences of colour, at right angles, so that each has the same noise.
_OPPONENTS = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])


def _noise_energy(weakest: list[np.ndarray], count: np.ndarray | int) -> np.ndarray:
    """Return one plane's noise. Among a few planes, even the weakest holds detail, so that is 0."""
    noise = weakest[0]
    if len(weakest) > 1:
        noise = (noise - _DETAIL_SHARE * expand(weakest[1], noise.shape)).clip(0)
        noise /= 1 - _DETAIL_SHARE * _WHITE_SHARE
    return noise * (np.asarray(count) > FEW_PLANES)


def denoise(
    criteria: Criteria,
    band: np.ndarray,
    mean: np.ndarray,
    weakest: list[np.ndarray],
    count: np.ndarray | int,
    spread: np.ndarray,
) -> np.ndarray:
    """Denoise the chosen `band` in place; return how much of the choice is left in each block.

    `mean` is the plain mean of `count` planes' bands, and is overwritten. `weakest` holds the least
    energies of the two finest bands, and `spread` the share of one plane's noise that is in `band`.
    """
    evidence, noise = criteria.evidence, _noise_energy(weakest, count)
    averaged = 1 / np.maximum(count, 1, dtype=noise.dtype)
    unaveraged = (spread - _EVEN * averaged).clip(0)

    def energy(
        part: np.ndarray, shares: Sequence[float], less: Any = None, sigma: float = _SIGMA
    ) -> np.ndarray:
        smoothed = evidence.smoothed(block_energy(part, shares, noise.shape, less), 0, sigma)
        return np.add(smoothed, FLOOR, out=smoothed)

    unshared = _OVER_MEAN * (weakest[0] - energy(mean, evidence.shares, None, evidence.sigma)).clip(
        0
    )
    groups = [(slice(None), evidence.shares, _BRIGHTNESS_MARGINS)]
    if criteria.colour:
        groups = [
            (slice(1), (1.0,), _BRIGHTNESS_MARGINS),
            (slice(1, 3), (0.5, 0.5), _COLOUR_MARGINS),
        ]
        _turn_colours(band, _OPPONENTS)
        _turn_colours(mean, _OPPONENTS)
    # Channels other than colours each have a noise of their own, which is not known.
    has_grain = noise.ndim == 2 and (criteria.colour or len(band) == 1)
    trusts: list[np.ndarray] = []
    for channels, shares, (margin, grain_margin) in groups:
        part, spare = band[channels], mean[channels]
        shared = energy(spare, shares) if trusts else None
        gained = energy(part, shares, spare)
        if shared is None:
            own = np.minimum(noise, unshared)
        else:
            limit = _SHARED_COLOUR * gained
            own = noise * (2 - 2 * np.minimum(shared, limit) / limit).clip(max=1)
        own *= criteria.denoise
        doubt = _doubt(margin * unaveraged * own, gained)
        trusts.append(1 - doubt)
        blend_into(part, spare, trusts[-1], doubt)
        if has_grain:
            # Only what changes from one pixel to the next, where a lens draws least.
            symmetric(part, [_GRAIN_TAPS] * 2, spare)
            own *= grain_margin * (averaged + trusts[-1] ** 2 * unaveraged)
            doubt = _doubt(own, energy(part, shares, spare)).clip(max=1 - _KEPT_GRAIN)
            blend_into(part, spare, 1 - doubt, doubt)
    if criteria.colour:
        _turn_colours(band, _OPPONENTS.T)
    return trusts[0]


def _doubt(noise: np.ndarray, energy: np.ndarray) -> np.ndarray:
    """Squared, so that detail which stands a little above the noise is left nearly whole."""
    np.minimum(noise, energy, out=noise)
    noise /= energy
    return np.square(noise, out=noise)


def _turn_colours(values: np.ndarray, matrix: np.ndarray) -> None:
    """Multiply each pixel of three contiguous channels by a matrix, in place."""
    _turn(values.reshape(3, -1), np.array(matrix, values.dtype, order="C"))


@kernel
def _turn(values: np.ndarray, matrix: np.ndarray) -> None:
    _turn_each(values.shape[1], values, matrix)


@lanewise
def _turn_each(x: Lanes, values: Lanes, matrix: Lanes) -> None:
    old = [values[channel, x] for channel in range(3)]
    for row in range(3):
        values[row, x] = sum(matrix[row, column] * old[column] for column in range(3))
