import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import shift

import napari_fusion as nf
from napari_fusion.core import progress
from napari_fusion.samples import focus_truth


def pixels(path):
    return np.asarray(nf.read(path))


def test_gives_the_pixels_and_maps_of_the_library(run, stack):
    status, out, err = run(
        "fuse stack.tif -o fused.ome.tif --weights w.tif --depth d.tif --confidence c.ome.zarr"
    )
    assert status == 0 and "WARNING" not in err
    assert "5 sources with focus" in out
    fusion = nf.fuse(stack)
    assert_array_equal(pixels("fused.ome.tif"), fusion.image)
    assert_array_equal(pixels("w.tif"), fusion.weights)
    assert_array_equal(pixels("d.tif"), fusion.depth)
    assert_array_equal(pixels("c.ome.zarr"), fusion.confidence)
    assert nf.read("fused.ome.tif").spacing == pytest.approx((2.5, 2.5))


def test_writes_heights_and_a_mesh(run, stack):
    assert run("fuse stack.tif -o f.tif --depth d.tif --heights h.tif --mesh m.ply").status == 0
    assert_allclose(pixels("h.tif"), 20 * pixels("d.tif"), rtol=1e-5)
    assert Path("m.ply").read_bytes().startswith(b"ply")
    assert run("fuse stack.tif -o g.tif --heights g_h.tif --z-step -3").status == 0
    assert_allclose(pixels("g_h.tif"), -3 * pixels("d.tif"), rtol=1e-5)


def test_set_reaches_the_method_and_every_group(run, stack):
    run("fuse stack.tif -o f.tif --method max --set z-range=1,4 --set region=2,3,20,30")
    assert_array_equal(pixels("f.tif"), np.asarray(stack)[1:4, 2:20, 3:30].max(axis=0))
    run(
        "fuse stack.tif -o g.tif --method laplacian --save-recipe r.json --set levels=2 "
        "--set hot_pixels=yes --set overlay_opacity=0.25 --window 0:200"
    )
    saved = json.loads(Path("r.json").read_text())
    assert saved["method"]["parameters"]["levels"] == 2
    assert saved["corrections"]["hot_pixels"] is True
    assert saved["volumes"]["overlay_opacity"] == 0.25
    assert saved["volumes"]["windows"] == ["0:200"]


@pytest.mark.parametrize("recipe", ["r.json", "first.ome.tif"])
def test_a_recipe_repeats_a_run_with_its_axes(run, stack, recipe):
    tifffile.imwrite("odd.tif", np.asarray(stack).transpose(1, 0, 2), metadata=None)
    run(
        "fuse odd.tif --axes YZX --method min --set z_range=0,3 -o first.ome.tif "
        "--save-recipe r.json"
    )
    assert run(f"fuse odd.tif --recipe {recipe} -o again.tif").status == 0
    assert_array_equal(pixels("again.tif"), np.asarray(stack)[:3].min(axis=0))
    assert "odd" not in Path("r.json").read_text()


def test_frames_that_a_shell_sorted_are_taken_in_natural_order(run, stack):
    names = [f"z{number}.png" for number in (8, 9, 10, 11, 12)]
    for name, plane in zip(names, np.asarray(stack), strict=True):
        nf.write(plane, name)
    outcome = run("fuse", *sorted(names), "-o", "f.tif", "--depth", "d.tif")
    assert "natural order" in outcome.err
    assert_array_equal(pixels("d.tif"), nf.fuse(stack).depth)


def test_a_pattern_assembles_a_hyperstack(run):
    values = np.random.default_rng(0).integers(0, 255, (2, 3, 16, 20), np.uint8)
    Path("in").mkdir()
    for c, z in np.ndindex(2, 3):
        nf.write(values[c, z], f"in/{c}-{z}.png")
    assert run("fuse in --pattern {c}-{z}.png --method max -o f.ome.tif").status == 0
    assert_array_equal(pixels("f.ome.tif"), values.max(axis=1))


def test_a_shells_list_of_labelled_files_keeps_its_channels(run):
    values = np.random.default_rng(0).integers(0, 255, (2, 3, 16, 20), np.uint8)
    names = [f"A1_z{z}_c{c}.png" for c, z in np.ndindex(2, 3)]
    for name, plane in zip(names, values.reshape(6, 16, 20), strict=True):
        nf.write(plane, name)
    assert run("fuse", *sorted(names), "--method", "max", "-o", "f.ome.tif").status == 0
    assert_array_equal(pixels("f.ome.tif"), values.max(axis=1))


def test_series_are_chosen_by_index(run, refused):
    values = np.random.default_rng(0).integers(0, 255, (2, 5, 16, 20), np.uint8)
    with tifffile.TiffWriter("two.ome.tif") as file:
        for series in values:
            file.write(series, metadata={"axes": "ZYX"})
    run("fuse two.ome.tif --series 1 --method max -o f.tif")
    assert_array_equal(pixels("f.tif"), values[1].max(axis=0))
    run("fuse two.ome.tif --series 0 --series 1 --method max -o g.tif")
    assert_array_equal(pixels("g.tif"), values.max(axis=0))
    run("fuse two.ome.tif g.tif --series 1 --method min -o i.tif")
    assert_array_equal(pixels("i.tif"), values[1])
    assert "one for each" in refused("fuse f.tif f.tif f.tif --series 0 --series 0 -o h.tif")


def test_masks_and_calibration_frames_steer_the_fusion(run, stack):
    planes, dark = np.asarray(stack), np.full((48, 64), 5, np.uint8)
    flat = np.broadcast_to(np.linspace(150, 250, 64).astype(np.uint8), dark.shape)
    masks = np.random.default_rng(0).integers(1, 255, planes.shape, np.uint8)
    for name, image in {"dark": dark, "flat": flat, "masks": masks}.items():
        nf.write(image, f"{name}.tif")
    run(
        "fuse stack.tif -o f.tif --method mean --mask masks.tif --flat-field flat.tif "
        "--dark-frame dark.tif"
    )
    guides = nf.Guides(masks=masks, flat_field=flat, dark_frame=dark)
    assert_array_equal(pixels("f.tif"), nf.fuse(stack, "mean", guides=guides).image)
    assert not np.array_equal(pixels("f.tif"), nf.fuse(stack, "mean").image)


def test_saved_transforms_repeat_an_alignment(run):
    sharp = focus_truth((160, 192))[0][..., 1]
    nf.write(np.stack([shift(sharp, (2 * z, -z), mode="reflect") for z in range(3)]), "drift.tif")
    assert run("fuse drift.tif --method mean --align -o a.tif --save-transforms t.json").status == 0
    assert run("fuse drift.tif --method mean --transforms t.json -o b.tif").status == 0
    assert pixels("a.tif").shape[0] < 160
    assert_array_equal(pixels("a.tif"), pixels("b.tif"))


def test_resume_finishes_an_interrupted_run_unless_the_retouch_changed(run, stack, monkeypatch):
    def interrupted(self, label, done, total):
        if done >= 6:
            raise KeyboardInterrupt

    nf.write(np.tile(stack, (1, 20, 16)), "large.tif")
    nf.write(np.zeros((960, 1024), np.uint8), "labels.png")
    command = "fuse large.tif -o f.ome.zarr --method max --tile 256 --retouch labels.png"
    with monkeypatch.context() as patch:
        patch.setattr("napari_fusion.cli.watcher.TerminalWatcher.on_progress", interrupted)
        assert run(command).status == 130
    assert not Path("f.ome.zarr").exists()

    Path("labels.png").rename("kept.png")
    nf.write(np.ones((960, 1024), np.uint8), "labels.png")
    assert "cannot be resumed" in run(f"{command} --resume").err
    Path("kept.png").replace("labels.png")
    assert run(f"{command} --resume").status == 0
    assert_array_equal(pixels("f.ome.zarr"), pixels("large.tif").max(axis=0))


def test_a_dry_run_prints_the_plan_and_writes_nothing(run, stack, tmp_path):
    status, out, _ = run("fuse stack.tif -o f.tif --depth d.tif --dry-run --tile 32 --memory 1GB")
    rows = dict(line.split("  ", 1) for line in out.splitlines())
    assert status == 0
    assert rows["Tiles"].strip() == "4 of 32 × 32"
    assert rows["Memory"].endswith("budget of 1 GB")
    assert rows["Temporary space"].strip() == "0 B"
    assert rows["Output size"].strip().startswith("15.4 kB")  # 48 × 64 × (1 + 4) bytes.
    assert [path.name for path in tmp_path.iterdir()] == ["stack.tif"]


def test_outputs_are_replaced_only_when_asked_and_inputs_never(run, refused, stack):
    run("fuse stack.tif -o f.tif --method min")
    assert "--overwrite" in refused("fuse stack.tif -o f.tif --method max")
    assert run("fuse stack.tif -o f.tif --method max --overwrite").status == 0
    assert_array_equal(pixels("f.tif"), np.asarray(stack).max(axis=0))
    assert "input" in refused("fuse stack.tif -o stack.tif --overwrite")
    assert "input" in refused("fuse stack.tif -o f.tif --dark-frame f.tif --overwrite")
    assert "input" in refused("fuse stack.tif -o g.tif --save-recipe stack.tif --overwrite")


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("--method focuss", "did you mean 'focus'"),
        ("--preset focus-stak", "did you mean 'focus-stack'"),
        ("--method mean --preset focus-stack", "only one of"),
        ("--set allign=true", "did you mean 'align'"),
        ("--set align", "NAME=VALUE"),
        ("--set align=perhaps", "true or false"),
        ("--set overlay_opacity=7", "at most 1"),
        ("--window nonsense", "nonsense"),
        ("--axes ZCYX", "ZCYX"),
        ("--memory plenty", "2GB"),
        ("--workers 0", "workers"),
        ("--tile 1", "tile"),
        ("--tile many", "--tile"),
        ("--alling", "--align"),
        ("--recipe absent.json", "absent.json"),
        ("--recipe stack.tif", "holds no recipe"),
        ("--retouch absent.zip", "absent.zip"),
        ("--method mean --depth d.tif", "gives no depth"),
        ("--depth ./f.tif", "both"),
        ("--depth nowhere/d.tif", "no folder"),
        ("--weights w.xyz", "suffix"),
        ("--mesh m.xyz", ".ply"),
        ("--z-step 2", "--heights"),
        ("--z-step 2x", "unit"),
        ("--method macro", "is a preset"),
        ("--preset max", "is a method"),
        ("--method max --mesh m.ply --dry-run", "no heights"),
        ("--weights w.png --dry-run", "one grey or colour plane"),
        ("--method focus --save-transforms t.json", "--align"),
    ],
)
def test_a_wrong_option_is_one_sentence(refused, stack, options, expected):
    assert expected in refused(f"fuse stack.tif -o f.tif {options}")


def test_wrong_inputs_are_one_sentence(refused, stack):
    Path("empty").mkdir()
    Path("cut.tif").write_bytes(Path("stack.tif").read_bytes()[:3000])
    nf.write(np.zeros((8, 9), np.uint8), "small.png")
    nf.write(np.zeros((20, 20), np.uint8), "large.png")
    nf.write(nf.Image(np.zeros((2, 8, 9), np.uint8), "CYX"), "flat.ome.tif")
    assert "empty" in refused("fuse empty -o f.tif")
    assert "cut.tif" in refused("fuse cut.tif -o f.tif")
    assert "small.png" in refused("fuse large.png small.png large.png -o f.tif")
    assert "no Z axis" in refused("fuse flat.ome.tif -o f.tif")
    assert "--output" in refused("fuse stack.tif")


def test_a_z_step_with_a_unit_calibrates(run, stack):
    assert run("fuse stack.tif -o f.tif --z-step 7um --depth d.tif --heights h.tif").status == 0
    assert np.asarray(nf.read("h.tif")) == pytest.approx(7 * np.asarray(nf.read("d.tif")), abs=1e-4)
    assert "z_step=7um" in run("info f.tif").out


@pytest.mark.parametrize(
    ("options", "warns"), [("", True), ("--preset ct-mri", True), ("--method max", False)]
)
def test_a_lone_scan_is_not_flattened_without_a_word(run, stack, options, warns):
    nf.write(stack, "scan.nii.gz")
    status, _, err = run(f"fuse scan.nii.gz -o f.tif {options}")
    assert (status, "This is one scan" in err) == (0, warns)


def test_outputs_are_checked_before_the_inputs_are_opened(refused):
    assert "no folder" in refused("fuse absent.tif -o nowhere/f.tif")


def test_names_are_shown_as_they_are(refused):
    error = refused("fuse", "[red]é:smile:[/b]\x1b[2J\n.tif", "-o", "f.tif")
    assert r"[red]é:smile:[/b]\x1b[2J\n.tif" in error


def test_warnings_are_marked_and_shown_once(run, stack, monkeypatch):
    def doubtful(*_):
        progress.warn("DIFFERENT [b]PATIENTS")
        progress.warn("DIFFERENT [b]PATIENTS")
        return ()

    monkeypatch.setattr("napari_fusion.api.plan.paths_in", doubtful)
    outcome = run("fuse stack.tif -o f.tif --method max")
    assert (outcome.status, outcome.err) == (0, "WARNING: DIFFERENT [b]PATIENTS\n")
