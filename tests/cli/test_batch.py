import csv
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import napari_fusion as nf


@pytest.fixture
def stacks(run):
    """Three stacks in the folder "in": two files, and a folder of frames."""
    values = np.random.default_rng(0).integers(0, 255, (3, 5, 16, 20), np.uint8)
    Path("in/c.v2").mkdir(parents=True)
    Path("in/notes.txt").write_text("day 1")
    nf.write(values[0], "in/a.tif")
    nf.write(values[1], "in/b.ome.tif")
    for z, plane in enumerate(values[2]):
        nf.write(plane, f"in/c.v2/z{z}.png")
    return dict(zip(("a", "b", "c.v2"), values, strict=True))


def names_in(folder):
    return sorted(path.name for path in Path(folder).iterdir() if path.name != "summary.csv")


@pytest.mark.parametrize("inputs", ["in", "in/a.tif in/b.ome.tif in/c.v2"])
def test_fuses_each_stack(run, stacks, inputs):
    status, out, _ = run(f"batch {inputs} -o out/new --method max")
    assert status == 0
    assert out.endswith("3 fused, 0 skipped, 0 failed.\n")
    for name, values in stacks.items():
        assert_array_equal(nf.read(f"out/new/{name}.ome.tif"), values.max(axis=0))


def test_finds_stacks_in_subfolders_once(run, stacks):
    Path("all/empty").mkdir(parents=True)
    Path("in").rename("all/day 1")
    Path("all/loop").symlink_to(".")
    nf.write(stacks["a"], "all/d.ome.zarr")
    assert run("batch all -o out --method max --format tif").status == 0
    assert names_in("out") == ["a.tif", "b.tif", "c.v2.tif", "d.tif"]


def test_a_failure_stops_no_other_and_finished_ones_are_skipped(run, stacks):
    whole = Path("in/a.tif").read_bytes()
    Path("in/a.tif").write_bytes(whole[:200])
    status, out, err = run("batch in -o in/out --method max")
    assert status == 1
    assert out.endswith("2 fused, 0 skipped, 1 failed.\n")
    assert err.startswith("Error: a: ")
    assert names_in("in/out") == ["b.ome.tif", "c.v2.ome.tif"]

    Path("in/a.tif").write_bytes(whole)
    status, out, _ = run("batch in -o in/out --method min")
    assert (status, out.splitlines()[-1]) == (0, "1 fused, 2 skipped, 0 failed.")
    assert_array_equal(nf.read("in/out/b.ome.tif"), stacks["b"].max(axis=0))
    run("batch in -o in/out --method min --overwrite")
    assert_array_equal(nf.read("in/out/b.ome.tif"), stacks["b"].min(axis=0))


def test_adds_missing_maps_in_a_format_that_holds_them(run, stacks):
    run("batch in/a.tif -o out --format PNG")
    written = Path("out/a.png").stat().st_mtime_ns
    assert run("batch in/a.tif -o out --format png --also depth").status == 0
    assert names_in("out") == ["a.png", "a_depth.tif"]
    assert Path("out/a.png").stat().st_mtime_ns == written
    assert_array_equal(nf.read("out/a_depth.tif"), nf.fuse(stacks["a"]).depth)


def test_stacks_of_one_name_get_results_of_their_own(run, stacks):
    Path("other").mkdir()
    nf.write(stacks["b"], "other/a.tif")
    nf.write(stacks["c.v2"], "other/a.ome.tif")
    assert run("batch in/a.tif other in/a.tif -o out --method max --format tif").status == 0
    assert names_in("out") == ["in_a.tif", "other_a_ome_tif.tif", "other_a_tif.tif"]
    assert_array_equal(nf.read("out/other_a_tif.tif"), stacks["b"].max(axis=0))


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("-o out --set nonsense=1", "nonsense"),
        ("-o out --format gif", "gif"),
        ("-o out --also dept", "did you mean 'depth'"),
        ("-o out --memory lots", "2GB"),
        ("-o in", "b.ome.tif is an input"),
        ("-o in/notes.txt", "cannot be made"),
    ],
)
def test_a_wrong_option_ends_it_at_once(refused, stacks, options, expected):
    assert expected in refused(f"batch in {options}")


def summary(folder="out"):
    with Path(folder, "summary.csv").open(encoding="utf-8-sig", newline="") as file:
        return {Path(row["input"]).name: row for row in csv.DictReader(file)}


def test_the_summary_accounts_for_everything(run, stacks):
    for name in ("overview1.png", "overview2.png"):
        nf.write(stacks["a"][0], f"in/{name}")
    Path("in/broken.tif").write_bytes(b"II*\0")
    Path("in/c.v2/z2.png").unlink()
    Path("in/c.v2/deeper").mkdir()
    Path("in/a.tif").rename("in/c.v2/deeper/=1+1,ü.tif")
    status, out, _ = run("batch in -o out --also depth")
    rows = summary()
    assert {name: row["status"] for name, row in rows.items()} == {
        "=1+1,ü.tif": "fused",
        "b.ome.tif": "fused",
        "c.v2": "fused",
        "broken.tif": "failed",
    } | dict.fromkeys(("notes.txt", "overview1.png", "overview2.png"), "left out")
    assert status == 1 and "overview1.png" in out
    assert rows["=1+1,ü.tif"]["name"] == "'=1+1,ü"
    assert rows["b.ome.tif"]["outputs"].split() == ["b.ome.tif", "b_depth.ome.tif"]
    assert "z2.png is missing" in rows["c.v2"]["warnings"] and rows["c.v2"]["choices"]
    assert "damaged" in rows["broken.tif"]["failure"]

    run("batch in -o out --also depth")
    for name in ("c.v2", "=1+1,ü.tif"):
        assert summary()[name] == rows[name] | {"status": "skipped"}


def test_frames_and_whole_stacks_in_one_folder_are_all_fused(run, stacks):
    Path("in/a.tif").rename("in/c.v2/whole.tif")
    assert run("batch in/c.v2 -o out --method max").status == 0
    assert_array_equal(nf.read("out/whole.ome.tif"), stacks["a"].max(axis=0))
    assert_array_equal(nf.read("out/c.v2.ome.tif"), stacks["c.v2"].max(axis=0))


def test_a_result_of_other_data_does_not_pass_for_finished(run, stacks):
    run("batch in -o out --method max")
    nf.write(stacks["b"][0], "in/c.v2/z5.png")
    Path("out/b.ome.tif").write_bytes(b"")
    Path("other").mkdir()
    nf.write(stacks["b"], "other/a.tif")
    status, out, err = run("batch in other -o out --method max")
    assert (status, out.splitlines()[-1]) == (1, "1 fused, 1 skipped, 2 failed.")
    assert "now has" in err
    assert_array_equal(nf.read("out/other_a.ome.tif"), stacks["b"].max(axis=0))


def test_a_plate_is_one_stack_whose_wells_stay_apart(run, stacks):
    for z in range(5):
        Path(f"plate/ZStep_{z + 1}").mkdir(parents=True)
        for well, name in (("B02", "a"), ("B03", "b")):
            nf.write(stacks[name][z], f"plate/ZStep_{z + 1}/p_{well}_s1_w1.tif")
    assert run("batch plate -o out --method max").status == 0
    for well, name in (("B02", "a"), ("B03", "b")):
        assert_array_equal(np.squeeze(nf.read(f"out/plate_{well}.ome.tif")), stacks[name].max(0))
    assert "1 skipped" in run("batch plate -o out --method max").out


def test_figures_stand_in_for_results_that_a_picture_cannot_hold(run, stacks):
    nf.write(nf.Image(np.stack([stacks["a"], stacks["b"]]), "CZYX"), "two.ome.tif")
    command = "batch two.ome.tif -o out --method max --format png --also figure --also report"
    assert run(command).status == 0
    assert names_in("out") == ["two.png", "two_figure.png", "two_report.html"]
    assert nf.read("out/two.png").sizes["S"] == 3


def test_clashing_outputs_and_a_foreign_summary_are_refused(refused, stacks):
    Path("in/b.ome.tif").rename("in/a_depth.tif")
    assert "both be written" in refused("batch in -o out --also depth")
    Path("out").mkdir()
    Path("out/summary.csv").write_text("mouse,weight")
    assert "not a batch's summary" in refused("batch in -o out")


@pytest.mark.parametrize(("name", "options"), [("x{}_y0", ""), ("{}", "--pattern {p}.tif")])
def test_files_of_stacks_that_belong_together_give_one_result(run, stacks, name, options):
    Path("scan").mkdir()
    for index, own in enumerate("ab"):
        nf.write(stacks[own], f"scan/{name.format(index)}.tif")
    assert run(f"batch scan -o out --method max --set stitch=false {options}").status == 0
    assert_array_equal(nf.read("out/scan.ome.tif"), [stacks[own].max(axis=0) for own in "ab"])
