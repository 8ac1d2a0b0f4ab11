"""The commands in napari's Layers menus."""

from napari.viewer import Viewer

from napari_fusion.viewer.widget import FusionWidget


def open_widget(viewer: Viewer) -> FusionWidget:
    """Return the viewer's widget, brought to the front, or else a new one."""
    viewer = getattr(viewer, "__wrapped__", viewer)
    dock, widget = viewer.window.add_plugin_dock_widget("napari-fusion", "Fusion")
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
