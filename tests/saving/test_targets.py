import numpy as np
import pytest
import zarr

import napari_fusion as nf
from napari_fusion import saving
from tests.io.files import assert_reads, noise, refused
from tests.saving.scenes import VALUES, make_input, names, raising, tiled

NO_WORK = {"after": 0, "fault": raising(AssertionError("The work has begun."))}


@pytest.mark.parametrize("name", ["a.ome.zarr", "Ä b.OME.TIF", "a.png"])
def test_an_output_is_replaced_only_on_request(tmp_path, name):
    nf.write(earlier := noise((600, 9)), path := tmp_path / name)
    with refused("exists.*--overwrite"):
        nf.write(tiled(VALUES, **NO_WORK), path)
    assert_reads(nf.read(path), earlier)
    nf.write(VALUES, path, overwrite=True)
    assert_reads(nf.read(path), VALUES)
    assert names(tmp_path) == [name]


def test_an_input_is_never_replaced_under_any_name(tmp_path):
    source = make_input(tmp_path)
    (tmp_path / "soft.tif").symlink_to(source)
    (tmp_path / "hard.tif").hardlink_to(source)
    for name in ("input.tif", "soft.tif", "hard.tif", "x/../input.tif"):
        with refused("is an input"):
            nf.write(tiled(source, **NO_WORK), tmp_path / name, overwrite=True)
    with refused("is an input"):
        nf.write(nf.fuse(tmp_path, "max").image, source, overwrite=True)


def test_a_store_is_not_written_into_or_over(tmp_path):
    zarr.open_group(store := tmp_path / "in.zarr").create_array("a", data=VALUES)
    with refused("lies inside an input"):
        nf.write(nf.read(store), store / "out.zarr")
    with refused("holds an input"):
        nf.write(nf.read(store / "a"), store, overwrite=True)


def test_a_series_within_an_input_folder_is_not_replaced(tmp_path):
    (series := tmp_path / "ct.dcm").mkdir()
    (series / "1.dcm").touch()
    with refused("lies inside an input"):
        saving.check_output(series, [tmp_path], overwrite=True)
    saving.check_output(tmp_path / "fused.dcm", [tmp_path])


@pytest.mark.parametrize("name", ["a.zarr", "a.tif", "a.zarr.partial"])
def test_the_users_own_folder_is_left_alone(tmp_path, name):
    (tmp_path / name).mkdir()
    (thesis := tmp_path / name / "run-thesis.txt").write_text("only copy")
    with refused("holds other things|in the way"):
        nf.write(VALUES, tmp_path / name.removesuffix(".partial"), overwrite=True)
    assert thesis.read_text() == "only copy"


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("a.gif", "suffix.*use one of .ome.tif"),
        ("absent/a.tif", "no folder"),
        ("a" * 300 + ".tif", "cannot be written"),
    ],
)
def test_a_bad_path_is_refused_before_the_work(tmp_path, name, message):
    with refused(message):
        nf.write(tiled(VALUES, **NO_WORK), tmp_path / name)
    assert not names(tmp_path)


@pytest.mark.parametrize(
    ("name", "shape", "dtype", "message"),
    [
        ("a.png", (5, 8, 8), "u1", "one grey or colour plane"),
        ("a.jpg", (8, 70_000), "u1", "JPEG ends at"),
        ("a.jpg", (30_000, 30_000, 3), "u1", "exceeds the memory budget"),
        ("a.ome.tif", (8, 8), "i8", "cannot hold int64"),
        ("a.tif", (1000, 10**6, 10**6), "u2", "needs 2 PB"),
    ],
)
def test_what_a_format_cannot_hold_is_refused(tmp_path, name, shape, dtype, message):
    values = np.broadcast_to(np.zeros((), dtype), shape)
    with refused(message):
        nf.write(values, tmp_path / name, resources=nf.Resources(memory="1GB"))
    assert not names(tmp_path)


def test_text_is_written_with_the_same_care(tmp_path):
    saving.write_text("µ\n", path := tmp_path / "a.json")
    with refused("exists"):
        saving.write_text("", path)
    with refused("is an input"):
        saving.write_text("", path, overwrite=True, inputs=[path])
    assert (path.read_bytes(), names(tmp_path)) == ("µ\n".encode(), ["a.json"])


def test_several_outputs_fuse_each_tile_once(tmp_path, monkeypatch):
    fusion = nf.fuse(noise((3, 2, 300, 520)), axes="ZCYX", tile=256)
    job, calls = fusion.image.pixels.job, []
    fuse = type(job).fuse
    monkeypatch.setattr(type(job), "fuse", lambda *args: calls.append(1) or fuse(*args))
    images = {"a.zarr": fusion.image, "d.tif": fusion.depth, "c.ome.tif": fusion.confidence}
    images["w.zarr"] = fusion.weights
    saving.write_all({tmp_path / name: image for name, image in images.items()})
    assert len(calls) == 2 * 2 * 3
    for name, image in images.items():
        assert_reads(nf.read(tmp_path / name), np.asarray(image), image.axes)
