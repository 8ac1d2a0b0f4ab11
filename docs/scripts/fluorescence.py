"""Draw the picture of docs/fluorescence.md: python docs/scripts/fluorescence.py"""

from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage

import napari_fusion as nf

SHAPE = (24, 280, 420)


def objects(random, count, widths, brightness):
    points = np.zeros(SHAPE)
    points[tuple(random.integers(0, SHAPE, (count, 3)).T)] = random.uniform(0.4, 1, count)
    peak = 1 / np.prod(np.sqrt(2 * np.pi) * np.array(widths))
    return brightness * ndimage.gaussian_filter(points, widths, mode="constant") / peak


random = np.random.default_rng(0)
light = 10 + objects(random, 18, (1.5, 9, 9), 90) + objects(random, 120, (0.7, 1.2, 1.2), 110)
stack = random.poisson(light).astype(np.uint16)
pair = [stack.max(axis=0), np.asarray(nf.fuse(stack, preset="fluorescence").image)]
sheet = np.hstack([pair[0], np.full((SHAPE[1], 6), 100), pair[1]]).clip(0, 100) * 2.55
path = Path(__file__).resolve().parents[1] / "images" / "fluorescence.jpg"
Image.fromarray(np.uint8(sheet)).save(path, quality=88)
