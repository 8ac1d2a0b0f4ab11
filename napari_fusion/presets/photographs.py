"""Presets for photographs."""

from napari_fusion.presets.preset import Preset

PRESETS = (
    Preset(
        "exposure-bracket",
        "Exposure bracket",
        "One well-exposed picture from darker and brighter shots.",
        "multi-scale",
    ),
    Preset(
        "visible-infrared",
        "Visible + infrared",
        "Warm objects and the visible scene in one picture, in the visible colours.",
        "laplacian",
    ),
    Preset(
        "compositing",
        "Compositing",
        "Parts of several pictures, chosen by your masks and joined without seams.",
        "multi-scale",
    ),
)
