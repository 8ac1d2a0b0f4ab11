"""Corrections to the frames of a stack."""

from dataclasses import dataclass

from napari_fusion.parameters import Settings, parameter


@dataclass(frozen=True, kw_only=True)
class Corrections(Settings):
    """Corrections to the frames of a stack, before they are fused."""

    align: bool = parameter(False, "Correct shift, rotation and focus breathing between frames.")
