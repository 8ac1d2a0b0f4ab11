import sys
from pathlib import Path

import numpy as np
import pytest

import napari_fusion as nf
from napari_fusion import samples


@pytest.fixture(autouse=True)
def _small_and_contained(monkeypatch, tmp_path, small_stack):
    monkeypatch.setattr(samples, "focus_stack", lambda: small_stack)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setattr(sys, "platform", "linux")
    for name in ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"):
        monkeypatch.delenv(name, raising=False)


def test_with_no_display_it_writes_files_and_says_where(run, small_stack):
    status, out, _ = run("demo")
    assert status == 0 and "no display" in out
    paths = dict(line.split(maxsplit=1) for line in out.splitlines()[2:])
    assert all(Path(path).is_file() for path in paths.values())
    assert np.array_equal(nf.read(paths["image"]), nf.fuse(small_stack).image)


def test_a_display_that_qt_cannot_use_counts_as_none(run, monkeypatch):
    monkeypatch.setenv("DISPLAY", "not a display")
    monkeypatch.setenv("QT_QPA_PLATFORM", "no such platform")
    status, out, _ = run("demo")
    assert status == 0 and "cannot open a window" in out


def test_with_a_display_it_opens_napari(run, monkeypatch, tmp_path):
    opened = []
    monkeypatch.setattr(sys.modules["napari_fusion.cli.demo"], "_why_no_window", lambda: None)
    monkeypatch.setattr("napari_fusion.viewer.commands.open_demo", lambda: opened.append(True))
    assert run("demo").status == 0
    assert opened and not any(tmp_path.iterdir())


def test_it_keeps_earlier_files(run, refused):
    assert run("demo -o here").status == 0
    assert "--overwrite" in refused("demo -o here")
