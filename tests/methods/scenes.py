"""Small seeded sources, and short ways to fuse them."""

import numpy as np
from scipy import ndimage

import napari_fusion as nf


def texture(shape, seed, channels=0, dtype=np.float32):
    """Return detail at several scales, within 0.25..0.75; any colour axis comes last."""
    random = np.random.default_rng(seed)
    full, flat = ((*shape, channels), (0,)) if channels else (shape, ())
    values = sum(
        sigma * ndimage.gaussian_filter(random.normal(size=full), (sigma,) * len(shape) + flat)
        for sigma in (0.6, 2, 5)
    )
    return (0.5 + 0.25 * values / np.abs(values).max()).astype(dtype)


def textures(shape, count=3, channels=0, dtype=np.float32):
    return [texture(shape, seed, channels, dtype) for seed in range(count)]


def fuse(sources, method, masks=None, colour=False, **options):
    """Fuse a list of images or volumes whose white is 1."""
    axes = "ZYX"[3 + colour - sources[0].ndim :] + "S" * colour
    guides = nf.Guides(masks=masks)
    return nf.fuse(sources, method, axes=axes, guides=guides, value_range=(0, 1), **options)


def fused(sources, method, **options):
    return np.asarray(fuse(sources, method, **options).image)
