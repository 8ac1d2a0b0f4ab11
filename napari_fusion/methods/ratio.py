"""Fusion in a ratio-of-low-pass pyramid, after Toet (1989)."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from napari_fusion.core.boxes import Shape
from napari_fusion.methods.contrast import Contrast
from napari_fusion.methods.shared.layers import Layer, luminance
from napari_fusion.methods.shared.mixers import ContrastMixer, Level, Mixer
from napari_fusion.methods.shared.rules import Vote


@dataclass(frozen=True, kw_only=True)
class Ratio(Contrast):
    """Keep the largest ratio to the surroundings at each level: a baseline for bright targets."""

    name: ClassVar[str] = "ratio"

    def mixer(self, level: Level, shape: Shape) -> Mixer:
        return _RatioMixer(level, shape)


class _RatioMixer(ContrastMixer):
    def vote(self, index: int, fine: Layer, band: np.ndarray) -> Vote:
        contrast = luminance(band, self.level.guide)
        return Vote(fine.share, np.maximum(1 + contrast, 0), contrast)
