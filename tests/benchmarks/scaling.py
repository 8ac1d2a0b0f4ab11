"""Time and memory as stacks grow: python -m tests.benchmarks.scaling [CASE]...

Each case fuses a stack and one ten times its size with the command line, and needs up to 3 GB of
disk. "beyond-memory" is run only when it is named: it fuses a stack larger than the machine's
memory, whose chunks are hard links to a few files.
"""

import json
import math
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import psutil
import tifffile
import zarr
from PIL import Image

import napari_fusion as nf
from napari_fusion import samples
from tests.benchmarks.measuring import run_measured, verdict

BUDGET, ALLOWANCE = 10**9, 300 * 10**6
PATCH = 1024
PATCHES = np.asarray(samples.huge_focus_stack((PATCH, PATCH), 10))

# The command line, with start-up left out of its time, and with a count of the frames decoded.
_COMMAND = """
import json, sys, time
import numpy as np
import napari_fusion as nf
from napari_fusion.cli import main
from napari_fusion.engine.staging import DecodedOnce
from napari_fusion.core.pixels import View

class Counted(View):
    decoded = 0
    def read(self, box):
        spans = [-(-side.stop // size) - side.start // size for side, size in zip(box, self.chunks)]
        Counted.decoded += np.prod(spans) * np.prod(self.chunks) / self.size
        return self.source.read(box)

wrap = DecodedOnce.__init__
DecodedOnce.__init__ = lambda self, source, *rest: wrap(self, Counted(source), *rest)
warm_up, *arguments = sys.argv[1:]
main(["fuse", warm_up, "-o", warm_up + ".ome.zarr", "--overwrite"])
Counted.decoded, start = 0, time.perf_counter()
assert main(arguments) == 0
with open(warm_up + ".json", "w") as figures:
    json.dump([time.perf_counter() - start, Counted.decoded], figures)
"""


def plane(index, side):
    count = math.ceil(side / PATCH)
    return np.tile(PATCHES[index % len(PATCHES)], (count, count))[:side, :side]


def make_zarr(path, planes, side):
    store = zarr.create_array(
        path, shape=(planes, side, side), chunks=(1, PATCH, PATCH), dtype="u2"
    )
    kinds, count = min(planes, len(PATCHES)), math.ceil(side / PATCH)
    store[:kinds, :PATCH, :PATCH] = PATCHES[:kinds]
    for z, y, x in np.ndindex(planes, count, count):
        chunk = path / f"c/{z}/{y}/{x}"
        if not chunk.exists():
            chunk.parent.mkdir(parents=True, exist_ok=True)
            os.link(path / f"c/{z % kinds}/0/0", chunk)


def make_jpegs(path, planes, side):
    path.mkdir()
    for z in range(planes):
        grey = (plane(z, side) // (PATCHES.max() // 255 + 1)).astype(np.uint8)
        Image.fromarray(grey).save(path / f"z{z}.jpg", quality=90)


def make_strips(path, planes, side):
    with tifffile.TiffWriter(path, bigtiff=True) as file:
        for z in range(planes):
            file.write(plane(z, side), rowsperstrip=side, compression="zstd", metadata=None)


def measure(folder, make, name, planes, side, repeats=3):
    """Return the least seconds for each input pixel, the peak memory, and each frame's decodes."""
    runs = []
    with tempfile.TemporaryDirectory(dir=folder) as work:
        stack = Path(work, name)
        make(stack, planes, side)
        command = [sys.executable, "-c", _COMMAND, folder / "warm-up.tif", "fuse", stack]
        command += ["-o", Path(work, "fused.ome.zarr"), "--memory", BUDGET, "--overwrite"]
        for _ in range(repeats):
            peak = run_measured(command, stderr=subprocess.DEVNULL, stdout=subprocess.DEVNULL)[1]
            runs.append((peak, *json.loads((folder / "warm-up.tif.json").read_text())))
    peaks, seconds, decodes = zip(*runs, strict=True)
    span = f"{min(seconds):.1f} s (at worst {max(seconds):.1f} s)"
    print(f"  {planes} × {side}²: {span}, {max(peaks) / 1e6:.0f} MB")
    return min(seconds) / (planes * side**2), max(peaks), max(decodes)


def grow(make, name, small, large, folder):
    (before, *_), (after, peak, decodes) = (measure(folder, make, name, *s) for s in (small, large))
    met = [
        verdict("  time for each pixel, large / small", after / before, at_most=1.2),
        verdict("  peak RSS, MB", peak / 1e6, at_most=(BUDGET + ALLOWANCE) / 1e6),
    ]
    if make is not make_zarr:
        met.append(verdict("  decodes of each frame", decodes, at_most=2))
    return all(met)


def beyond_memory(folder):
    side = 20 * PATCH
    planes = math.ceil(1.1 * psutil.virtual_memory().total / (2 * side**2))
    peak = measure(folder, make_zarr, "stack.zarr", planes, side, repeats=1)[1]
    return verdict("  peak RSS, MB", peak / 1e6, at_most=(BUDGET + ALLOWANCE) / 1e6)


def planning(folder):
    store = zarr.create_array(
        folder / "slide.zarr", shape=(100, 10**5, 10**5), chunks=(1, PATCH, PATCH), dtype="u2"
    )
    for method in ("focus", "multi-scale"):
        start = time.perf_counter()
        tasks = len(nf.fuse(store, method).image.data.dask)
        print(f"  {method}: a graph of {tasks} tasks in {time.perf_counter() - start:.2f} s")
    command = [sys.executable, "-m", "napari_fusion", "fuse", folder / "slide.zarr", "--dry-run"]
    seconds, peak = run_measured([*command, "-o", folder / "slide.ome.zarr"])
    print(f"  --dry-run, whole process: {seconds:.1f} s, {peak / 1e6:.0f} MB")
    return True


CASES = {
    "planning": planning,
    "area": partial(grow, make_zarr, "stack.zarr", (10, 4096), (10, 12953)),
    "planes": partial(grow, make_zarr, "stack.zarr", (100, 1024), (1000, 1024)),
    "jpegs": partial(grow, make_jpegs, "frames", (10, 3000), (10, 9487)),
    "strips": partial(grow, make_strips, "stack.tif", (10, 3000), (10, 9487)),
}


def main():
    met = []
    with tempfile.TemporaryDirectory() as folder:
        nf.write(PATCHES[:, :300, :300], Path(folder, "warm-up.tif"))
        for name in sys.argv[1:] or CASES:
            print(name)
            met.append((CASES | {"beyond-memory": beyond_memory})[name](Path(folder)))
    sys.exit(not all(met))


if __name__ == "__main__":
    main()
