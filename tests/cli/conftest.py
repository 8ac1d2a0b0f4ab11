from typing import NamedTuple

import numpy as np
import pytest

import napari_fusion as nf
from napari_fusion.cli import main
from napari_fusion.samples import focus_stack


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run the command line in an empty folder. A single text is split at its spaces."""
    monkeypatch.chdir(tmp_path)

    def run(*words):
        capsys.readouterr()
        status = main(words[0].split() if len(words) == 1 else [str(word) for word in words])
        return Outcome(status, *capsys.readouterr())

    return run


@pytest.fixture
def refused(run, tmp_path):
    """Check that a command ends with status 2, one line and no new file; return the line."""

    def refused(*words):
        before = set(tmp_path.rglob("*"))
        status, out, err = run(*words)
        assert (status, out) == (2, "")
        assert err.startswith("Error: ") and err.count("\n") == 1
        assert set(tmp_path.rglob("*")) == before
        return err

    return refused


@pytest.fixture(scope="session")
def small_stack():
    colour = focus_stack((48, 64), 5)
    return nf.Image(np.asarray(colour)[..., 1].copy(), affine=colour.affine, units=colour.units)


@pytest.fixture
def stack(small_stack, tmp_path):
    """A calibrated grey stack of five planes, which is also in stack.tif."""
    nf.write(small_stack, tmp_path / "stack.tif")
    return small_stack
