"""Presets for photographs, chosen with `python -m tests.benchmarks.presets`."""

from napari_fusion.presets.preset import Preset

PRESETS = (
    Preset(
        "exposure-bracket",
        "Exposure bracket",
        "One well-exposed picture from darker and brighter shots.",
        "multi-scale",
        # Mertens's weights. A deeper pyramid clips more, and a shallower one shows halos.
        {"weighting": "product", "saliency": 0.0, "exposure_sigma": 0.2, "top_size": 4},
    ),
    Preset(
        "visible-infrared",
        "Visible + infrared",
        "Warm objects and the visible scene in one picture, in the visible colours.",
        "pattern-selective",
    ),
    Preset(
        "compositing",
        "Compositing",
        "Parts of several pictures, chosen by your masks and joined without seams.",
        "multi-scale",
        {"weighting": "masks", "top_size": 4},
    ),
)
