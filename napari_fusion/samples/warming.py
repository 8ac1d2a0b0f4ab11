"""Compile the usual kernels before they are needed, by fusing a small sample."""

from subprocess import Popen

import numpy as np

from napari_fusion.api.plan import fuse
from napari_fusion.kernels.compiling import compile_elsewhere
from napari_fusion.samples import focus_stack


def compile_in_background() -> Popen[bytes] | None:
    """Start filling the cache of kernels, once, and return the process that does it.

    A fusion need not wait for it: it takes what is ready, and compiles the rest itself.
    """
    return compile_elsewhere(__name__)


def _fuse_samples() -> None:
    colour = np.asarray(focus_stack((256, 384), 6))
    grey = colour[..., 1] * np.uint16(257)
    for stack, method in ((grey, None), (colour, None), (grey, "fluorescence")):
        fusion = fuse(stack, method)
        for product in (fusion.depth, fusion.confidence, fusion.image):
            np.asarray(product)


if __name__ == "__main__":
    _fuse_samples()
