"""Inputs for the window's tests."""

import threading

import numpy as np
from scipy import ndimage

from napari_fusion.core.image import Image, derived
from napari_fusion.core.pixels import View
from napari_fusion.core.progress import checkpoint
from napari_fusion.viewer.layers import source_layers


def banded_stack(planes=4, shape=(96, 128), seed=0):
    """Plane n is sharp in the nth band of columns."""
    sharp = np.random.default_rng(seed).uniform(500, 3500, shape)
    band = np.arange(shape[1]) * planes // shape[1]
    blurred = ndimage.gaussian_filter(sharp, 3)
    return np.stack([np.where(band == n, sharp, blurred) for n in range(planes)]).astype(np.uint16)


def calibrated(data, axes="ZYX", **keywords):
    affine = np.diag([2.0, 0.5, 0.5, 1])
    affine[:3, 3] = (10, 20, 30)
    return Image(data, axes, affine=affine, units="µm", **keywords)


def add(viewer, image, name="stack"):
    """Add an image as our reader would."""
    layers = source_layers(derived(image, name=name))
    return [viewer.add_image(data, **state) for data, state, _ in layers]


class Watched(View):
    """Records who reads which box, and holds workers back while its gate is shut."""

    def __init__(self, source, factor=1, log=None, gate=None):
        super().__init__(source)
        self.factor = factor
        self.log = [] if log is None else log
        self.gate = gate or threading.Event()
        if gate is None:
            self.gate.set()

    def read(self, box):
        on_gui_thread = threading.current_thread() is threading.main_thread()
        self.log.append((on_gui_thread, self.factor, box))
        while not on_gui_thread and not self.gate.wait(0.01):
            checkpoint()
        return self.source.read(box)

    def reduced(self, factors):
        factor = self.factor * factors[-1]
        return Watched(self.source.reduced(factors), factor, self.log, self.gate)

    def boxes(self, factor=1, on_gui_thread=False):
        return [box for gui, f, box in self.log if (gui, f) == (on_gui_thread, factor)]


def watched(image):
    pixels = Watched(image.pixels)
    return derived(image, pixels), pixels
