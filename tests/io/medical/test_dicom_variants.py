"""Series that hold more than one volume, PET's times, and the rarer JPEGs."""

import imagecodecs
import numpy as np
import pydicom
import pytest
from pydicom import uid
from pydicom.dataset import Dataset
from pydicom.encaps import encapsulate
from pydicom.pixels import pixel_array

import napari_fusion as nf
from napari_fusion import io
from napari_fusion.io.medical.dicom import jpeg
from tests.io.files import listening
from tests.scans import save, slices

LPS = np.diag([1.0, 1.0, 1.0, 1.0])


def level(value, heights, **header):
    planes = np.full((len(heights), 4, 5), value, np.int16)
    return slices(planes, LPS, list(heights), SeriesInstanceUID="1.2.3", **header)


@pytest.mark.parametrize("start", [1, 4, 6.7])
@pytest.mark.parametrize(
    ("keyword", "marks"),
    [
        ("AcquisitionNumber", (1, 2)),
        ("AcquisitionTime", ("100000", "100110")),
        ("ConvolutionKernel", ("B30f", "B70f")),
    ],
)
def test_overlapping_passes_are_series_of_their_own(tmp_path, start, keyword, marks):
    for value, first, mark in zip((100, 300), (0, start), marks, strict=True):
        save(level(value, first + 2 * np.arange(6), **{keyword: mark}), tmp_path, f"P{value}")
    assert io.list_series(tmp_path) == [f"CT, pass {n}, 6 × 4 × 5" for n in (1, 2)]
    for series, value in (("pass 1", 100), ("pass 2", 300)):
        image = nf.read(tmp_path, series=series)
        assert image.spacing[0] == pytest.approx(2) and (np.asarray(image) == value).all()


@pytest.mark.parametrize(
    ("modality", "groups"), [("CT", ([0, 2, 4], [6, 8, 10])), ("MR", ([0, 4, 8], [2, 6, 10]))]
)
def test_acquisitions_that_make_one_volume_stay_together(tmp_path, modality, groups):
    for number, heights in enumerate(groups):
        header = {"Modality": modality, "SliceThickness": 2, "AcquisitionNumber": number}
        save(level(1, heights, **header), tmp_path, f"A{number}_")
    assert nf.read(tmp_path).sizes == {"Z": 6, "Y": 4, "X": 5}


@pytest.mark.parametrize("implicit", [False, True])
@pytest.mark.parametrize(
    ("maker", "tag", "kind", "values"),
    [
        ("", "DiffusionBValue", "FD", (0.0, 1000.0)),
        ("", "DiffusionGradientOrientation", "FD", ([1.0, 0, 0], [0, 1.0, 0])),
        ("", "ImageType", "CS", (["ORIGINAL", "PRIMARY", "M"], ["ORIGINAL", "PRIMARY", "P"])),
        ("", "InversionTime", "DS", (700, 2500)),
        ("Philips", 0x20011003, "FL", (0.0, 800.0)),
        ("SIEMENS", 0x0019100C, "IS", (50, 800)),
        ("GE MEDICAL SYSTEMS", 0x00431039, "IS", ([0, 8, 0, 0], [1000, 8, 0, 0])),
    ],
)
def test_jumbled_instances_do_not_mix_contrasts(tmp_path, implicit, maker, tag, kind, values):
    datasets = []
    for index, value in enumerate(values):
        for dataset in level(index, range(5), Modality="MR", Manufacturer=maker):
            dataset.add_new(tag, kind, value)
            if implicit:
                dataset.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian
            datasets.append(dataset)
    image = nf.read(save(datasets, tmp_path))
    assert sorted(np.asarray(image)[..., 0, 0].tolist()) == [[0] * 5, [1] * 5]


def test_a_film_at_each_table_step_is_one_series_in_time(tmp_path):
    for number in range(6):  # Three times at each of two steps, with jumbled instance numbers.
        heights = 6 * (number // 3) + np.array([0, 2, 4])
        save(level(number % 3, heights, AcquisitionTime=f"10{number}000"), tmp_path, f"A{number}_")
    assert np.asarray(nf.read(tmp_path))[..., 0, 0].tolist() == [[t] * 6 for t in range(3)]


def many_frames(folder, values, without=(), **header):
    (dataset,) = level(0, [0], **header)
    dataset.set_pixel_data(values, "MONOCHROME2", 16)
    for keyword in without:
        delattr(dataset, keyword)
    return save([dataset], folder)


FRAMES = np.arange(6, dtype=np.uint16)[:, None, None] * np.ones((4, 5), np.uint16)


def test_gated_frames_follow_their_vectors(tmp_path):
    vectors = {"TimeSlotVector": [2, 1, 2, 1, 2, 1], "SliceVector": [1, 1, 2, 2, 3, 3]}
    image = nf.read(many_frames(tmp_path, FRAMES, Modality="NM", SpacingBetweenSlices=4, **vectors))
    assert np.asarray(image)[..., 0, 0].tolist() == [[1, 3, 5], [0, 2, 4]]
    assert image.spacing[0] == 4


@pytest.mark.parametrize(
    ("header", "axis"),
    [
        ({"SliceThickness": 0.3}, "Z"),
        ({"SliceLocationVector": [0, 0.3, 0.6, 0.9, 1.2, 1.5]}, "Z"),
        ({"SliceThickness": 0.3, "FrameTime": 40}, "T"),
        ({"SliceThickness": 0.3, "Modality": "NM", "AngularViewVector": [1, 2, 3, 4, 5, 6]}, "T"),
    ],
)
def test_classic_frames_are_slices_unless_they_are_a_film(tmp_path, header, axis):
    assert nf.read(many_frames(tmp_path, FRAMES, **header)).sizes[axis] == 6


def test_slices_with_no_orientation_are_a_volume_with_a_warning(tmp_path):
    without = ("ImagePositionPatient", "ImageOrientationPatient")
    with listening() as log:
        image = nf.read(many_frames(tmp_path, FRAMES, without, SpacingBetweenSlices=0.3))
    assert (image.sizes["Z"], image.spacing[0]) == (6, pytest.approx(0.3))
    assert "mirrored" in log.warnings[0]


LATE = {"SeriesTime": "150000", "AcquisitionTime": "110500"}
GE = {"Manufacturer": "GE MEDICAL SYSTEMS"}


@pytest.mark.parametrize(
    ("changes", "injection", "private"),
    [
        # The count rate of a 600 s frame is at its mean after 297.1 s.
        (LATE | {"ActualFrameDuration": 600_000, "FrameReferenceTime": 597_112}, None, None),
        (LATE | GE | {"FrameReferenceTime": 300_000}, None, None),
        (LATE | GE, None, (0x0009100D, "DT", "20200101110000.00")),
        ({"Manufacturer": "Philips", "Units": "CNTS"}, None, (0x70531009, "DS", 1)),
        ({}, "20200101", None),
        ({}, "2020", None),
        ({"TimezoneOffsetFromUTC": "+0200"}, "20200101080000+0000", None),
        ({"PatientWeight": 70_000}, None, None),
        (
            {"DecayCorrection": "NONE", "AcquisitionTime": "105502.888"}
            | {"ActualFrameDuration": 600_000},
            None,
            None,
        ),
    ],
)
def test_suv_finds_the_moment_that_values_stand_for(tmp_path, changes, injection, private):
    drug = Dataset()
    drug.RadiopharmaceuticalStartTime, drug.RadiopharmaceuticalStartDateTime = "100000", injection
    drug.RadionuclideTotalDose, drug.RadionuclideHalfLife = 350_000, 3600
    header = {"Modality": "PT", "Units": "BQML", "DecayCorrection": "START", "PatientWeight": 70}
    header |= {"SeriesDate": "20200101", "SeriesTime": "110000"}
    datasets = level(10, [0, 1], RadiopharmaceuticalInformationSequence=[drug], **header | changes)
    for dataset in datasets if private else ():
        dataset.add_new(*private)
    assert np.allclose(nf.read(save(datasets, tmp_path)), 4, rtol=1e-5)  # After one half-life.


@pytest.mark.parametrize(
    ("syntax", "dtype", "bits", "tolerance"),
    [
        (uid.JPEGLosslessSV1, "int16", 16, 0),
        (uid.JPEGLosslessSV1, "int16", 12, 0),
        (uid.JPEGLossless, "uint16", 12, 0),
        (uid.JPEGExtended12Bit, "uint16", 12, 4),
    ],
)
@pytest.mark.parametrize("implicit", [False, True])
@pytest.mark.filterwarnings("ignore:Expected explicit VR")
def test_jpeg_beyond_eight_bits(tmp_path, syntax, dtype, bits, tolerance, implicit):
    values = (np.add.outer(np.arange(16), np.arange(24)) * 50 - 900 * (dtype == "int16")).astype(
        dtype
    )
    (dataset,) = slices(values[None], LPS, BitsStored=bits, HighBit=bits - 1)
    stored = values.view("uint16") & (2**bits - 1)
    options = {"level": 100} if tolerance else {"lossless": True, "predictor": 1}
    packed = imagecodecs.jpeg8_encode(stored, bitspersample=bits, **options)
    dataset.PixelData, dataset.file_meta.TransferSyntaxUID = encapsulate([packed]), syntax
    dataset["PixelData"].is_undefined_length, dataset["PixelData"].VR = True, "OB"
    dataset.preamble = bytes(128)
    encoding = {"implicit_vr": implicit, "little_endian": True, "force_encoding": True}
    pydicom.dcmwrite(path := tmp_path / "a.dcm", dataset, **encoding)
    assert np.allclose(nf.read(path), values, rtol=0, atol=tolerance)
    assert np.allclose(pixel_array(dataset, decoding_plugin=jpeg.LABEL), values, 0, tolerance)
