import csv

import numpy as np
import pytest
from PIL import Image

from napari_fusion.cli import main
from napari_fusion.quality import metrics
from tests.quality.scenes import texture

A, B = texture((48, 56), 0), texture((48, 56), 1)


@pytest.fixture
def compare(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, values in {"a": A, "b": B, "truth": np.maximum(A, B), "small": A[:9]}.items():
        Image.fromarray(values).save(f"{name}.png")

    def run(*arguments):
        status = main(["compare", "a.png", "b.png", *arguments])
        return status, *capsys.readouterr()

    return run


def test_it_prints_the_table_and_writes_the_csv_and_the_sheet(compare, tmp_path, monkeypatch):
    monkeypatch.setenv("COLUMNS", "40")
    outputs = ["--csv", "table.csv", "--sheet", "sheet.png"]
    status, printed, _ = compare("--method", "max,min", "--truth", "truth.png", *outputs)
    assert status == 0
    titles, best, worst = (line.split() for line in printed.splitlines()[:3])
    psnr = metrics.psnr(np.maximum(A, B), np.minimum(A, B))
    assert (titles[:2], best[:2], worst[:2]) == (
        ["Method", "PSNR"],
        ["max", "inf"],
        ["min", f"{psnr:.2f}"],
    )
    assert len(titles) == len(best) == 10
    rows = list(csv.DictReader((tmp_path / "table.csv").read_text().splitlines()))
    assert float(rows[1]["psnr"]) == pytest.approx(psnr)
    assert Image.open("sheet.png").mode == "RGB"
    assert compare("--method", "max", *outputs)[0] == 2
    assert compare("--method", "max", *outputs, "--overwrite")[0] == 0


def test_a_methods_own_parameters_come_before_the_shared_ones(compare):
    methods = ["--method", "laplacian levels=1", "--method", "mean,laplacian"]
    _, printed, _ = compare(*methods, "--set", "levels=2", "--set", "strengths=1,0")
    lines = printed.splitlines()[1:4]
    labels = [line.split("  ")[0] for line in lines]
    assert labels == ["laplacian levels=1", "mean", "laplacian levels=2"]
    assert f"{metrics.qabf([A, B], A):.4f}" in lines[1]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--method", "maen"], "did you mean 'mean'"),
        (["--method", "mean levels=2"], "no parameter 'levels'"),
        (["--method", "laplacian", "--set", "level=2"], "did you mean 'levels'"),
        (["--truth", "small.png"], "small.png"),
        (["--truth", "truth.png", "--sheet", "truth.png", "--overwrite"], "truth.png"),
        (["--csv", "x.png", "--sheet", "./x.png"], "its own file"),
    ],
)
def test_mistakes_end_with_one_sentence(compare, arguments, cause):
    status, printed, complaint = compare(*arguments)
    assert (status, printed, complaint.count("\n")) == (2, "", 1)
    assert cause in complaint
