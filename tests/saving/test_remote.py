"""Stores behind fsspec URLs, and writing from a cluster's workers."""

import sys
import uuid

import fsspec
import numpy as np
import pytest
import zarr
from distributed import Client, LocalCluster
from fsspec.implementations.memory import MemoryFileSystem

import napari_fusion as nf
from napari_fusion import saving
from napari_fusion.core.arrays import ArrayPixels
from tests.io.files import assert_reads, noise, refused
from tests.saving.scenes import ONE_THREAD, TILES, VALUES, WorkersOnly, raising, tiled

MEMORY = fsspec.filesystem("memory")


@pytest.fixture
def bucket():
    MEMORY.mkdir(url := f"memory://{uuid.uuid4().hex}")
    yield url
    MEMORY.rm(url, recursive=True)


def listing(url):
    return sorted(path.rpartition("/")[2] for path in MEMORY.ls(url, detail=False))


@pytest.mark.parametrize("name", ["a.ome.zarr", "a.ome.tif", "a.tif", "a.png"])
def test_urls_are_written_replaced_and_read(bucket, name):
    nf.write(noise((1100, 9)), url := f"{bucket}/{name}")
    with refused("exists"):
        nf.write(VALUES, url)
    nf.write(VALUES, url, overwrite=True)
    assert_reads(nf.read(url), VALUES)
    assert listing(bucket) == [name]
    with refused("is an input"):
        nf.write(nf.read(url), url, overwrite=True)


def test_a_folder_of_frames_behind_a_url(bucket):
    for index, frame in enumerate(frames := noise((3, 8, 10))):
        nf.write(frame, f"{bucket}/z{index}.png")
    assert_reads(nf.read(bucket), frames, "ZYX")


def test_a_url_resumes(bucket):
    nf.write(VALUES, source := f"{bucket}/in.zarr")
    image = tiled(source, after=4, fault=raising(KeyboardInterrupt))
    with pytest.raises(KeyboardInterrupt):
        nf.write(image, url := f"{bucket}/out.zarr", resources=ONE_THREAD)
    nf.write(image := tiled(source), url, resume=True)
    assert image.pixels.count == TILES - 4 + 2  # Two finished tiles are checked.
    assert_reads(nf.read(url), VALUES)
    assert listing(bucket) == ["in.zarr", "out.zarr"]


def test_without_locks_the_later_run_wins_and_the_earlier_says_so(bucket):
    url, later = f"{bucket}/out.zarr", noise((9, 9))
    image = tiled(VALUES, after=2, fault=lambda: nf.write(later, url))
    with refused("Another run"):
        nf.write(image, url, overwrite=True, resources=ONE_THREAD)
    assert_reads(nf.read(url), later)
    assert listing(bucket) == ["out.zarr"]


def test_a_name_with_brackets_is_no_pattern(bucket):
    nf.write(other := noise((9, 9)), f"{bucket}/a1.zarr")
    for _ in range(2):
        nf.write(VALUES, f"{bucket}/a[1].zarr", overwrite=True)
    assert_reads(nf.read(f"{bucket}/a1.zarr"), other)
    assert_reads(nf.read(f"{bucket}/a[1].zarr"), VALUES)
    assert not [path for path in MEMORY.find(bucket) if ".partial" in path]


def test_a_store_that_vanishes_is_not_read_as_blank(bucket):
    nf.write(VALUES, url := f"{bucket}/a.zarr")
    image = nf.read(url)
    MEMORY.rm(url, recursive=True)
    with refused("a.zarr was not found"):
        np.asarray(image)


def test_a_misspelt_bucket_is_not_created(monkeypatch):
    class NoBuckets(MemoryFileSystem):
        protocol = "s3"

        def pipe_file(self, path, value):
            raise FileNotFoundError("The specified bucket does not exist")

    monkeypatch.setitem(sys.modules["fsspec.registry"]._registry, "s3", NoBuckets)
    monkeypatch.setattr(NoBuckets, "makedirs", None)
    with refused("bucket does not exist.*check the URL"):
        nf.write(VALUES, "s3://misspelt/a.zarr")


def test_an_unknown_protocol_is_explained():
    with refused("cannot be reached"):
        nf.read("nowhere://a.zarr")
    with refused("cannot be reached"):
        nf.write(VALUES, "nowhere://a.zarr")


def test_no_pixels_pass_through_a_clusters_client(tmp_path, monkeypatch):
    image = nf.Image(WorkersOnly(ArrayPixels(VALUES)))
    paths = [tmp_path / name for name in ("a.ome.zarr", "a.ome.tif", "a.png")]
    options = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(host="127.0.0.1", **options) as cluster,
        Client(cluster, set_as_default=False) as client,
        monkeypatch.context() as patch,
    ):
        for method in ("__getitem__", "__setitem__"):
            patch.setattr(zarr.Array, method, None)
        saving.write_all(dict.fromkeys(paths, image), resources=nf.Resources(scheduler=client))
    for path in paths:
        np.testing.assert_array_equal(nf.read(path), VALUES)
