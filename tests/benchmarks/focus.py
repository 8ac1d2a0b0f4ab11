"""`focus` in memory beside its peers: python -m tests.benchmarks.focus

Needs focusweave (pip), and enfuse on the path.
"""

import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import cv2
import numpy as np
import tifffile
from focusweave import FocusStackConfig, run

import napari_fusion as nf
from napari_fusion import samples
from tests.benchmarks.measuring import best_times, run_measured, verdict

PLANES, SIDE, THREADS, REPEATS = 20, 2048, 2, 9
ENFUSE = "enfuse --exposure-weight=0 --saturation-weight=0 --contrast-weight=1 --hard-mask"


def make_stack(colour):
    channels = [np.asarray(samples.huge_focus_stack((SIDE, SIDE), PLANES))]
    if colour:
        channels += [channels[0][:, ::-1], channels[0][:, :, ::-1]]
    return np.stack(channels, -1) if colour else channels[0]


def fuse(stack, workers=THREADS):
    return np.asarray(nf.fuse(stack, resources=nf.Resources(workers=workers)).image)


def fuse_twice_at_once(stack):
    """Two runs that share no work: what a second thread can give on this machine."""
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(fuse, [stack, stack], [1, 1]))


def compare(colour, target, folder):
    stack = make_stack(colour)
    as_rgb = list(stack if colour else np.stack([stack] * 3, -1))
    paths = [folder / f"{z:02}.tif" for z in range(PLANES)]
    for path, plane in zip(paths, stack, strict=True):
        tifffile.imwrite(path, plane)
    config = FocusStackConfig(images=as_rgb, no_align=True, keep_size=True, workers=THREADS)
    fuse(stack[:, :256, :256])  # Compiles.
    runs = {
        "focus": lambda: fuse(stack),
        "focus, one thread": lambda: fuse(stack, 1),
        "two such at once": lambda: fuse_twice_at_once(stack),
        "focusweave": lambda: run(config),
        "np.max": lambda: stack.max(0),
    }
    times = best_times(runs, REPEATS)
    enfuse = [*ENFUSE.split(), "--compression=none", "-o", folder / "enfused.tif", *paths]
    threads = os.environ | {"OMP_NUM_THREADS": str(THREADS)}
    times["enfuse, from files"] = run_measured(enfuse, stderr=subprocess.DEVNULL, env=threads)[0]
    print(
        "RGB" if colour else "Grey",
        *(f"{name} {time:.2f} s" for name, time in times.items()),
        sep="; ",
    )
    ceiling = 2 * times["focus, one thread"] / times["two such at once"]
    print(f"  two separate runs at once do {ceiling:.2f} times the work of one")
    return [
        verdict("  focusweave / focus", times["focusweave"] / times["focus"], at_least=target),
        verdict("  one thread / two", times["focus, one thread"] / times["focus"], at_least=1.7),
    ]


def first_result(folder):
    nf.write(samples.focus_stack(), folder / "sample.tif")
    command = [sys.executable, "-m", "napari_fusion", "fuse", folder / "sample.tif", "--overwrite"]
    command += ["-o", folder / "sample.png"]
    uncompiled = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}
    first, later = (
        run_measured(command, env=uncompiled, stderr=subprocess.DEVNULL)[0] for _ in "12"
    )
    print(f"The small sample, whole process: {first:.1f} s when new, then {later:.1f} s")


def main():
    cv2.setNumThreads(THREADS)
    with tempfile.TemporaryDirectory() as folder:
        met = compare(False, 15, Path(folder)) + compare(True, 6, Path(folder))
        first_result(Path(folder))
    sys.exit(not all(met))


if __name__ == "__main__":
    main()
