"""Whether the memory budget holds for awkward inputs, and what a small one costs. Linux only.

python -m tests.benchmarks.budget [packed] [chunks] [predicted] [--folder PATH]
"""

import json
import re
import subprocess
import sys

import nibabel
import numpy as np
import tifffile
import zarr

from napari_fusion.engine.resources import parse_size
from tests.benchmarks.measuring import run_measured, run_parts, verdict

PROGRAM = 300e6  # What docs/limits.md allows Python and its libraries.
# Runs a command, and notes its processor time and the bytes of the files that it reads or maps.
_COUNTING = """
import json, sys, time
import numpy as np, psutil
from napari_fusion.cli import main
from napari_fusion.engine.storage import ChunkFiles

mapped, chunk = [], ChunkFiles._chunk

def counted(self, path, shape, wanted):
    values = chunk(self, path, shape, wanted)
    if isinstance(values, np.memmap):  # Whole rows, for each row that is wanted.
        mapped.append(int(np.prod(wanted[:-1])) * shape[-1] * values.itemsize)
    return values

ChunkFiles._chunk = counted
status = main(sys.argv[2:])
read = psutil.Process().io_counters().read_chars + sum(mapped)
with open(sys.argv[1], "w") as file:
    json.dump({"read": read, "cpu": time.process_time()}, file)
sys.exit(status)
"""


def measured(folder, *words):
    """Return a run's seconds, processor seconds, peak and bytes read, and the predicted peak."""
    words = ["fuse", *map(str, words), "--workers", "2", "--overwrite"]
    command = [sys.executable, "-c", _COUNTING, folder / "figures.json", *words]
    plan = subprocess.run([*command, "--dry-run"], capture_output=True, text=True, check=True)
    predicted = parse_size(re.search(r"about (.*?) at the peak", plan.stdout)[1])
    seconds, peak = run_measured(command, stdout=subprocess.DEVNULL)
    figures = json.loads((folder / "figures.json").read_text())
    return figures | {"seconds": seconds, "peak": peak, "predicted": predicted}


def holds(label, run, budget):
    print(f"{label}: peak {run['peak'] / 1e6:.0f} MB, predicted {run['predicted'] / 1e6:.0f} MB")
    error = max(run["peak"] / run["predicted"], run["predicted"] / run["peak"])
    allowed = parse_size(budget) + PROGRAM
    return verdict("  Peak over what is allowed", run["peak"] / allowed, at_most=1) & verdict(
        "  Error of the dry run, as a factor", error, at_most=1.5
    )


def packed(folder):
    """Two .nii.gz of 276 MB in all, unpacked."""
    paths, shape = [folder / f"{name}.nii.gz" for name in "ab"], (480, 480, 300)
    for seed, path in enumerate(paths):
        if not path.exists():
            values = np.random.default_rng(seed).integers(0, 4000, shape, np.int16)
            nibabel.Nifti1Image(values, np.eye(4)).to_filename(path)
    runs = {
        budget: measured(folder, *paths, "-o", folder / "fused.nii", "--memory", budget)
        for budget in ("2GB", "200MB")
    }
    large, small = runs.values()
    met = [holds(f"Two .nii.gz at {budget}", run, budget) for budget, run in runs.items()]
    size = 2 * 2 * np.prod(shape)
    met.append(verdict("Times over that they are read at 200MB", small["read"] / size, at_most=15))
    for kind in ("seconds", "cpu"):
        met.append(verdict(f"200MB over 2GB, in {kind}", small[kind] / large[kind], at_most=1.5))
    return all(met)


def chunks(folder):
    """Zarr in chunks of 128 MB, as Dask makes them."""
    if not (path := folder / "deep.zarr").exists():
        block = np.random.default_rng(0).integers(0, 4096, (16, 2000, 2000), np.uint16)
        store = zarr.create_array(path, shape=(16, 4000, 4000), chunks=block.shape, dtype="uint16")
        for index in np.ndindex(store.cdata_shape):
            store.blocks[index] = block
    output = ("-o", folder / "fused.ome.zarr", "--memory")
    met = [
        holds(f"Chunks of 128 MB at {budget}", measured(folder, path, *output, budget), budget)
        for budget in ("200MB", "1GB", "4GB")
    ]
    return all(met)


def predicted(folder):
    """An ordinary stack, by methods with a short reach and by one with a coarse pass."""
    if not (path := folder / "stack.tif").exists():
        values = np.random.default_rng(0).integers(0, 4096, (8, 3000, 3000), np.uint16)
        tifffile.imwrite(path, values, photometric="minisblack")
    met = []
    cases = (("focus", "2GB"), ("max", "2GB"), ("laplacian", "100MB"), ("laplacian", "2GB"))
    for method, budget in cases:
        words = ("-o", folder / "fused.ome.tif", "--method", method, "--memory", budget)
        met.append(holds(f"{method} at {budget}", measured(folder, path, *words), budget))
    return all(met)


def main():
    parts = {"packed": packed, "chunks": chunks, "predicted": predicted}
    run_parts(parts, __doc__)


if __name__ == "__main__":
    main()
