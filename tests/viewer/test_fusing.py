"""The first screen: input, job, Fuse."""

from types import SimpleNamespace

import napari
import numpy as np
import pytest
from qtpy.QtWidgets import QApplication

import napari_fusion as nf
from napari_fusion.viewer.commands import open_demo
from tests.viewer import stacks
from tests.viewer.driving import (
    fuse,
    layer_of,
    open_tab,
    open_widget,
    pick,
    settle,
    tick,
    ticked,
    type_into,
    wait_until,
)
from tests.viewer.stacks import add, banded_stack, calibrated


def test_fuse_gives_four_layers_on_the_source(viewer, widget):
    image = calibrated(banded_stack())
    (source,) = add(viewer, image)
    fuse(widget)

    expected = nf.fuse(image)
    _, fused, weights, depth, confidence = viewer.layers
    products = ["fused", "weights", "depth (µm)", "confidence"]
    assert [x.name for x in viewer.layers][1:] == [f"stack {name}" for name in products]
    assert [x.visible for x in viewer.layers][1:] == [True, False, False, False]
    assert [x.colormap.name for x in viewer.layers][2:] == ["magma", "turbo", "viridis"]
    np.testing.assert_array_equal(fused.data, expected.image)
    np.testing.assert_array_equal(weights.data, expected.weights)
    np.testing.assert_allclose(depth.data, 10 + 2 * np.asarray(expected.depth), atol=1e-5)
    np.testing.assert_array_equal(confidence.data, expected.confidence)
    assert depth.colorbar.visible
    assert tuple(depth.contrast_limits) == (10, 16)
    for layer in (fused, weights, depth, confidence):
        assert layer.units == source.units[-layer.ndim :]
        np.testing.assert_array_equal(layer.extent.world, source.extent.world[:, -layer.ndim :])


def test_scrubbing_shows_each_planes_weight(viewer, widget):
    viewer.add_image(banded_stack())
    fuse(widget)
    weights = layer_of(widget, "weights")
    weights.visible = True
    for plane in range(4):
        viewer.dims.set_current_step(0, plane)
        settle(widget)
        assert weights.get_value((plane, 48, 32 * plane + 16)) > 0.9
        assert weights.get_value((plane, 48, (32 * plane + 80) % 128)) < 0.1


def test_fusing_again_updates_the_layers_unless_both_are_kept(viewer, widget):
    data = banded_stack()
    viewer.add_image(data)
    fused = fuse(widget)
    fused.name, fused.colormap = "mine", "green"
    open_tab(widget, "Settings")
    widget.settings.live.click()
    pick(widget.settings.method, "max")
    assert fuse(widget) is fused
    assert (fused.name, fused.colormap.name) == ("mine", "green")
    np.testing.assert_array_equal(fused.data, data.max(axis=0))
    assert len(viewer.layers) == 3  # max has no depth, so the old one must not linger.

    widget.keep.click()
    pick(widget.settings.method, "min")
    np.testing.assert_array_equal(fuse(widget).data, data.min(axis=0))
    np.testing.assert_array_equal(fused.data, data.max(axis=0))


def test_an_array_edited_in_place_is_read_again(viewer, widget):
    layer = viewer.add_image(banded_stack())
    fuse(widget)
    layer.data[:] = banded_stack(seed=1)
    np.testing.assert_array_equal(fuse(widget).data, nf.fuse(layer.data).image)


def test_cancel_stops_a_run_and_the_window_stays_alive(viewer, widget):
    image, reads = stacks.watched(calibrated(banded_stack()))
    add(viewer, image)
    settle(widget)
    reads.gate.clear()
    widget.fuse_button.click()
    wait_until(lambda: reads.boxes() and widget.status.bar.isVisible())
    widget.status.cancel_button.click()
    settle(widget)
    assert len(viewer.layers) == 1
    assert not widget.status.bar.isVisible()

    reads.gate.set()
    np.testing.assert_array_equal(fuse(widget).data, nf.fuse(image).image)


@pytest.mark.parametrize("meddling", ["rename", "delete", "close widget", "close viewer"])
def test_meddling_during_a_run_does_no_harm(new_viewer, viewer, meddling):
    viewer = new_viewer() if meddling == "close viewer" else viewer
    widget = open_widget(viewer)
    tasks = widget.session.tasks
    image, reads = stacks.watched(calibrated(banded_stack()))
    (source,) = add(viewer, image)
    settle(widget)
    reads.gate.clear()
    widget.fuse_button.click()
    wait_until(reads.boxes)

    if meddling == "close viewer":
        viewer.close()
    elif meddling == "close widget":
        viewer.window.remove_dock_widget(widget)
    else:
        viewer.layers.remove(source) if meddling == "delete" else setattr(source, "name", "new")
        reads.gate.set()
    wait_until(lambda: not tasks.is_busy)

    if meddling.startswith("close"):
        assert "stack fused" not in viewer.layers
    else:
        np.testing.assert_array_equal(layer_of(widget).data, nf.fuse(image).image)
        viewer.window.remove_dock_widget(widget)


def test_a_wrong_choice_disables_fuse_and_says_why(viewer, widget):
    def problem():
        settle(widget)
        assert widget.fuse_button.isEnabled() == (not widget.status.problem.isVisible())
        return widget.status.problem.text()

    assert "Tick a stack" in problem()
    viewer.add_image(np.ones((20, 30)), name="<b>x</b>")
    assert problem().startswith("<b>x</b> is a single picture")
    assert widget.status.problem.textFormat().name == "PlainText"
    viewer.add_image(np.ones((20, 30)), name="twin")
    assert problem() == ""
    viewer.add_image(np.ones((25, 30)), name="odd")
    settle(widget)
    tick(widget.input.list, "<b>x</b>", "twin", "odd")
    assert problem().startswith("odd has the size 25 × 30")

    viewer.add_image(np.ones((2, 3, 20, 30)), name="four")
    assert "ambiguous" in problem()
    type_into(widget.input.axes, "TZYX")
    assert problem() == ""
    type_into(widget.settings.forms["layout"].fields["z_range"].native, "1,x")
    assert problem() == "z_range must be a whole number, not 'x'."


def test_ticks_follow_the_selection_but_not_a_click_on_a_ticked_layer(viewer, widget):
    first, second, third = (
        viewer.add_image(p, name=n) for p, n in zip(banded_stack(3), "abc", strict=True)
    )
    settle(widget)
    assert ticked(widget.input.list) == ["a", "b", "c"]
    viewer.layers.selection = [first, third]
    settle(widget)
    viewer.layers.selection.active = first
    np.testing.assert_array_equal(fuse(widget).data, nf.fuse([first.data, third.data]).image)
    assert ticked(widget.input.list) == ["a", "c"]
    assert second in viewer.layers


def test_a_scheduler_is_not_dialled_while_its_address_is_typed(viewer, widget, monkeypatch):
    dialled = []
    monkeypatch.setattr("napari_fusion.engine.cluster.connect", dialled.append)
    viewer.add_image(banded_stack())
    settle(widget)
    type_into(widget.settings.machine.fields["scheduler"].native, "tcp://a:1")
    settle(widget)
    assert set(dialled) == {None}


def test_scheduler_and_memory_reach_the_engine(viewer, widget):
    viewer.add_image(banded_stack())
    fields = widget.settings.machine.fields
    type_into(fields["memory"].native, "plenty")
    settle(widget)
    assert "not an amount of memory" in widget.status.problem.text()
    type_into(fields["memory"].native, "300MB")
    fuse(widget)
    assert widget.session.result.fusion.image.pixels.runner.memory == 300_000_000

    from distributed import LocalCluster

    options = {"n_workers": 1, "processes": False, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", protocol="tcp", **options) as cluster:
        fields["scheduler"].native.setText(cluster.scheduler_address)
        local = layer_of(widget).data
        np.testing.assert_array_equal(fuse(widget).data, local)
        assert cluster.scheduler.n_tasks > 0
        widget.session.result.fusion.image.pixels.runner.client.close()


def test_the_widget_says_while_kernels_are_being_compiled(viewer, monkeypatch):
    process = SimpleNamespace(poll=lambda: None)
    monkeypatch.setattr("napari_fusion.viewer.panels.fuse.compile_in_background", lambda: process)
    monkeypatch.setattr("napari_fusion.viewer.panels.fuse._CACHED_SECONDS", 0)
    widget = open_widget(viewer)
    wait_until(widget.status.compiling.isVisible)
    process.poll = lambda: 0
    wait_until(widget.status.compiling.isHidden)
    viewer.window.remove_dock_widget(widget)


def test_the_demo_opens_a_fused_sample(new_viewer, qtbot):
    viewer = open_demo(run=False)
    try:
        wait_until(lambda: len(viewer.layers) > 1)
        assert viewer.layers[1].name.endswith(" fused")
        assert viewer.layers[1].data.shape == viewer.layers[0].data.shape[1:]
        assert viewer is napari.current_viewer()
    finally:
        viewer.close()
        QApplication.processEvents()


@pytest.mark.parametrize(
    "name", ["bf-pseudoscorpion", "bf-algae", "fluo-membrane", "fluo-neuron", "fluo-toxoplasma-2ch"]
)
def test_real_stacks_give_the_librarys_pixels(viewer, widget, real_data, name):
    folder = real_data / "focus" / name
    path = folder / "stack.tif" if name.startswith("fluo") else folder
    sources = viewer.open(path, plugin="napari-fusion")
    fuse(widget)
    assert widget.job.currentData() == "auto"

    # A corner is enough to tell, and far quicker.
    expected = nf.fuse(path).image
    corner = expected.pixels[tuple(slice(256) for _ in expected.axes)]
    layers = widget.session.layers.named("fused")
    for channel, (layer, source) in enumerate(zip(layers, sources, strict=True)):
        wanted = corner[channel] if "C" in expected.axes else corner
        np.testing.assert_array_equal(layer.data[:256, :256], wanted)
        np.testing.assert_allclose(layer.extent.world, source.extent.world[:, 1:])
        assert layer.colormap.name == source.colormap.name


def test_a_layer_is_ticked_though_labels_open_right_after_it(viewer, widget):
    first, second, third = banded_stack(3)
    viewer.add_image(first, name="a")
    viewer.add_image(second, name="b")
    settle(widget)
    viewer.add_image(third, name="c")
    viewer.add_labels(np.zeros(third.shape, np.uint8))
    settle(widget)
    assert ticked(widget.input.list) == ["a", "b", "c"]
