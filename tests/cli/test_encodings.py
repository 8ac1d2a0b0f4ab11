"""Redirected output on Windows is cp1252, which lacks most of Unicode."""

import io
import sys

import pytest

from napari_fusion.cli import main


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
@pytest.mark.parametrize(
    ("command", "status"),
    [
        ("", 0),
        ("fuse --help", 0),
        ("batch --help", 0),
        ("methods", 0),
        ("methods variational", 0),
        ("info 標本.tif", 0),
        ("fuse 標本.tif -o 結果.tif --dry-run", 0),
        ("compare 標本.tif --method max,mean", 0),
        ("fuse 不在.tif -o a.tif", 2),
    ],
)
def test_all_output_gets_through(stack, tmp_path, monkeypatch, encoding, command, status):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "stack.tif").rename("標本.tif")
    streams = {name: io.TextIOWrapper(io.BytesIO(), encoding) for name in ("stdout", "stderr")}
    for name, stream in streams.items():
        monkeypatch.setattr(sys, name, stream)
    assert main(command.split()) == status
    streams["stderr" if status else "stdout"].flush()
    assert streams["stderr" if status else "stdout"].buffer.getvalue()
