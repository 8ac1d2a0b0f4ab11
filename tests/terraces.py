"""Focus stacks of surfaces whose heights are known."""

import numpy as np
from scipy import ndimage


def stack_of(depth, planes=12, blur=1.0, grain=0.8, noise=0.005, contrast=0.1, seed=0):
    """Return a textured surface at `depth` planes, whose blur grows by `blur` pixels a plane."""
    rng = np.random.default_rng(seed)
    texture = ndimage.gaussian_filter(rng.normal(size=depth.shape), grain)
    texture = 0.5 + contrast * texture / texture.std()
    sigmas = np.geomspace(0.7, 0.8 + blur * planes, 40)
    blurred = np.stack([ndimage.gaussian_filter(texture, sigma) for sigma in sigmas])
    y, x = np.indices(depth.shape)
    frames = []
    for plane in range(planes):
        level = np.interp(np.hypot(0.7, blur * (plane - depth)), sigmas, range(len(sigmas)))
        frames.append(ndimage.map_coordinates(blurred, [level, y, x], order=1))
    return (frames + rng.normal(0, noise, (planes, *depth.shape))).astype(np.float32)


def terrace(low=3.3, step=4.4, slopes=(0.0, 0.0), shape=(96, 192)):
    """Return the depth of a tilted surface whose right half lies `step` planes higher."""
    y, x = np.indices(shape)
    return low + step * (x >= shape[1] // 2) + slopes[0] * y + slopes[1] * x
