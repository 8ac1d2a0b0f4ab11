"""Lowering the noise of the finest band, with the planes that agree."""

import numpy as np

from napari_fusion.kernels.blending import turn_colours
from napari_fusion.kernels.blocks import blend_into, block_energy
from napari_fusion.kernels.filters import symmetric
from napari_fusion.kernels.pyramid import expand
from napari_fusion.methods.focus.evidence import FEW_PLANES, FLOOR
from napari_fusion.methods.focus.judge import Criteria

# White noise leaves the next band this share of the finest one's energy, and blurred detail
# leaves it more than all. So part of that band's energy is taken off the estimate of the noise.
_WHITE_SHARE = 0.06
_DETAIL_SHARE = 0.25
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


def noise_energy(weakest: list[np.ndarray], count: np.ndarray | int) -> np.ndarray:
    """Return one plane's noise, from the least energies of the two finest bands in any plane.

    Among a few planes, even the weakest holds detail, so nothing is taken for noise.
    """
    noise = weakest[0]
    if len(weakest) > 1:
        noise = (noise - _DETAIL_SHARE * expand(weakest[1], noise.shape)).clip(0)
        noise /= 1 - _DETAIL_SHARE * _WHITE_SHARE
    return noise * (np.asarray(count) > FEW_PLANES)


def denoise(
    criteria: Criteria,
    band: np.ndarray,
    gained: np.ndarray,
    noise: np.ndarray,
    spreads: tuple[np.ndarray, np.ndarray | float],
) -> np.ndarray:
    """Denoise the chosen `band` in place; return how much of the choice is left in each block.

    `gained` is that band less the plain mean of all planes, and is overwritten. `spreads` are the
    shares of one plane's noise that are left in the band and in the mean.
    """
    evidence = criteria.evidence
    groups = [(slice(None), evidence.shares, _BRIGHTNESS_MARGINS)]
    if criteria.colour:
        groups = [
            (slice(1), (1.0,), _BRIGHTNESS_MARGINS),
            (slice(1, 3), (0.5, 0.5), _COLOUR_MARGINS),
        ]
        turn_colours(band, _OPPONENTS)
        turn_colours(gained, _OPPONENTS)
    # Channels other than colours each have a noise of their own, which is not known.
    has_grain = noise.ndim == 2 and (criteria.colour or len(band) == 1)
    ones = np.ones_like(noise)
    averaged = noise * spreads[1]
    unaveraged = (noise * spreads[0] - _EVEN * averaged).clip(0)

    def doubt(part: np.ndarray, shares: tuple[float, ...], expected: np.ndarray) -> np.ndarray:
        """Squared, so that detail which stands a little above the noise is left nearly whole."""
        energy = evidence.smoothed(block_energy(part, shares, noise.shape), 0, _SIGMA)
        energy += FLOOR
        np.minimum(expected, energy, out=expected)
        expected /= energy
        return np.square(expected, out=expected)

    trusts = []
    for channels, shares, (margin, grain_margin) in groups:
        part, spare = band[channels], gained[channels]
        doubted = doubt(spare, shares, margin * unaveraged)
        blend_into(part, spare, ones, -doubted)
        trusts.append(1 - doubted)
        if has_grain:
            # Only what changes from one pixel to the next, where a lens draws least.
            np.subtract(part, symmetric(part, [_GRAIN_TAPS] * 2, spare), out=spare)
            left = grain_margin * (averaged + trusts[-1] ** 2 * unaveraged)
            blend_into(part, spare, ones, -doubt(spare, shares, left).clip(max=1 - _KEPT_GRAIN))
    if criteria.colour:
        turn_colours(band, _OPPONENTS.T)
    return trusts[0]
