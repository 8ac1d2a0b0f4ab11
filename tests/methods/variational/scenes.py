"""Small made-up sources, as float32 from 0 to 1."""

import numpy as np
from scipy import ndimage


def texture(shape, seed, blur=2.0):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), blur)
    return (field - field.mean()) / field.std()


def bracket(shape, count=3, colour=True, seed=0):
    """Exposures of a scene that is dark on the left and bright on the right."""
    stops = texture(shape, seed) * 0.7 + np.linspace(-2, 2, shape[-1])
    if colour:
        tints = [texture(shape, seed + sample, 4) * 0.5 for sample in (1, 2, 3)]
        stops = stops[..., None] + np.stack(tints, axis=-1)
    exposures = np.linspace(-4.5, -0.5, count)
    return [np.float32(np.minimum(2 ** (stops + more), 1) ** (1 / 2.2)) for more in exposures]
