"""Go through the walk-throughs on the samples, and take their screenshots and the README's.

python docs/scripts/screenshots.py [microscopist] [mosaic] [explorer]
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import mock

import numpy as np
from PIL import Image, ImageQt
from qtpy.QtWidgets import QApplication, QFileDialog

ROOT = Path(__file__).resolve().parents[2]
IMAGES = ROOT / "docs" / "images"
sys.path.insert(0, str(ROOT))

from tests.viewer import driving  # noqa: E402
from tests.viewer.driving import drag, fuse, layer_of, look, open_tab, pick, press, settle, tick  # noqa: E402


def save(widget, name):
    settle(widget)
    picture = ImageQt.fromqpixmap(widget.window().grab()).convert("RGB")
    path = IMAGES / name
    if path.suffix == ".png":
        picture.quantize(256, Image.Quantize.MEDIANCUT, kmeans=2).save(path, optimize=True)
    else:
        picture.save(path, quality=80)


def microscopist(viewer, widget):
    (stack,) = viewer.open_sample("napari-fusion", "focus-stack")
    viewer.dims.set_current_step(0, 11)
    save(widget, "microscopist-input.webp")
    fused = fuse(widget)
    viewer.canvas.overlays.scale_bar.visible = True
    open_tab(widget, "Inspect")
    drag(viewer, fused.data_to_world((200, 500)))
    save(widget, "window.png")

    layer_of(widget, "depth").visible = True
    save(widget, "microscopist-depth.webp")
    layer_of(widget, "depth").visible = False
    press(widget, widget.inspect.surface_button)
    save(widget, "microscopist-surface.webp")
    viewer.dims.ndisplay = 2

    open_tab(widget, "Measure")
    viewer.reset_view()
    press(widget, widget.measure.tools["Profile"])
    drag(viewer, *(fused.data_to_world(pixel) for pixel in ((330, 120), (190, 660))))
    save(widget, "microscopist-profile.webp")
    press(widget, widget.measure.clear)

    open_tab(widget, "Retouch")
    look(viewer, fused.data_to_world((256, 384)), 2.5 / stack.scale[-1])
    press(widget, widget.retouch.paint)
    viewer.dims.set_current_step(0, 9)
    drag(viewer, *(fused.data_to_world((230 + 10 * np.sin(x), 320 + 20 * x)) for x in range(7)))
    save(widget, "microscopist-retouch.webp")

    open_tab(widget, "Save")
    pick(widget.save.product, "Figure, with a scale bar")
    press(widget, widget.save.figure_heights)
    with TemporaryDirectory() as folder:
        path = str(Path(folder, "figure.png"))
        with mock.patch.object(QFileDialog, "getSaveFileName", return_value=(path, "")):
            press(widget, widget.save.save)
        Image.open(path).save(IMAGES / "microscopist-figure.webp", quality=80)
    press(widget, widget.save.copy_methods)
    print(QApplication.clipboard().text())  # The walk-through quotes it.


def mosaic(viewer, widget):
    viewer.open_sample("napari-fusion", "mosaic")
    fuse(widget)
    press(widget, widget.outlines)
    save(widget, "window-mosaic.webp")


def explorer(viewer, widget):
    viewer.theme = "light"
    viewer.open_sample("napari-fusion", "exposure-bracket")
    fuse(widget)
    open_tab(widget, "Settings")
    widget.settings.method_form.fields["exposedness"].value = 4
    save(widget, "explorer-preview.webp")

    fuse(widget)
    open_tab(widget, "Inspect")
    press(widget, widget.inspect.show_button)
    drag(viewer, viewer.scene.camera.center[1:])
    save(widget, "explorer-dominant.webp")

    open_tab(widget, "Compare")
    tick(widget.compare.methods, "multi-scale", "single-scale", "naive")
    press(widget, widget.compare.compare)
    save(widget, "explorer-compare.webp")


def main():
    driving.use_own_screen()
    walks = {walk.__name__: walk for walk in (microscopist, mosaic, explorer)}
    for name in sys.argv[1:] or walks:
        viewer = driving.new_viewer()
        walks[name](viewer, driving.open_widget(viewer))
        viewer.close()


if __name__ == "__main__":
    main()
