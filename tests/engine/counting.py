"""Pixels that count how they are read."""

import threading
from collections import Counter

import numpy as np

from napari_fusion.core.boxes import split
from napari_fusion.core.pixels import Pixels


class Counted(Pixels):
    def __init__(self, array, chunks):
        super().__init__(array.shape, array.dtype, chunks)
        self.array, self.decodes, self.lock = array, Counter(), threading.Lock()

    def read(self, box):
        with self.lock:
            for part in split(box, self.chunks):
                self.decodes[
                    tuple(s.start // c for s, c in zip(part, self.chunks, strict=True))
                ] += 1
        return self.array[box]


def noise(shape, dtype=np.uint16, seed=0):
    random = np.random.default_rng(seed)
    if np.dtype(dtype).kind == "f":
        return random.random(shape).astype(dtype)
    limits = np.iinfo(dtype)
    return random.integers(limits.min, limits.max, shape, dtype, endpoint=True)


def endless(shape, dtype=np.uint16):
    """A stack of any size that takes no memory."""
    return np.broadcast_to(np.zeros((), dtype), shape)
