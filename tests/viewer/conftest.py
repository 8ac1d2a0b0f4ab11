import gc
import os
import sys

import pytest

from tests.viewer import driving


@pytest.fixture(scope="package")
def _settings(qapp):
    """napari's settings, kept away from the user's own file."""
    import napari.settings

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(napari.settings, "_SETTINGS", napari.settings.NapariSettings(None))
        patch.setattr("napari_fusion.viewer.panels.fuse.compile_in_background", lambda: None)
        yield napari.settings.get_settings()


@pytest.fixture(scope="package")
def new_viewer(request):
    if sys.platform == "linux" and not (os.getenv("DISPLAY") or os.getenv("WAYLAND_DISPLAY")):
        pytest.skip("no display; install Xvfb, or run tests/run")
    request.getfixturevalue("_settings")
    return driving.new_viewer


@pytest.fixture(scope="package")
def _shared_viewer(new_viewer):
    """Opening a window takes longer than most tests."""
    viewer = new_viewer()
    gc.freeze()  # napari collects garbage after removing each layer.
    yield viewer
    gc.unfreeze()
    viewer.close()


@pytest.fixture
def viewer(_shared_viewer, qtbot):
    """A real window with no layers. `qtbot` fails a test on an exception in the event loop."""
    yield _shared_viewer
    _shared_viewer.layers.clear()
    _shared_viewer.dims.ndisplay = 2
    if _shared_viewer.theme != "dark":  # Tests that judge by the canvas's pixels expect black.
        _shared_viewer.theme = "dark"


@pytest.fixture
def widget(viewer):
    widget = driving.open_widget(viewer)
    yield widget
    viewer.window.remove_dock_widget(widget)
    driving.wait_until(lambda: not widget.session.tasks.is_busy)
    widget.deleteLater()


@pytest.fixture
def answer(monkeypatch):
    """Return a function that sets what the user picks in the next file dialogs."""
    from qtpy.QtWidgets import QFileDialog

    def set_answer(path):
        for dialog in ("getSaveFileName", "getOpenFileName"):
            monkeypatch.setattr(QFileDialog, dialog, lambda *_: (str(path), ""))
        return path

    return set_answer
