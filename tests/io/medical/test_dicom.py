import pickle
import shutil

import highdicom
import numpy as np
import pydicom
import pytest
from pydicom import uid
from pydicom.dataset import Dataset

import napari_fusion as nf
from napari_fusion import io
from tests.io.files import listening
from tests.scans import (
    FRAME,
    OBLIQUE,
    STUDY,
    blob,
    marked,
    marker_error,
    read_with_itk,
    save,
    slices,
)

LPS = np.diag([1.0, 1.0, 2.0, 1.0])
VALUES = np.arange(6 * 32 * 33, dtype=np.int16).reshape(6, 32, 33) % 2000


def test_stray_files_and_a_dicomdir_are_passed_over(tmp_path):
    datasets = slices(VALUES, LPS)
    scout = slices(VALUES[:1], LPS[[1, 2, 0, 3]], SeriesInstanceUID=datasets[0].SeriesInstanceUID)
    save(datasets + scout, tmp_path / "DICOM" / "ST1")
    index = Dataset()
    index.file_meta = datasets[0].file_meta
    index.SOPClassUID, index.SOPInstanceUID = uid.MediaStorageDirectoryStorage, uid.generate_uid()
    index.save_as(tmp_path / "DICOMDIR", enforce_file_format=True)
    for name in ("README.txt", "DICOM/ST1/.DS_Store", "DICOM/ST1/._IM1", "DICOM/ST1/VERSION"):
        (tmp_path / name).write_bytes(b"stray" * 50)
    for source in (tmp_path, tmp_path / "DICOMDIR", sorted(tmp_path.glob("DICOM/ST1/IM*"))):
        assert np.array_equal(nf.read(source), VALUES)


def test_several_series_are_listed_without_identifiers(tmp_path):
    save(slices(VALUES, LPS, SeriesNumber=2, SeriesDescription="Head id4711"), tmp_path, "A")
    save(slices(VALUES[:3] + 1, LPS, SeriesNumber=7, Modality="MR"), tmp_path, "B")
    labels = io.list_series(tmp_path)
    assert labels == ["CT, Head …, 6 × 32 × 33", "MR, 3 × 32 × 33"]
    for choice in (1, "1", "mri", labels[1]):
        assert np.array_equal(nf.read(tmp_path, series=choice), VALUES[:3] + 1)
    for choice in (None, 2, "32"):
        with pytest.raises(nf.FusionError, match=r"--series \(0: CT, Head.*1: MR, 3"):
            nf.read(tmp_path, series=choice)


@pytest.mark.parametrize(
    "personal",
    ["MUELLER", "Muller", "Bo", "19570302", "2.3.57", "1957-03-02", "2 Mar 1957", "March 2, 1957"],
)
def test_a_label_shows_no_name_and_no_date(tmp_path, personal):
    patient = {"SpecificCharacterSet": "ISO_IR 192", "PatientName": "Müller^Bo"}
    description = f"Bone 1.0 B70f {personal}"
    save(slices(VALUES[:2], LPS, SeriesDescription=description, **patient), tmp_path, "A")
    save(slices(VALUES[:3], LPS, SeriesNumber=7, Modality="MR"), tmp_path, "B")
    assert "CT, Bone 1.0 B70f …, 2 × 32 × 33" in io.list_series(tmp_path)
    assert len(nf.read(tmp_path, series=description)) == 2


def test_each_slice_has_its_own_rescale(tmp_path):
    datasets = slices(VALUES, LPS)
    for index, dataset in enumerate(datasets):
        dataset.RescaleSlope, dataset.RescaleIntercept = 0.5 + index, -index
    index = np.arange(6)[:, None, None]
    pixels = pickle.loads(pickle.dumps(nf.read(save(datasets, tmp_path)).pixels))
    assert np.array_equal(pixels, VALUES * (0.5 + index) - index)


def test_unsigned_ct_becomes_hounsfield_units(tmp_path):
    rescale = {"RescaleSlope": 1, "RescaleIntercept": -1024, "BitsStored": 12, "HighBit": 11}
    image = nf.read(save(slices(VALUES.astype(np.uint16), LPS, **rescale), tmp_path))
    assert (image.dtype, image.metadata.value_unit) == (np.int16, "HU")
    assert np.array_equal(image, VALUES - 1024)


@pytest.mark.parametrize(("modality", "expected"), [("MR", 4095 - VALUES), ("PT", VALUES)])
def test_monochrome1_is_inverted_unless_it_measures(tmp_path, modality, expected):
    header = {"PhotometricInterpretation": "MONOCHROME1", "BitsStored": 12, "HighBit": 11}
    save(slices(VALUES.astype(np.uint16), LPS, Modality=modality, **header), tmp_path)
    assert np.array_equal(nf.read(tmp_path), expected)


@pytest.mark.parametrize(("kind", "stated"), [("SS", -2000), ("US", 63536)])
def test_padding_is_missing(tmp_path, kind, stated):
    datasets = slices(np.where(VALUES < 9, -2000, VALUES), LPS, RescaleIntercept=-5)
    for dataset in datasets:
        dataset.add_new("PixelPaddingValue", kind, stated)
    expected = np.where(VALUES < 9, np.nan, VALUES - 5)
    assert np.array_equal(nf.read(save(datasets, tmp_path)), expected, equal_nan=True)


@pytest.mark.parametrize(
    "syntax",
    [
        uid.RLELossless,
        uid.JPEG2000Lossless,
        uid.JPEGLSLossless,
        uid.DeflatedExplicitVRLittleEndian,
        uid.ImplicitVRLittleEndian,
    ],
)
def test_transfer_syntaxes_and_their_truncation(tmp_path, syntax):
    datasets = slices(VALUES, LPS)
    for dataset in datasets:
        if syntax.is_compressed:
            dataset.compress(syntax)
        dataset.file_meta.TransferSyntaxUID = syntax
    assert np.array_equal(nf.read(save(datasets, tmp_path)), VALUES)
    data = (tmp_path / "IM3").read_bytes()
    for length in (len(data) - 30, 600, 400, 150):
        (tmp_path / "IM3").write_bytes(data[:length])
        with pytest.raises(nf.FusionError, match="IM3 is truncated"):
            nf.read(tmp_path)


def test_files_without_a_preamble(tmp_path):
    for index, dataset in enumerate(slices(VALUES, LPS)):
        del dataset.file_meta
        dataset.save_as(tmp_path / str(index), implicit_vr=True)
    assert np.array_equal(nf.read(tmp_path), VALUES)


def test_a_tilted_gantry_with_uneven_slices_keeps_the_marker(tmp_path):
    _, lps = marked(np.array([[1, 0, 0], [0, 0.96, 0], [0, -0.28, 1]]), (1, 1, 1), (26, 24, 24))
    heights = [*range(12), *np.arange(12.5, 24, 1.5)]
    planes = [blob(lps + np.outer(lps[:, 2] * h, [0, 0, 0, 1]), (26, 24, 1))[0] for h in heights]
    image = nf.read(save(slices(planes, lps, heights), tmp_path))
    assert image.shape == (24, 24, 26)
    assert marker_error(image) < 0.1
    fused = nf.fuse([image, image], "mean", windows=("0:1000",) * 2).image
    nf.write(fused, tmp_path / "fused.nii")
    assert marker_error(read_with_itk(tmp_path / "fused.nii")) < 0.1


@pytest.mark.parametrize("lost", [[1], [4], [2, 3], [1, 4]])
def test_a_missing_slice_is_named(tmp_path, lost):
    datasets = slices(np.tile(VALUES, (2, 1, 1)), LPS)
    save([dataset for index, dataset in enumerate(datasets) if index not in lost], tmp_path)
    with pytest.raises(nf.FusionError, match=r"missing between .*IM\d+ and .*IM\d+"):
        nf.read(tmp_path)


@pytest.mark.parametrize("copies", [["IM2"], [f"IM{n}" for n in range(6)]])
def test_a_duplicated_slice_is_named(tmp_path, copies):
    save(slices(VALUES, LPS), tmp_path)
    for name in copies:
        shutil.copy(tmp_path / name, tmp_path / f"{name} copy")
    with pytest.raises(nf.FusionError, match=r"duplicated: .*IM\d copy"):
        nf.read(tmp_path)


def test_repeated_positions_are_time_points(tmp_path):
    series = {"SeriesInstanceUID": uid.generate_uid()}
    volumes = [
        slices(VALUES + t, LPS, TemporalPositionIdentifier=t + 1, **series) for t in range(3)
    ]
    image = nf.read(save([dataset for volume in volumes for dataset in volume], tmp_path))
    assert image.axes == "TZYX"
    assert np.array_equal(image, [VALUES + time for time in range(3)])
    (tmp_path / "IM5").unlink()
    with pytest.raises(nf.FusionError, match=r"missing.*2 of the 3"):
        nf.read(tmp_path)


def test_spect_has_its_geometry_with_the_detector(tmp_path):
    values, lps = marked(np.diag([1, 1, -1]))
    dataset, detector = slices(values, lps, Modality="NM", SpacingBetweenSlices=-1.5)[0], Dataset()
    dataset.set_pixel_data(values, "MONOCHROME2", 16)
    for keyword in ("ImagePositionPatient", "ImageOrientationPatient"):
        detector.add(dataset.pop(keyword))
    dataset.DetectorInformationSequence = [detector]
    assert marker_error(nf.read(save([dataset], tmp_path))) < 0.02


@pytest.mark.parametrize(
    ("changes", "injected", "factor"),
    [
        ({}, "100000", 0.4),  # One half-life: 70,000 g over 175,000 Bq.
        ({"DecayCorrection": "ADMIN"}, "100000", 0.2),
        ({"SeriesTime": "003000"}, "233000", 0.4),
        ({"SeriesTime": "150000", "AcquisitionTime": "110000"}, "100000", 0.4),
        ({"Units": "GML"}, "100000", 1),
        ({"PatientWeight": None}, "100000", None),
        ({"CorrectedImage": ["DECY"]}, "100000", None),
    ],
)
def test_pet_is_in_suv_where_the_headers_allow(tmp_path, changes, injected, factor):
    drug = Dataset()
    drug.RadiopharmaceuticalStartTime = injected
    drug.RadionuclideTotalDose, drug.RadionuclideHalfLife = 350_000, 3600
    header = {"Modality": "PT", "Units": "BQML", "DecayCorrection": "START", "PatientWeight": 70}
    header |= {"SeriesTime": "110000", "RadiopharmaceuticalInformationSequence": [drug]}
    image = nf.read(save(slices(VALUES[:2], LPS, **header | changes), tmp_path))
    assert image.metadata.value_unit == ("SUV" if factor else "Bq/ml")
    assert np.allclose(image, VALUES[:2] * (factor or 1))


@pytest.mark.parametrize(
    ("name", "series", "sizes"),
    [
        ("dicom-ct-ge-tilt", None, {"Z": 37, "Y": 512, "X": 512}),
        ("dicom-enhanced-ct", None, {"Z": 2, "Y": 512, "X": 512}),
        ("dicom-enhanced-mr", 0, {"T": 2, "Z": 6, "Y": 64, "X": 64}),
        ("dicom-enhanced-mr", 1, {"T": 2, "Z": 32, "Y": 64, "X": 64}),
    ],
)
def test_real_sets_open_in_the_right_shape(real_data, name, series, sizes):
    assert nf.read(real_data / "medical" / name, series=series).sizes == sizes


def test_the_real_tilted_slices_lie_where_their_headers_say(real_data):
    folder = real_data / "medical" / "dicom-ct-ge-tilt"
    image = nf.read(folder)
    for name, index in (("01.dcm", 0), ("28.dcm", 36)):
        dataset = pydicom.dcmread(folder / name)
        down = np.array(dataset.ImageOrientationPatient[3:]) * dataset.PixelSpacing[0]
        place = (image.affine @ [index, 511, 0, 1])[2::-1]
        assert np.allclose(place, dataset.ImagePositionPatient + 511 * down, atol=0.01)
        assert np.array_equal(np.nan_to_num(image.pixels[index], nan=-1500), dataset.pixel_array)


def test_enhanced_frames_match_highdicom(real_data):
    path = real_data / "medical" / "dicom-enhanced-ct" / "eCT_Supplemental.dcm"
    image, theirs = nf.read(path), highdicom.imread(path).get_volume()
    for index, plane in enumerate(theirs.array):
        ours = np.linalg.solve(image.affine, [*(theirs.affine @ [index, 9, 300, 1])[2::-1], 1])
        assert np.allclose(ours[1:3], [9, 300], atol=0.01)
        assert np.array_equal(image.pixels[round(ours[0])], plane)


@pytest.fixture
def fusion(tmp_path):
    header = {"SpecificCharacterSet": "ISO_IR 100", "PatientName": "PHANTÖM^A"}
    save(slices(*marked(OBLIQUE), **header), tmp_path / "PHANTOM_ct")
    save(slices(*marked(), Modality="MR", **header), tmp_path / "PHANTOM_mr")
    return nf.fuse([tmp_path / "PHANTOM_ct", tmp_path / "PHANTOM_mr"], "mean")


def test_a_derived_series_joins_the_study(tmp_path, fusion):
    nf.write(fusion.image, tmp_path / "out.dcm")
    written = [pydicom.dcmread(path) for path in (tmp_path / "out.dcm").iterdir()]
    sources = [pydicom.dcmread(path) for path in tmp_path.glob("PHANTOM*/*")]
    assert len({d.SOPInstanceUID for d in written + sources}) == len(written + sources)
    assert len({d.SeriesInstanceUID for d in written + sources}) == 3
    for dataset in written:
        assert (dataset.StudyInstanceUID, dataset.FrameOfReferenceUID) == (STUDY, FRAME)
        assert (dataset.PatientName, dataset.PatientID) == ("PHANTÖM^A", "ID4711")
        assert (dataset.ImageType[0], dataset.RescaleType) == ("DERIVED", "US")
        assert dataset.file_meta.MediaStorageSOPInstanceUID == dataset.SOPInstanceUID
    again = nf.read(tmp_path / "out.dcm")
    assert np.allclose(again, fusion.image, atol=1e-4)
    assert np.allclose(again.affine, fusion.image.affine, atol=1e-4)
    assert again.metadata.value_unit is None


def test_nothing_else_holds_an_identifier(tmp_path, fusion):
    (tmp_path / "out").mkdir()
    with listening() as log:
        for name in ("a.nii", "b.nrrd", "c.ome.zarr", "d.ome.tif"):
            nf.write(fusion.image, tmp_path / "out" / name)
    files = [path.read_bytes() for path in (tmp_path / "out").rglob("*") if path.is_file()]
    words = [fusion.recipe.to_json(), repr(fusion.image.metadata.scan), *log.notes, *log.warnings]
    for data in (*files, *(text.encode() for text in words)):
        for identifier in ("PHANT", "ID4711", "19010203", STUDY, FRAME):
            assert identifier.encode() not in data
