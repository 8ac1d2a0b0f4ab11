"""How much is read, and how much is held."""

import gc
import threading
import time
import tracemalloc

import dask
import numpy as np
import pytest
import zarr

import napari_fusion as nf
from napari_fusion.core.progress import Cancelled, Watcher, watching
from napari_fusion.engine.job import Job
from napari_fusion.engine.memo import Cache
from napari_fusion.engine.resources import parse_size
from napari_fusion.saving import write_all
from tests.engine.counting import Counted, endless, noise


def test_nothing_is_read_until_it_is_asked_for():
    stack = Counted(noise((3, 200, 2000)), (1, 200, 200))
    fusion = nf.fuse(stack, "multi-scale")
    assert fusion.image.data.shape == fusion.weights.data.shape[1:] == (200, 2000)
    assert fusion.estimate().output == 200 * 2000 * 2
    assert not stack.decodes


def test_a_tile_reads_only_its_surroundings():
    stack = Counted(noise((3, 200, 2000)), (1, 200, 200))
    nf.fuse(stack, "focus", tile=200).image.data[:, :200].compute()
    assert {chunk[2] for chunk in stack.decodes} == {0, 1, 2}


def one_by_one(images, folder):
    return [np.asarray(image) for image in images]


def with_dask(images, folder):
    return dask.compute(*(image.data for image in images))


def to_files(images, folder):
    write_all({folder / f"{index}.ome.zarr": image for index, image in enumerate(images)})


@pytest.mark.parametrize("read", [one_by_one, with_dask, to_files])
@pytest.mark.parametrize("order", [(0, 1, 2), (2, 1, 0), (1, 0, 2)], ids=str)
def test_each_tile_is_fused_once_in_any_order(read, order, tmp_path, monkeypatch):
    fused, fuse = [], Job.fuse
    monkeypatch.setattr(Job, "fuse", lambda job, *rest: fused.append(1) or fuse(job, *rest))
    fusion = nf.fuse(noise((3, 64, 96)), "focus", tile=32)
    products = (fusion.image, fusion.depth, fusion.confidence)
    if read is to_files:
        fusion._job.kept = Cache(0)  # The loop itself needs no room for recent tiles.
    read([products[index] for index in order], tmp_path)
    assert len(fused) == 6


@pytest.mark.parametrize("workers", [1, 2])
def test_dask_keeps_to_the_workers(workers, monkeypatch):
    busy, most, fuse = [], [], Job.fuse

    def slowly(job, *rest):
        busy.append(1)
        time.sleep(0.02)
        most.append(len(busy))
        busy.pop()
        return fuse(job, *rest)

    monkeypatch.setattr(Job, "fuse", slowly)
    fusion = nf.fuse(noise((3, 64, 96)), "max", tile=16, resources=nf.Resources(workers=workers))
    fusion.image.data.compute(num_workers=6)
    assert max(most) == workers


def test_a_chunk_of_many_planes_is_decoded_once_for_a_tile():
    stack = Counted(noise((12, 64, 64)), (6, 32, 32))
    np.testing.assert_array_equal(nf.fuse(stack, "max").image, stack.array.max(0))
    assert set(stack.decodes.values()) == {1}


@pytest.mark.parametrize(("memory", "on_disk"), [("200MB", False), ("16MB", True)])
def test_whole_frames_are_decoded_once(memory, on_disk, tmp_path):
    stack = Counted(noise((4, 600, 1100)), (1, 600, 1100))
    fusion = nf.fuse(
        stack, "max", tile=256, resources=nf.Resources(memory=memory, scratch=tmp_path)
    )
    assert fusion.estimate().temporary == stack.nbytes * on_disk
    np.testing.assert_array_equal(fusion.image, stack.array.max(0))
    assert set(stack.decodes.values()) == {1}
    assert any(tmp_path.iterdir()) == on_disk
    del fusion
    gc.collect()
    assert not any(tmp_path.iterdir())


def test_a_deep_stack_of_small_frames_is_decoded_once(tmp_path):
    stack = Counted(noise((60, 256, 256)), (1, 256, 256))
    resources = nf.Resources(memory="20MB", scratch=tmp_path)
    fusion = nf.fuse(stack, "focus", tile=128, resources=resources)
    assert fusion.estimate().temporary == stack.nbytes
    np.testing.assert_array_equal(fusion.image, nf.fuse(stack.array, "focus", tile=128).image)
    assert set(stack.decodes.values()) == {1}


@pytest.mark.parametrize(("tile", "copied"), [(256, False), (128, True)])
@pytest.mark.parametrize("name", ["stack.zarr", "stack.ome.zarr"])
def test_two_tiles_decode_a_zarr_store_twice_rather_than_copy_it(name, tile, copied, tmp_path):
    stack, scratch = noise((30, 200, 512)), tmp_path / "scratch"
    scratch.mkdir()
    if name == "stack.zarr":
        zarr.create_array(tmp_path / name, data=stack, chunks=(1, 200, 512))
    else:
        nf.write(stack, tmp_path / name)
    resources = nf.Resources(memory="20MB", scratch=scratch)
    fusion = nf.fuse(tmp_path / name, "max", tile=tile, resources=resources)
    assert fusion.estimate().temporary == stack.nbytes * copied
    np.testing.assert_array_equal(fusion.image, stack.max(0))
    assert any(scratch.iterdir()) == copied


def test_a_list_of_frames_shares_one_scratch_folder(tmp_path):
    frames = [Counted(noise((900, 1100), np.float32, seed), (900, 1100)) for seed in range(3)]
    fusion = nf.fuse(
        frames, "max", tile=256, resources=nf.Resources(memory="12MB", scratch=tmp_path)
    )
    np.testing.assert_array_equal(fusion.image, np.max([frame.array for frame in frames], 0))
    assert len(list(tmp_path.iterdir())) == 1


def test_a_time_lapse_of_whole_frames_needs_no_scratch_space(tmp_path):
    stack = Counted(np.broadcast_to(noise((4, 40, 1100)), (20, 4, 40, 1100)), (1, 1, 40, 1100))
    fusion = nf.fuse(stack, axes="TZYX", resources=nf.Resources(memory="20MB", scratch=tmp_path))
    np.asarray(fusion.image)
    assert fusion.estimate().tiles == 20 and not any(tmp_path.iterdir())


def test_scratch_space_can_be_a_url():
    stack = Counted(noise((4, 600, 1100)), (1, 600, 1100))
    resources = nf.Resources(memory="16MB", scratch="memory://scratch")
    fusion = nf.fuse(stack, "max", tile=256, resources=resources)
    np.testing.assert_array_equal(fusion.image, stack.array.max(0))
    assert set(stack.decodes.values()) == {1}


def test_lost_scratch_data_is_an_error_and_not_a_blank(tmp_path):
    stack = Counted(noise((4, 600, 1100)), (1, 600, 1100))
    fusion = nf.fuse(
        stack, "max", tile=256, resources=nf.Resources(memory="16MB", scratch=tmp_path)
    )
    fusion.image.pixels.prepare()
    next(tmp_path.glob("*/*/1-0-0")).unlink()
    with pytest.raises(nf.FusionError, match="was lost during the run"):
        np.asarray(fusion.image)


def test_a_coarse_pass_that_spills_to_disk_changes_nothing(tmp_path):
    sources = list(noise((2, 300, 400), np.float32))
    spilled = nf.fuse(sources, "multi-scale", tile=128, resources=nf.Resources(scratch=tmp_path))
    spilled.image.pixels.runner.storage.allowance = 0
    np.testing.assert_allclose(spilled.image, nf.fuse(sources, "multi-scale").image, atol=1e-5)
    assert any(tmp_path.iterdir())


@pytest.mark.parametrize("shape", [(3, 1400, 1400), (60, 500, 500), (3, 900, 900, 3)], ids=str)
def test_focus_stays_within_the_budget(shape):
    stack = np.broadcast_to(noise(shape[1:]), shape)
    np.asarray(nf.fuse(stack[:2, :32, :32]).depth)  # Compiles.
    fusion = nf.fuse(stack, resources=nf.Resources(memory="100MB"))
    tracemalloc.start()
    try:
        depth = np.asarray(fusion.depth)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak - depth.nbytes < 100e6


def test_a_whole_slide_is_planned_in_a_small_graph():
    fusion = nf.fuse(endless((100, 100_000, 100_000)), resources=nf.Resources(memory="2GB"))
    estimate = fusion.estimate()
    assert estimate.memory <= 2e9 and estimate.output == 2e10
    assert len(fusion.image.data.dask) <= estimate.tiles + 3 < 10_000


def test_a_budget_too_small_for_one_tile_names_one_that_will_do():
    stack = endless((4, 9000, 9000))
    with pytest.raises(nf.FusionError, match="too small for one tile") as refusal:
        nf.fuse(stack, resources=nf.Resources(memory="1MB"))
    enough = str(refusal.value).split("at least ")[1].rstrip(".")
    assert nf.fuse(stack, resources=nf.Resources(memory=enough)).estimate().tiles > 1


def test_cancelling_stops_the_reading_and_the_run_can_be_repeated():
    class Impatient(Watcher):
        def on_progress(self, label, done, total):
            if label == "Fusing" and done == 2:
                self.cancelled.set()

    stack = Counted(noise((3, 64, 6400)), (1, 64, 64))
    fusion = nf.fuse(stack, "max", tile=64, resources=nf.Resources(workers=2))
    with watching(Impatient()), pytest.raises(Cancelled):
        np.asarray(fusion.image)
    assert len(stack.decodes) <= 3 * 6
    assert not any(thread.name.startswith("napari-fusion_") for thread in threading.enumerate())
    np.testing.assert_array_equal(fusion.image, stack.array.max(0))


@pytest.mark.parametrize(
    ("text", "count"),
    [
        ("2GB", 2 * 10**9),
        (" 1.5 g ", 15 * 10**8),
        ("512MiB", 2**29),
        (4096, 4096),
        (2e9, 2 * 10**9),
    ],
)
def test_sizes(text, count):
    assert parse_size(text) == count


def test_any_text_is_a_size_or_a_clear_error():
    random = np.random.default_rng(0)
    outcomes = set()
    for _ in range(3000):
        text = "".join(random.choice(list("0129.,-e kMGiB٣\n"), random.integers(0, 6)))
        try:
            outcomes.add(parse_size(text) > 0)
        except nf.FusionError as error:
            outcomes.add(str(error).endswith("like 2GB or 500MB.") and "refused")
    assert outcomes == {True, "refused"}


def test_chunks_that_are_large_for_the_budget_are_decoded_once(tmp_path):
    stack = Counted(noise((8, 600, 600), "uint16"), (8, 300, 300))
    resources = nf.Resources(memory="20MB", scratch=tmp_path)
    fusion = nf.fuse(stack, "focus", tile=128, resources=resources)
    assert fusion.estimate().temporary == stack.nbytes
    np.testing.assert_array_equal(fusion.image, nf.fuse(stack.array, "focus", tile=128).image)
    assert set(stack.decodes.values()) == {1}


@pytest.mark.parametrize("suffix", ["nii", "nii.gz", "nrrd", "dcm"])
def test_the_writers_of_volumes_keep_to_the_budget(tmp_path, suffix):
    nf.write(np.ones((2, 8, 8), "f4"), tmp_path / f"imports.{suffix}")
    values = np.broadcast_to(np.float32(1), (100, 256, 256))  # 26 MB.
    tracemalloc.start()
    try:
        nf.write(values, tmp_path / f"a.{suffix}", resources=nf.Resources(memory="15MB"))
        assert tracemalloc.get_traced_memory()[1] < 15e6
    finally:
        tracemalloc.stop()
