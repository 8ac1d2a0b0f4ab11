"""Pattern-selective fusion in a gradient pyramid: Burt and Kolczynski (1993)."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from napari_fusion.core.boxes import Shape
from napari_fusion.core.settings import parameter
from napari_fusion.kernels import filters, pyramid
from napari_fusion.kernels.blending import add_weighted
from napari_fusion.kernels.selecting import MAPS, match_and_select
from napari_fusion.methods.base import Scene
from napari_fusion.methods.shared.gradients import Gradients
from napari_fusion.methods.shared.highlights import WithoutHighlights
from napari_fusion.methods.shared.layers import Feed, Layer, fineness, luminance
from napari_fusion.methods.shared.mixers import Level, Mixer
from napari_fusion.methods.shared.stages import PyramidMethod

# Normalising draws each level's local amplitude towards a typical one; noise is held back.
_TYPICAL_AMPLITUDE, _NOISE_AMPLITUDE, _AMPLITUDE_RADIUS = 0.02, 0.01, 2


@dataclass(frozen=True, kw_only=True)
class PatternSelective(PyramidMethod):
    """Select the most salient edges where sources differ, and average where they agree."""

    name: ClassVar[str] = "pattern-selective"
    maps: ClassVar[tuple[str, ...]] = MAPS
    needs_unit_range: ClassVar[bool] = True

    match_threshold: float = parameter(
        0.85,
        "Patterns that match less than this are selected, better ones more and more averaged; "
        "1 always selects.",
        minimum=-1,
        maximum=1,
    )
    window_radius: int = parameter(
        1, "Match and salience are measured this many samples around.", minimum=0, maximum=3
    )
    compression: float = parameter(
        0.0,
        "Normalise the fused pyramid, which lifts faint detail and damps strong edges in "
        "exposure pairs: from 0, not at all, to 1.",
        minimum=0,
        maximum=1,
    )
    bits: int | None = parameter(
        None,
        "Quantise the fused pyramid to this many bits, as the paper does with 4.",
        minimum=2,
        maximum=16,
        advanced=True,
    )
    highlight_level: float | None = parameter(
        None,
        "Reject highlights: take what is brighter than this from other sources; white is 1.",
        minimum=0,
        maximum=1,
    )
    highlight_radius: int = parameter(
        8,
        "How many pixels around a highlight are rejected with it.",
        minimum=0,
        maximum=64,
        advanced=True,
    )

    def feed(self, scene: Scene) -> Feed:
        feed = super().feed(scene)
        if self.highlight_level is None:
            return feed
        radii = tuple(round(self.highlight_radius * scale) for scale in fineness(scene))
        return WithoutHighlights(feed, self.highlight_level, radii, scene.guide, scene.count)

    def mixer(self, level: Level, shape: Shape) -> Mixer:
        return _PatternMixer(self, level, shape)

    def mixer_reach(self) -> int:
        return self.window_radius + 1 + (_AMPLITUDE_RADIUS if self.compression else 0)

    def mixer_planes(self, count: int, channels: int) -> float:
        return count * (2.5 * channels + 7) + 7 * channels + 4


class _PatternMixer(Mixer):
    """Holds all sources, since each is matched with whichever is the most salient."""

    def __init__(self, method: PatternSelective, level: Level, shape: Shape) -> None:
        super().__init__(level, shape)
        self.method = method
        self.transform = Gradients(shape, level.axes, method.window_radius)
        self.sources: list[tuple[Layer, Layer]] = []
        self.maps: dict[str, np.ndarray] = {}

    def add(self, index: int, fine: Layer, coarse: Layer) -> None:
        self.sources.append((fine, coarse))

    def rebuild(self, coarse: np.ndarray) -> np.ndarray:
        transform, level = self.transform, self.level
        weights = np.zeros_like(self._shares)
        band = transform.inverse(self._fused_patterns(weights), level.channels, level.dtype)
        # What the approximate inverse misses is blended by the orientations' mean weights.
        missed = np.zeros((level.channels + 1, *self.shape), level.dtype)
        for (fine, reduced), weight in zip(self.sources, transform.spatial(weights), strict=True):
            residual = transform.twice_blurred(fine.values)
            add_weighted(missed, pyramid.add_expanded(residual, reduced.values, -1), weight)
        band += missed[:-1] / missed[-1]
        return pyramid.add_expanded(self._compressed(band), coarse)

    def explain(self, name: str, index: int, fine: Layer, coarse: Layer) -> np.ndarray:
        if name not in self.maps:
            offsets = [offset for offset, _ in self.transform.orientations]
            total = np.zeros_like(self._shares)
            for offset in offsets:
                total += self._decide(offset, name)
            self.maps[name] = self.transform.spatial(total) / len(offsets)
        return self.maps[name][index]

    def _fused_patterns(self, weight_sums: np.ndarray) -> Iterator[np.ndarray]:
        """Yield each orientation's fused coefficients, and add its weights to `weight_sums`."""
        for offset, _ in self.transform.orientations:
            weights = self._decide(offset, "weights")
            weight_sums += weights
            total = np.zeros((self.level.channels + 1, weights.shape[1]), weights.dtype)
            for prefiltered, weight in zip(self._prefiltered, weights, strict=True):
                add_weighted(total, self.transform.patterns(prefiltered, offset), weight)
            yield total[:-1]

    def _decide(self, offset: int, name: str) -> np.ndarray:
        patterns, window = self.transform.patterns(self._greys, offset), self.transform.window
        return match_and_select(patterns, self._shares, window, self.method.match_threshold, name)

    @cached_property
    def _prefiltered(self) -> list[np.ndarray]:
        return [self.transform.prefiltered(fine.values) for fine, _ in self.sources]

    @cached_property
    def _greys(self) -> np.ndarray:
        return np.stack([luminance(values, self.level.guide) for values in self._prefiltered])

    @cached_property
    def _shares(self) -> np.ndarray:
        return np.stack([self.transform.flat(fine.share) for fine, _ in self.sources])

    def _compressed(self, band: np.ndarray) -> np.ndarray:
        if self.method.compression:
            radii = [_AMPLITUDE_RADIUS * bool(margin) for margin in self.transform.margins]
            amplitude = np.sqrt(filters.box(np.square(luminance(band, self.level.guide)), radii))
            gain = (_TYPICAL_AMPLITUDE + _NOISE_AMPLITUDE) / (amplitude + _NOISE_AMPLITUDE)
            band *= gain**self.method.compression
        if self.method.bits:
            # The steps widen with the cube, since most coefficients are small.
            steps = 2 ** (self.method.bits - 1) - 1
            band = (np.round(np.cbrt(band.clip(-1, 1)) * steps) / steps) ** 3
        return band
