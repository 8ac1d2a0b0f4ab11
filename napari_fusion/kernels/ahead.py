"""The last kernels that a focus stack needs, for a second process to compile during the first.

`compiling.py` runs this module. A test holds the types equal to those of a real fusion.
"""

import numpy as np

from napari_fusion.kernels.batches import Pixelwise, add_batch
from napari_fusion.kernels.blocks import block_energy
from napari_fusion.kernels.rows import as_rows
from napari_fusion.kernels.splitting import Splitter
from napari_fusion.kernels.streaming import PowerMean


def run_last_kernels() -> None:
    plane, scores = np.ones((1, 4, 4), np.uint16), np.ones((1, 2, 2), np.float32)
    real, shape = scores.dtype, plane.shape[1:]
    mean, coarser = (
        PowerMean(plane.shape, (2, 2), real, 1),
        Splitter(shape, [1], real).make_coarser(1),
    )
    pixels = Pixelwise(mean.values, 1.0, plane, plane, plane, scores[0])
    add_batch(mean, [as_rows(plane, real)], [0], shape, coarser, scores, slice(0, 0), pixels)
    block_energy(mean.values, [1], (2, 2))


if __name__ == "__main__":
    run_last_kernels()
