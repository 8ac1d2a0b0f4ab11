"""The commands in napari's Layers menus, and the window that `napari-fusion demo` opens."""

import napari
from napari.viewer import Viewer

from napari_fusion.viewer.widget import FusionWidget
from napari_fusion.viewer.workarounds import unproxied


def open_widget(viewer: Viewer) -> FusionWidget:
    """Return the viewer's widget, brought to the front, or else a new one."""
    dock, widget = unproxied(viewer).window.add_plugin_dock_widget("napari-fusion", "Fusion")
    dock.show()
    dock.raise_()
    return widget


def fuse_selected(viewer: Viewer) -> None:
    open_widget(viewer).fuse()


def compare(viewer: Viewer) -> None:
    open_widget(viewer).tabs.open("Compare")


def inspect(viewer: Viewer) -> None:
    open_widget(viewer).tabs.open("Inspect")


def retouch(viewer: Viewer) -> None:
    open_widget(viewer).tabs.open("Retouch")


def open_demo(run: bool = True) -> Viewer:
    """Open napari on the small sample stack and fuse it; with `run`, until the window is closed."""
    viewer = Viewer(title="napari-fusion demo")
    widget = open_widget(viewer)
    viewer.open_sample("napari-fusion", "focus-stack")
    widget.fuse()
    if run:
        napari.run()
    return viewer
