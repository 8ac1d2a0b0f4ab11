"""Multi-scale fusion: Ancuti et al. (2017), eqs. 3 and 4, after Mertens et al. (2007)."""

from dataclasses import dataclass
from typing import ClassVar

from napari_fusion.core.boxes import Shape
from napari_fusion.methods.shared.mixers import LaplacianMixer, Level, Mixer
from napari_fusion.methods.shared.quality_measures import QualityWeighted
from napari_fusion.methods.shared.stages import PyramidMethod


@dataclass(frozen=True, kw_only=True)
class MultiScale(QualityWeighted, PyramidMethod):
    """Blend Laplacian pyramids by quality measures or masks: exposure brackets, compositing."""

    name: ClassVar[str] = "multi-scale"

    def mixer(self, level: Level, shape: Shape) -> Mixer:
        return LaplacianMixer(level, shape)

    def mixer_planes(self, count: int, channels: int) -> float:
        return 3 * channels + 3
