"""Peak memory of each method, or of those named, on two 16,384² sources with a 1 GB budget."""

import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import zarr

from napari_fusion.core.boxes import split, whole
from napari_fusion.methods import METHOD_NAMES
from tests.benchmarks.measuring import run_measured, verdict
from tests.methods.scenes import texture

SIDE, BLOCK, BUDGET_GB = 16_384, 2048, 1


def write_source(path, seed):
    block = (255 * texture((BLOCK, BLOCK), seed)).astype(np.uint8)
    shape = (SIDE, SIDE)
    array = zarr.create_array(path, shape=shape, dtype="u1", chunks=(512, 512), compressors=None)
    for box in split(whole(shape), block.shape):
        array[box] = block


def main(methods):
    met = []
    with tempfile.TemporaryDirectory() as folder:
        sources, output = [Path(folder, f"{n}.zarr") for n in "ab"], Path(folder, "fused.ome.zarr")
        for seed, path in enumerate(sources):
            write_source(path, seed)
        for method in methods:
            command = [sys.executable, "-m", "napari_fusion", "fuse", *sources, "-o", output]
            options = ["--method", method, "--memory", f"{BUDGET_GB}GB", "--workers", 2]
            seconds, peak = run_measured([*command, *options], capture_output=True)
            shutil.rmtree(output)
            label = f"{method}: peak resident GB, in {seconds:.0f} s"
            met.append(verdict(label, peak / 1e9, at_most=BUDGET_GB))
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:] or METHOD_NAMES))
