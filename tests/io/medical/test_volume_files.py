"""NIfTI, NRRD and MetaImage."""

import gzip
import json
import pickle

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk

import napari_fusion as nf
from napari_fusion.core.image import derived
from napari_fusion.saving import writers
from tests.io.files import listening
from tests.scans import OBLIQUE, marked, marker_error, nifti, scan, write_with_itk

VALUES, LPS = marked(OBLIQUE)


def reread(volume, path):
    nibabel.save(volume, path)
    return nf.read(path)


def test_the_sform_wins_unless_it_has_no_code(tmp_path):
    volume = nifti(VALUES, LPS)
    right, mirrored = volume.affine.copy(), np.diag([-1, 1, 1, 1]) @ volume.affine
    volume.set_qform(mirrored, 1)
    volume.set_sform(right, 2)
    with pytest.warns(nf.FusionWarning, match="patient's left"):
        assert marker_error(reread(volume, tmp_path / "a.nii")) < 0.02
    volume.set_qform(right, 1)
    volume.set_sform(mirrored, 0)
    assert marker_error(reread(volume, tmp_path / "b.nii")) < 0.02


def test_a_file_without_orientation_is_placed_as_simpleitk_places_it(tmp_path):
    volume = nibabel.Nifti1Image(VALUES.T, None)
    volume.header.set_zooms((2, 3, 4))
    with pytest.warns(nf.FusionWarning, match="neither an sform nor a qform"):
        assert np.array_equal(reread(volume, tmp_path / "a.nii").affine, np.diag([4, 3, 2, 1]))


@pytest.mark.parametrize(("unit", "per_mm"), [("meter", 1e-3), ("micron", 1e3), ("unknown", 1)])
def test_units_become_millimetres(tmp_path, unit, per_mm):
    volume = nifti(VALUES, np.diag([per_mm] * 3 + [1]) @ LPS, nibabel.Nifti2Image)
    volume.header.set_xyzt_units(unit)
    assert marker_error(reread(volume, tmp_path / "a.nii")) < 0.02


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
@pytest.mark.parametrize(("slope", "intercept", "scaled"), [(0.5, -7, True), (0, -7, False)])
def test_big_endian_values_are_scaled(tmp_path, name, slope, intercept, scaled):
    header = nifti(VALUES, LPS).header.as_byteswapped(">")
    header["scl_slope"], header["scl_inter"], header["vox_offset"] = slope, intercept, 352
    data = header.binaryblock + bytes(4) + VALUES.astype(">i2").tobytes()
    (tmp_path / name).write_bytes(gzip.compress(data) if name.endswith("gz") else data)
    pixels = pickle.loads(pickle.dumps(nf.read(tmp_path / name).pixels))
    expected = VALUES * slope + intercept if scaled else VALUES
    assert np.array_equal(pixels[7:12, 3:, 9:20], expected[7:12, 3:, 9:20])


def test_a_gzip_file_of_several_parts_is_whole(tmp_path):
    data = nifti(VALUES, LPS).to_bytes()
    (tmp_path / "a.nii.gz").write_bytes(gzip.compress(data[:5000]) + gzip.compress(data[5000:]))
    assert np.array_equal(nf.read(tmp_path / "a.nii.gz"), VALUES)


@pytest.mark.parametrize("suffix", [".nii.gz", ".nrrd", ".dcm"])
def test_a_fourth_axis_and_the_recipe_survive(tmp_path, suffix, monkeypatch):
    monkeypatch.setattr(writers, "_LARGEST_BAND", 900)  # Many bands, as of a large volume.
    values, lps = marked(OBLIQUE, size=(9, 7, 3))
    series = np.random.default_rng(0).integers(-900, 900, (3, *values.shape)).astype(np.int16)
    recipe = json.dumps({"text": 'a "µ"\\\n'}, indent=1, ensure_ascii=False)
    image = derived(scan(series, lps, "TZYX"), recipe=recipe, time_step=2.5)
    nf.write(image, tmp_path / f"a{suffix}")
    again = nf.read(tmp_path / f"a{suffix}")
    assert (again.axes, again.metadata.recipe) == ("TZYX", recipe)
    assert np.array_equal(again, series)
    assert np.allclose(again.affine, image.affine, atol=1e-4)
    if suffix == ".nii.gz":
        assert again.metadata.time_step == 2.5
        assert np.array_equal(nibabel.load(tmp_path / "a.nii.gz").dataobj, series.T)


@pytest.mark.parametrize("suffix", [".nii", ".nrrd", ".dcm"])
def test_colour_is_written_as_colour(tmp_path, suffix):
    colour = np.random.default_rng(0).random((2, 6, 7, 3), np.float32)
    nf.write(scan(colour, LPS, "ZYXS"), tmp_path / f"a{suffix}")
    again = nf.read(tmp_path / f"a{suffix}")
    assert again.axes == "ZYXS"
    assert np.allclose(np.asarray(again) / (1 if suffix == ".nrrd" else 255), colour, atol=0.002)


@pytest.mark.parametrize("suffix", [".nii", ".nrrd"])
def test_a_picture_stays_flat(tmp_path, suffix):
    picture = nf.Image(VALUES[9], affine=[[500, 0, 3000], [0, 250, 0], [0, 0, 1]], units="µm")
    nf.write(picture, tmp_path / f"a{suffix}")
    again = nf.read(tmp_path / f"a{suffix}")
    assert np.array_equal(again, VALUES[9])
    assert np.allclose(again.affine, [[0.5, 0, 3], [0, 0.25, 0], [0, 0, 1]])


def test_too_many_axes_are_refused(tmp_path):
    with pytest.raises(nf.FusionError, match="cannot hold the axes TCZYX"):
        nf.write(nf.Image(np.zeros((2, 2, 5, 5, 5)), "TCZYX"), tmp_path / "a.nrrd")


def test_a_nrrd_in_ras_and_centimetres(tmp_path):
    ras = np.diag([-0.1, -0.1, 0.1]) @ LPS[:3]
    vectors = [f"({x},{y},{z})" for x, y, z in ras.T]
    header = (
        "NRRD0004\r\ntype: short\r\ndimension: 3\r\nspace: right-anterior-superior\r\n"
        f"sizes: 26 21 18\r\nspace directions: {' '.join(vectors[:3])}\r\nendian: little\r\n"
        f'encoding: raw\r\nspace units: "cm" "cm" "cm"\r\nspace origin: {vectors[3]}\r\n\r\n'
    )
    (tmp_path / "a.nrrd").write_bytes(header.encode() + VALUES.tobytes())
    assert marker_error(nf.read(tmp_path / "a.nrrd")) < 0.02


def test_a_4d_metaimage(tmp_path):
    volumes = [sitk.GetImageFromArray(VALUES + time) for time in range(3)]
    sitk.WriteImage(sitk.JoinSeries(volumes), str(tmp_path / "a.mha"))
    assert np.array_equal(nf.read(tmp_path / "a.mha"), [VALUES + time for time in range(3)])


@pytest.mark.parametrize("suffix", [".nii", ".nii.gz", ".nrrd", ".mha"])
@pytest.mark.parametrize("compress", [False, True])
@pytest.mark.parametrize("kept", [0, 0.01, 0.9])
def test_a_truncated_file_is_named(tmp_path, suffix, compress, kept):
    path = write_with_itk(VALUES, LPS, tmp_path / f"cut{suffix}", compress)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(nf.FusionError, match=r"cut\..* (truncated|damaged|empty)"), listening():
        np.asarray(nf.read(path))


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
def test_an_absurd_size_is_refused_at_once(tmp_path, name):
    header = nifti(VALUES, LPS).header
    header.set_data_shape((30000,) * 3)
    header["vox_offset"] = 352
    data = header.binaryblock + bytes(1000)
    (tmp_path / name).write_bytes(gzip.compress(data) if name.endswith("gz") else data)
    with pytest.raises(nf.FusionError, match="truncated"):
        nf.read(tmp_path / name)


def test_a_singular_affine_is_named(tmp_path):
    header = nifti(VALUES, LPS).header
    header["srow_z"], header["vox_offset"] = 0, 352
    (tmp_path / "a.nii").write_bytes(header.binaryblock + bytes(4) + VALUES.tobytes())
    with pytest.raises(nf.FusionError, match=r"a\.nii has a singular affine"):
        nf.read(tmp_path / "a.nii")


@pytest.mark.parametrize(
    ("stem", "sidecar", "modality"),
    [("sub-01_pet", None, "PT"), ("petra", None, None), ("pet_ct", None, None), ("a", "CT", "CT")],
)
def test_the_modality_comes_from_a_sidecar_or_the_name(tmp_path, stem, sidecar, modality):
    if sidecar:
        (tmp_path / f"{stem}.json").write_text(json.dumps({"Modality": sidecar}), "utf-8-sig")
    image = reread(nifti(VALUES, LPS), tmp_path / f"{stem}.nii.gz")
    assert image.metadata.scan.modality == modality
