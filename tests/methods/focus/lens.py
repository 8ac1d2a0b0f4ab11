"""Small simulated stacks whose sharp image is known."""

import numpy as np
from scipy import ndimage, signal


def texture(shape, seed=0, grain=1.0):
    """Detail at two scales, with a deviation of 1."""
    random = np.random.default_rng(seed)
    field = sum(ndimage.gaussian_filter(random.normal(size=shape), s) * s for s in (grain, 3))
    return (field - field.mean()) / field.std()


def defocus(image, radius):
    reach = int(radius) + 1
    disc = np.clip(
        max(radius, 0.5) + 0.5 - np.hypot(*np.ogrid[(slice(-reach, reach + 1),) * 2]), 0, 1
    )
    return signal.fftconvolve(np.pad(image, reach, "reflect"), disc / disc.sum(), "valid")


def expose(planes, noise, seed=1):
    """Return 16-bit planes of light in 0..1, clipped as a sensor clips."""
    noisy = np.array(planes) + np.random.default_rng(seed).normal(0, noise, np.shape(planes))
    return np.rint(noisy.clip(0, 1) * 65535).astype(np.uint16)


def ramp(sharp, planes, rate=1.5):
    """Return the light of a surface that rises from left to right, and its height."""
    height = np.broadcast_to(np.linspace(1, planes - 2, sharp.shape[1]), sharp.shape)
    blurred = np.array([defocus(sharp, rate * step / 4) for step in range(4 * planes)])
    steps = [np.rint(4 * abs(height - z)).astype(int) for z in range(planes)]
    return np.array([np.take_along_axis(blurred, step[None], 0)[0] for step in steps]), height


def error(image, truth):
    """The root mean square difference, in 0..1."""
    return np.sqrt(np.mean((np.asarray(image) / 65535 - truth) ** 2))
