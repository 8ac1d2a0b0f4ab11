"""Pyramids in plain SciPy, for the transcriptions of the papers."""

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
