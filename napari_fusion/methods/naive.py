"""Naive fusion: Ancuti et al. (2017), eq. 1."""

from dataclasses import dataclass
from typing import ClassVar

from napari_fusion.methods.shared.pixel_blend import PixelMethod
from napari_fusion.methods.shared.quality_measures import QualityWeighted


@dataclass(frozen=True, kw_only=True)
class Naive(QualityWeighted, PixelMethod):
    """Weight each pixel by the quality measures, unsmoothed: a baseline that shows halos."""

    name: ClassVar[str] = "naive"
