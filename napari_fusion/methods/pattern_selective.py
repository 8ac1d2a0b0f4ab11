"""Pattern-selective fusion in a gradient pyramid: Burt and Kolczynski (1993)."""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import ClassVar

import numpy as np

from napari_fusion.core.boxes import Shape
from napari_fusion.core.settings import parameter
from napari_fusion.kernels import filters, pyramid
from napari_fusion.kernels.blending import add_weighted
from napari_fusion.kernels.pyramid import Axes
from napari_fusion.kernels.selecting import MAPS, match_and_select
from napari_fusion.methods.base import Scene, Tile
from napari_fusion.methods.shared.layers import Feed, Layer, fineness, luminance
from napari_fusion.methods.shared.mixers import Mixer, MixerLevel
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

    def mixer(self, level: MixerLevel, shape: Shape) -> Mixer:
        return _PatternMixer(self, level, shape)

    def mixer_reach(self) -> int:
        return self.window_radius + 1 + (_AMPLITUDE_RADIUS if self.compression else 0)

    def mixer_planes(self, count: int, channels: int) -> float:
        return count * (2.5 * channels + 7) + 7 * channels + 4


class _PatternMixer(Mixer):
    """Holds all sources, since each is matched with whichever is the most salient."""

    def __init__(self, method: PatternSelective, level: MixerLevel, shape: Shape) -> None:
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


_NARROW = (1 / 2, 1 / 4)


class Gradients:
    """Works on flat, mirror-padded arrays, in which a neighbour is a fixed offset away.

    With ẇ the 3-tap binomial filter and w = ẇ∗ẇ, the patterns are the differences of (1 + ẇ)∗G
    between neighbours: in 4 directions in an image, in 13 in a volume. Weighted by ẇ, their
    differences sum to (1 − w)∗G, which (1 + w) turns into nearly the Laplacian level.
    """

    def __init__(self, shape: Shape, axes: Axes, radius: int) -> None:
        self.shape, self.axes = shape, axes
        self.margins = [(radius + 2) * (axis in axes) for axis in range(-len(shape), 0)]
        self.padded = tuple(n + 2 * margin for n, margin in zip(shape, self.margins, strict=True))
        self.window = np.array(sorted((offset for offset, _ in self._neighbours(radius)), key=abs))
        # Each orientation's offset, and its coefficient in ẇ.
        self.orientations = [
            (offset, math.prod(_NARROW[abs(step)] for step in steps))
            for offset, steps in self._neighbours(1)
            if offset > 0
        ]

    def flat(self, array: np.ndarray) -> np.ndarray:
        """Pad and flatten the spatial axes."""
        leading = array.shape[: array.ndim - len(self.shape)]
        widths = [(0, 0)] * len(leading) + [(margin, margin) for margin in self.margins]
        return np.pad(array, widths, "reflect").reshape(*leading, -1)

    def spatial(self, flat: np.ndarray) -> np.ndarray:
        """Undo `flat`."""
        inner = tuple(slice(m, m + n) for n, m in zip(self.shape, self.margins, strict=True))
        return flat.reshape(*flat.shape[:-1], *self.padded)[
            (slice(None),) * (flat.ndim - 1) + inner
        ]

    def prefiltered(self, level: np.ndarray) -> np.ndarray:
        """Return (1 + ẇ)∗G, flat."""
        return self.flat(level + self._filtered(level, _NARROW))

    @staticmethod
    def patterns(prefiltered: np.ndarray, offset: int) -> np.ndarray:
        """Return one orientation's coefficients."""
        differences = np.empty_like(prefiltered)
        line, out = prefiltered.reshape(-1), differences.reshape(-1)
        np.subtract(line[offset:], line[:-offset], out=out[:-offset])
        out[-offset:] = 0
        return differences

    def inverse(self, patterns: Iterable[np.ndarray], channels: int, dtype: np.dtype) -> np.ndarray:
        """Return the approximate Laplacian level that all orientations' coefficients stand for."""
        total = np.zeros((channels, math.prod(self.padded)), dtype)
        for (offset, weight), pattern in zip(self.orientations, patterns, strict=True):
            total[:, offset:] += weight * (pattern[:, :-offset] - pattern[:, offset:])
        level = self.spatial(total)
        return level + self._filtered(level, filters.BINOMIAL)

    def twice_blurred(self, level: np.ndarray) -> np.ndarray:
        """Return w∗w∗G: what `inverse` leaves out of G."""
        return self._filtered(level, np.array([70, 56, 28, 8, 1]) / 256)

    def _filtered(self, array: np.ndarray, taps: Sequence[float] | np.ndarray) -> np.ndarray:
        return filters.symmetric(array, [taps if margin else [1] for margin in self.margins])

    def _neighbours(self, radius: int) -> list[tuple[int, tuple[int, ...]]]:
        strides = [math.prod(self.padded[axis:][1:]) for axis in self.axes]
        around = product(range(-radius, radius + 1), repeat=len(self.axes))
        return [(int(np.dot(steps, strides)), steps) for steps in around]


_LEAST_TRUST = 1e-3  # Where all sources shine, they count alike.


@dataclass(frozen=True)
class WithoutHighlights:
    """A feed in which, near its highlights, a source fades into the mean of the others."""

    feed: Feed
    level: float
    radii: tuple[int, ...]
    guide: tuple[float, ...]
    count: int

    @property
    def key(self) -> Hashable:
        return self.feed.key, self.level, self.radii

    @property
    def reach(self) -> Shape:
        return tuple(2 * r + reach for r, reach in zip(self.radii, self.feed.reach, strict=True))

    @property
    def planes(self) -> float:
        return self.feed.planes + self.count + 4 * len(self.guide) + 4

    def fitted(self, scene: Scene) -> "WithoutHighlights":
        return replace(self, feed=self.feed.fitted(scene))

    def open(self, tile: Tile) -> Callable[[int], Layer]:
        read, trusts = self.feed.open(tile), []
        sums, total = 0.0, 0.0
        for values, share in map(read, range(tile.count)):
            trusts.append(self._trust(values))
            sums, total = sums + trusts[-1] * share * values, total + trusts[-1] * share
        others = sums / total

        def layer(index: int) -> Layer:
            (values, share), trust = read(index), trusts[index]
            return Layer(values + (1 - trust) * (others - values), share * trust)

        return layer

    def _trust(self, values: np.ndarray) -> np.ndarray:
        shining = (luminance(values, self.guide) > self.level).astype(values.dtype)
        near = (filters.box(shining, self.radii) > 0).astype(values.dtype)
        return np.maximum(1 - filters.gaussian(near, [r / 3 for r in self.radii]), _LEAST_TRUST)
