"""Presets for focus stacks."""

from napari_fusion.presets.preset import Preset

PRESETS = (
    Preset("focus-stack", "Focus stack", "One sharp image from planes focused in turn.", "focus"),
    Preset(
        "macro",
        "Macro photographs",
        "A camera's focus stack: aligned, and with flicker removed.",
        "focus",
        {"align": True, "match_exposure": True},
    ),
    Preset(
        "transparent-cells",
        "Transparent cells",
        "Thin or unstained cells in bright field, without the dark rims that defocus gives them.",
        "focus",
        {"transparent": True},
    ),
    Preset(
        "backlit",
        "Backlit or shiny specimen",
        "Dark parts beside highlights, without the ghost arcs that the highlights' blur leaves.",
        "focus",
        {"dehalo": 1.0},
    ),
    Preset(
        "surface",
        "Surface and heights",
        "A smooth height map, and an image whose every value is a measured one.",
        "depth-map",
    ),
)
