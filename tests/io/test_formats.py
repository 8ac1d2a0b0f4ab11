"""The table of formats names its modules as text, so only a test sees a slip in it."""

import shutil
import subprocess
import sys
from importlib import import_module

import numpy as np
import pytest

import napari_fusion as nf
from napari_fusion.io import formats
from napari_fusion.saving.writers import Writer


@pytest.mark.parametrize("row", formats.FORMATS, ids=lambda row: row.name)
def test_a_row_leads_to_its_reader_and_writer(row):
    assert (bool(row.suffixes), bool(row.written)) == (bool(row.reader), bool(row.writer))
    if row.reader:
        reader = formats.reader_of(row, "a")
        assert callable(reader.read_scan if row.is_scan else reader.open_series)
    for suffix in row.written:
        assert formats.format_to_write(f"a{suffix}") is row
        module, name = row.writer.split(".")
        assert issubclass(getattr(import_module(f"napari_fusion.saving.{module}"), name), Writer)


@pytest.mark.parametrize("name", ["slice.nii", "slice.nrrd", "slice.img", "slice"])
def test_dicom_is_told_by_its_contents_whatever_its_name(tmp_path, name):
    values = np.arange(20, dtype=np.uint16).reshape(1, 4, 5)
    nf.write(nf.Image(values, "ZYX"), tmp_path / "series.dcm")
    shutil.copy(tmp_path / "series.dcm" / "00001.dcm", tmp_path / name)
    np.testing.assert_array_equal(nf.read(tmp_path / name), values)


def test_the_table_loads_no_library_of_a_format():
    libraries = {"SimpleITK", "liffile", "nd2", "nibabel", "pydicom", "tifffile", "zarr"}
    code = f"import sys, napari_fusion.saving; print(*{libraries} & set(sys.modules), end='')"
    assert subprocess.check_output([sys.executable, "-c", code]) == b""
