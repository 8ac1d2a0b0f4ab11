import shutil

import numpy as np
import pytest

import napari_fusion as nf
from tests.io.files import assert_reads, listening, noise
from tests.io.plates import write_plate

FIELDS = noise((3, 2, 2, 3, 20, 30), "uint16")
PATHS = ("B/6/0", "B/6/2", "AA/10/0")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "plate.zarr"


def places(image):
    return [(position.well, position.field) for position in image.metadata.positions]


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_a_plate_has_wells_fields_times_channels_and_planes(path, version):
    image = nf.read(write_plate(path, dict(zip(PATHS, FIELDS, strict=True)), version))
    assert_reads(image, FIELDS, "PTCZYX")
    assert places(image) == [("B06", 0), ("B06", 2), ("AA10", 0)]
    assert image.metadata.position_names == ("B06 field 1", "B06 field 3", "AA10 field 1")
    assert [position.origin[2] for position in image.metadata.positions] == [0, 50, 0]
    assert (image.spacing, image.metadata.time_step) == ((2, 0.5, 0.5), 60)
    assert image.channel_names == ("DAPI", "GFP")
    assert_reads(nf.read(path, series="B06"), FIELDS[:2])
    assert_reads(nf.read(path, series="B/6/2"), FIELDS[1])
    assert places(nf.read(path / "B/6")) == [("B06", 0), ("B06", 2)]


def test_rows_and_columns_of_any_name_keep_their_order(path):
    image = nf.read(write_plate(path, {"Control/0/fov": FIELDS[0], "Drug/5/fov": FIELDS[1]}))
    assert places(image) == [("A01", 0), ("B02", 0)]
    assert image.metadata.position_names == ("Control/0", "Drug/5")


def test_a_well_that_is_listed_but_absent_is_named(path):
    write_plate(path, {f"A/{n + 1}/0": field for n, field in enumerate(FIELDS)})
    shutil.rmtree(path / "A/2")
    with pytest.warns(nf.FusionWarning, match="lists 'A/2', which it lacks"):
        image = nf.read(path)
    assert_reads(image, FIELDS[::2])
    assert image.metadata.position_names == ("A01", "A03")


def test_wells_of_unequal_size_and_depth_are_all_read(path):
    large, small = noise((1, 1, 3, 20, 200), "uint16"), noise((1, 1, 2, 20, 90), "uint16", seed=1)
    with listening() as said:
        image = nf.read(write_plate(path, {"A/1/0": large, "A/2/0": small}))
    mirrored = np.pad(small[0, 0, [0, 1, 1]], [(0, 0), (0, 0), (0, 64)], "symmetric")
    assert_reads(image, np.stack([large[0, 0], np.pad(mirrored, [(0, 0), (0, 0), (0, 46)])]))
    assert [position.size for position in image.metadata.positions] == [None, (20, 90)]
    assert "A02" in said.notes[0]
    assert "'A02'" in said.warnings[0]


def test_one_of_several_acquisitions_can_be_chosen(path):
    fields = {f"A/{well}/{n}": FIELDS[well][:, : 2 - n] for well in (1, 2) for n in (0, 1)}
    write_plate(path, fields, acquisitions={name: int(name[-1]) for name in fields})
    with pytest.warns(nf.FusionWarning, match="'acquisition 1', which differ; the first is read"):
        assert_reads(nf.read(path), FIELDS[1:])
    assert_reads(nf.read(path, series="acquisition 1"), FIELDS[1:, :, 0])


@pytest.mark.filterwarnings("ignore:The planes look like")
def test_a_channel_that_was_taken_at_one_height_comes_through(path):
    fields = FIELDS.copy()
    fields[:, :, 1, 1:] = 0
    fused = nf.fuse(write_plate(path, dict(zip(PATHS, fields, strict=True))), "focus").image
    np.testing.assert_allclose(np.asarray(fused)[:, :, 1], fields[:, :, 1, 0], atol=1)
