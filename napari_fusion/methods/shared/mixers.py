"""One level of a pyramid fusion: a transform, times a rule for its coefficients."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from napari_fusion.core.boxes import Shape
from napari_fusion.kernels import pyramid
from napari_fusion.methods.shared.layers import Layer, luminance
from napari_fusion.methods.shared.rules import ChooseMax, Combination, Vote, WeightedMean


@dataclass(frozen=True)
class MixerLevel:
    """What a mixer knows of its level."""

    axes: pyramid.Axes  # Those that are halved on the way to the next level.
    channels: int
    guide: tuple[float, ...]
    dtype: np.dtype
    deviations: tuple[float, ...] = ()  # Of each source's whole level, if the method asks.


class Mixer(ABC):
    """Is given each source at its level and at the next coarser one, in order."""

    def __init__(self, level: MixerLevel, shape: Shape) -> None:
        self.level, self.shape = level, shape

    @abstractmethod
    def add(self, index: int, fine: Layer, coarse: Layer) -> None: ...

    @abstractmethod
    def rebuild(self, coarse: np.ndarray) -> np.ndarray:
        """Return the fused image at this level, given that at the next coarser one."""

    @abstractmethod
    def explain(self, name: str, index: int, fine: Layer, coarse: Layer) -> np.ndarray:
        """Return a source's map, once all have been added."""


class LaplacianMixer(Mixer):
    """The Laplacian transform, weighted by the sources' shares.

    Subclasses change the rule with `rule` and `vote`, and the transform with `band` and `rebuild`.
    """

    rule: ClassVar[type[Combination]] = WeightedMean

    def __init__(self, level: MixerLevel, shape: Shape) -> None:
        super().__init__(level, shape)
        self.combination = self.rule(level.channels, shape, level.dtype)

    def band(self, fine: np.ndarray, coarse: np.ndarray) -> np.ndarray:
        smooth = pyramid.expand(coarse, self.shape)
        return np.subtract(fine, smooth, out=smooth)

    def vote(self, index: int, fine: Layer, band: np.ndarray) -> Vote:
        return Vote(fine.share)

    def add(self, index: int, fine: Layer, coarse: Layer) -> None:
        band = self.band(fine.values, coarse.values)
        self.combination.add(band, self.vote(index, fine, band))

    def rebuild(self, coarse: np.ndarray) -> np.ndarray:
        return pyramid.add_expanded(self.combination.result(), coarse)

    def explain(self, name: str, index: int, fine: Layer, coarse: Layer) -> np.ndarray:
        band = self.band(fine.values, coarse.values)
        return self.combination.weight(self.vote(index, fine, band))


class StrongestMixer(LaplacianMixer):
    """Keeps the coefficient of the largest magnitude."""

    rule = ChooseMax

    def vote(self, index: int, fine: Layer, band: np.ndarray) -> Vote:
        return vote_by_magnitude(band, fine.share, self.level.guide)


class ContrastMixer(StrongestMixer):
    """Keeps the strongest coefficient relative to the local brightness."""

    _BLACK = 1 / 64  # Added to the brightness, so that noise in the dark is no contrast.

    def band(self, fine: np.ndarray, coarse: np.ndarray) -> np.ndarray:
        smooth = pyramid.expand(coarse, self.shape)
        return (fine - smooth) / (np.maximum(smooth, 0) + self._BLACK)

    def rebuild(self, coarse: np.ndarray) -> np.ndarray:
        smooth = pyramid.expand(coarse, self.shape)
        return smooth + self.combination.result() * (np.maximum(smooth, 0) + self._BLACK)


def vote_by_magnitude(band: np.ndarray, share: np.ndarray, guide: tuple[float, ...]) -> Vote:
    signed = luminance(band, guide)
    return Vote(share, np.abs(signed), signed)
