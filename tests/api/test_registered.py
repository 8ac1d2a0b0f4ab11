"""Registered scans, their transforms and their labels, checked against SimpleITK."""

import json
import subprocess
import sys

import highdicom
import numpy as np
import pytest
import SimpleITK as sitk
from pydicom import uid
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.sr.codedict import codes

import napari_fusion as nf
from napari_fusion.api.labels import read_labels
from napari_fusion.api.registered import parse_labels, write_registered
from napari_fusion.core.image import derived
from napari_fusion.prepare.geometry.bends import Bend
from napari_fusion.prepare.geometry.grids import Grid
from napari_fusion.prepare.geometry.resampling import resampled
from napari_fusion.prepare.geometry.transforms import Movements, Transform
from tests.io.files import listening
from tests.scans import FRAME, OBLIQUE, marked, rigid_motion, save, scan, slices, write_with_itk


def structure_set(path, regions, frame=FRAME):
    """Write contours, given by name as lists of outlines in LPS."""
    dataset = Dataset()
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian
    dataset.SOPClassUID, dataset.SOPInstanceUID = uid.RTStructureSetStorage, uid.generate_uid()
    dataset.Modality, dataset.StructureSetROISequence, dataset.ROIContourSequence = (
        "RTSTRUCT",
        [],
        [],
    )
    for number, (name, outlines) in enumerate(regions.items(), 1):
        roi, drawn = Dataset(), Dataset()
        roi.ROINumber, roi.ROIName, roi.ReferencedFrameOfReferenceUID = number, name, frame
        drawn.ReferencedROINumber, drawn.ContourSequence = number, []
        for outline in outlines:
            drawn.ContourSequence.append(contour := Dataset())
            contour.ContourGeometricType = "CLOSED_PLANAR"
            contour.ContourData = [f"{value:.4f}" for value in np.ravel(outline)]
        dataset.StructureSetROISequence.append(roi)
        dataset.ROIContourSequence.append(drawn)
    dataset.save_as(path, enforce_file_format=True)
    return path


def squares(lps, low, high, planes):
    """Return outlines round the voxels from `low` up to `high` in some slices."""
    a, b = low - 0.5, high - 0.5
    return [
        np.array([(a, a, k, 1), (b, a, k, 1), (b, b, k, 1), (a, b, k, 1)]) @ lps[:3].T
        for k in planes
    ]


@pytest.fixture
def files(tmp_path):
    shapes = {"ct": marked(), "t1": marked(OBLIQUE), "t2": marked(-np.eye(3), (2, 1, 1.5))}
    return [write_with_itk(*shape, tmp_path / f"{name}.nii.gz") for name, shape in shapes.items()]


def moved(files, bend=False):
    first = nf.read(files[0])
    grid, shifts = Grid.of(first), np.zeros((3, *first.shape), np.float32)
    shifts[:, 1:-1, 1:-1, 1:-1] = np.sin(np.indices(first.shape)[::-1, 1:-1, 1:-1, 1:-1] / 5)
    movements = (
        Transform(
            rigid_motion(first, (5, -9, 4), (1, 2, -1)),
            grid.centre,
            Bend(shifts, grid) if bend else None,
        ),
        Transform(rigid_motion(first, (0, 7, 3), (-2, 0, 1)), grid.centre),
    )
    return nf.fuse(files, "mean", guides=nf.Guides(transforms=Movements(movements)))


@pytest.mark.parametrize("bend", [False, True])
def test_itk_makes_the_same_scans_and_labels_from_the_transforms(files, tmp_path, bend):
    values, lps = marked(OBLIQUE)
    mask = write_with_itk((values > 100).astype("u1") * 7, lps, tmp_path / "lesion.nrrd")
    fusion, folder = moved(files, bend), tmp_path / "new" / "out"
    write_registered(fusion, folder, labels={2: mask})
    transforms = [folder / name for name in ("ct.tfm", "t1.h5" if bend else "t1.tfm", "t2.tfm")]
    fixed = sitk.ReadImage(files[0])
    cases = [(*pair, sitk.sitkLinear) for pair in zip(files, transforms, strict=True)]
    for path, transform, how in [*cases, (mask, transforms[1], sitk.sitkNearestNeighbor)]:
        ours = sitk.ReadImage(folder / f"{path.name.split('.')[0]}.nii.gz")
        transform = sitk.ReadTransform(transform)
        theirs = sitk.Resample(sitk.ReadImage(path), fixed, transform, how, 0, sitk.sitkFloat32)
        assert np.allclose(ours.GetOrigin(), fixed.GetOrigin(), atol=1e-4)
        ours, theirs = map(sitk.GetArrayFromImage, (ours, theirs))
        # Ours is smoothed a little where its voxels grow.
        assert theirs.max() > 6 and np.abs(ours - theirs).max() <= 0.1 * theirs.max()
    assert ours.dtype == np.uint8
    again = nf.fuse(files, "mean", guides=nf.Guides(transforms=transforms))
    assert np.allclose(again.image, fusion.image, atol=1e-4)


@pytest.mark.parametrize("bend", [False, True])
def test_saved_transforms_are_one_file_for_each_source_and_one_for_all(files, tmp_path, bend):
    found = moved(files, bend).details["transforms"]
    found.save(tmp_path / "moved.tfm")
    again = nf.fuse(files, "mean", guides=nf.Guides(transforms=tmp_path / "moved.tfm"))
    point = np.array([31.0, -21, 13])
    for index in (1, 2):
        theirs = sitk.ReadTransform(tmp_path / f"moved_source{index + 1}.tfm")
        assert np.allclose(theirs.TransformPoint(point[::-1])[::-1], found.of(index)(point))
        assert np.allclose(again.details["transforms"].of(index)(point), found.of(index)(point))


def test_the_command_writes_the_folder_and_each_transform(files, tmp_path):
    moved(files).details["transforms"].save(tmp_path / "given.tfm")
    values, lps = marked(OBLIQUE)
    mask = write_with_itk((values > 100).astype("u1"), lps, tmp_path / "lesion.nii")
    options = {
        "-o": tmp_path / "fused.nii",
        "--method": "mean",
        "--transforms": tmp_path / "given.tfm",
        "--save-transforms": tmp_path / "again.tfm",
        "--registered": tmp_path / "out",
        "--labels": f"2={mask}",
    }
    words = ["fuse", *files, *(word for pair in options.items() for word in pair)]
    subprocess.run([sys.executable, "-m", "napari_fusion", *words], check=True)
    names = "ct.nii.gz ct.tfm lesion.nii.gz t1.nii.gz t1.tfm t2.nii.gz t2.tfm"
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == names.split()
    assert (tmp_path / "again_source3.tfm").read_bytes() == (tmp_path / "out/t2.tfm").read_bytes()


def test_nothing_is_replaced_unasked_and_no_input_ever(files, tmp_path):
    fusion = moved(files)
    write_registered(fusion, tmp_path / "out")
    with pytest.raises(nf.FusionError, match="overwrite"):
        write_registered(fusion, tmp_path / "out")
    with pytest.raises(nf.FusionError, match="input"):
        write_registered(fusion, tmp_path, overwrite=True)
    with pytest.raises(nf.FusionError, match="from 1 to 3"):
        write_registered(fusion, tmp_path / "other", labels={0: files[0]})
    with pytest.raises(nf.FusionError, match="2=mask"):
        parse_labels(["mask.nii"], "out")


def test_beyond_a_ct_is_air_and_equal_names_are_told_apart(tmp_path):
    values, lps = marked()
    ct = derived(scan(values[:9] - 100, lps, modality="CT"), value_unit="HU", name="scan")
    fusion = nf.fuse([derived(scan(values, lps, modality="MR"), name="scan"), ct])
    write_registered(fusion, tmp_path)
    written = np.asarray(nf.read(tmp_path / "scan_CT.nii.gz"))
    assert np.array_equal(written[:9], ct) and (written[9:] == -1000).all()
    assert np.array_equal(nf.read(tmp_path / "scan_MR.nii.gz"), values)


@pytest.mark.parametrize("name", ["CT", "MR_T1", "PET"])
def test_real_contours_are_their_masks(real_data, name):
    folder = real_data / "medical" / "sts-001-ct-mr-pet"
    labels = read_labels(folder / f"{name}_contours.dcm", nf.read(folder / f"{name}.nii.gz"))
    mask = read_labels(folder / f"{name}_tumour_mask.nii.gz")
    ours, theirs = np.asarray(labels) > 0, np.asarray(mask) > 0
    assert 2 * (ours & theirs).sum() / (ours.sum() + theirs.sum()) > 0.99
    assert labels.names[1].startswith("GTV_Mass")


def test_contours_keep_holes_names_and_what_overlaps(tmp_path):
    values, lps = marked(OBLIQUE)
    image, planes = scan(values, lps, frame_of_reference=FRAME), range(4, 9)
    ring = squares(lps, 2, 18, planes) + squares(lps, 4, 6, planes)
    path = structure_set(tmp_path / "rs.dcm", {"Tumour": squares(lps, 9, 12, [5, 6]), "Body": ring})
    expected = np.zeros(values.shape, "u1")
    expected[4:9, 2:18, 2:18], expected[4:9, 4:6, 4:6], expected[5:7, 9:12, 9:12] = 2, 0, 1
    write_registered(nf.fuse([image, image], "mean"), tmp_path, labels={1: path})
    assert np.array_equal(nf.read(tmp_path / "rs.nii.gz"), expected)
    assert np.array_equal(nf.read(tmp_path / "rs_whole2.nii.gz"), expected > 0)
    assert json.loads((tmp_path / "rs.labels.json").read_text()) == {"1": "Tumour", "2": "Body"}
    assert read_labels(tmp_path / "rs.nii.gz").names == {1: "Tumour", 2: "Body"}
    # Without their scan, or with another, they get a grid of their own.
    for like in (None, scan(*marked())):
        alone = resampled(read_labels(path, like), Grid.of(image), nearest=True, fill=0)
        assert np.mean(np.asarray(alone) != expected) < 0.005


def test_contours_of_another_scan_are_noticed(tmp_path):
    values, lps = marked()
    fusion = nf.fuse([scan(values, lps, frame_of_reference=FRAME)] * 2, "mean")
    path = structure_set(tmp_path / "rs.dcm", {"A": squares(lps, 2, 9, [3])}, "1.2.3")
    with listening() as log:
        write_registered(fusion, tmp_path, labels={1: path})
    assert "another frame of reference" in log.warnings[0]
    path.write_bytes(path.read_bytes()[:-150])
    with pytest.raises(nf.FusionError, match=r"rs\.dcm"):
        read_labels(path)


@pytest.mark.parametrize("kind", ["BINARY", "FRACTIONAL", "LABELMAP"])
def test_a_segmentation_with_empty_slices_left_out(tmp_path, kind):
    values, lps = marked(OBLIQUE)
    study = dict.fromkeys(
        ("PatientSex", "AccessionNumber", "StudyID", "StudyDate", "StudyTime"), ""
    )
    datasets = slices(values, lps, SliceThickness=1.5, **study)
    image = nf.read(save(datasets, tmp_path / "ct"))
    expected = np.zeros(values.shape, "u1")
    expected[3, 2:9, 4:7], expected[[7, 11], 10:15, 3:20] = 1, 2
    tissue = codes.SCT.Tissue
    segments = [
        highdicom.seg.SegmentDescription(number, name, tissue, tissue, "MANUAL")
        for number, name in ((1, "Node"), (2, "Liver"))
    ]
    identity = (uid.generate_uid(), 1, uid.generate_uid(), 1, "a", "b", "c", "d")
    highdicom.seg.Segmentation(datasets, expected, kind, segments, *identity).save_as(
        tmp_path / "seg"
    )
    labels = read_labels(tmp_path / "seg", image)
    assert labels.names == {1: "Node", 2: "Liver"}
    assert np.array_equal(resampled(labels, Grid.of(image), nearest=True, fill=0), expected)
