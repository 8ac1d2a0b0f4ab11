"""Focus stackers by their command lines, each from a folder of planes to one file."""

import shutil
import subprocess
import sys

import numpy as np
import tifffile

from tests.benchmarks.measuring import run_measured


def _ours(folder, result):
    return [sys.executable, "-m", "napari_fusion", "fuse", folder, "-o", result]


def _openfocus(folder, result):
    return ["openfocus", "-i", folder, "-o", result, "--method", "stackmffv3", "--cpu"]


def _focusweave(folder, result):
    return ["focusweave", folder, "--output", result, "--no-align", "--keep-size"]


def _enfuse(folder, result):
    weights = ["--exposure-weight=0", "--saturation-weight=0", "--contrast-weight=1"]
    options = ["--hard-mask", "--contrast-window-size=9", "--compression=none"]
    return ["enfuse", *weights, *options, "-o", result, *sorted(folder.iterdir())]


COMMANDS = {
    "napari-fusion": _ours,
    "openfocus": _openfocus,
    "focusweave": _focusweave,
    "enfuse": _enfuse,
}
_NEED_COLOUR = {"openfocus", "focusweave"}


def installed():
    """Return our name, and those of the peers that are on the path."""
    return [name for name in COMMANDS if name == "napari-fusion" or shutil.which(name)]


def stack_with(name, stack, folder):
    """Return a program's picture in 0..1, and the seconds that its whole process took."""
    is_grey, planes, result = stack.ndim == 3, folder / "planes", folder / "result.tiff"
    planes.mkdir()
    for z, plane in enumerate(stack):
        wanted = np.dstack([plane] * 3) if is_grey and name in _NEED_COLOUR else plane
        tifffile.imwrite(planes / f"{z:03}.tif", wanted)
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    seconds, _ = run_measured(COMMANDS[name](planes, result), **quiet)
    picture = np.atleast_3d(tifffile.imread(result))
    picture = picture / np.iinfo(picture.dtype).max
    return picture[..., 0] if is_grey else picture[..., :3], seconds
