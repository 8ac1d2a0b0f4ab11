"""Run the commands and the code in a Markdown file, on small inputs with the names they use."""

import re
import shlex
from contextlib import chdir
from pathlib import Path
from typing import NamedTuple

import numpy as np

import napari_fusion as nf
from napari_fusion import samples
from napari_fusion.cli import main
from tests.io.plates import write_plate

ROOT = Path(__file__).resolve().parents[1]


class Block(NamedTuple):
    language: str
    text: str

    @property
    def commands(self):
        lines = self.text.replace("\\\n", " ").splitlines()
        return [line for line in lines if shlex.split(line, comments=True)]


def blocks_of(page):
    text = (ROOT / page).read_text(encoding="utf-8")
    return [Block(*found) for found in re.findall(r"^```(\w*)\n(.*?)^```", text, re.M | re.S)]


def write_inputs(folder):
    stack = samples.focus_stack((64, 96), 10)
    for name in ("stacks", "frames", "bracket"):
        (folder / name).mkdir()
    for name in ("stack.ome.tif", "stack.tif", "stacks/a.tif", "stacks/b.tif"):
        nf.write(stack, folder / name)
    for number, plane in enumerate(np.asarray(stack), 1):
        nf.write(plane, folder / f"frames/z{number}.png")
    for number, shot in enumerate(samples.exposure_bracket((64, 96))[:3], 1):
        nf.write(shot, folder / f"bracket/{number}.jpg")


def write_scans(folder):
    ct, mri = samples.head_phantom()
    bright = np.asarray(mri) > np.percentile(mri, 99)
    tumour = nf.Image(bright.astype(np.uint8), "ZYX", affine=mri.affine, units=mri.units)
    scans = {"ct.nii.gz": ct, "ct.dcm": ct, "mri.nii.gz": mri, "tumour.nii.gz": tumour}
    for name, scan in scans.items():
        nf.write(scan, folder / name)
    (folder / "ct.dcm").rename(folder / "ct")


def write_cohort(folder):
    (patient := folder / "cohort" / "case01").mkdir(parents=True)
    for name, scan in zip(("CT", "MR_t1"), samples.head_phantom(), strict=True):
        nf.write(scan, patient / f"{name}.nii.gz")


def write_thick_slices(folder):
    mri = samples.head_phantom()[1]
    for axis, name in enumerate(("axial", "coronal", "sagittal")):
        steps = np.full(3, 2)
        steps[axis] = 6
        values = np.asarray(mri)[tuple(slice(None, None, step) for step in steps)]
        stack = nf.Image(values, "ZYX", affine=mri.affine * [*steps, 1], units=mri.units)
        nf.write(stack, folder / f"{name}.nii.gz")


def write_cells(folder):
    planes = np.asarray(samples.focus_stack((64, 96), 10))[..., :2]
    nf.write(nf.Image(np.moveaxis(planes, -1, 0), "CZYX"), folder / "cells.ome.tif")


def write_wells(folder):
    stack = np.asarray(samples.focus_stack((64, 96), 6))[None, None, ..., 1]
    write_plate(folder / "PLATE", {"B/6/0": stack, "B/7/0": stack})


# Inputs that take longer to make, by the words with which an example asks for them.
FURTHER_INPUTS = {
    r"\bct[/.]|\bmri\.": write_scans,
    r"\bcohort\b": write_cohort,
    r"\baxial\b": write_thick_slices,
    r"\bcells\.": write_cells,
    r"\bPLATE\b": write_wells,
}


def run_block(block, folder):
    """Run Python, or the `napari-fusion` commands of a shell block, beside fresh inputs."""
    write_inputs(folder)
    for words, write in FURTHER_INPUTS.items():
        if re.search(words, block.text):
            write(folder)
    with chdir(folder):
        if block.language == "python":
            exec(block.text, {})
            return
        for command in block.commands:
            program, *words = shlex.split(command, comments=True)
            assert program.removeprefix(".venv/bin/") == "napari-fusion", command
            assert main([path for word in words for path in _expanded(word)]) == 0, command


def _expanded(word):
    return sorted(map(str, Path().glob(word))) if "*" in word else [word]
