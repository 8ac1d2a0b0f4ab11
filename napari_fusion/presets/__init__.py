"""Presets by job, so that nobody has to know the papers."""

from napari_fusion.errors import unknown_name
from napari_fusion.presets import medical, photographs, stacks, variational
from napari_fusion.presets.preset import Preset

PRESETS = {
    preset.name: preset
    for group in (stacks, photographs, medical, variational)
    for preset in group.PRESETS
}


def find_preset(name: str) -> Preset:
    if name not in PRESETS:
        raise unknown_name("preset", name, PRESETS)
    return PRESETS[name]
