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


def occluded(shape, planes, colour=False, period=140, blur=18, paint=0.03, seed=0):
    """Return the light of faint, opaque bars before a bold ground, its sharp picture, the ground,
    and how far each column lies inside a bar. The first plane is focused on the bars."""
    inside = period / 4 - abs(np.arange(shape[1]) % period - period / 2)
    cover = np.broadcast_to(1.0 * (inside > 0), shape)
    front = 0.45 + paint * texture(shape, seed + 1, 0.6)
    ground = 0.5 + 0.12 * texture(shape, seed + 2)
    light = np.array(
        [
            defocus(front * cover, near) + (1 - defocus(cover, near)) * defocus(ground, blur - near)
            for near in np.linspace(0, blur, planes)
        ]
    )
    sharp = np.where(cover, front, ground)
    if colour:
        light, sharp = (
            np.stack([a, 0.8 * abs(a) ** 1.3, 0.9 - 0.5 * a], -1) for a in (light, sharp)
        )
    return light, sharp, ground, inside


def error(image, truth):
    """The root mean square difference, in 0..1."""
    return np.sqrt(np.mean((np.asarray(image) / 65535 - truth) ** 2))
