"""Fusing a Zarr store into OME-Zarr: the time beside Dask's max projection, and the memory.

python -m tests.benchmarks.stores [speed] [memory] [--folder PATH]

The stores (under 6 GB) are made in the folder and kept, or else in a temporary one.
"""

import sys

import dask.array as da
import numpy as np
import zarr
from scipy import ndimage

import napari_fusion as nf
from tests.benchmarks.measuring import best_times, run_measured, run_parts, verdict

PLANES = 40
SIDE = 8192
SPEED_SIDE = 4096
CHUNK = 1024
THREADS = 2
_PATCH = 1024


def make_store(path, side):
    """A tilted 12-bit texture with shot noise, in Zarr's default zstd."""
    if path.exists():
        return path
    random = np.random.default_rng(0)
    texture = 1800 + 2000 * ndimage.gaussian_filter(random.normal(size=(_PATCH,) * 2), 1.5)
    blurred = [ndimage.gaussian_filter(texture, sigma, mode="wrap") for sigma in (0, 1, 2, 4, 8)]
    patches = [random.poisson(patch.clip(0)).astype(np.uint16) for patch in blurred]
    shape, count = (PLANES, side, side), side // _PATCH
    draft, chunks = path.with_suffix(".draft"), (1, CHUNK, CHUNK)
    store = zarr.create_array(draft, shape=shape, chunks=chunks, dtype=np.uint16, overwrite=True)
    sharpest = np.add.outer(np.arange(count), np.arange(count)) * PLANES // (2 * count)
    for z in range(PLANES):
        blur = np.minimum(abs(sharpest - z), len(patches) - 1)
        plane = np.block([[patches[index] for index in row] for row in blur])
        store[z] = np.roll(plane, 300, (0, 1))
    return draft.rename(path)


def speed(folder):
    store, output = make_store(folder / "speed.zarr", SPEED_SIDE), folder / "fused.ome.zarr"
    resources = nf.Resources(workers=THREADS)

    def project():
        highest = da.from_zarr(store).max(axis=0).compute(num_workers=THREADS)
        nf.write(highest, output, overwrite=True, resources=resources)

    def fuse():
        nf.write(nf.fuse(store, resources=resources).image, output, overwrite=True)

    np.asarray(nf.fuse(zarr.open_array(store)[:3, :600, :600]).image)  # Compiles the kernels.
    times = best_times({"max": project, "focus": fuse})
    print(
        f"{PLANES} × {SPEED_SIDE}²: Dask's max {times['max']:.2f} s, focus {times['focus']:.2f} s"
    )
    return verdict("Time of focus over Dask's max", times["focus"] / times["max"], at_most=2)


def memory(folder):
    store = make_store(folder / "memory.zarr", SIDE)
    command = [sys.executable, "-m", "napari_fusion", "fuse", store, "--memory", "1GB"]
    command += ["--workers", THREADS, "--overwrite", "-o", folder / "fused.ome.zarr"]
    peak = run_measured(command)[1]
    return verdict(
        f"Peak RSS for {PLANES} × {SIDE}² with --memory 1GB, GB", peak / 1e9, at_most=1.3
    )


def main():
    parts = {"speed": speed, "memory": memory}
    run_parts(parts, __doc__)


if __name__ == "__main__":
    main()
