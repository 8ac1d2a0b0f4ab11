"""Sources on different grids and scales, through `fuse`."""

import subprocess
import sys

import numpy as np
import pytest

import napari_fusion as nf
from napari_fusion.core.image import derived
from napari_fusion.samples.phantom import head_phantom
from tests.io.files import listening
from tests.scans import OBLIQUE, marked, marker_error, save, scan, slices

UNIT = {"windows": ("0:1000",) * 2}


def flat(value, shape=(12, 24, 24), shift=(0, 0, 0), **header):
    lps = np.eye(4)
    lps[:3, 3] = shift
    return scan(np.full(shape, value, np.float32), lps, **header)


def test_ordinary_images_load_no_medical_library():
    code = (
        "import sys, napari_fusion.prepare.volumes, napari_fusion.io.medical;"
        "sys.exit(bool({'SimpleITK', 'pydicom', 'nibabel', 'numba'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize(
    ("settings", "spacing"),
    [
        ({}, (2, 2, 2)),
        ({"grid": "finest"}, (1.5, 1.25, 1)),
        ({"spacing": 1.6}, (1.6, 1.6, 1.6)),
        ({"spacing": (2.5, 1, 0.7)}, (2.5, 1, 0.7)),
    ],
)
def test_the_choice_of_grid(settings, spacing):
    sources = [scan(*marked(-np.eye(3), (2, 2, 2), (14, 14, 14))), scan(*marked(OBLIQUE))]
    fused = nf.fuse(sources, "mean", **UNIT, **settings).image
    assert fused.spacing == pytest.approx(spacing)
    assert marker_error(fused) < 0.1


def test_a_source_has_no_weight_and_no_edge_where_it_ends():
    fusion = nf.fuse([flat(300), flat(300, shift=(11.5, 0, 0))], **UNIT)
    assert np.all(np.asarray(fusion.weights)[1, ..., :11] == 0)
    assert np.all(np.asarray(fusion.weights)[1, ..., 20:] > 0.3)
    assert np.allclose(fusion.image, 0.3, atol=1e-4)


def test_three_modalities_have_a_strength_each():
    sources = [flat(100), flat(400), flat(900)]
    fusion = nf.fuse(sources, "mean", windows=("0:1000",) * 3, strengths=(1, 2, 1))
    assert fusion.weights.axes == "NZYX"
    assert np.allclose(fusion.image, 0.45)


def test_masks_are_resampled_by_nearest_neighbour():
    mask = (np.indices((12, 24, 24))[2] >= 12) * 3.0
    guides = nf.Guides(masks=[np.ones(mask.shape), mask])
    fusion = nf.fuse([flat(0), flat(1000, shift=(2.3, 0, 0))], "mean", guides=guides, **UNIT)
    assert np.allclose(np.asarray(fusion.image)[5, 5], [0] * 14 + [0.75] * 10)


def test_a_volume_is_fused_with_every_time_point():
    values, lps = marked(OBLIQUE)
    series = scan(np.stack([values, values // 2]), lps, "TZYX")
    fused = nf.fuse([scan(*marked()), series], "mean", **UNIT).image
    assert fused.axes == "TZYX"
    alone = nf.fuse([scan(*marked()), scan(values // 2, lps)], "mean", **UNIT).image
    assert np.allclose(np.asarray(fused)[1], alone)


def test_a_moved_picture_is_fused_where_it_is_shown():
    values = np.random.default_rng(0).integers(0, 255, (20, 30), np.uint8)
    part = nf.Image(values[4:, 7:], affine=[[1, 0, 4], [0, 1, 7], [0, 0, 1]])
    fused = nf.fuse([values, part], "mean").image
    assert fused.dtype == np.uint8
    assert np.array_equal(fused, values)


@pytest.mark.parametrize("shift", [(-4, 7), (25, 0)])
def test_the_union_holds_all_of_two_offset_pictures(shift):
    values = np.random.default_rng(0).integers(1, 255, (20, 30), np.uint8)
    other = nf.Image(values, affine=[[1, 0, shift[0]], [0, 1, shift[1]], [0, 0, 1]])
    fused = nf.fuse([values, other], "max", grid="union").image
    top, expected = max(-shift[0], 0), np.zeros((20 + abs(shift[0]), 30 + shift[1]), np.uint8)
    expected[top : top + 20, :30] = values
    part = expected[top + shift[0] :, shift[1] :][:20]
    np.maximum(part, values, out=part)
    assert np.array_equal(fused, expected) and fused.affine[0, 2] == -top


def test_units_are_converted_and_a_bare_twin_takes_the_calibration():
    values = np.random.default_rng(0).random((5, 6, 7), np.float32)
    in_microns = nf.Image(values, affine=np.diag([500, 500, 500, 1]), units="µm")
    in_millimetres = nf.Image(values, affine=np.diag([0.5, 0.5, 0.5, 1]), units="mm")
    assert np.allclose(nf.fuse([in_microns, in_millimetres, values], "mean").image, values)


@pytest.mark.parametrize("units", [None, "µm"])
def test_frames_that_only_differ_in_size_are_not_resampled(units):
    frames = [nf.Image(np.zeros((9, width)), units=units) for width in (9, 9, 10)]
    with pytest.raises(nf.FusionError, match="Source 3 has the size"):
        nf.fuse(frames)


def test_bad_geometry_is_refused():
    with pytest.raises(nf.FusionError, match=r"do not overlap.*--register"):
        nf.fuse([flat(1), flat(1, shift=(0, 24, 0))])
    with pytest.raises(nf.FusionError, match="singular affine"):
        nf.fuse([flat(1), derived(flat(1), affine=np.diag([1, 0, 1, 1]))])
    with pytest.raises(nf.FusionError, match="too large"):
        nf.fuse([flat(1), flat(1)], spacing=1e-6)


@pytest.mark.parametrize(
    ("header", "expected"),
    [
        ({}, []),
        ({"PatientID": "ID0815"}, ["DIFFERENT PATIENTS"]),
        ({"FrameOfReferenceUID": "1.2.3"}, ["The frames of reference"]),
    ],
)
def test_scans_that_may_not_belong_together(tmp_path, header, expected):
    values, lps = marked(size=(9, 9, 2))
    folders = [save(slices(values, lps, **h), tmp_path / n) for n, h in (("a", {}), ("b", header))]
    with listening() as log:
        nf.fuse(folders)
    assert len(log.warnings) == len(expected)
    for warning, start in zip(log.warnings, expected, strict=True):
        assert warning.startswith(start)
        assert "ID0815" not in warning and "ID4711" not in warning


@pytest.mark.parametrize("place", [0, 1, 2])
def test_pet_is_colour_over_the_anatomy(place):
    sources, strengths = [flat(200), flat(800)], [2, 1]
    values = np.zeros((6, 12, 12), np.float32)
    values[2:5, 2:5, 2:5] = 1000
    sources.insert(place, scan(values, np.diag([2.0, 2, 2, 1]), modality="PT"))
    strengths.insert(place, 0.5)
    settings = {"windows": ("0:1000",) * 3, "strengths": strengths, "overlay_opacity": 1}
    fusion = nf.fuse(sources, "mean", **settings)
    fused = np.asarray(fusion.image)
    assert (fused.shape, fusion.weights.shape[0]) == ((12, 24, 24, 3), 2)
    assert np.allclose(fused[6, 18, 18], 0.4)
    assert np.allclose(fused[6, 6, 6], [0.7, 0.7, 0.5])
    assert nf.fuse(sources, "mean", overlay="none").weights.shape[0] == 3


def test_a_pet_that_is_coloured_already_goes_over_one_picture():
    grey, pet = np.full((16, 16), 100, np.uint8), np.zeros((16, 16, 3), np.uint8)
    pet[:8, :, 2] = 255
    fused = np.asarray(nf.fuse([grey, pet], preset="pet-anatomy", overlay_opacity=1).image)
    assert np.allclose(fused[[0, -1], 0], [[0, 0, 1], [100 / 255] * 3], atol=1e-4)


def test_the_phantom_shows_what_each_scanner_sees():
    ct, mri = head_phantom()
    fused = nf.fuse([ct, mri]).image
    values = np.asarray(fused)

    def at(*point):
        return values[tuple(np.rint(np.linalg.solve(fused.affine, [*point, 1])[:3]).astype(int))]

    assert min(at(0, 0, 68), at(4, 32, -14)) > 0.6  # The skull and the calcification.
    assert at(12, -2, 10) > at(12, -2, 24) + 0.3  # A ventricle.
    assert at(8, 30, 32) > at(8, 30, -32) + 0.2  # The tumour is on the patient's left.


def test_dicom_and_nifti_give_the_same_result(real_data):
    folder, box = real_data / "medical" / "sts-001-ct-mr-pet", np.s_[20:40, 10:100, 10:100]
    results = [
        nf.fuse([folder / f"{name}{ending}" for name in ("CT", "MR_T1", "PET")], "mean").image
        for ending in ("_dicom", ".nii.gz")
    ]
    assert np.allclose(results[0].affine, results[1].affine, atol=1e-3)
    assert np.allclose(results[0].pixels[box], results[1].pixels[box], atol=1e-3)
