"""Fusion of wavelet transforms: Li, Manjunath and Mitra (1995), and Rockinger (1997)."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from napari_fusion.core.boxes import Box, reduced_shape
from napari_fusion.core.errors import unknown_name
from napari_fusion.core.settings import parameter
from napari_fusion.kernels import filters, pyramid
from napari_fusion.methods.base import Footprint, Fused, Rule, Scene, Tile
from napari_fusion.methods.shared.bases import Levelled
from napari_fusion.methods.shared.gaps import without_missing
from napari_fusion.methods.shared.layers import Feed, Layer, Steps, footprint
from napari_fusion.methods.shared.mixers import vote_by_magnitude
from napari_fusion.methods.shared.rules import ChooseMax, Combination, Vote, WeightedMean

Band = tuple[int, str]  # A level, and PyWavelets' name of a band; the top's name is empty.

_VOLUME_LEVELS = 3  # One more would double the halo along three axes.


@dataclass(frozen=True, kw_only=True)
class Wavelet(Levelled):
    """Keep the strongest wavelet coefficients, and average the approximations: a baseline."""

    name: ClassVar[str] = "wavelet"
    most_automatic_levels: ClassVar[int | None] = 4

    wavelet: str = parameter(
        "db2", "A discrete wavelet of PyWavelets, such as haar, db2, sym4 or bior2.2."
    )
    shift_invariant: bool = parameter(
        False, "Do not decimate: slower, but with less ringing and flicker."
    )

    def __post_init__(self) -> None:
        import pywt

        super().__post_init__()
        if self.wavelet not in (known := pywt.wavelist(kind="discrete")):
            raise unknown_name("discrete wavelet", self.wavelet, known)

    def steps(self, scene: Scene) -> Steps:
        """Leave alone the short axes of an oblong scene, where filters would see only mirrors."""
        steps, ndim = super().steps(scene), len(scene.shape)
        if self.levels is None and ndim == 3:
            steps = steps[:_VOLUME_LEVELS]
        kept = list(steps[:1])
        for level, axes in enumerate(steps[1:], 1):
            lengths = reduced_shape(scene.shape, pyramid.factors(steps[:level], ndim))
            enough = min(4 * self._spread(), max(lengths[axis] for axis in axes) / 2)
            kept.append(tuple(axis for axis in axes if lengths[axis] >= enough))
        return tuple(kept)

    def needs(self, scene: Scene, feed: Feed) -> Footprint:
        steps = self.steps(scene)
        factors = pyramid.factors(steps, len(scene.shape))
        reach = [self._spread() * (factor - 1) for factor in factors]
        bands = 2.5 + sum(2 ** len(axes) for axes in steps) if self.shift_invariant else 3.5
        # Tiles are mirrored beyond the scene's border, which counts where the scene is thin.
        sides = zip(scene.shape, reach, factors, strict=True)
        padding = math.prod(1 + 2 * (r + f) / n for n, r, f in sides if f > 1)
        planes = feed.planes + padding * bands * (2 * scene.channels + 4)
        return footprint(scene, planes, feed.reach, reach, step=factors)

    def blend(self, scene: Scene, feed: Feed) -> Rule:
        transform = (ShiftInvariant if self.shift_invariant else Decimated)(self.wavelet)
        steps, needs = self.steps(scene), self.needs(scene, feed)
        return _WaveletRule(feed, transform, steps, scene.guide, needs, len(steps) + 1)

    def _spread(self) -> int:
        """Return one level's reach, to pixels by the wavelet or to shares by the binomial."""
        import pywt

        length = pywt.Wavelet(self.wavelet).dec_len
        return max(length - 1, length // 2 + 2)


Bands = dict[str, np.ndarray]


@dataclass(frozen=True)
class Decimated:
    """One level of a periodic wavelet transform, by PyWavelets.

    `steps` are the axes of each level, up to and including the one in question. The array's sides
    are multiples of the factors by which all levels reduce it.
    """

    wavelet: str

    def split(self, values: np.ndarray, steps: Steps) -> tuple[np.ndarray, Bands]:
        """Return the approximation and the details."""
        import pywt

        bands = pywt.dwtn(values, self.wavelet, "periodization", steps[-1])
        return bands.pop("a" * len(steps[-1])), bands

    def merge(self, approximation: np.ndarray, details: Bands, steps: Steps) -> np.ndarray:
        import pywt

        bands = details | {"a" * len(steps[-1]): approximation}
        return pywt.idwtn(bands, self.wavelet, "periodization", steps[-1])

    def follow(self, share: np.ndarray, steps: Steps) -> np.ndarray:
        """Bring a map of the level below to the grid and the blur of this level's bands."""
        return pyramid.reduce(share, steps[-1])

    def enlarge(self, band: np.ndarray, steps: Steps) -> np.ndarray:
        """Bring a map of this level's bands to the image's grid."""
        for axis, factor in enumerate(pyramid.factors(steps, band.ndim)):
            band = band.repeat(factor, axis)
        return band


@dataclass(frozen=True)
class ShiftInvariant:
    """A level with dilated filters is a first level on each of the interleaved grids."""

    wavelet: str

    def split(self, values: np.ndarray, steps: Steps) -> tuple[np.ndarray, Bands]:
        import pywt

        (bands,) = pywt.swtn(_interleaved(values, steps), self.wavelet, 1, axes=_axes(steps))
        bands = {name: band.reshape(values.shape) for name, band in bands.items()}
        return bands.pop("a" * len(steps[-1])), bands

    def merge(self, approximation: np.ndarray, details: Bands, steps: Steps) -> np.ndarray:
        import pywt

        bands = details | {"a" * len(steps[-1]): approximation}
        grids = {name: _interleaved(band, steps) for name, band in bands.items()}
        return pywt.iswtn([grids], self.wavelet, _axes(steps)).reshape(approximation.shape)

    def follow(self, share: np.ndarray, steps: Steps) -> np.ndarray:
        taps = [
            [0.5, *[0] * (factor - 1), 0.25] if axis in steps[-1] else [1]
            for axis, factor in enumerate(pyramid.factors(steps[:-1], share.ndim), -share.ndim)
        ]
        return filters.symmetric(share, taps)

    def enlarge(self, band: np.ndarray, steps: Steps) -> np.ndarray:
        return band


def _interleaved(values: np.ndarray, steps: Steps) -> np.ndarray:
    """Split each spatial axis in two: the place within a grid, and which grid."""
    sides = zip(values.shape[1:], pyramid.factors(steps[:-1], values.ndim - 1), strict=True)
    return values.reshape(len(values), *(part for n, f in sides for part in (n // f, f)))


def _axes(steps: Steps) -> list[int]:
    return [2 * axis for axis in steps[-1]]


@dataclass
class _WaveletRule(Rule):
    feed: Feed
    transform: Decimated | ShiftInvariant
    steps: Steps
    guide: tuple[float, ...]
    footprint: Footprint
    levels: int = 1

    def fuse(self, tile: Tile, with_depth: bool) -> Fused:
        rules = self._combined(tile, map(self.feed.open(tile), range(tile.count)))
        image = rules.pop((len(self.steps), "")).result()
        for level in reversed(range(len(self.steps))):
            bands = {
                name: rules.pop((at, name)).result() for at, name in list(rules) if at == level
            }
            image = self.transform.merge(image, bands, self.steps[: level + 1])
        return Fused(image[:, *self._unpadded(tile)])

    def explain(self, tile: Tile, name: str, level: int, sources: Sequence[int]) -> np.ndarray:
        read = self.feed.open(tile)
        rules = self._combined(tile, map(read, range(tile.count)))

        def weight(index: int) -> np.ndarray:
            bands = self._bands(tile, read(index))
            each = [rules[band].weight(vote) for band, _, vote in bands if band[0] == level]
            enlarged = self.transform.enlarge(np.mean(each, axis=0), self.steps[: level + 1])
            return enlarged[self._unpadded(tile)]

        return without_missing(tile, weight, sources)

    def _combined(self, tile: Tile, layers: Iterator[Layer]) -> dict[Band, Combination]:
        rules: dict[Band, Combination] = {}
        for layer in layers:
            for band, values, vote in self._bands(tile, layer):
                if band not in rules:
                    rule = ChooseMax if band[1] else WeightedMean
                    rules[band] = rule(len(values), values.shape[1:], values.dtype)
                rules[band].add(values, vote)
        return rules

    def _bands(self, tile: Tile, layer: Layer) -> Iterator[tuple[Band, np.ndarray, Vote]]:
        widths = self._padding(tile)
        values = np.pad(layer.values, [(0, 0), *widths], "reflect")
        share = np.pad(layer.share, widths, "reflect")
        for level in range(len(self.steps)):
            values, bands = self.transform.split(values, self.steps[: level + 1])
            share = self.transform.follow(share, self.steps[: level + 1])
            for name, band in bands.items():
                yield (level, name), band, vote_by_magnitude(band, share, self.guide)
        yield (len(self.steps), ""), values, Vote(share)

    def _padding(self, tile: Tile) -> list[tuple[int, int]]:
        """Return the mirrored widths that complete the halo where the scene ends."""
        widths = []
        needs = self.footprint
        for core, n, reach, step in zip(
            tile.core, tile.shape, needs.reach, needs.step, strict=True
        ):
            before = -(-max(0, reach - core.start) // step) * step
            widths.append((before, -(-max(n, core.stop + reach) // step) * step - n))
        return widths

    def _unpadded(self, tile: Tile) -> Box:
        widths = zip(self._padding(tile), tile.shape, strict=True)
        return tuple(slice(before, before + n) for (before, _), n in widths)
