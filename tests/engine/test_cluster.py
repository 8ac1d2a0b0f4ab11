"""A real scheduler with worker processes, on loopback."""

import os
import signal
import socket

import numpy as np
import pytest
import zarr
from distributed import Client, LocalCluster
from PIL import Image as Picture

import napari_fusion as nf
from napari_fusion.core.arrays import ArrayPixels
from napari_fusion.core.progress import Watcher, watching
from napari_fusion.engine import cluster as cluster_module
from tests.engine.counting import noise

STACK = noise((3, 300, 700))


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as running:
        yield running
        cluster_module.connect(running.scheduler_address).close()


@pytest.fixture
def store(tmp_path):
    return zarr.create_array(tmp_path / "in.zarr", data=STACK, chunks=(1, 128, 128))


class Elsewhere(ArrayPixels):
    """Refuses to hand pixels to the process that made it."""

    def __init__(self, array):
        super().__init__(array)
        self.client = os.getpid()

    def read(self, box):
        assert os.getpid() != self.client
        return super().read(box)


@pytest.mark.parametrize("method", ["focus", "multi-scale"])
def test_workers_read_and_write_the_stores(cluster, store, method, tmp_path):
    expected = np.asarray(nf.fuse(STACK, method, tile=256).image)
    resources = nf.Resources(scheduler=cluster.scheduler_address, scratch=tmp_path)
    fusion = nf.fuse(Elsewhere(store), method, tile=256, resources=resources)
    nf.write(fusion.image, tmp_path / "out.ome.zarr")
    np.testing.assert_array_equal(nf.read(tmp_path / "out.ome.zarr"), expected)


@pytest.mark.parametrize("method", ["focus", "multi-scale"])
def test_an_active_client_runs_the_dask_array(cluster, store, method):
    expected = np.asarray(nf.fuse(STACK, method, tile=256).image)
    with Client(cluster):
        image = nf.fuse(Elsewhere(store), method, tile=256).image
        np.testing.assert_array_equal(image.data.compute(), expected)
        np.testing.assert_array_equal(np.asarray(image), expected)


@pytest.mark.parametrize("shared", [True, False])
def test_frames_that_must_be_decoded_whole(cluster, shared, tmp_path):
    frames = noise((3, 40, 1500), np.uint8)
    (tmp_path / "frames").mkdir()
    for index, frame in enumerate(frames):
        Picture.fromarray(frame).save(tmp_path / "frames" / f"{index}.png")
    resources = nf.Resources(
        scheduler=cluster.scheduler_address, scratch=(shared and tmp_path) or None
    )
    fusion = nf.fuse(tmp_path / "frames", "max", tile=512, resources=resources)
    np.testing.assert_array_equal(fusion.image, frames.max(0))


def test_a_workers_error_keeps_its_message(cluster, store, tmp_path):
    (tmp_path / "in.zarr/c/1/1/1").write_bytes(b"damaged")
    resources = nf.Resources(scheduler=cluster.scheduler_address)
    with pytest.raises(nf.FusionError, match=r"in\.zarr"):
        np.asarray(nf.fuse(tmp_path / "in.zarr", "max", resources=resources).image)


def test_a_killed_worker_changes_nothing(cluster, store, tmp_path):
    client = cluster_module.connect(cluster.scheduler_address)
    victims = [min(client.run(os.getpid).values())]

    class Killer(Watcher):
        def on_progress(self, label, done, total):
            if victims and done == 1 and total > 4:
                os.kill(victims.pop(), signal.SIGKILL)

    expected = np.asarray(nf.fuse(STACK).image)
    fusion = nf.fuse(store, tile=256, resources=nf.Resources(scheduler=client))
    with watching(Killer()):
        nf.write(fusion.image, tmp_path / "out.ome.zarr")
    assert not victims
    np.testing.assert_array_equal(nf.read(tmp_path / "out.ome.zarr"), expected)


def test_an_address_where_no_scheduler_listens(monkeypatch):
    monkeypatch.setattr(cluster_module, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        with pytest.raises(nf.FusionError, match="No Dask scheduler answers"):
            nf.fuse(STACK, resources=nf.Resources(scheduler=address))
