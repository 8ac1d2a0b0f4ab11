"""Presets."""

from napari_fusion.presets.preset import Preset

PRESETS: tuple[Preset, ...] = ()
