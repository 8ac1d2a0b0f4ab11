"""Exposure fusion of 5 × 2048² RGB on two threads, beside OpenCV's MergeMertens and enfuse."""

import os
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import cv2
import numpy as np
import tifffile
from skimage import data

import napari_fusion as nf
from tests.benchmarks.measuring import best_times, verdict

SIDE, THREADS = 2048, 2
TARGETS = {"multi-scale": 2, "single-scale": 4}


def bracket():
    scene = cv2.resize(data.astronaut(), (SIDE, SIDE), interpolation=cv2.INTER_CUBIC) / 255
    noise = np.random.default_rng(0).normal(0, 0.01, scene.shape)
    frames = (scene * 2 ** (stops / 2.2) + noise for stops in (-4, -2, 0, 2, 4))
    return [(255 * frame.clip(0, 1)).round().astype(np.uint8) for frame in frames]


def ours(frames, method):
    return np.asarray(nf.fuse(frames, method, resources=nf.Resources(workers=THREADS)).image)


def enfuse(frames, folder):
    """Return a function that runs enfuse, whose time includes reading and writing plain TIFFs."""
    paths = [Path(folder, f"{index}.tif") for index in range(len(frames))]
    for path, frame in zip(paths, frames, strict=True):
        tifffile.imwrite(path, frame)
    command = ["enfuse", "--compression=none", "-o", Path(folder, "fused.tif"), *paths]
    threads = os.environ | {"OMP_NUM_THREADS": str(THREADS)}
    return partial(subprocess.run, command, check=True, capture_output=True, env=threads)


def main():
    frames = bracket()
    cv2.setNumThreads(THREADS)
    runs = {method: partial(ours, frames, method) for method in TARGETS}
    runs["MergeMertens"] = partial(cv2.createMergeMertens(1, 1, 1).process, frames)
    times = best_times(runs, repeats=6)
    if shutil.which("enfuse"):
        with tempfile.TemporaryDirectory() as folder:
            times |= best_times({"enfuse": enfuse(frames, folder)}, repeats=2)
    for name, seconds in times.items():
        print(f"{name:16} {seconds:6.2f} s")
    met = [
        verdict(f"{m}: speed beside MergeMertens", times["MergeMertens"] / times[m], at_least=goal)
        for m, goal in TARGETS.items()
    ]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
