"""Simulated stacks whose motion is known."""

from functools import cache

import numpy as np
from scipy import ndimage

from tests.methods.focus.lens import defocus, texture

SHAPE = (208, 272)


@cache
def slope(planes=12, focused=None, shape=SHAPE, rate=1.2):
    """Return the light in each plane, and the sharp image, of a surface that rises to the right.

    Each point spreads its own light, as through a lens. Planes past `focused` are wholly blurred.
    """
    sharp = 0.45 + 0.12 * texture(shape)
    half_steps = np.rint(np.linspace(0, 2 * ((focused or planes) - 1), shape[1]))
    light = np.zeros((2, planes, *shape))
    for level in np.unique(half_steps):
        for z in range(planes):
            radius = rate * abs(level / 2 - z)
            layer = half_steps == level
            first, last = np.flatnonzero(layer)[[0, -1]]
            span = slice(max(0, first - 2 * int(radius) - 2), last + 2 * int(radius) + 3)
            for total, scene in zip(light, (sharp, np.ones(shape)), strict=True):
                total[z, :, span] += defocus((scene * layer)[:, span], radius)
    return light[0] / light[1], sharp


def motions(count, shape=SHAPE, drift=0.8, turn=0.1, breathing=0.1, jitter=0.6, seed=0):
    """Return matrices from the middle frame's pixels to each frame's; `turn` is in degrees."""
    random, centre = np.random.default_rng(seed), (np.array(shape) - 1) / 2
    matrices = np.tile(np.eye(3), (count, 1, 1))
    for index, matrix in enumerate(matrices):
        angle = np.radians(turn * (index + random.normal()))
        scale = 1 + breathing * index / (count - 1)
        cos, sin = scale * np.cos(angle), scale * np.sin(angle)
        matrix[:2, :2] = [[cos, -sin], [sin, cos]]
        shift = drift * index * np.array([1, -0.6]) + random.normal(0, jitter, 2)
        matrix[:2, 2] = centre - matrix[:2, :2] @ centre + shift
    return matrices @ np.linalg.inv(matrices[count // 2])


def moved(planes, matrices):
    return np.array(
        [
            ndimage.affine_transform(plane, np.linalg.inv(matrix), mode="mirror")
            for plane, matrix in zip(planes, matrices, strict=True)
        ]
    )


def dust(shape=SHAPE, count=12):
    """Return the share of the light that reaches each pixel."""
    random, (rows, columns) = np.random.default_rng(2), np.indices(shape)
    passed = 1 + random.normal(0, 0.005, shape)
    for y, x in random.uniform(0, shape, (count, 2)):
        passed *= 1 - 0.6 * np.clip(random.uniform(2, 5) - np.hypot(rows - y, columns - x), 0, 1)
    return passed


def misplacement(found, true, shape=SHAPE):
    """Return how far each frame's worst corner is from its place, in pixels."""
    corners = np.array([[y, x, 1] for y in (0, shape[0] - 1) for x in (0, shape[1] - 1)]).T
    return np.linalg.norm((found - true) @ corners, axis=-2).max(axis=-1)


def place_of(image):
    """Return the box of the reference frame that a cropped result covers."""
    top, left = image.affine[-3:-1, -1].astype(int)
    return np.s_[top : top + image.sizes["Y"], left : left + image.sizes["X"]]
