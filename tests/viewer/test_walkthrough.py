"""docs/walkthrough-microscopist.md, step by step, on the sample that it uses."""

import re
from html import escape
from pathlib import Path

import numpy as np
from qtpy.QtWidgets import QAbstractButton, QApplication, QComboBox, QLabel

import napari_fusion as nf
from tests.viewer.driving import drag, fuse, layer_of, open_tab, pick, press, settle

PAGE = Path(__file__).parents[2] / "docs" / "walkthrough-microscopist.md"


def texts_in(widget):
    texts = {part.text() for part in widget.findChildren((QAbstractButton, QLabel))}
    for box in widget.findChildren(QComboBox):
        texts.update(map(box.itemText, range(box.count())))
    return texts


def test_the_walk_through_ends_with_a_figure_and_its_paragraph(viewer, widget, answer, tmp_path):
    page = PAGE.read_text("utf-8")
    (stack,) = viewer.open_sample("napari-fusion", "focus-stack")
    fused = fuse(widget)
    assert "µm pixels, z-step" in widget.input.scale.toggle.text()

    open_tab(widget, "Inspect")
    drag(viewer, fused.data_to_world((200, 500)))
    settle(widget)
    press(widget, widget.inspect.jump)
    assert abs(viewer.dims.point[0] - layer_of(widget, "depth").data[200, 500]) <= stack.scale[0]

    open_tab(widget, "Retouch")
    press(widget, widget.retouch.paint)
    viewer.dims.set_current_step(0, 9)
    drag(viewer, fused.data_to_world((230, 320)))
    settle(widget)
    widget.retouch.switch.click()
    np.testing.assert_array_equal(fused.data[230, 320], stack.data[9, 230, 320])

    open_tab(widget, "Save")
    saved = answer(tmp_path / "wing.ome.tif")
    press(widget, widget.save.save)
    np.testing.assert_array_equal(nf.read(saved), fused.data)
    pick(widget.save.product, "Figure, with a scale bar")
    press(widget, widget.save.figure_heights)
    saved = answer(tmp_path / "figure.png")
    press(widget, widget.save.save)
    figure, (rows, columns, _) = np.asarray(nf.read(saved)), fused.data.shape
    np.testing.assert_array_equal(figure[:rows, :columns], fused.data)
    assert figure.shape[0] > rows and figure.shape[1] >= 2 * columns

    press(widget, widget.save.copy_methods)
    paragraph = QApplication.clipboard().text()
    quoted = " ".join(re.findall(r"(?m)^> (.*)$", page))
    version = r"napari-fusion \S+,"
    assert re.sub(version, "", paragraph) == re.sub(version, "", quoted)
    pick(widget.save.product, "Report, with methods")
    saved = answer(tmp_path / "report.html")
    press(widget, widget.save.save)
    assert escape(paragraph) in saved.read_text("utf-8")

    named = {" ".join(name.split()) for name in re.findall(r"\*\*([^*]+)\*\*", page)}
    assert {name for name in named if ">" not in name} - texts_in(widget) <= {"napari-fusion"}
