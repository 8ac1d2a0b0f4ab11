"""Pyramids in plain SciPy, for the transcriptions of the papers."""

import functools

import numpy as np
from scipy import ndimage

BINOMIAL = np.array([1, 4, 6, 4, 1]) / 16


def reduce(array, axes):
    for axis in axes:
        blurred = ndimage.correlate1d(array, BINOMIAL, axis, mode="mirror")
        array = blurred.take(range(0, array.shape[axis], 2), axis)
    return array


def expand(array, shape):
    for axis in range(-len(shape), 0):
        if array.shape[axis] != shape[axis]:
            spread = np.repeat(array, 2, axis).take(range(shape[axis]), axis)
            np.moveaxis(spread, axis, 0)[1::2] = 0
            array = ndimage.correlate1d(spread, 2 * BINOMIAL, axis, mode="mirror")
    return array


def gaussian_pyramid(array, levels, ndim):
    """Return levels + 1 arrays, of which the last `ndim` axes are halved."""
    pyramid = [array]
    for _ in range(levels):
        pyramid.append(reduce(pyramid[-1], range(-ndim, 0)))
    return pyramid


def fuse_pyramids(sources, levels, fuse_level, fuse_top=lambda tops: tops.mean(axis=0)):
    """Fuse grey sources, given fuse_level(level, gaussians, expanded next gaussians) -> band."""
    pyramid = gaussian_pyramid(np.array(sources), levels, sources[0].ndim)
    image = fuse_top(pyramid[-1])
    for level in reversed(range(levels)):
        shape = pyramid[level].shape[1:]
        band = fuse_level(level, pyramid[level], expand(pyramid[level + 1], shape))
        image = band + expand(image, shape)
    return image


def correlate(array, kernel):
    """Filter each source of a stack."""
    return ndimage.correlate(array, kernel[None], mode="mirror")


def outer(taps, ndim):
    return functools.reduce(np.multiply.outer, [np.array(taps)] * ndim)


def choose(values, scores):
    return np.take_along_axis(values, scores.argmax(axis=0)[None], axis=0)[0]
