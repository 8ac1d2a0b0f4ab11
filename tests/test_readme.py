"""The README's commands and code, as a new user would run them."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

import napari_fusion as nf
from tests.documents import ROOT, Block, blocks_of, run_block

# Running these would fetch the checkout that is being tested, or start the tests again.
_NOT_RUN = re.compile(r"git clone|cd |source |\. |tests/run|\.ci/run|.*tests\.benchmarks")

BLOCKS = blocks_of("README.md")
COMMANDS = [line for block in BLOCKS if block.language != "python" for line in block.commands]


def is_install(command):
    return "pip install" in command


def examples():
    for block in BLOCKS:
        if block.language == "python":
            yield block
        elif lines := [c for c in block.commands if not (is_install(c) or _NOT_RUN.match(c))]:
            yield Block("sh", "\n".join(lines))


@pytest.mark.parametrize("block", list(examples()))
def test_examples_run(block, tmp_path, monkeypatch):
    monkeypatch.setenv("QT_QPA_PLATFORM", "offscreen")  # A demo must not wait in a window.
    run_block(block, tmp_path)


def test_it_shows_both_interfaces_and_the_tests():
    assert {block.language for block in examples()} == {"python", "sh"}
    assert "`tests/run`" in (ROOT / "README.md").read_text("utf-8")
    assert os.access(ROOT / "tests" / "run", os.X_OK)


def test_its_links_and_pictures_exist():
    targets = re.findall(r"\]\((?!\w+:|#)([^)#]+)", (ROOT / "README.md").read_text("utf-8"))
    assert any(target.endswith((".png", ".jpg")) for target in targets)
    assert [target for target in targets if not (ROOT / target).exists()] == []


def test_one_command_installs_the_project_and_runs_the_demo(tmp_path):
    (command,) = [line for line in COMMANDS if is_install(line)]
    clone = tmp_path / "clone"
    shutil.copytree(
        ROOT / "napari_fusion", clone / "napari_fusion", ignore=lambda *_: ["__pycache__"]
    )
    for name in ("pyproject.toml", "napari.yaml", "README.md"):
        shutil.copy(ROOT / name, clone)
    # Offline, pip finds the dependencies among ours, and the demo finds our compiled kernels.
    # `.ci/run wheel` makes an install that borrows nothing.
    variables = {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "PYTHONPATH": f"{ROOT}{os.pathsep}{sysconfig.get_path('purelib')}",
        "PIP_NO_INDEX": "1",
        "PIP_NO_BUILD_ISOLATION": "0",  # To pip, this means no isolation.
        "QT_QPA_PLATFORM": "offscreen",
        "TMPDIR": str(tmp_path),
    }
    done = subprocess.run(
        ["bash", "-c", command],
        cwd=clone,
        env=os.environ | variables,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    (result,) = tmp_path.glob("napari-fusion-demo-*/fused.png")
    assert str(result) in done.stdout
    assert nf.read(result).shape == (512, 768, 3)
    assert list(clone.glob(".venv/lib/*/site-packages/napari_fusion/napari.yaml"))
