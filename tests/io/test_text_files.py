"""Lists of fields, sidecars and headers, as people and their editors save them."""

import unicodedata

import nibabel
import numpy as np
import pytest

import napari_fusion as nf
from napari_fusion.prepare.mosaic.places import FieldPlaces, load_places
from tests.io.files import assert_reads, listening, noise, refused, save_frame

LIST = "# Fields\ndim = 2\nblé_1.tif; ; (0.0, 0.0)\nblé_2.tif; ; (18.5, -3.0)\n"


def origins(image):
    return [position.origin[1:] for position in image.metadata.positions]


@pytest.mark.parametrize(
    ("name", "contents"),
    [
        *(
            ("TileConfiguration.txt", LIST.encode(code))
            for code in ("utf-8-sig", "utf-16", "cp1252")
        ),
        ("TileConfiguration.txt", unicodedata.normalize("NFD", LIST).encode()),
        ("TileConfiguration.txt", LIST.replace("\n", ";\r\n").encode()),
        ("TileConfiguration.txt", LIST.replace("bl", "./bl").replace(", ", ",").encode()),
        ("TileConfiguration.TXT", LIST.upper().encode()),
    ],
)
def test_a_list_of_fields(tmp_path, name, contents):
    for number in (1, 2):
        save_frame(tmp_path / f"blé_{number}.tif", noise((20, 24)))
    (tmp_path / name).write_bytes(contents)
    assert origins(nf.read(tmp_path)) == origins(nf.read(tmp_path / name)) == [(0, 0), (-3, 18.5)]


@pytest.mark.parametrize("place", ["(18,5, 0)", "(18,5, 0,0)", "(18.5)"])
def test_a_place_that_is_unclear_is_refused(tmp_path, place):
    (path := tmp_path / "TileConfiguration.txt").write_text(f"dim = 2\na.tif; ; {place}")
    with refused("Line 2 .* points for decimals"):
        nf.read(path)


def test_listed_fields_may_have_one_name_in_several_folders(tmp_path):
    for folder in "ab":
        (tmp_path / folder).mkdir()
        save_frame(tmp_path / folder / "img.tif", noise((20, 24)))
    path = tmp_path / "TileConfiguration.txt"
    path.write_text("a\\img.tif; ; (0, 0)\nb\\img.tif; ; (18, 1)")
    assert origins(nf.read(path)) == [(0, 0), (1, 18)]


def test_a_list_may_place_the_series_of_one_file(tmp_path):
    path = tmp_path / "TileConfiguration.txt"
    path.write_text("multiseries = true\na.lif; 0; (0, 0)\na.lif; 1; (18, 1)")
    assert load_places(path, ("left", "right")).places.tolist() == [[0, 0], [1, 18]]


def test_saved_places_find_their_fields_in_any_spelling_or_warn(tmp_path):
    names = tuple(unicodedata.normalize("NFD", f"Blé_{n}.TIF") for n in (2, 1))
    FieldPlaces(np.array([[0.0, 9], [0, 0]]), names).save(path := tmp_path / "places.json")
    with listening() as messages:
        assert load_places(path, ("blé_1.tif", "blé_2.tif")).places[:, 1].tolist() == [0, 9]
        assert not messages.warnings
        load_places(path, ("blé_1.tif", "blé_3.tif"))
    assert "names only some of the fields" in messages.warnings[0]
    path.write_text(path.read_text().replace("}", ",}"))
    with refused("Line 1 .* not valid JSON"):
        load_places(path, names)


@pytest.mark.parametrize("code", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_sidecar_that_was_edited_still_gives_the_modality(tmp_path, code):
    nibabel.save(nibabel.Nifti1Image(noise((4, 3, 2)), np.eye(4)), tmp_path / "a.nii.gz")
    (tmp_path / "a.JSON").write_text('{"Site": "Hôpital",\n "Modality": "ct",}', code)
    assert nf.read(tmp_path / "a.nii.gz").metadata.value_unit == "HU"


@pytest.mark.parametrize("skip", ["byte skip: 3\n", "byte skip: -1\n"])
@pytest.mark.parametrize("end", ["", "\n  \n"])
def test_a_nrrd_header_that_was_typed_by_hand(tmp_path, skip, end):
    (tmp_path / "a.raw").write_bytes(b"own" + (values := noise((2, 3, 4))).tobytes())
    header = f"NRRD0004\ntype: uchar\ndimension: 3\nsizes: 4 3 2\nencoding: raw\n{skip}"
    (path := tmp_path / "a.nhdr").write_text(f"{header}data file: a.raw{end}")
    assert_reads(nf.read(path), values, "ZYX")
