"""Filling of gaps from their surroundings, by Gortler et al.'s (1996) pull and push."""

from collections.abc import Sequence

import numpy as np

from napari_fusion.kernels.pyramid import Axes, expand, reduce


def pull(sums: np.ndarray, axes: Axes) -> np.ndarray:
    """Halve (weight × value, weight), whose weights lie in 0..1; sparse support adds up."""
    coarse = reduce(sums[:2], axes)
    return coarse / np.maximum(coarse[1], 0.5)


def push(sums: np.ndarray, background: np.ndarray) -> np.ndarray:
    """Return the values, made up from the background where their weight is short of 1."""
    return sums[0] + (1 - sums[1]) * background


def filled(sums: np.ndarray, steps: Sequence[Axes], default: float) -> np.ndarray:
    """Return the values of (weight × value, weight) without gaps; `default` if all is a gap."""
    if steps:
        coarse = filled(pull(sums, steps[0]), steps[1:], default)
        return push(sums, expand(coarse, sums.shape[1:]))
    return np.divide(sums[0], sums[1], out=np.full_like(sums[0], default), where=sums[1] > 1e-20)
