"""Go through the medical walk-through on the head phantom, and take its screenshots.

python docs/scripts/medical_walkthrough.py
"""

from pathlib import Path
from tempfile import TemporaryDirectory

from screenshots import save  # It also puts the tests on the path.

from tests.viewer import driving
from tests.viewer.driving import fuse, open_tab, pick, press
from tests.viewer.patients import TUMOUR, click, open_folder, patient_folder


def walk(viewer, widget, folder):
    patient_folder(folder)
    open_folder(widget, folder)
    open_tab(widget, "Scans")
    pick(widget.scans.fit.motion, "rigid")
    fuse(widget)
    viewer.dims.set_point(0, TUMOUR[0])
    click(widget, TUMOUR)
    save(widget, "medical-fused.webp")

    press(widget, widget.scans.views["sagittal"])
    press(widget, widget.scans.checks["edges"])
    save(widget, "medical-edges.webp")


def main():
    driving.use_own_screen()
    viewer = driving.new_viewer()
    with TemporaryDirectory() as folder:
        walk(viewer, driving.open_widget(viewer), Path(folder))
        viewer.close()


if __name__ == "__main__":
    main()
