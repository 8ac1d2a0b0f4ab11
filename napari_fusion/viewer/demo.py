from napari_fusion.viewer.commands import open_demo  # noqa: F401
