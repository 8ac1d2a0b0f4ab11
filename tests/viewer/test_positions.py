"""Mosaics, plates and named positions in the window."""

import numpy as np
from napari.layers import Layer
from qtpy.QtWidgets import QApplication
from scipy import ndimage

import napari_fusion as nf
from napari_fusion.core.image import Image, Metadata, Position, derived
from napari_fusion.viewer.geometry import natural_frame
from napari_fusion.viewer.positions import field_outlines, opened_layers
from tests.viewer import stacks
from tests.viewer.driving import drag, fuse, layer_of, look, open_tab, pick, press, settle
from tests.viewer.stacks import banded_stack


def show(viewer, image):
    return [viewer.add_layer(Layer.create(*layer)) for layer in opened_layers(image)]


def scan():
    """Two by two fields of 96 pixels, which overlap by 32. Each plane is sharp in one half."""
    sharp = ndimage.gaussian_filter(np.random.default_rng(0).uniform(0, 4000, (160, 160)), 0.8)
    is_left = np.arange(160) < 80
    blurred = ndimage.gaussian_filter(sharp, 3)
    scene = np.uint16([np.where(is_left, sharp, blurred), np.where(is_left, blurred, sharp)])
    corners = [(0, 0), (0, 64), (64, 0), (64, 64)]
    fields = np.stack([scene[:, y : y + 96, x : x + 96] for y, x in corners])
    positions = tuple(Position(origin=(0.0, y, x)) for y, x in corners)
    names = ("north-west", "north-east", "south-west", "south-east")
    known = Metadata(name="scan", positions=positions, position_names=names)
    return Image(fields, "PZYX", units="µm", metadata=known), scene


def plate(wells=("B02", "B04", "D03"), shape=(48, 64)):
    data = np.stack([banded_stack(2, shape, seed) for seed in range(len(wells))])
    positions = tuple(Position(well=well, field=0) for well in wells)
    return Image(data, "PZYX", metadata=Metadata(name="plate", positions=positions))


def value_at(layer, point):
    index = np.rint(layer.world_to_data([0] * (layer.ndim - 2) + list(point))).astype(int)
    return (layer.data[0] if layer.multiscale else layer.data)[tuple(index.tolist())]


def test_a_mosaic_is_previewed_fused_outlined_and_retouched(viewer, widget):
    image, scene = scan()
    (source,) = show(viewer, image)
    viewer.dims.set_current_step(0, 2)
    assert viewer.canvas.overlays.text.text == "Position south-west"
    settle(widget)
    pick(widget.job, "Mosaic")
    fused, expected = fuse(widget), nf.fuse(image, stitch=True)
    np.testing.assert_array_equal(fused.data, expected.image)
    np.testing.assert_allclose(layer_of(widget, "depth").data, expected.heights(), atol=1e-5)
    assert not source.visible

    open_tab(widget, "Save")
    press(widget, widget.save.copy_methods)
    assert "2 planes of each of 4 fields were stitched and" in QApplication.clipboard().text()

    press(widget, widget.outlines)
    starts = viewer.layers["fields"].data[::4, 0]
    np.testing.assert_allclose(starts + 0.5, [(0, 0), (0, 64), (64, 0), (64, 64)], atol=0.6)

    open_tab(widget, "Retouch")
    press(widget, widget.retouch.paint)
    pick(widget.retouch.source, "plane 0")
    drag(viewer, (130, 130))
    settle(widget)
    assert abs(int(value_at(fused, (130, 130))) - int(scene[0, 130, 130])) < 40
    assert not np.array_equal(fused.data, expected.image)

    open_tab(widget, "Settings")
    pick(widget.settings.method, "max")
    settle(widget)
    assert abs(int(value_at(viewer.layers["preview"], (20, 140))) - scene[:, 20, 140].max()) < 60


def test_doubtful_fields_are_marked():
    image = Image(np.zeros((10, 30)), "YX", affine=np.diag([2, 2, 1]))
    outlines = [[0, 0, 10, 16], [0, 14, 10, 30]]
    found = {"names": ["{a}", "b"], "doubtful": ["{a}"], "mosaics": [0, 0], "outlines": outlines}
    (sides, state, _), (middles, names, _) = field_outlines(
        found, image, natural_frame(image), None
    )
    assert state["edge_color"][0] != state["edge_color"][4]
    np.testing.assert_array_equal(sides[4], [(-1, -1), (0, 32)])
    np.testing.assert_array_equal(middles, [(9, 15)])
    assert names["features"] == {"name": ["{a} ?"]}


def test_a_plate_and_its_result_lie_by_row_and_column(viewer, widget):
    image = plate()
    source, names = show(viewer, image)
    corners = dict(zip(names.features["name"], names.data, strict=True))
    down, across = corners["D03"] - corners["B02"]
    np.testing.assert_array_equal(corners["B04"] - corners["B02"], (0, 2 * across))
    assert down > 2 * 48 and across > 64
    assert "P" not in viewer.dims.axis_labels

    fused, expected = fuse(widget), np.asarray(nf.fuse(image).image)
    for index, corner in enumerate(corners.values()):
        assert value_at(source, np.add(corner, (5, 60))) == image.pixels[index, 0, 5, 60]
        assert value_at(fused, np.add(corner, (5, 60))) == expected[index, 5, 60]
    assert value_at(fused, np.add(corners["B02"], (5, across + 5))) == 0  # There is no B03.

    open_tab(widget, "Retouch")
    assert "cannot be retouched" in widget.retouch.notice.text()
    assert not widget.retouch.paint.isEnabled()

    look(viewer, corners["D03"] + (24, 32), zoom=10)
    open_tab(widget, "Settings")
    pick(widget.settings.method, "max")
    settle(widget)
    shown = value_at(viewer.layers["preview"], corners["D03"] + (20, 30))
    assert shown == image.pixels[2, :, 20, 30].max()


def test_a_large_plate_is_read_only_where_it_is_looked_at():
    wells = [f"{row}{column:02}" for row in "ABCDEFGH" for column in range(1, 13)]
    known = Metadata(positions=tuple(Position(well=well) for well in wells))
    values = np.broadcast_to(np.arange(96, dtype=np.uint8)[:, None, None], (96, 999, 999))
    image, reads = stacks.watched(derived(Image(values, "PYX"), metadata=known))
    (levels, _, _), (corners, _, _) = opened_layers(image)
    assert reads.log == []
    y, x = corners[wells.index("B06")].astype(int).tolist()
    assert levels[0][y, x] == levels[2][y // 4 + 1, x // 4 + 1] == 17
    assert {(box[0].start, box[0].stop) for _, _, box in reads.log} == {(17, 18)}
