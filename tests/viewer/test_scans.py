"""A CT series and an MRI, from dropping them on the window to a fused volume."""

import numpy as np
from qtpy.QtWidgets import QApplication

import napari_fusion as nf
from tests.viewer.driving import fuse, settle


def canvas(widget):
    settle(widget)
    QApplication.processEvents()
    return widget.session.viewer.screenshot(flash=False)[..., :3]


def test_one_press_fuses_real_scans_in_the_patient(viewer, widget, real_data):
    folder = real_data / "medical" / "sts-001-ct-mr-pet"
    paths = [folder / "CT_dicom", folder / "MR_T1.nii.gz"]
    ct, mri = (viewer.open(path, plugin="napari-fusion")[0] for path in paths)
    fused = fuse(widget)

    assert np.allclose(fused.extent.world, ct.extent.world, atol=1e-3)
    assert fused.units == ct.units
    assert np.allclose(fused.data[30], nf.fuse(paths).image.pixels[30], atol=1e-4)
    bone = np.asarray(ct.data[30]) > 900
    assert np.asarray(fused.data[30])[bone].mean() > 0.7

    ct.visible = mri.visible = False
    for dimensions in (2, 3):
        viewer.dims.ndisplay = dimensions
        viewer.reset_view()
        assert np.mean(canvas(widget).max(axis=-1) > 40) > 0.05
