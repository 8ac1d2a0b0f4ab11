"""Projections: each pixel's mean, brightest or darkest value."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from napari_fusion.methods.base import Footprint, Fused, Method, Rule, Scene, Source, Tile

# A source whose mask is 0 still fills a pixel that no other source covers.
_LEAST_GAIN = 1e-30


@dataclass(frozen=True, kw_only=True)
class _Projection(Method):
    def footprint(self, scene: Scene) -> Footprint:
        ndim = len(scene.shape)
        return Footprint((0,) * ndim, (1,) * ndim, (4 + 4 * scene.channels) * scene.dtype.itemsize)

    def stored_values(self, scene: Scene) -> float:
        return 0


@dataclass(frozen=True, kw_only=True)
class Mean(_Projection):
    """The average of the sources."""

    name: ClassVar[str] = "mean"

    def plan(self, scene: Scene) -> Rule:
        return _MeanRule(self.footprint(scene))


@dataclass(frozen=True, kw_only=True)
class Max(_Projection):
    """Each pixel from the source that is brightest there."""

    name: ClassVar[str] = "max"

    def plan(self, scene: Scene) -> Rule:
        return _ExtremeRule(self.footprint(scene), scene.guide, 1)


@dataclass(frozen=True, kw_only=True)
class Min(_Projection):
    """Each pixel from the source that is darkest there."""

    name: ClassVar[str] = "min"

    def plan(self, scene: Scene) -> Rule:
        return _ExtremeRule(self.footprint(scene), scene.guide, -1)


def _share(source: Source) -> np.ndarray | float:
    """Return a source's weight before anything is known of its values."""
    share = 1.0 if source.gain is None else np.maximum(source.gain, _LEAST_GAIN)
    return share if source.valid is None else share * source.valid.astype(source.values.dtype)


def _divided(values: np.ndarray, total: np.ndarray | float) -> np.ndarray:
    values /= np.where(np.greater(total, 0), total, 1)
    return values


@dataclass
class _MeanRule(Rule):
    footprint: Footprint

    def fuse(self, tile: Tile, with_depth: bool) -> Fused:
        # In float64, so that the order of a thousand sources makes no difference.
        image, total = np.zeros(()), np.zeros(())
        for index in range(tile.count):
            source = tile.read(index)
            share = _share(source)
            weighted = source.values if np.isscalar(share) else source.values * share
            image = np.add(image, weighted, out=image if index else None)
            total = total + share
        return Fused(_divided(image, total))

    def explain(self, tile: Tile, name: str, level: int, sources: Sequence[int]) -> np.ndarray:
        weights, total = np.empty((len(sources), *tile.shape), np.float32), np.zeros(())
        for index in range(tile.count):
            share = _share(tile.read(index))
            total = total + share
            if index in sources:
                weights[sources.index(index)] = share
        return _divided(weights, total)


@dataclass
class _ExtremeRule(Rule):
    """Colours stay together, and sources that tie share the pixel."""

    footprint: Footprint
    guide: tuple[float, ...]
    sign: int

    def fuse(self, tile: Tile, with_depth: bool) -> Fused:
        if len(self.guide) == 1 and (image := self._plain_extreme(tile)) is not None:
            return Fused(image)
        image, total, _ = self._select(tile)
        return Fused(_divided(image, total))

    def explain(self, tile: Tile, name: str, level: int, sources: Sequence[int]) -> np.ndarray:
        _, total, best = self._select(tile)
        weights = np.empty((len(sources), *tile.shape), np.float32)
        for slot, index in enumerate(sources):
            source = tile.read(index)
            weights[slot] = (self._score(source) == best) * _share(source)
        return _divided(weights, total)

    def _plain_extreme(self, tile: Tile) -> np.ndarray | None:
        """Return the extreme of grey sources, unless one has masked or missing pixels."""
        pick, image = np.maximum if self.sign > 0 else np.minimum, None
        for index in range(tile.count):
            values, valid, gain = tile.read(index)
            if valid is not None or gain is not None:
                return None
            image = values if image is None else pick(image, values, out=image)
        return image

    def _score(self, source: Source) -> np.ndarray:
        shares = zip(self.guide, source.values, strict=True)
        score = np.asarray(sum(self.sign * share * channel for share, channel in shares))
        if source.gain is not None:
            score[source.gain == 0] = np.finfo(score.dtype).min
        if source.valid is not None:
            score[~source.valid] = -np.inf
        return score

    def _select(self, tile: Tile) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the winners' weighted sum, their total weight and their score."""
        for index in range(tile.count):
            source = tile.read(index)
            score = self._score(source)
            if index == 0:
                image, total, best = np.zeros_like(source.values), np.zeros_like(score), score
            kept = score <= best
            best = np.maximum(best, score)
            share = (score == best).astype(score.dtype) * _share(source)
            image *= kept
            image += source.values * share
            total *= kept
            total += share
        return image, total, best
