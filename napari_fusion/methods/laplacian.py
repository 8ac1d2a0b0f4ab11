"""Fusion in a Laplacian pyramid, after Burt (1984)."""

from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from napari_fusion.core.boxes import Shape
from napari_fusion.core.settings import parameter
from napari_fusion.kernels import filters
from napari_fusion.kernels.measures import gradient_energy
from napari_fusion.methods.base import Scene
from napari_fusion.methods.shared.gaps import Gaps
from napari_fusion.methods.shared.layers import Feed, fineness, luminance
from napari_fusion.methods.shared.mixers import LaplacianMixer, Mixer, MixerLevel, StrongestMixer
from napari_fusion.methods.shared.stages import PyramidMethod
from napari_fusion.methods.shared.weighing import Weighed


@dataclass(frozen=True, kw_only=True)
class Laplacian(PyramidMethod):
    """Keep the strongest coefficients of Laplacian pyramids, or weight them by edge energy."""

    name: ClassVar[str] = "laplacian"
    most_automatic_levels: ClassVar[int | None] = 4

    rule: Literal["max", "energy"] = parameter(
        "max",
        "Keep the strongest coefficient at each level, or weight all levels by one map of "
        "gradient energy, as the preset strongest-edges does.",
    )
    sigma: float = parameter(
        2.0,
        "For the energy rule: the width of the window, in pixels of the finest axis.",
        minimum=0,
        maximum=20,
    )
    power: float = parameter(
        4.0,
        "For the energy rule: higher powers select, lower ones average.",
        minimum=0,
        maximum=8,
    )
    brightness: float = parameter(
        0.0,
        "For the energy rule: a bright pixel counts like an edge of this share of its value, "
        "which keeps flat, saturated regions such as bone bright.",
        minimum=0,
        maximum=100,
    )

    def feed(self, scene: Scene) -> Feed:
        if self.rule == "max":
            return super().feed(scene)
        scorer = _Energy(self.sigma, self.power, self.brightness, scene.guide, fineness(scene))
        return Weighed.of(scene, scorer)

    def mixer(self, level: MixerLevel, shape: Shape) -> Mixer:
        return (StrongestMixer if self.rule == "max" else LaplacianMixer)(level, shape)


@dataclass(frozen=True)
class _Energy:
    sigma: float
    power: float
    brightness: float
    guide: tuple[float, ...]
    scales: tuple[float, ...]

    @property
    def reach(self) -> Shape:
        return tuple(1 + filters.gaussian_radius(self.sigma * scale) for scale in self.scales)

    def fitted(self, scene: Scene, gaps: Gaps) -> "_Energy":
        return self

    def score(self, values: np.ndarray, index: int) -> np.ndarray:
        grey = luminance(values, self.guide)
        energy = gradient_energy(grey, self.scales)
        if self.brightness:
            energy += np.square(self.brightness * grey)
        energy = filters.gaussian(energy, [self.sigma * scale for scale in self.scales])
        # Within these limits the eighth power, times any gain, fits double precision.
        score = np.clip(energy, 1e-30, 1e30, out=energy).astype(np.float64, copy=False)
        power = self.power
        while power and power % 2 == 0:  # Squaring is many times as fast as `power`.
            score, power = np.square(score, out=score), power / 2
        return score if power == 1 else np.power(score, power, out=score)
