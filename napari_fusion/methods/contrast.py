"""Fusion in contrast (Toet, van Ruyven and Valeton 1989) and ratio pyramids (Toet 1989)."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from napari_fusion.core.boxes import Shape
from napari_fusion.methods.base import Scene
from napari_fusion.methods.shared.gaps import Gaps
from napari_fusion.methods.shared.layers import Feed, Layer, luminance
from napari_fusion.methods.shared.mixers import ContrastMixer, Mixer, MixerLevel
from napari_fusion.methods.shared.rules import Vote
from napari_fusion.methods.shared.stages import PyramidMethod


@dataclass(frozen=True, kw_only=True)
class Contrast(PyramidMethod):
    """Keep the strongest local contrast, light or dark, at each level: a baseline."""

    name: ClassVar[str] = "contrast"
    needs_unit_range: ClassVar[bool] = True
    most_automatic_levels: ClassVar[int | None] = 4

    def feed(self, scene: Scene) -> Feed:
        return replace(Gaps.of(scene), darkest=0)

    def mixer(self, level: MixerLevel, shape: Shape) -> Mixer:
        return ContrastMixer(level, shape)


@dataclass(frozen=True, kw_only=True)
class Ratio(Contrast):
    """Keep the largest ratio to the surroundings at each level: a baseline for bright targets."""

    name: ClassVar[str] = "ratio"

    def mixer(self, level: MixerLevel, shape: Shape) -> Mixer:
        return _RatioMixer(level, shape)


class _RatioMixer(ContrastMixer):
    def vote(self, index: int, fine: Layer, band: np.ndarray) -> Vote:
        contrast = luminance(band, self.level.guide)
        return Vote(fine.share, np.maximum(1 + contrast, 0), contrast)
