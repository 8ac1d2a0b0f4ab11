"""The window that `napari-fusion demo` opens."""

import napari

from napari_fusion.viewer.commands import open_widget


def open_demo(run: bool = True) -> napari.Viewer:
    """Open napari on the small sample stack and fuse it; with `run`, until the window is closed."""
    viewer = napari.Viewer(title="napari-fusion demo")
    widget = open_widget(viewer)
    viewer.open_sample("napari-fusion", "focus-stack")
    widget.fuse()
    if run:
        napari.run()
    return viewer
