"""Every action of the widget on the real data, and how long it keeps the window from answering."""

import tempfile
import time
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
from qtpy.QtCore import QEventLoop, QTimer
from qtpy.QtWidgets import QApplication, QFileDialog

from napari_fusion.viewer.opening import SeriesDialog
from tests.benchmarks.measuring import verdict
from tests.conftest import data_folder
from tests.viewer import driving, patients
from tests.viewer.driving import drag, enter, open_tab, pick, tick

LONGEST_STALL = 0.9
STACKS = (
    "focus/fluo-toxoplasma-2ch/stack.tif",
    "focus/fluo-epithelium/test_image.tif",
    "focus/macro-pcb",
    "focus/bf-algae",
)
POSITIONS = (
    "plates/imagexpress",
    "plates/yokogawa",
    "mosaics/sem-names-only",
    "mosaics/confocal-metal",
    "mosaics/czi-with-z/tiles_time_z.czi",
)
FORMATS = ("czi/*Z5*.czi", "dng/*.dng", "imaris/*.ims", "lif/*.lif", "nd2/*.nd2", "imagej/32*.tif")

_longest = []  # Of each action: its stall by the clock, and in the GUI thread's own CPU time.


def run_until(condition):
    """Run Qt's own event loop, as napari does, and return the seconds taken."""
    start, loop, timer = time.perf_counter(), QEventLoop(), QTimer(interval=2)
    timer.timeout.connect(lambda: condition() and loop.quit())
    timer.start()
    loop.exec()
    return time.perf_counter() - start


def pause(seconds):
    end = time.perf_counter() + seconds
    run_until(lambda: time.perf_counter() > end)


def idle(widget):
    for _ in range(2):  # A draw may ask for more tiles.
        pause(0.1)
        run_until(lambda: not widget.is_busy)


@contextmanager
def stalls(label):
    """Print the longest gap between the ticks of a 2 ms timer. Load stretches only the first."""
    ticks, timer = [], QTimer(interval=2)

    def note():
        ticks.append((time.perf_counter(), time.thread_time()))

    timer.timeout.connect(note)
    timer.start()
    note()
    yield
    note()
    _longest.append(np.diff(ticks, axis=0).max(axis=0))
    (stall, busy), whole = _longest[-1], ticks[-1][0] - ticks[0][0]
    print(f"{label:52} stall {stall:5.2f} s, CPU {busy:5.2f} s, in {whole:5.1f} s", flush=True)


def sum_up():
    if _longest:
        stall, busy = np.max(_longest, axis=0)
        verdict(f"The longest stall of {len(_longest)} actions (s)", stall, at_most=LONGEST_STALL)
        verdict("The same in the GUI thread's CPU time (s)", busy, at_most=LONGEST_STALL)


class Bench:
    """A window of 1366 × 768 with the widget, and a folder for what is saved."""

    def __init__(self):
        self.data = data_folder()
        self._folder = tempfile.TemporaryDirectory()
        self.folder = Path(self._folder.name)
        self.viewer = driving.new_viewer()
        pause(0.5)
        with stalls("Open the widget"):
            self.widget = driving.open_widget(self.viewer)
            idle(self.widget)

    def close(self):
        self.viewer.close()
        self._folder.cleanup()

    def do(self, label, action, *arguments):
        with stalls(f"  {label}"):
            action(*arguments)
            idle(self.widget)
        assert not self.widget.status.error.text(), self.widget.status.error.text()

    def tab(self, title):
        is_offered = self.widget.tabs.buttons[title].isVisible()
        if is_offered:
            self.do(f"Open {title}", open_tab, self.widget, title)
        return is_offered

    def empty(self, heading):
        self.widget.tabs.open(None)
        self.viewer.layers.clear()
        idle(self.widget)
        print(heading)

    def open(self, path, count=None):
        """Open a path alone; of several series, the first `count`, or else the ticked ones."""
        self.empty(path)
        self.do("Open", lambda: self.viewer.open(self.data / path, plugin="napari-fusion"))
        for dialog in QApplication.topLevelWidgets():
            if isinstance(dialog, SeriesDialog) and dialog.isVisible():
                if count:
                    tick(dialog.list, *(item.text() for item in dialog.list.rows[:count]))
                self.do("Open the ticked series", self._accept, dialog)

    def _accept(self, dialog):
        wanted = len(dialog.list.ticked)
        dialog.accept()
        run_until(lambda: len(self.viewer.layers) >= wanted)

    def save(self, label, button, name):
        answer = (str(self.folder / name), "")
        with mock.patch.object(QFileDialog, "getSaveFileName", return_value=answer):
            self.do(label, button.click)

    def draw(self, label, *shares):
        """Drag the mouse between places on the result, given as shares of its sides."""
        low, high = driving.layer_of(self.widget).extent.world[:, -2:]
        self.do(label, drag, self.viewer, *(low + (high - low) * share for share in shares))


def fuse_and_save(bench):
    widget = bench.widget
    bench.do("Fuse", widget.fuse_button.click)
    bench.tab("Save")
    for product, name in (("Fused image", "a.ome.zarr"), ("Figure, with a scale bar", "a.png")):
        pick(widget.save.product, product)
        bench.save(f"Save {name}", widget.save.save, name)
    pick(widget.save.product, "Report, with methods")
    bench.save("Save a report", widget.save.save, "a.html")
    bench.do("Copy the methods paragraph", widget.save.copy_methods.click)
    bench.do("Copy as command", widget.save.copy_command.click)


def measure(bench):
    panel = bench.widget.measure
    if bench.tab("Measure"):
        for tool, shapes in {
            "Profile": [((0.5, 0.1), (0.5, 0.9))],
            "Step": [((0.3, 0.2), (0.6, 0.4)), ((0.3, 0.6), (0.6, 0.8))],
            "Level": [((0.2, 0.2), (0.8, 0.5))],
        }.items():
            bench.do(f"Pick {tool}", panel.tools[tool].click)
            for shape in shapes:
                bench.draw(f"Draw for {tool}", *shape)
        bench.do("Show the map", panel.show_map.click)
        bench.save("Save the profile", panel.save_profile, "profile.csv")
        bench.do("Clear the measurements", panel.clear.click)


def work_on_stack(bench):
    widget = bench.widget
    bench.tab("Frames")
    bench.do("Look at a frame", widget.frames.list.setCurrentRow, 1)
    bench.do("Move a frame", widget.frames.down.click)
    bench.do("Reset the frames", widget.frames.reset.click)
    fuse_and_save(bench)
    widget.input.scale.toggle.setChecked(True)
    bench.do("Enter a pixel size", enter, widget.input.calibration.fields["pixel_size"], "0.3um")
    bench.do("Enter a z-step", enter, widget.input.calibration.fields["z_step"], "2um")
    widget.input.scale.toggle.setChecked(False)
    measure(bench)
    bench.tab("Inspect")
    bench.draw("Inspect a pixel", (0.5, 0.5))
    bench.do("Show a map", widget.inspect.show_button.click)
    bench.tab("Retouch")
    bench.do("Paint", widget.retouch.paint.click)
    bench.draw("A stroke", (0.4, 0.4), (0.5, 0.5))
    bench.do("Stop painting", widget.retouch.paint.click)
    bench.tab("Settings")
    bench.do("Preview another method", pick, widget.settings.method, "max")
    bench.tab("Compare")
    tick(widget.compare.methods, "max", "mean", "min")
    bench.do("Compare", widget.compare.compare.click)
    bench.do("Close the comparison", widget.compare.close_button.click)
    bench.do("Pick Automatic", pick, widget.job, "Automatic")


def stacks(bench):
    for path in STACKS:
        bench.open(path)
        work_on_stack(bench)
    bench.tab("Batch")
    bench.widget.batch.source.setText(str(bench.data / "formats/czi"))
    bench.widget.batch.target.setText(str(bench.folder / "batch"))
    bench.do("Run a batch", bench.widget.batch.start.click)


def positions(bench):
    for path in POSITIONS:
        bench.open(path)
        fuse_and_save(bench)
        if bench.widget.outlines.isVisible():
            bench.do("Outline the fields", bench.widget.outlines.click)
        measure(bench)


def samples(bench):
    """No real mosaic at hand has planes enough for heights, and no real stack is huge."""
    for name in ("mosaic", "huge-focus-stack"):
        bench.empty(name)
        bench.do("Open", bench.viewer.open_sample, "napari-fusion", name)
        bench.do("Fuse", bench.widget.fuse_button.click)
        measure(bench)


def formats(bench):
    for pattern in FORMATS:
        bench.open(next(bench.data.glob(f"formats/{pattern}")).relative_to(bench.data), 1)


def scans(bench):
    panel = bench.widget.scans
    bench.open("medical/sts-001-ct-mr-pet")
    bench.tab("Scans")
    bench.do("Fuse", bench.widget.fuse_button.click)
    for name in ("coronal", "axial"):
        bench.do(f"Look at the {name} plane", panel.views[name].click)
    for name, switch in panel.checks.items():
        bench.do(f"Check by {name}", switch.click)
    bench.do("End the check", switch.click)
    bench.do("Show the registered scans", panel.show_registered.click)
    bench.do("Mark landmarks", panel.fit.mark.click)
    bench.do("Put a landmark", patients.click, bench.widget, panel.planes.point)
    bench.do("Draw a region", panel.fit.draw.click)


PARTS = {part.__name__: part for part in (stacks, positions, samples, formats, scans)}


def run(names):
    """Go through some parts in one window, as in a day's work."""
    bench = Bench()
    for name in names:
        PARTS[name](bench)
    bench.close()
