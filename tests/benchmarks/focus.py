"""The speed of focus stacking with no settings: python -m tests.benchmarks.focus [--peers]

Needs focusweave (pip). With --peers, the command lines of all installed stackers are timed too.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import cv2
import numpy as np
from focusweave import FocusStackConfig, run

import napari_fusion as nf
from napari_fusion import samples
from tests.benchmarks.measuring import best_times, verdict
from tests.benchmarks.peers import installed, stack_with

PLANES, SIDE, THREADS, PROCESSES, REPEATS = 20, 2048, 2, 5, 3


def fuse(stack, workers=THREADS):
    return np.asarray(nf.fuse(stack, resources=nf.Resources(workers=workers)).image)


def measure(path):
    """Print the times of this process. The first run pays for new memory, so the best counts."""
    cv2.setNumThreads(THREADS)
    stack = np.load(path)
    as_rgb = list(stack if stack.ndim == 4 else np.stack([stack] * 3, -1))
    config = FocusStackConfig(images=as_rgb, no_align=True, keep_size=True, workers=THREADS)
    runs = {
        "ours": lambda: fuse(stack),
        "ours, one thread": lambda: fuse(stack, 1),
        "focusweave": lambda: run(config),
    }
    print(json.dumps(best_times(runs, REPEATS)))


def spread(values):
    return f"{np.median(values):.3g} ({min(values):.3g} to {max(values):.3g})"


def compare(label, stack, target, folder):
    np.save(folder / "stack.npy", stack)
    command = [sys.executable, "-m", "tests.benchmarks.focus", folder / "stack.npy"]
    times = [
        json.loads(subprocess.check_output(command).splitlines()[-1]) for _ in range(PROCESSES)
    ]
    print(f"{label}, in memory: the median and range of {PROCESSES} fresh processes")
    for name in times[0]:
        print(f"  {name}: {spread([each[name] for each in times])} s")
    ratios = [each["focusweave"] / each["ours"] for each in times]
    print(f"  focusweave / ours: {spread(ratios)}")
    for name in installed() if "--peers" in sys.argv else ():
        with tempfile.TemporaryDirectory() as work:
            print(f"  {name}, from files: {stack_with(name, stack, Path(work))[1]:.1f} s")
    return verdict("  median of focusweave / ours", np.median(ratios), at_least=target)


def main():
    grey = np.asarray(samples.huge_focus_stack((SIDE, SIDE), PLANES))
    colour = np.stack([grey, grey[:, ::-1], grey[:, :, ::-1]], -1)
    with tempfile.TemporaryDirectory() as folder:
        met = [compare("Grey", grey, 15, Path(folder)), compare("RGB", colour, 6, Path(folder))]
    sys.exit(not all(met))


if __name__ == "__main__":
    if sys.argv[-1].endswith(".npy"):
        measure(sys.argv[-1])
    else:
        main()
