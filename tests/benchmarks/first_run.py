"""The first fusion after installing, beside the next: python -m tests.benchmarks.first_run"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import napari_fusion as nf
from napari_fusion import samples
from tests.benchmarks.measuring import run_measured, verdict


def main():
    with tempfile.TemporaryDirectory() as folder:
        stack, fused = Path(folder, "stack.tif"), Path(folder, "fused.tif")
        nf.write(samples.focus_stack((512, 512), 12), stack)
        command = [sys.executable, "-m", "napari_fusion", "fuse", stack, "-o", fused, "--overwrite"]
        options = {"env": os.environ | {"NUMBA_CACHE_DIR": folder}, "stdout": subprocess.DEVNULL}
        first, later = (run_measured(command, **options)[0] for _ in range(2))
    print(f"With no compiled kernels {first:.1f} s, and then {later:.1f} s")
    sys.exit(not verdict("The first run over the next", first / later, at_most=9))


if __name__ == "__main__":
    main()
