"""All DICOM that we write passes dciodvfy, of David Clunie's dicom3tools."""

import shutil
import subprocess

import numpy as np
import pydicom
import pytest
from pydicom.dataset import Dataset

import napari_fusion as nf
from napari_fusion.core.image import cropped
from tests.scans import OBLIQUE, marked, save, slices

pytestmark = pytest.mark.skipif(not shutil.which("dciodvfy"), reason="needs dicom3tools")


def written_valid(image, folder):
    nf.write(image, path := folder / "out.dcm")
    first, *_, last = sorted(path.iterdir()) * 2
    for file in (first, last):
        said = subprocess.run(["dciodvfy", file], capture_output=True, text=True, errors="replace")
        assert "Image" in said.stderr  # It names the class that it has checked against.
        assert not [line for line in said.stderr.splitlines() if "Error" in line]
    return pydicom.dcmread(first)


@pytest.mark.parametrize(
    ("values", "axes"),
    [
        (np.ones((3, 8, 9), "f4"), "ZYX"),
        (np.ones((7, 9, 3), "u1"), "YXS"),
        (np.full((2, 3, 8, 9), np.nan), "TZYX"),
    ],
)
def test_an_image_that_was_no_dicom(tmp_path, values, axes):
    written_valid(nf.Image(values, axes), tmp_path)


@pytest.mark.parametrize("modality", ["CT", "MR", "PT"])
def test_a_fusion_keeps_the_marks_of_every_source(tmp_path, modality):
    first = save(slices(*marked(OBLIQUE), Modality=modality), tmp_path / "a")
    marks = {"LossyImageCompression": "01", "BurnedInAnnotation": "YES"}
    second = save(slices(*marked(), Modality="MR", **marks), tmp_path / "b")
    header = written_valid(nf.fuse([first, second], "mean").image, tmp_path)
    assert {name: header.get(name) for name in marks} == marks


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_careless_source(tmp_path):
    code, broken = Dataset(), Dataset()
    code.CodeValue, code.CodingSchemeDesignator, code.CodeMeaning = "1", "99X", "Schädel"
    broken.CodeValue = "2"
    faults = {
        "SpecificCharacterSet": "ISO_IR 100",
        "ProcedureCodeSequence": [code, broken],
        "ReferencedStudySequence": [],
        "StudyID": "ä" * 20,
        "StudyDate": "2001.02.03",
        "PatientBirthDate": "unknown",
        "PatientAge": "45",
        "PatientSex": "W",
        "Laterality": "B",
        "PatientIdentityRemoved": "YES",
        "ClinicalTrialSiteID": "7",
        "PatientSpeciesDescription": "Mus musculus",
    }
    header = written_valid(nf.read(save(slices(*marked(), **faults), tmp_path / "a")), tmp_path)
    assert [item.CodeMeaning for item in header.ProcedureCodeSequence] == ["Schädel"]
    assert header.StudyDate == "20010203"


@pytest.mark.parametrize(
    "name", ["dicom-ct-ge-tilt", "dicom-enhanced-mr", "sts-001-ct-mr-pet/PET_dicom"]
)
def test_real_sources(real_data, tmp_path, name):
    image = nf.read(real_data / "medical" / name, series=0)
    written_valid(cropped(image, {"Z": slice(0, 2)}), tmp_path)
