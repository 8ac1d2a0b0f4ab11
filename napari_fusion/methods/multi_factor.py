"""Fusion by multi-factor weights: Fu and Zhu (2014)."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from napari_fusion.core.boxes import Shape
from napari_fusion.core.settings import parameter
from napari_fusion.methods.shared.layers import Layer, luminance
from napari_fusion.methods.shared.mixers import LaplacianMixer, Mixer, MixerLevel
from napari_fusion.methods.shared.rules import LogWeightedMean, Vote
from napari_fusion.methods.shared.stages import PyramidMethod

_FLAT = 1e-6  # Texture and deviations below this are rounding errors, and count alike.


@dataclass(frozen=True, kw_only=True)
class MultiFactor(PyramidMethod):
    """Weight each level by texture, deviation and exposure: brackets with strong local contrast."""

    name: ClassVar[str] = "multi-factor"
    needs_unit_range: ClassVar[bool] = True
    needs_deviations: ClassVar[bool] = True

    exposure_variance: float = parameter(
        0.02,
        "The variance of the Gaussian about mid-grey that rates exposure; white is 1.",
        minimum=1e-4,
        maximum=100,
    )
    power: float = parameter(
        2.0, "Higher powers select, lower ones average.", minimum=0, maximum=100
    )

    def mixer(self, level: MixerLevel, shape: Shape) -> Mixer:
        return _FactorMixer(self, level, shape)


class _FactorMixer(LaplacianMixer):
    rule = LogWeightedMean

    def __init__(self, method: MultiFactor, level: MixerLevel, shape: Shape) -> None:
        super().__init__(level, shape)
        self.method = method

    def vote(self, index: int, fine: Layer, band: np.ndarray) -> Vote:
        """Return the logarithm of eq. 11."""
        texture = np.maximum(np.abs(luminance(band, self.level.guide)), _FLAT)
        score = np.log(texture, out=texture)
        score += math.log(max(self.level.deviations[index], _FLAT))
        offset = np.clip(luminance(fine.values, self.level.guide) - 0.5, -1e6, 1e6)
        score -= np.square(offset, out=offset) / (2 * self.method.exposure_variance)
        return Vote(fine.share, score * self.method.power)
