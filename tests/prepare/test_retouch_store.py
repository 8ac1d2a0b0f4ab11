import json
import pickle
import zipfile

import numpy as np
import pytest
import zarr
from numpy.testing import assert_array_equal

import napari_fusion as nf
from napari_fusion.prepare.retouch_store import Retouch
from napari_fusion.samples import huge_focus_stack

STACK = np.random.default_rng(0).integers(0, 255, (5, 300, 280), np.uint8)


@pytest.fixture
def store():
    painted = Retouch.blank((300, 280))
    painted[250:270, 240:275] = 4
    return painted


def fused(retouch, **settings):
    return np.asarray(nf.fuse(STACK, "max", guides=nf.Guides(retouch=retouch), **settings).image)


def test_an_image_larger_than_memory_costs_only_its_strokes():
    stack = huge_focus_stack((10**6, 10**6), 5)
    store, stroke = Retouch.blank(stack.shape[1:]), np.s_[700_000:700_050, 900_000:900_300]
    store[stroke] = 2
    assert len(store.to_bytes()) < 4000
    image = nf.fuse(stack, "max", guides=nf.Guides(retouch=store), tile=256).image
    assert_array_equal(image.pixels[stroke], stack.pixels[(1, *stroke)])


def test_erasing_frees_the_chunks_and_spares_snapshots(store):
    snapshot, copy = store.snapshot(), pickle.loads(pickle.dumps(store))
    store[:] = 0
    assert store.is_blank and not snapshot.is_blank
    assert snapshot[260, 260] == copy[260, 260] == 4


def test_a_fusion_is_not_changed_by_later_painting(store):
    fusion = nf.fuse(STACK, "max", guides=nf.Guides(retouch=store))
    store[:] = 1
    assert_array_equal(fusion.image.pixels[250:270, 240:275], STACK[3, 250:270, 240:275])


def test_the_file_is_a_zarr_array(store, tmp_path):
    (tmp_path / "a.retouch.zip").write_bytes(store.to_bytes())
    with zarr.storage.ZipStore(tmp_path / "a.retouch.zip") as archive:
        assert_array_equal(zarr.open_array(archive, mode="r")[:], store[:])
    assert_array_equal(fused(tmp_path / "a.retouch.zip"), fused(store[:]))


def test_strokes_keep_their_place_and_plane_when_the_layout_changes(store):
    part = fused(store, region=(200, 100, 300, 260), z_range=(2, 5))
    assert_array_equal(part[50:70, 140:], STACK[3, 250:270, 240:260])
    assert_array_equal(fused(store, z_range=(0, 3)), STACK[:3].max(axis=0))

    narrow = Retouch.blank(
        (100, 160), layout=nf.Layout(region=(200, 100, 300, 260), z_range=(2, 5))
    )
    narrow[50:70, 140:] = 2
    assert_array_equal(fused(narrow)[250:270, 240:260], STACK[3, 250:270, 240:260])


@pytest.mark.parametrize("settings", [{}, {"z_range": (1, 4)}])
def test_the_retouch_of_another_image_is_refused(settings):
    with pytest.raises(nf.FusionError, match="301 × 280"):
        fused(Retouch.blank((301, 280)), **settings)


def test_a_newer_version_says_so(store, tmp_path):
    header = store.array.metadata.to_dict()
    header["attributes"] = header["attributes"] | {"version": 2}
    with zipfile.ZipFile(tmp_path / "new.zip", "w") as archive:
        archive.writestr("zarr.json", json.dumps(header))
    with pytest.raises(nf.FusionError, match=r"version 2.*upgrade"):
        Retouch.load(tmp_path / "new.zip")


def test_damage_never_changes_the_labels_silently(store, tmp_path):
    content, path = store.to_bytes(), tmp_path / "damaged.zip"
    rng = np.random.default_rng(0)
    for place in rng.choice(len(content), 150, replace=False):
        changed = bytearray(content)
        changed[place] ^= 1 << rng.integers(8)
        for damaged in (changed, content[:place]):
            path.write_bytes(damaged)
            try:
                assert_array_equal(Retouch.load(path)[:], store[:])
            except nf.FusionError as error:
                assert "damaged.zip" in str(error)
