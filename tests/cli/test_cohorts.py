import codecs
import csv
import re
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

import napari_fusion as nf
from napari_fusion.api.cohorts.manifests import read_manifest
from tests import scans

SECRETS = "(?i)phantom|4711|1901|03.02|feb"
BODY = np.pad(
    np.digitize(
        ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(20, 24, 24)), 2),
        [-0.03, 0.03],
    )
    + 1,
    4,
)


def placed(shift=0.0):
    lps = np.diag([2.0, 2, 2, 1])
    lps[0, 3] = shift
    return lps


def dicom(folder, modality, description="", shift=0.0, prefix="IM", **header):
    levels = {"CT": [-1000, -80, 40, 900], "MR": [0, 700, 300, 80]}[modality]
    header |= {"Modality": modality, "SeriesDescription": description}
    datasets = scans.slices(np.array(levels, "i2")[BODY], placed(shift), **header)
    return scans.save(datasets, Path(folder), prefix)


def volumes(folder, *names):
    Path(folder).mkdir(parents=True, exist_ok=True)
    for name in names:
        scans.nifti(BODY.astype("i2") * 100, placed()).to_filename(f"{folder}/{name}.nii")


def summary():
    with Path("out/summary.csv").open(encoding="utf-8-sig", newline="") as file:
        return {row["name"]: row for row in csv.DictReader(file)}


def statuses():
    return {name: row["status"] for name, row in summary().items()}


def test_each_patient_is_registered_and_no_identifier_gets_out(run):
    described = "t1 Phantom 03.02.1901 Feb ID4711"
    for patient in ("a", "b", "c"):
        dicom(f"in/{patient}/PHANTOM_ct", "CT", "head 19010203")
        dicom(f"in/{patient}/mr", "MR", described, 6, prefix="PHANTOM.19010203.")
    dicom("in/a/mr", "MR", "t2", prefix="T")
    dicom("in/b/again", "MR", described)
    (broken := Path("in/c/mr/PHANTOM.19010203.3")).write_bytes(broken.read_bytes()[:-50])
    command = "batch in -o out --series ct --series t1 --register --also registered --also report"
    status, out, err = run(command)
    rows = summary()
    assert status == 1 and statuses() == {"a": "fused", "b": "failed", "c": "failed"}
    moved = re.match(r"source 2 \(MR\): ([\d.]+) mm", rows["a"]["movements"])
    assert float(moved[1]) == pytest.approx(6, abs=0.5)
    assert "2 scans fit 't1'" in rows["b"]["failure"] and "truncated" in rows["c"]["failure"]
    assert nf.read("out/a.nii.gz").shape == BODY.shape
    names = [str(path) for path in Path("out").rglob("*")]
    assert "out/a_registered/source2_MR_t1.tfm" in names
    report = Path("out/a_report.html").read_text(encoding="utf-8")
    said = " ".join([out, err, str(rows), *names, re.sub(r"base64,[^\"']*", "", report)]).replace(
        str(Path.cwd()), ""
    )
    assert not re.search(SECRETS, said) and "Source 2 is MR t1" in report
    assert "1 skipped" in run(command).out and summary()["a"]["movements"] == moved.string


def test_the_check_picture_shows_a_misfit(run):
    outside = []
    for name, shift in (("good", 0), ("bad", 8)):
        dicom(f"in/{name}/ct", "CT")
        dicom(f"in/{name}/mr", "MR", shift=shift)
    run("batch in -o out")
    for name in ("good", "bad"):
        axial = np.asarray(nf.read(f"out/{name}_check.png"))[26:, :420].astype(int)
        edges = axial[..., 0] > axial[..., 2] + 100
        body = ndimage.binary_opening(~edges & (axial[..., 2] > 20), iterations=3)
        assert edges.sum() > 500
        outside.append(np.mean(ndimage.distance_transform_edt(~body)[edges] > 25))
    assert outside[0] < 0.02 and outside[1] > 0.05


@pytest.mark.parametrize(
    ("inputs", "names"), [("in", ["p1", "p2"]), ("in/p1 in/p2", ["p1", "p2"]), ("in/p2", ["p2"])]
)
def test_a_cohort_is_told_from_a_patient(run, inputs, names):
    volumes("in/p1", "t1", "ct", "ct_mask")
    volumes("in/p2/CT", "image")
    volumes("in/p2/MR", "image")
    assert run(f"batch {inputs} -o out").status == 0
    assert statuses() == dict.fromkeys(names, "fused")
    assert all("Source 1 is CT" in row["notes"] for row in summary().values())
    assert not any("Source 3" in row["notes"] for row in summary().values())


@pytest.mark.parametrize("names", [("ann_t1", "bob_t1"), ("ann", "bob"), ("stack1", "stack2")])
def test_loose_scans_are_neither_mixed_nor_silently_flattened(run, names):
    volumes("in", *names)
    assert run("batch in -o out").status == 1
    assert all("flattened" in summary()[name]["failure"] for name in names)
    assert run("batch in -o out --preset ct-mri --overwrite").status == 1
    assert not list(Path("out").glob("*.nii.gz"))
    assert run("batch in -o out --method max").status == 0
    assert all("flattened" in summary()[name]["warnings"] for name in names)


def test_a_method_for_stacks_quotes_no_description_either(run):
    dicom("in/a", "CT", "born 3 Feb 1901")
    dicom("in/a", "MR", "t1 03.02.1901", prefix="M")
    assert run("batch in -o out --method max").status == 1
    assert "MR t1" in (failure := summary()["a"]["failure"])
    assert not re.search(SECRETS, failure.replace(str(Path.cwd()), ""))


def test_a_folder_named_after_the_patient_is_warned_of(run):
    for name in ("Phantom_A", "ID4711"):
        dicom(f"in/{name}/ct", "CT")
        dicom(f"in/{name}/mr", "MR")
    run("batch in -o out")
    assert ["patient's name" in row["warnings"] for row in summary().values()] == [False, True]


TABLE = "id,CT,MR,age\n007,a/ct.nii,a/t1.nii,61\nJürg,b/ct.nii,b/t1.nii,58\n"
SAVED = {
    "plain": TABLE.encode(),
    "semicolons": codecs.BOM_UTF8 + TABLE.replace(",", ";").replace("\n", "\r\n").encode(),
    "unicode-text": TABLE.replace(",", "\t").encode("utf-16"),
    "code-page": f"sep=;\n{TABLE.replace(',', ';')}".encode("cp1252"),
    "titles": f"Our study,,,\nby A/B, 2020,x,y\n,,,\n{TABLE},,,\nChecked twice\n".encode(),
    "windows": TABLE.replace("a/", "D:\\Study\\A\\").replace("b/", ".\\b\\").encode(),
    "quoted": TABLE.replace("007", '="007"').replace("a/ct.nii", ' """a/ct.nii""" ').encode(),
    "no-titles": TABLE.partition("\n")[2].encode(),
    "a-row-each": "case,file\n007,a/ct.nii\nJürg,b/ct.nii\n007,a/t1.nii\nJürg,b/t1.nii".encode(),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_manifest_is_read_as_spreadsheets_save_it(tmp_path, form):
    for folder in "ab":
        volumes(tmp_path / folder, "ct", "t1")
    (manifest := tmp_path / "list.csv").write_bytes(SAVED[form])
    assert {name: own.places for name, own in read_manifest(manifest).items()} == {
        name: (tmp_path / folder / "ct.nii", tmp_path / folder / "t1.nii")
        for name, folder in (("007", "a"), ("Jürg", "b"))
    }


def test_a_manifest_accounts_for_every_row(run):
    volumes("a", "ct", "t1")
    dicom("b", "CT")
    dicom("b", "MR", prefix="M")
    rows = [
        "lost,x/ct.nii,x/t1.nii",
        "../up,a/t1.nii,a/ct.nii",
        "b,b,b",
        "blank,,",
        "one,a/ct.nii,",
    ]
    Path("list.csv").write_text("\n".join(["patient,MR,CT", *rows]))
    assert run("batch list.csv -o out").status == 1
    failed = dict.fromkeys(["lost", "blank", "one"], "failed")
    assert statuses() == {"_up": "fused", "b": "fused"} | failed
    assert "Source 1 is MR" in summary()["b"]["notes"] and "row 2" in summary()["lost"]["failure"]


def test_a_foreign_path_never_leads_two_patients_to_one_scan(tmp_path):
    volumes(tmp_path, "ct", "t1")
    rows = [f"{name},D:\\{name}\\ct.nii,D:\\{name}\\t1.nii" for name in "ab"]
    (tmp_path / "list.csv").write_text("\n".join(["id,CT,MR", *rows]))
    assert all(patient.fault for patient in read_manifest(tmp_path / "list.csv").values())


def test_a_manifest_s_columns_are_neither_invented_nor_lost(tmp_path):
    for folder in "12":
        volumes(tmp_path / folder, "ct", "t1")
    (manifest := tmp_path / "list.csv").write_text("id,folder,visit\na,./1,2\nb,./2,1")
    assert [own.places for own in read_manifest(manifest).values()] == [
        (tmp_path / n,) for n in "12"
    ]
    manifest.write_text("id,CT,MR,PET\na,1/ct.nii,1/t1.nii,1/pet")
    assert "PET" in read_manifest(manifest)["a"].fault


def test_a_volume_among_a_microscope_s_stacks_stops_none_of_them(run, small_stack):
    for day in ("day1", "day2"):
        volumes(day, f"{day}_volume")
        nf.write(small_stack, f"{day}/{day}_stack.tif")
    run("batch day1 day2 -o out")
    assert list(statuses().values()) == ["fused", "failed"] * 2
