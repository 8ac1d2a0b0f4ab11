"""How bright a dye is in each plane, and how noisy."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from napari_fusion.kernels.filters import gaussian
from napari_fusion.kernels.sections import last_resort, smoothed
from napari_fusion.methods.base import Scene, Source
from napari_fusion.methods.shared.layers import fineness, luminance

_WINDOW = {2: 128, 3: 32}
_SOFTNESS = 0.7  # In deviations of the noise: planes that differ by less are averaged.


class Section(NamedTuple):
    values: np.ndarray  # (channels, *shape)
    brightness: np.ndarray  # Far below every real value where the plane has no claim.
    glow: np.ndarray  # The brightness, lightly smoothed.
    gain: np.ndarray  # 0 only where the plane is missing.


@dataclass(frozen=True)
class Dye:
    """Channels that share their weights."""

    first: int
    guide: tuple[float, ...]
    noise: float = 0.0  # The deviation in a sample of the scene; 0 if it showed none.

    @property
    def softness(self) -> float:
        return max(_SOFTNESS * self.noise, 1e-30) if self.noise else 1e30

    def section(
        self, source: Source, sigmas: Sequence[float], ones: np.ndarray | None = None
    ) -> Section:
        values = source.values[self.first : self.first + len(self.guide)]
        brightness = luminance(values, self.guide)
        gain = source.gain
        if gain is None:
            gain = np.ones_like(brightness) if ones is None else ones
            if source.valid is None:
                return Section(values, brightness, gaussian(brightness, sigmas), gain)
        valid = np.True_ if source.valid is None else source.valid
        claimed = valid & (gain > 0)
        unused = last_resort(values.dtype) * (2 - valid.astype(values.dtype))
        glow = np.where(claimed, smoothed(brightness, claimed, sigmas), unused)
        gain = np.where(claimed, np.maximum(gain, 1e-20), valid)
        return Section(values, np.where(claimed, brightness, unused), glow, gain)


def dyes_of(scene: Scene, split_colours: bool) -> tuple[Dye, ...]:
    if split_colours and scene.colour:
        return tuple(Dye(channel, (1.0,)) for channel in range(scene.channels))
    return (Dye(0, scene.guide),)


@cache
def noise_shares(sigmas: tuple[float, ...]) -> tuple[float, float]:
    """Return the deviation of white noise's glow, and its mean distance from that glow."""
    point = np.zeros((15,) * len(sigmas))
    point[(7,) * len(sigmas)] = 1
    spread = gaussian(point, sigmas)
    rest = float(np.linalg.norm(point - spread))
    return float(np.linalg.norm(spread)), rest * math.sqrt(2 / math.pi)


def measure_noise(dyes: Sequence[Dye], scene: Scene) -> tuple[Dye, ...]:
    """Give the dyes the noise of a window in the middle of the scene."""
    sums = np.sum(scene.each(partial(_roughness, dyes, scene)), axis=0)
    scale = noise_shares(fineness(scene))[1]
    return tuple(
        # Rounded, so that the order of the sum has no say.
        replace(dye, noise=float(np.float32(total / max(count, 1) / scale)))
        for dye, (total, count) in zip(dyes, sums, strict=True)
    )


def _roughness(dyes: Sequence[Dye], scene: Scene, index: int) -> list[tuple[float, int]]:
    side = _WINDOW[len(scene.shape)]
    # Starting on a round number, the window lies within one chunk of most stores.
    starts = [
        n // 2 // side * side if n >= 4 * side else max(n - side, 0) // 2 for n in scene.shape
    ]
    box = tuple(slice(a, min(a + side, n)) for a, n in zip(starts, scene.shape, strict=True))
    source = scene.tile(box).read(index)
    found = []
    for dye in dyes:
        _, brightness, glow, _ = dye.section(source, fineness(scene))
        # Flat parts are blank or clipped, and say nothing of the noise.
        distances = np.abs(brightness - glow)
        distances = distances[distances > 1e-6 * np.abs(glow)]
        found.append((float(distances.sum(dtype=float)), distances.size))
    return found
