import numpy as np
from scipy import ndimage


def texture(shape, seed=0):
    """Return smooth noise that spans 0..255."""
    smooth = ndimage.gaussian_filter(np.random.default_rng(seed).random(shape), 1.2)
    return np.rint(255 * (smooth - smooth.min()) / np.ptp(smooth)).astype(np.uint8)
