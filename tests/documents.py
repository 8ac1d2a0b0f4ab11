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
    for name, scan in {"ct.nii.gz": ct, "ct.dcm": ct, "mri.nii.gz": mri}.items():
        nf.write(scan, folder / name)
    (folder / "ct.dcm").rename(folder / "ct")


def run_block(block, folder):
    """Run Python, or the `napari-fusion` commands of a shell block, beside fresh inputs."""
    write_inputs(folder)
    if re.search(r"\bct[/.]|\bmri\.", block.text):
        write_scans(folder)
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
