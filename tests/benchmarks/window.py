"""The window on the huge sample: preview latency, cancelling, stalls and memory.

python -m tests.benchmarks.window [stalls] [preview] [memory]
"""

import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
import psutil
from qtpy.QtCore import QEventLoop, QTimer
from qtpy.QtWidgets import QFileDialog

import napari_fusion as nf
from napari_fusion.samples import huge_focus_stack
from napari_fusion.viewer.layers import source_layers
from napari_fusion.viewer.preview import DEBOUNCE_MS
from tests.benchmarks.measuring import best_times, verdict
from tests.viewer import driving

SIDE = 1024
CENTRE = (8000, 8000)
REGION = (*(c - SIDE // 2 for c in CENTRE), *(c + SIDE // 2 for c in CENTRE))
# One method without a coarse pass, and one whose preview is provisional at first.
CHANGES = {"focus": ("selectivity", (6, 5, 4)), "laplacian": ("levels", ("6", "7", "8"))}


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
    pause(0.1)
    run_until(lambda: not widget.is_busy)


@contextmanager
def stalls(label):
    """Print the longest gap between the ticks of a 2 ms timer."""
    ticks, timer = [time.perf_counter()], QTimer(interval=2)
    timer.timeout.connect(lambda: ticks.append(time.perf_counter()))
    timer.start()
    yield
    ticks.append(time.perf_counter())
    longest, whole = np.diff(ticks).max(), ticks[-1] - ticks[0]
    print(f"{label:44} longest stall {1000 * longest:5.0f} ms in {whole:5.1f} s", flush=True)


def open_window(stack):
    viewer = driving.new_viewer()
    widget = driving.open_widget(viewer)
    for data, state, _ in source_layers(stack):
        viewer.add_image(data, **state)
    for _ in range(2):
        pause(0.2)
        (height, width), (_, _, across, down) = viewer.canvas.size, viewer.window.geometry()
        viewer.window.resize(across + SIDE - width, down + SIDE - height)
    idle(widget)
    return viewer, widget


def look(viewer, centre, zoom):
    """`centre` is a corner between pixels; a zoom of 1 shows each as one of the screen."""
    source = viewer.layers[0]
    viewer.scene.camera.center = (0, *source.data_to_world((0, *np.subtract(centre, 0.5)))[1:])
    viewer.scene.camera.zoom = zoom / source.scale[-1]


def browse(viewer, widget):
    with stalls("Fuse, until the overview is shown"):
        widget.fuse()
        idle(widget)
    with stalls("Zoom in 12 steps, until the view is filled"):
        for zoom in np.geomspace(viewer.scene.camera.zoom * viewer.layers[0].scale[-1], 1, 12):
            look(viewer, CENTRE, zoom)
            pause(0.05)
        idle(widget)
    with stalls("Pan in 20 steps, until the view is filled"):
        pan(viewer)
        idle(widget)


def pan(viewer):
    for step in range(20):
        look(viewer, (CENTRE[0], CENTRE[1] + 60 * step), 1)
        pause(0.05)


def preview_latency(viewer, widget, stack):
    look(viewer, CENTRE, 1)
    idle(widget)
    for method, (name, values) in CHANGES.items():
        driving.pick(widget.settings.method, method)
        seconds = [_until_previewed(widget)]
        for value in values:
            widget.settings.method_form.fields[name].value = value
            seconds.append(_until_previewed(widget))
        settings = widget.settings.recipe().method
        widget.status.cancel_button.click()
        idle(widget)

        def region_alone(settings=settings):
            return np.asarray(nf.fuse(stack, settings, region=REGION).image)

        alone, shown = best_times({"alone": region_alone})["alone"], np.median(seconds[1:])
        print(f"{method}: a change shows after {shown:.2f} s; nf.fuse takes {alone:.2f} s")
        verdict(
            f"{method}: (preview - debounce) / nf.fuse",
            (shown - DEBOUNCE_MS / 1000) / alone,
            at_most=2,
        )
    widget.settings.live.click()


def _until_previewed(widget):
    """Return the time until the layer has taken new pixels; then let the work run on."""
    arrivals, start = [], time.perf_counter()

    def note(event):
        if event.type in ("inserted", "data"):
            arrivals.append(event.type)

    widget.session.viewer.layers.events.connect(note)
    run_until(lambda: arrivals)
    seconds = time.perf_counter() - start
    widget.session.viewer.layers.events.disconnect(note)
    pause(2.5)
    return seconds


def cancelling(widget):
    pixels = widget.session.result.fusion.image.pixels
    one_tile = tuple(slice(side, 2 * side) for side in pixels.chunks)
    tile = best_times({"tile": lambda: pixels.read(one_tile)}, repeats=2)["tile"]
    waits = []
    with tempfile.TemporaryDirectory() as folder:
        answer = (str(Path(folder, "fused.ome.zarr")), "")
        with mock.patch.object(QFileDialog, "getSaveFileName", return_value=answer):
            for share in (1.2, 1.5, 1.8):
                with stalls("Save in the background"):
                    widget.save.save.click()
                    pause(share * tile)
                widget.status.cancel_button.click()
                waits.append(run_until(lambda: not widget.is_busy))
    print(
        f"Cancel: the slowest of 3 took {max(waits):.2f} s; a tile of {pixels.chunks} {tile:.2f} s"
    )
    verdict("Cancel / one tile", max(waits) / tile, at_most=1)


def sample(part):
    stack = huge_focus_stack()
    viewer, widget = open_window(stack)
    print(f"{stack.shape}, on a canvas of {viewer.canvas.size}")
    if part == "stalls":
        browse(viewer, widget)
        with stalls("The same pan again, with nothing to fuse"):
            pan(viewer)
        cancelling(widget)
    else:
        preview_latency(viewer, widget, stack)
    viewer.close()


def beyond_memory():
    stack = huge_focus_stack((100_000, 100_000), 30)
    viewer, widget = open_window(stack)
    print(f"{stack.shape}: {stack.pixels.nbytes / 1e9:.0f} GB")
    browse(viewer, widget)
    print(f"Resident memory at the end: {psutil.Process().memory_info().rss / 1e9:.2f} GB")
    viewer.close()


def main():
    driving.use_own_screen()
    for method in CHANGES:
        np.asarray(nf.fuse(huge_focus_stack((SIDE, SIDE), 3), method).image)
    for part in sys.argv[1:] or ("stalls", "preview", "memory"):
        beyond_memory() if part == "memory" else sample(part)


if __name__ == "__main__":
    main()
