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
    return sorted(path.name for path in Path(folder).iterdir())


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
