"""A marker keeps its place in the patient through every reader and writer."""

import numpy as np
import pytest
import SimpleITK as sitk

import napari_fusion as nf
from napari_fusion.io import medical
from tests.io.files import listening
from tests.scans import (
    OBLIQUE,
    ORIENTATIONS,
    marked,
    marker_error,
    read_with_itk,
    save,
    scan,
    slices,
    write_with_itk,
)

GRIDS = [*ORIENTATIONS, OBLIQUE, -OBLIQUE]
FEW_SLICES = {"spacing": (1.0, 1.25, 2.0), "size": (22, 17, 10)}


@pytest.mark.parametrize("suffix", [".nii", ".nii.gz", ".nrrd", ".nhdr", ".mha", ".mhd", ".hdr"])
def test_files_of_simpleitk_are_read_in_place(tmp_path, suffix):
    for directions in GRIDS if suffix in (".nii", ".nrrd", ".mha") else GRIDS[-2:]:
        values, lps = marked(directions)
        image = nf.read(write_with_itk(values, lps, tmp_path / f"scan{suffix}"))
        assert np.array_equal(image, values)
        assert marker_error(image) < 0.02
        assert image.units == ("mm",) * 3


def test_dicom_is_read_in_place(tmp_path):
    # The left-handed grids would give the same files.
    for directions in (grid for grid in GRIDS if np.linalg.det(grid) > 0):
        save(slices(*marked(directions, **FEW_SLICES)), tmp_path)
        assert marker_error(nf.read(tmp_path)) < 0.02


@pytest.mark.parametrize("suffix", [".nii.gz", ".nrrd", ".dcm"])
def test_simpleitk_finds_the_marker_in_what_is_written(tmp_path, suffix):
    for directions in GRIDS:
        path = tmp_path / f"out{suffix}"
        nf.write(scan(*marked(directions, **FEW_SLICES)), path, overwrite=True)
        assert marker_error(read_with_itk(path)) < 0.02


def test_ome_zarr_keeps_the_exact_geometry(tmp_path):
    for number, directions in enumerate(GRIDS):
        image = scan(*marked(directions, **FEW_SLICES))
        with listening():
            nf.write(image, path := tmp_path / f"{number}.ome.zarr")
        again = nf.read(path)
        assert np.allclose(again.affine, image.affine, rtol=0, atol=1e-9)
        assert marker_error(again) < 0.02
        assert again.metadata.scan is not None


def test_fusion_keeps_the_marker_whichever_source_is_turned(tmp_path):
    plain = scan(*marked(spacing=(1.1, 1.1, 1.1), size=(24, 23, 22)))
    for directions in GRIDS:
        turned = scan(*marked(directions))
        for sources in ([plain, turned], [turned, plain]):
            fusion = nf.fuse(sources, "mean", windows=("0:1000", "0:1000"))
            assert marker_error(fusion.sources.images[1]) < 0.1
        nf.write(fusion.image, path := tmp_path / "fused.nii", overwrite=True)
        assert marker_error(read_with_itk(path)) < 0.1


def test_a_sheared_volume_is_written_exactly(tmp_path):
    tilted = np.array([[1, 0, 0], [0, 0.94, 0], [0, -0.34, 1]]) / [1, np.hypot(0.94, 0.34), 1]
    image = scan(*marked(tilted))
    for suffix in (".nii", ".nrrd", ".dcm"):
        nf.write(image, tmp_path / f"out{suffix}")
        assert np.allclose(nf.read(tmp_path / f"out{suffix}").affine, image.affine, atol=1e-4)


@pytest.mark.parametrize(
    "name",
    [
        "head-t1-pd/pd.nii.gz",
        "sts-001-ct-mr-pet/PET_dicom",
        "dicom-enhanced-mr/siemens_xa10_6_1.dcm",
    ],
)
def test_real_scans_match_simpleitk(real_data, name):
    image = nf.read(real_data / "medical" / name)
    theirs = read_with_itk(real_data / "medical" / name)
    last = np.array(image.shape) - 1
    for corner in (last * 0, last):
        place = theirs.TransformIndexToPhysicalPoint(corner[::-1].tolist())
        assert np.allclose((image.affine @ [*corner, 1])[2::-1], place, atol=0.01)
    assert np.allclose(image, sitk.GetArrayFromImage(theirs), atol=1e-3)


def test_the_description_gives_the_geometry():
    facts = medical.describe(scan(*marked(np.diag([-1, -1, 1])), modality="MR"))
    assert facts["Modality"] == "MR"
    assert facts["Orientation"].startswith("RAS")
    assert facts["First voxel"] == "24.5, -7.5, 17.25 mm (LPS)"
    assert facts["Field of view"].startswith("26 × 26.2 × 27 mm")
    assert "Oblique by" not in facts
    assert medical.describe(nf.Image(np.zeros((5, 5)))) == {}


@pytest.mark.parametrize("plane", ["sag", "cor", "tra"])
def test_the_projection_of_a_tilted_scan_keeps_its_pixel_size(real_data, plane):
    volume = nf.read(real_data / "medical" / "prostate-three-planes" / plane)
    flat = nf.fuse(volume, "max").image
    assert np.allclose(flat.affine[:2, :2], np.diag(volume.spacing[1:]), atol=1e-4)
