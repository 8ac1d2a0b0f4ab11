"""Each fault ends in a correct result or a clear error, and nothing is lost."""

import os
import resource
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr

import napari_fusion as nf
from napari_fusion import saving
from napari_fusion.core.image import derived
from napari_fusion.core.progress import Cancelled
from tests.io.files import assert_reads, noise, refused, save_frame
from tests.saving.scenes import ONE_THREAD, TILES, VALUES, Tiles, make_input, names, raising, tiled

EARLIER = noise((9, 9))
CHECKED = 2  # Of four finished tiles, those that resuming computes again.
KILLED_RUN = """
import os, signal, sys
import napari_fusion as nf
from tests.saving.scenes import ONE_THREAD, tiled
image = tiled(sys.argv[1], after=4, fault=lambda: os.kill(os.getpid(), signal.SIGKILL))
nf.write(image, sys.argv[2], overwrite=True, resources=ONE_THREAD)
"""


@pytest.fixture
def source(tmp_path):
    return make_input(tmp_path)


@pytest.fixture
def store(tmp_path):
    return tmp_path / "a.ome.zarr"


def interrupt(source, path, error=KeyboardInterrupt, **options):
    with pytest.raises(error):
        image = tiled(source, after=4, fault=raising(error))
        nf.write(image, path, resources=ONE_THREAD, **options)


def test_after_a_kill_the_earlier_output_stands_and_resume_does_the_rest(source, store):
    nf.write(EARLIER, store)
    root = Path(__file__).parents[2]
    run = subprocess.run([sys.executable, "-c", KILLED_RUN, source, store], cwd=root, timeout=300)
    assert run.returncode == -signal.SIGKILL
    assert_reads(nf.read(store), EARLIER)
    nf.write(image := tiled(source), store, overwrite=True, resume=True)
    assert image.pixels.count == TILES - 4 + CHECKED
    assert_reads(nf.read(store), VALUES)
    assert names(store.parent) == [store.name, source.name]


def test_an_unfinished_output_does_not_open(source, store):
    interrupt(source, store)
    (draft,) = store.parent.glob("*.partial/*/a.ome.zarr")
    for path in (store, f"{store}.partial", draft):
        with refused("unfinished.*--resume"):
            nf.read(path)
    with pytest.raises(FileNotFoundError):
        zarr.open(draft, mode="r")


def test_a_run_without_resume_starts_again_and_clears_up(source, store):
    interrupt(source, store)
    nf.write(image := tiled(source, recipe="[]"), store)
    assert image.pixels.count == TILES
    assert names(store.parent) == [store.name, source.name]


def test_resume_survives_another_tile_size_and_needs_no_earlier_run(source, store):
    interrupt(source, store, resume=True)
    nf.write(image := tiled(source, side=512), store, resume=True)
    assert image.pixels.count == TILES - 4 + CHECKED
    assert_reads(nf.read(store), VALUES)
    with refused("already finished"):
        nf.write(image, store, resume=True)


def test_resume_refuses_changes_and_keeps_the_tiles(source, store):
    interrupt(source, store)
    with refused("its recipe has changed"):
        nf.write(tiled(source, recipe="[]"), store, resume=True)
    status = source.stat()
    save_frame(source, VALUES[::-1])
    with refused("its inputs have changed"):
        nf.write(tiled(source), store, resume=True)
    save_frame(source, VALUES)
    os.utime(source, ns=(status.st_atime_ns, status.st_mtime_ns))
    nf.write(image := tiled(source), store, resume=True)
    assert image.pixels.count == TILES - 4 + CHECKED


def test_resume_notices_a_changed_array(store):
    interrupt(VALUES, store)
    with refused("its inputs have changed"):
        nf.write(tiled(VALUES[::-1]), store, resume=True)
    nf.write(tiled(VALUES), store, resume=True)
    assert_reads(nf.read(store), VALUES)


def test_a_tiff_beside_a_store_resumes_too(source, store):
    paths = store, store.with_name("b.tif")
    images = tiled(source), tiled(source, after=4, fault=raising(KeyboardInterrupt))
    with pytest.raises(KeyboardInterrupt):
        saving.write_all(dict(zip(paths, images, strict=True)), resources=ONE_THREAD)
    saving.write_all(images := {path: tiled(source) for path in paths}, resume=True)
    for path, image in images.items():
        assert image.pixels.count <= TILES - 4 + CHECKED
        assert_reads(nf.read(path), VALUES)


@pytest.mark.parametrize(
    ("name", "error"), [("a.ome.tif", KeyboardInterrupt), ("a.png", OSError), ("a.zarr", Cancelled)]
)
def test_a_run_that_will_not_be_resumed_leaves_nothing(source, name, error):
    nf.write(EARLIER, path := source.with_name(name))
    interrupt(source, path, error, overwrite=True)
    assert_reads(nf.read(path), EARLIER)
    assert names(path.parent) == [name, source.name]


@contextmanager
def full_disk(room=20_000):
    """No file can grow past `room` bytes."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize("suffix", ["ome.zarr", "ome.tif", "tif", "png", "jpg"])
def test_a_full_disk_is_explained(source, suffix):
    nf.write(EARLIER, path := source.with_name(f"a.{suffix}"))
    earlier = np.asarray(nf.read(path))
    with full_disk(), refused(f"a.{suffix} cannot be written.*has room"):
        nf.write(tiled(source), path, overwrite=True)
    assert_reads(nf.read(path), earlier)
    assert names(path.parent) == [path.name, source.name]


@pytest.mark.parametrize("suffix", ["ome.tif", "tif", "png", "jpg", "nii", "nrrd", "dcm"])
def test_a_disk_that_lacks_only_the_last_bytes_is_noticed(tmp_path, suffix):
    nf.write(VALUES, path := tmp_path / f"a.{suffix}")
    earlier = np.asarray(nf.read(path))
    size = max(file.stat().st_size for file in tmp_path.rglob("*"))
    with full_disk(size - 50), refused(rf"a.{suffix} cannot be written \(File too large"):
        nf.write(VALUES, path, overwrite=True)
    assert_reads(nf.read(path), earlier)
    assert names(tmp_path) == [path.name]


def test_a_chunk_that_vanishes_is_not_taken_for_blank(tmp_path, store):
    zarr.create_array(source := tmp_path / "in.zarr", data=VALUES, chunks=(256, 256))
    image = tiled(source, after=2, fault=(source / "c/1/1").unlink)
    with refused("in.zarr changed while it was in use"):
        nf.write(image, store, resources=ONE_THREAD)
    assert names(tmp_path) == ["in.zarr"]


@pytest.mark.parametrize("name", ["a.zarr", "a.tif"])
def test_a_second_run_on_one_output_is_turned_away(source, name):
    def second_run():
        with refused("Another run is writing"):
            nf.write(EARLIER, path, overwrite=True)

    path = source.with_name(name)
    nf.write(tiled(source, after=2, fault=second_run), path, resources=ONE_THREAD)
    assert_reads(nf.read(path), VALUES)
    assert names(path.parent) == [name, source.name]


def test_a_file_that_appears_meanwhile_is_not_replaced(source):
    path = source.with_name("a.tif")
    with refused("exists"):
        nf.write(tiled(source, after=2, fault=lambda: path.write_text("mine")), path)
    assert path.read_text() == "mine"


def test_a_kill_between_the_two_renames_loses_nothing(source, store):
    nf.write(EARLIER, store)
    interrupt(source, store, overwrite=True)
    store.rename(f"{store}.partial/replaced")
    with refused("exists"):
        nf.write(tiled(source), store)
    assert_reads(nf.read(store), EARLIER)


@pytest.mark.parametrize("name", ["a.ome.zarr", "a.tif"])
@pytest.mark.parametrize("harm", ["lost", "cut", "swapped"])
def test_a_finished_chunk_that_was_harmed_is_made_again(tmp_path, name, harm):
    values = VALUES[:500, :700]  # The chunks at the border are not full.
    interrupt(values, path := tmp_path / name, resume=True)
    (chunk,) = tmp_path.glob("*.partial/run-*/*/0/c/0/2")
    other = chunk.with_name("1").read_bytes()
    chunk.unlink()
    if harm != "lost":
        chunk.write_bytes(other[: len(other) // 2] if harm == "cut" else other)
    nf.write(tiled(values), path, resume=True)
    assert_reads(nf.read(path), values)


def test_resume_refuses_another_image_of_the_same_file(tmp_path, store):
    with tifffile.TiffWriter(source := tmp_path / "two.ome.tif") as tiff:
        tiff.write(VALUES)
        tiff.write(VALUES[::-1])
    images = [nf.read(source, series=index) for index in (0, 1)]
    stopping = Tiles(images[0].pixels, after=4, fault=raising(KeyboardInterrupt))
    with pytest.raises(KeyboardInterrupt):
        nf.write(derived(images[0], stopping), store, resources=ONE_THREAD)
    with refused("cannot be resumed"):
        nf.write(derived(images[0], Tiles(images[1].pixels)), store, resume=True)


def test_resume_refuses_one_changed_pixel_of_an_array(store):
    interrupt(VALUES, store)
    changed = VALUES.copy()
    changed[0, 300] += 1
    with refused("its inputs have changed"):
        nf.write(tiled(changed), store, resume=True)


def test_resume_refuses_another_release(source, store, monkeypatch):
    interrupt(source, store)
    monkeypatch.setattr("napari_fusion.saving.resuming.version", lambda name: "99")
    with refused("another version"):
        nf.write(tiled(source), store, resume=True)
