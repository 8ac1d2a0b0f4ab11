"""Volumes that are read a part at a time, against the arrays that they were made of."""

import gzip
import pickle

import numpy as np
import pytest

import napari_fusion as nf
from napari_fusion.io.medical import voxels
from tests.io.files import noise, refused
from tests.scans import nifti, write_with_itk

VALUES = noise((2, 6, 5, 4), "uint16")  # TZYX


@pytest.fixture(autouse=True)
def small_slabs(monkeypatch):
    monkeypatch.setattr(voxels, "_SLAB_BYTES", 96)
    monkeypatch.setattr(voxels, "_INPUT_BYTES", 7)


@pytest.mark.parametrize("members", [1, 3])
def test_a_packed_volume_is_read_in_any_order(tmp_path, members):
    data = nifti(VALUES, np.eye(4)).to_bytes()
    pieces = np.array_split(np.frombuffer(data, np.uint8), members)
    (path := tmp_path / "a.nii.gz").write_bytes(b"".join(gzip.compress(p.data) for p in pieces))
    pixels, random = nf.read(path).pixels, np.random.default_rng(0)
    for _ in range(50):
        box = tuple(slice(*sorted(random.choice(n + 1, 2, replace=False))) for n in VALUES.shape)
        assert np.array_equal(pixels.read(box), VALUES[box])
    assert np.array_equal(pickle.loads(pickle.dumps(pixels)), VALUES)


def test_a_wrong_checksum_is_noticed(tmp_path):
    packed = bytearray(gzip.compress(nifti(np.tile(VALUES, 40), np.eye(4)).to_bytes()))
    packed[-6] ^= 1
    (path := tmp_path / "a.nii.gz").write_bytes(packed)
    with refused("damaged"):
        np.asarray(nf.read(path))


@pytest.mark.parametrize("name", ["a.nrrd", "a.nhdr", "a.mha", "a.mhd"])
@pytest.mark.parametrize("compress", [False, True])
def test_itk_formats_are_not_read_whole(tmp_path, name, compress):
    image = nf.read(write_with_itk(VALUES[0], np.eye(4), tmp_path / name, compress))
    assert image.pixels.chunks[0] < 6 and np.array_equal(image, VALUES[0])


@pytest.mark.parametrize("kind", ["time", "list"])
@pytest.mark.parametrize("place", [0, 3])
@pytest.mark.parametrize("encoding", ["raw", "gzip"])
def test_a_nrrds_fourth_axis_and_units(tmp_path, kind, place, encoding):
    def listed(space, other):
        return " ".join([*space[:place], other, *space[place:]])

    lines = [
        "NRRD0004\ntype: uint16\ndimension: 4\nspace: left-posterior-superior\nendian: big",
        "sizes: " + listed("456", "2"),
        "space directions: " + listed(["(2,0,0)", "(0,3,0)", "(0,0,4)"], "none"),
        "kinds: " + listed(["domain"] * 3, kind),
        "spacings: " + listed(["nan"] * 3, "250"),
        "units: " + listed(['""'] * 3, '"ms"'),
        'space units: "cm" "microns" "um"',
        f"space origin: (0,0,0)\nencoding: {encoding}\n\n",
    ]
    data = np.moveaxis(VALUES, 0, 3 - place).astype(">u2").tobytes()
    data = gzip.compress(data) if encoding == "gzip" else data
    (path := tmp_path / "a.nrrd").write_bytes("\n".join(lines).encode() + data)
    image = nf.read(path)
    assert image.axes == "TZYX" and np.array_equal(image, VALUES)
    assert image.spacing == pytest.approx((0.004, 0.003, 20))
    assert image.metadata.time_step == (0.25 if kind == "time" else None)
