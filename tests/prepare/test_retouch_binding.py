"""A retouch belongs to its specimen, and a harmed one is refused in plain words."""

import io
import json
import zipfile
from contextlib import suppress

import numpy as np
import pytest

import napari_fusion as nf
from napari_fusion.cli import main
from napari_fusion.prepare.retouch import is_painted_on, specimen_of
from napari_fusion.prepare.retouch_store import Retouch
from tests.io.files import noise, refused

STACK = noise((5, 40, 48))
OTHER = 255 - STACK
ODD = [None, True, -1, 0, 1.5, 10**30, "", "YY", [], [0], [-1, 5], [10**9] * 2, [[]] * 4, {}]


def painted(specimen=None):
    store = Retouch.blank(STACK.shape[1:], specimen=specimen)
    store[5:20, 5:20] = 2
    return store


def fused(sources, retouch, **settings):
    return np.asarray(nf.fuse(sources, "max", guides=nf.Guides(retouch=retouch), **settings).image)


def test_a_retouch_fits_its_specimen_in_any_form_and_no_other(tmp_path):
    store = painted(specimen_of([nf.Image(STACK)]))
    nf.write(STACK, tmp_path / "a.ome.zarr")
    for sources in (STACK, list(STACK), tmp_path / "a.ome.zarr"):
        assert np.array_equal(fused(sources, store), fused(STACK, painted()))
    assert fused(STACK, store, z_range=(1, 4), region=(2, 2, 30, 30)).shape == (28, 28)
    for sources in (OTHER, STACK[::-1]):
        with refused("another specimen"):
            fused(sources, store)


def test_the_copy_beside_a_result_is_bound(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    nf.write(STACK, "a.tif")
    (tmp_path / "old.zip").write_bytes(painted().to_bytes())
    assert main(["fuse", "a.tif", "--method", "max", "--retouch", "old.zip", "-o", "f.tif"]) == 0
    assert is_painted_on("f.tif.retouch.zip", [nf.Image(STACK)])
    assert not is_painted_on("f.tif.retouch.zip", [nf.Image(OTHER)])


def _with_odd_header(random):
    with zipfile.ZipFile(io.BytesIO(painted().to_bytes())) as archive:
        entries = {name: archive.read(name) for name in archive.namelist()}
    place = header = json.loads(entries["zarr.json"])
    while True:
        key = random.choice(list(place))
        if not (isinstance(place[key], dict) and place[key]) or random.random() < 0.1:
            break
        place = place[key]
    place[key] = ODD[random.integers(len(ODD))]
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, content in (entries | {"zarr.json": json.dumps(header)}).items():
            archive.writestr(name, content)
    return file.getvalue()


def _with_odd_bytes(random):
    data = np.frombuffer(painted().to_bytes(), np.uint8).copy()
    data[random.integers(len(data))] = random.integers(256)
    return data.tobytes()


@pytest.mark.parametrize("harmed", [_with_odd_header, _with_odd_bytes])
def test_any_file_gives_a_result_or_a_refusal(tmp_path, harmed):
    random, results = np.random.default_rng(0), 0
    for _ in range(200):
        (path := tmp_path / "r.zip").write_bytes(harmed(random))
        with suppress(nf.FusionError):
            assert fused(STACK, path).shape == STACK.shape[1:]
            results += 1
    assert 0 < results < 200
