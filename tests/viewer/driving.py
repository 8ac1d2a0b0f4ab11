"""Working the widget as a user would: through its own controls, in a real window."""

import atexit
import os
import sys
import time

import napari
import numpy as np
from qtpy.QtCore import QPoint, Qt
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication

import napari_fusion.viewer.panels.fuse
from napari_fusion.viewer.commands import open_widget
from napari_fusion.viewer.workarounds import guard_removals

__all__ = ["open_widget"]

LEFT = Qt.MouseButton.LeftButton


def new_viewer():
    viewer = napari.Viewer()
    viewer.window.resize(1366, 768)
    guard_removals(viewer)
    QApplication.processEvents()
    return viewer


def wait_until(condition, seconds=240):
    """The limit is generous, since a first run compiles kernels."""
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the window did not get there in time"
        QApplication.processEvents()
        time.sleep(0.005)


def settle(widget):
    """Wait until nothing is running or due, and the canvas shows what it should."""
    while True:
        QApplication.processEvents()
        wait_until(lambda: not widget.is_busy)
        draw(widget.session.viewer)
        QApplication.processEvents()
        if not widget.is_busy:
            return


def draw(viewer):
    """napari picks the level and the window of a multiscale layer when it draws."""
    viewer.window._qt_viewer.canvas.on_draw()


def press(widget, button):
    assert button.isVisible(), f"{button.text()} is hidden"
    assert button.isEnabled(), f"{button.text()} is disabled: {widget.status.problem.text()}"
    button.click()
    settle(widget)


def fuse(widget):
    settle(widget)
    press(widget, widget.fuse_button)
    assert widget.status.error.text() == ""
    return widget.session.layers.named("fused")[0]


def layer_of(widget, product="fused"):
    return widget.session.layers.named(product)[0]


def pick(box, text):
    index = box.findText(text)
    assert index >= 0, f"{text} is not among {[box.itemText(i) for i in range(box.count())]}"
    box.setCurrentIndex(index)
    box.activated.emit(index)


def tick(checklist, *names):
    """Click the rows whose tick differs from what `names` asks for."""
    for index in range(checklist.count()):
        item = checklist.item(index)
        if (item.text() in names) != (index in checklist.ticked):
            checklist.scrollToItem(item)
            QTest.mouseClick(
                checklist.viewport(), LEFT, pos=checklist.visualItemRect(item).center()
            )


def ticked(checklist):
    return [checklist.item(index).text() for index in checklist.ticked]


def open_tab(widget, title):
    if not widget.tabs.buttons[title].isChecked():
        widget.tabs.buttons[title].click()
    QApplication.processEvents()


def look(viewer, centre, zoom=1.0):
    viewer.scene.camera.center = (0, *centre)
    viewer.scene.camera.zoom = zoom
    draw(viewer)


def enter(field, text):
    field.selectAll()
    QTest.keyClick(field, Qt.Key.Key_Backspace)
    QTest.keyClicks(field, text)
    QTest.keyClick(field, Qt.Key.Key_Return)


def type_into(field, text):
    field.clear()
    QTest.keyClicks(field, text)


def drag(viewer, *points):
    """Press, move and release the mouse on the canvas, at world coordinates (y, x)."""
    canvas, camera = viewer.window._qt_viewer.canvas.native, viewer.scene.camera
    middle = np.array([canvas.height(), canvas.width()]) / 2
    places = [(np.subtract(p, camera.center[-2:]) * camera.zoom + middle)[::-1] for p in points]
    first, *rest = (QPoint(*np.rint(place).astype(int).tolist()) for place in places)
    QTest.mousePress(canvas, LEFT, pos=first)
    for place in rest:
        QTest.qWait(25)  # napari drops moves that follow each other too closely.
        QTest.mouseMove(canvas, place)
    QTest.qWait(25)
    QTest.mouseRelease(canvas, LEFT, pos=(rest or [first])[-1])


def on_screen(layer):
    """Return the pixels that napari has sliced for the canvas, and their box in their level."""
    (top, left), (bottom, right) = layer.corner_pixels[:, -2:]
    return layer._slice.image.raw, (slice(top, bottom + 1), slice(left, right + 1))


def use_own_screen():
    """For scripts: a virtual display where there is none, and settings that are not the user's."""
    import napari.settings

    napari.settings._SETTINGS = napari.settings.NapariSettings(None)
    napari_fusion.viewer.panels.fuse.compile_in_background = lambda: None  # It would skew timings.
    if sys.platform == "linux" and not (os.getenv("DISPLAY") or os.getenv("WAYLAND_DISPLAY")):
        from pyvirtualdisplay import Display

        # Qt ends the process when its display goes, so the display must outlive it.
        atexit.register(Display(size=(1920, 1280)).start().stop)
