"""A camera's stack, aligned and fused from JPEG files to a JPEG file, against focusweave.

    python -m tests.benchmarks.alignment [FOLDER]

Each side is a whole process with its default settings. A first run, which is not counted, fills
the file cache and compiles.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.benchmarks.measuring import run_measured, verdict
from tests.conftest import data_folder

DATA = data_folder()
REPEATS = 3


def main(folder=DATA / "focus" / "macro-pcb-depthmap"):
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # An installed package has its bytecode.
    if not shutil.which("focusweave"):
        sys.exit("focusweave is not installed; run: pip install focusweave")
    with tempfile.TemporaryDirectory() as scratch:
        output = Path(scratch, "fused.jpg")
        commands = {
            "napari-fusion": ["napari-fusion", "fuse", folder, "--align", "-o", output],
            "focusweave": ["focusweave", folder, "--output", output],
        }
        runs = {name: [] for name in commands}
        for _ in range(1 + REPEATS):
            for name, command in commands.items():
                runs[name].append(run_measured(command, stdout=subprocess.DEVNULL))
                output.unlink()
    figures = []
    for name, (_, *counted) in runs.items():
        seconds, peaks = zip(*counted, strict=True)
        figures.append((min(seconds), max(peaks)))
        print(f"{name:16} {min(seconds):6.2f} s {max(peaks) / 1e6:6.0f} MB")
    (our_time, our_peak), (their_time, their_peak) = figures
    fast = verdict("Speed, as a multiple of focusweave's", their_time / our_time, at_least=2)
    small = verdict("Peak memory, as a share of focusweave's", our_peak / their_peak, at_most=0.5)
    return fast and small


if __name__ == "__main__":
    sys.exit(not main(*sys.argv[1:]))
