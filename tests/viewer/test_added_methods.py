"""A method typed into the console while the widget is open."""

import numpy as np

import napari_fusion as nf
from napari_fusion.methods import registry
from tests.viewer.driving import fuse, layer_of, open_tab, pick, press, settle, tick, ticked
from tests.viewer.stacks import banded_stack

TYPED = """
@nf.method_from_score(reach=0)
def bright_spots(source, *, {name}: float = 2.0):
    return source ** {name}
"""


def test_a_typed_method_appears_with_its_settings(viewer, widget, monkeypatch):
    monkeypatch.setattr(registry, "added", {})
    data, settings = banded_stack(), widget.settings
    viewer.add_image(data)
    settle(widget)
    open_tab(widget, "Compare")
    tick(widget.compare.methods, "mean")

    exec(TYPED.format(name="power"), {"nf": nf})
    assert ticked(widget.compare.methods) == ["mean"]
    open_tab(widget, "Settings")
    pick(settings.method, "bright-spots")
    settings.method_form.fields["power"].value = 3
    fuse(widget)
    expected = nf.fuse(data, "bright-spots", power=3)
    np.testing.assert_array_equal(layer_of(widget).data, expected.image)
    depth = layer_of(widget, "depth")
    np.testing.assert_array_equal(depth.data, expected.depth)

    exec(TYPED.format(name="exponent"), {"nf": nf})
    assert list(settings.method_form.fields) == ["exponent"]
    assert settings.method.count() == widget.compare.methods.count() == len(registry.BUILT_IN) + 1
    settle(widget)
    open_tab(widget, "Compare")
    tick(widget.compare.methods, "mean", "bright-spots")
    press(widget, widget.compare.compare)
    expected = nf.fuse(data, "bright-spots")
    np.testing.assert_array_equal(viewer.layers["bright-spots"].data, expected.image)
