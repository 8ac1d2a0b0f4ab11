"""Draw the picture of docs/thick-slices.md: python docs/scripts/thick_slices.py"""

from pathlib import Path

import numpy as np
from PIL import Image

import napari_fusion as nf
from napari_fusion import samples

THICKNESS = 4


def thick(volume, axis):
    """Return the volume as a stack whose slices are thick along one axis."""
    slabs = np.split(volume, volume.shape[axis] // THICKNESS, axis)
    affine = np.eye(4)
    affine[axis, [axis, 3]] = THICKNESS, (THICKNESS - 1) / 2
    return nf.Image(np.stack([s.mean(axis) for s in slabs], axis), "ZYX", affine=affine, units="mm")


head = np.asarray(samples.head_phantom()[1], np.float32)
head = head[tuple(slice(side - side % THICKNESS) for side in head.shape)]
stacks = [thick(head, axis) for axis in (1, 2)]  # None is sharp in the plane that is shown.
fused = np.asarray(nf.fuse(stacks, preset="thick-slices", register=False).image)
shown = [np.asarray(stacks[0]).repeat(THICKNESS, 1), np.asarray(stacks[1]).repeat(THICKNESS, 2)]
row = np.hstack([volume[len(head) // 2] for volume in (*shown, fused)])
sheet = np.uint8(255 * (row / np.percentile(head, 99.8)).clip(0, 1)).repeat(3, 0).repeat(3, 1)
path = Path(__file__).resolve().parents[1] / "images" / "thick-slices.jpg"
Image.fromarray(sheet).save(path, quality=88)
