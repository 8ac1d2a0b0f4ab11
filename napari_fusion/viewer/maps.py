from napari_fusion.viewer.diagnostics import difference  # noqa: F401
