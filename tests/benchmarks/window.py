"""How quickly the window answers: python -m tests.benchmarks.window [PART]...

"stacks", "positions", "formats" and "scans" take every action of the widget on the real data, and
"samples" measures heights on a mosaic and a huge stack.
"stalls", "preview" and "memory" use the huge sample. "beyond-memory" is run only when it is
named: it fuses a Zarr stack larger than the machine's memory with the command line, and browses
the stack and the result.
"""

import argparse
import math
import resource
import sys
import tempfile
import time
from functools import partial
from itertools import count
from pathlib import Path
from unittest import mock

import numpy as np
import psutil
import zarr
from qtpy.QtWidgets import QFileDialog

import napari_fusion as nf
from napari_fusion.samples import huge_focus_stack
from napari_fusion.viewer.layers import source_layers
from napari_fusion.viewer.preview import DEBOUNCE_MS
from tests.benchmarks import window_actions
from tests.benchmarks.measuring import best_times, run_measured, verdict
from tests.benchmarks.scaling import BUDGET, PATCH, make_zarr
from tests.benchmarks.window_actions import idle, pause, run_until, stalls
from tests.viewer import driving

SIDE = 1024
CENTRE = (8000, 8000)
REGION = (*(c - SIDE // 2 for c in CENTRE), *(c + SIDE // 2 for c in CENTRE))
# One method without a coarse pass, and one whose preview is provisional at first.
CHANGES = {"focus": ("selectivity", (6, 5, 4)), "laplacian": ("levels", ("6", "7", "8"))}


def open_window(stack=None):
    viewer = driving.new_viewer()
    widget = driving.open_widget(viewer)
    for data, state, _ in () if stack is None else source_layers(stack):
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


def fuse(widget):
    with stalls("Fuse, until the overview is shown"):
        widget.fuse()
        idle(widget)


def browse(viewer, widget, centre=CENTRE):
    with stalls("Zoom in 12 steps, until the view is filled"):
        for zoom in np.geomspace(viewer.scene.camera.zoom * viewer.layers[0].scale[-1], 1, 12):
            look(viewer, centre, zoom)
            pause(0.05)
        idle(widget)
    with stalls("Pan in 20 steps, until the view is filled"):
        pan(viewer, centre)
        idle(widget)


def pan(viewer, centre=CENTRE):
    for step in range(20):
        look(viewer, (centre[0], centre[1] + 60 * step), 1)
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
    # Tiles of the last row, which nobody has looked at. One that is read again is only looked up.
    down, across = pixels.chunks
    rows = slice((pixels.shape[0] // down - 1) * down, pixels.shape[0] // down * down)
    fresh = ((rows, slice(start, start + across)) for start in count(0, across))
    tile = best_times({"tile": lambda: pixels.read(next(fresh))}, repeats=2)["tile"]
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
        fuse(widget)
        browse(viewer, widget)
        with stalls("The same pan again, with nothing to fuse"):
            pan(viewer)
        cancelling(widget)
    else:
        preview_latency(viewer, widget, stack)
    viewer.close()


def memory():
    stack = huge_focus_stack((100_000, 100_000), 30)
    viewer, widget = open_window(stack)
    print(f"{stack.shape}: {stack.pixels.nbytes / 1e9:.0f} GB")
    fuse(widget)
    browse(viewer, widget)
    print(f"Resident memory at the end: {psutil.Process().memory_info().rss / 1e9:.2f} GB")
    viewer.close()


def beyond_memory(side, planes, screenshots):
    machine = psutil.virtual_memory().total
    planes = planes or math.ceil(1.1 * machine / (2 * side**2))
    print(f"{planes} × {side}²: {2 * planes * side**2 / 1e9:.1f} GB, on {machine / 1e9:.1f} GB")
    with tempfile.TemporaryDirectory() as folder:
        stack, fused = Path(folder, "stack.zarr"), Path(folder, "fused.ome.zarr")
        make_zarr(stack, planes, side)
        command = [sys.executable, "-m", "napari_fusion", "fuse", stack, "-o", fused]
        seconds, peak = run_measured([*command, "--memory", BUDGET])
        print(f"The command line: {seconds:.1f} s, with a peak of {peak / 1e9:.2f} GB")
        browse_files(stack, fused, (side // 2,) * 2, screenshots)


def browse_files(stack, fused, centre, screenshots):
    viewer, widget = open_window()

    def record(name):
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        peak *= 1 if sys.platform == "darwin" else 1024
        print(f"  {name}: the peak so far is {peak / 1e9:.2f} GB")
        if screenshots:
            viewer.screenshot(str(screenshots / f"{name}.png"), canvas_only=False, flash=False)

    def open_file(path):
        with stalls(f"Open {path.name}, until it is shown"):
            (layer,) = viewer.open(path, plugin="napari-fusion")
            viewer.reset_view()
            idle(widget)
        return layer

    record("empty")
    source = open_file(stack)
    record("stack")
    browse(viewer, widget, centre)
    with stalls("Step through 3 planes, until each is shown"):
        for plane in range(3):
            viewer.dims.set_current_step(0, plane)
            idle(widget)
    check_on_screen(source, zarr.open_array(stack), plane)
    record("stack-zoomed")

    source.visible = False
    result = open_file(fused)
    record("result")
    browse(viewer, widget, centre)
    check_on_screen(result, zarr.open_group(fused)["0"])
    record("result-zoomed")

    viewer.layers.remove(result)
    viewer.layers.selection.active = source
    viewer.reset_view()
    idle(widget)
    fuse(widget)
    browse(viewer, widget, centre)
    check_on_screen(viewer.layers.selection.active, zarr.open_group(fused)["0"])
    record("fused-in-the-window")
    viewer.close()


def check_on_screen(layer, stored, *plane):
    shown, box = driving.on_screen(layer)
    np.testing.assert_array_equal(shown, stored[(*plane, *box)])


def main():
    real = window_actions.PARTS
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=[*real, "stalls", "preview", "memory"])
    parser.add_argument("--side", type=int, default=20 * PATCH, help="of beyond-memory's stack")
    parser.add_argument("--planes", type=int, help="by default, a tenth more than memory holds")
    parser.add_argument("--screenshots", type=Path, help="a folder for beyond-memory's")
    options = parser.parse_args()
    parts = {
        "stalls": partial(sample, "stalls"),
        "preview": partial(sample, "preview"),
        "memory": memory,
        "beyond-memory": partial(beyond_memory, options.side, options.planes, options.screenshots),
    }
    driving.use_own_screen()
    for method in CHANGES:
        np.asarray(nf.fuse(huge_focus_stack((SIDE, SIDE), 3), method).image)
    if actions := [part for part in options.parts if part in real]:
        window_actions.run(actions)
    for part in options.parts:
        if part not in real:
            parts[part]()
    window_actions.sum_up()


if __name__ == "__main__":
    main()
