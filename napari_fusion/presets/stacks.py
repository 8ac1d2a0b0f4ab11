"""Presets for focus stacks."""

from napari_fusion.presets.preset import Preset

PRESETS = (
    Preset("focus-stack", "Focus stack", "One sharp image from planes focused in turn.", "focus"),
)
