"""Small files and checks that the tests of reading and saving share."""

import pickle
from contextlib import contextmanager

import numpy as np
import PIL.Image
import pytest
import tifffile

import napari_fusion as nf
from napari_fusion.core.progress import Watcher, watching


def noise(shape, dtype="uint8", seed=0):
    random, dtype = np.random.default_rng(seed), np.dtype(dtype)
    if dtype.kind == "f":
        return random.normal(size=shape).astype(dtype)
    return random.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, shape, dtype, endpoint=True)


def save_frame(path, values, **options):
    if path.suffix.lower() in (".tif", ".tiff"):
        tifffile.imwrite(path, values, **options)
    else:
        PIL.Image.fromarray(values).save(path, **options)
    return path


def assert_reads(image, expected, axes=None):
    """Check the whole image, and random windows of the copy that a cluster's worker would get."""
    assert image.axes == (axes or image.axes)
    np.testing.assert_array_equal(np.asarray(image), expected, strict=True)
    pixels, random = pickle.loads(pickle.dumps(image.pixels)), np.random.default_rng(1)
    for _ in range(3):
        box = tuple(slice(*sorted(random.choice(n + 1, 2, replace=False))) for n in image.shape)
        box = tuple(slice(int(side.start), int(side.stop)) for side in box)
        np.testing.assert_array_equal(pixels.read(box), expected[box], strict=True)


def refused(pattern):
    return pytest.raises(nf.FusionError, match=pattern)


class Messages(Watcher):
    def __init__(self):
        super().__init__()
        self.notes, self.warnings = [], []

    def on_note(self, message):
        self.notes.append(message)

    def on_warning(self, message):
        self.warnings.append(message)


@contextmanager
def listening():
    with watching(messages := Messages()):
        yield messages
