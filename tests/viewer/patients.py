"""The head phantom as a patient's folder, and the steps of a user who works on scans."""

from functools import cache

import numpy as np
from pydicom import uid
from qtpy.QtCore import QPoint
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication

from napari_fusion.io.medical.scan import reverse_axes
from napari_fusion.prepare.geometry.grids import apply
from napari_fusion.samples import head_phantom
from napari_fusion.viewer.opening import SeriesDialog
from tests import scans
from tests.api.test_registered import structure_set
from tests.viewer.driving import LEFT, settle, wait_until

TUMOUR = np.array([8.0, 30.0, 32.0])  # In the CT's world, as (z, y, x). It is on the left.
PEAK_SUV = 9.0

phantom = cache(head_phantom)


def patient_folder(folder):
    """Write a PET-CT, and an MRI from another day with contours. Return how that was moved."""
    ct, mri = phantom()
    motion = scans.rigid_motion(ct, (7, -3, 2), (5, 9, -8))
    frame, affine = uid.generate_uid(), motion @ mri.affine
    _series(folder / "ct", ct, ct.affine, SeriesNumber=1, SeriesDescription="Head")
    header = {"Modality": "MR", "SOPClassUID": uid.MRImageStorage, "FrameOfReferenceUID": frame}
    _series(folder / "mr", mri, affine, SeriesNumber=2, SeriesDescription="T2", **header)

    coarse = ct.affine @ np.diag([2, 2, 2, 1])
    tissue = np.abs(np.asarray(ct)[::2, ::2, ::2] - 30) < 40
    world = apply(coarse, np.moveaxis(np.indices(tissue.shape), 0, -1))
    lesion = np.exp(-((np.linalg.norm(world - TUMOUR, axis=-1) / 9) ** 4))
    uptake = np.rint(1000 * np.maximum(0.3 * tissue, PEAK_SUV * lesion)).astype(np.int16)
    header = {"Modality": "PT", "SOPClassUID": uid.PositronEmissionTomographyImageStorage}
    header |= {"Units": "GML", "RescaleSlope": "0.001", "RescaleIntercept": "0"}
    _series(folder / "pet", uptake, coarse, SeriesNumber=3, SeriesDescription="FDG", **header)

    middle = apply(np.linalg.inv(mri.affine), TUMOUR)
    turn, outlines = np.linspace(0, 2 * np.pi, 32, endpoint=False), []
    for plane in range(mri.shape[0]):
        if (height := abs(plane - middle[0]) * mri.spacing[0]) < 12:
            radius = np.sqrt(13**2 - height**2) / mri.spacing[1]
            ring = np.column_stack([0 * turn, np.sin(turn), np.cos(turn)]) * radius
            outlines.append(apply(affine, np.add(ring, [plane, *middle[1:]]))[:, ::-1])
    structure_set(folder / "contours.dcm", {"tumour": outlines}, frame)
    return motion


def _series(folder, values, affine, **header):
    scans.save(scans.slices(np.asarray(values), reverse_axes(affine), **header), folder)


def open_folder(widget, folder):
    """Drop a folder on the window, and open what the dialog has ticked."""
    viewer = widget.session.viewer
    viewer.open(folder, plugin="napari-fusion")
    windows = QApplication.topLevelWidgets()
    (dialog,) = (w for w in windows if isinstance(w, SeriesDialog) and w.isVisible())
    count = len(viewer.layers) + len(dialog.list.ticked)
    dialog.buttons.buttons()[0].click()
    wait_until(lambda: len(viewer.layers) == count, 60)
    settle(widget)
    return list(viewer.layers)


def on_canvas(viewer, point):
    """Return the pixel at which a place in the world is drawn, by vispy's own transform."""
    canvas = viewer.window._qt_viewer.canvas
    shown = [point[axis - viewer.dims.ndim + 3] for axis in viewer.dims.displayed]
    x, y, _, w = canvas.view.scene.node_transform(canvas._scene_canvas.scene).map(shown[::-1])
    return QPoint(round(x / w), round(y / w))


def click(widget, point, to=None):
    """Click on a place in the plane in view, or drag from it to another."""
    viewer = widget.session.viewer
    canvas = viewer.window._qt_viewer.canvas.native
    start, end = (on_canvas(viewer, place) for place in (point, point if to is None else to))
    QTest.mouseMove(canvas, start)
    QTest.mousePress(canvas, LEFT, pos=start)
    for place in () if to is None else ((start + end) / 2, end):
        QTest.qWait(30)
        QTest.mouseMove(canvas, place)
    QTest.qWait(30)
    QTest.mouseRelease(canvas, LEFT, pos=end)
    settle(widget)


def written(viewer, position):
    """Return the texts that the canvas shows at one of its sides or corners."""
    overlays = viewer.canvas.overlays.values()
    return [x.text for x in overlays if x.visible and hasattr(x, "text") and x.position == position]


def middle_of(layer):
    return np.array(layer.data_to_world(np.argwhere(np.asarray(layer.data)).mean(axis=0)))
