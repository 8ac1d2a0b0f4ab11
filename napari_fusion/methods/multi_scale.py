"""Naive and multi-scale fusion: Ancuti et al. (2017), eqs. 1, 3, 4; Mertens et al. (2007)."""

from dataclasses import dataclass
from typing import ClassVar

from napari_fusion.core.boxes import Shape
from napari_fusion.methods.shared.bases import PixelMethod
from napari_fusion.methods.shared.mixers import LaplacianMixer, Mixer, MixerLevel
from napari_fusion.methods.shared.quality_measures import QualityWeighted
from napari_fusion.methods.shared.stages import PyramidMethod


@dataclass(frozen=True, kw_only=True)
class MultiScale(QualityWeighted, PyramidMethod):
    """Blend Laplacian pyramids by quality measures or masks: exposure brackets, compositing."""

    name: ClassVar[str] = "multi-scale"

    def mixer(self, level: MixerLevel, shape: Shape) -> Mixer:
        return LaplacianMixer(level, shape)

    def mixer_planes(self, count: int, channels: int) -> float:
        return 3 * channels + 3


@dataclass(frozen=True, kw_only=True)
class Naive(QualityWeighted, PixelMethod):
    """Weight each pixel by the quality measures, unsmoothed: a baseline that shows halos."""

    name: ClassVar[str] = "naive"
