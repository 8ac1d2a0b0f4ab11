"""Pixels that count their tiles and fail on cue."""

import os

import numpy as np

import napari_fusion as nf
from napari_fusion.core.image import derived
from napari_fusion.core.pixels import View
from tests.io.files import noise, save_frame

VALUES = noise((512, 768))
TILES = 6
ONE_THREAD = nf.Resources(workers=1)


class Tiles(View):
    """Calls `fault` in place of reading the tile that follows the first `after`."""

    def __init__(self, source, side=256, after=None, fault=None):
        super().__init__(source, chunks=(side, side))
        self.after, self.fault, self.count = after, fault, 0

    def read(self, box):
        if self.count == self.after:
            self.fault()
        self.count += 1
        return self.source.read(box)


class WorkersOnly(View):
    def __init__(self, source):
        super().__init__(source, chunks=(256, 256))
        self.client = os.getpid()

    def read(self, box):
        assert os.getpid() != self.client
        return self.source.read(box)


def make_input(folder):
    return save_frame(folder / "input.tif", VALUES)


def tiled(source, recipe="{}", **options):
    image = nf.Image(source) if isinstance(source, np.ndarray) else nf.read(source)
    return derived(image, Tiles(image.pixels, **options), recipe=recipe)


def raising(error):
    def fault():
        raise error

    return fault


def names(folder):
    return sorted(path.name for path in folder.iterdir())
