"""Weight maps that are made once, at full resolution, and normalised across the sources."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import lru_cache
from typing import Protocol

import numpy as np

from napari_fusion.core.boxes import Shape
from napari_fusion.methods.base import Scene, Tile
from napari_fusion.methods.shared.gaps import Gaps
from napari_fusion.methods.shared.layers import Layer, held, held_count


class Scorer(Hashable, Protocol):
    """Rates each pixel of a source. It is hashable, and equal scorers rate alike."""

    @property
    def reach(self) -> Shape: ...

    def fitted(self, scene: Scene, gaps: Gaps) -> "Scorer":
        """Gather the statistics of the whole scene that `score` depends on."""

    def score(self, values: np.ndarray, index: int) -> np.ndarray:
        """Return a new array of positive numbers."""


@dataclass(frozen=True)
class Weighed:
    """A feed whose shares are score × gain, and sum to 1."""

    gaps: Gaps
    scorer: Scorer
    planes: float

    @classmethod
    def of(cls, scene: Scene, scorer: Scorer) -> "Weighed":
        gaps = Gaps.of(scene)
        return cls(gaps, scorer, gaps.planes + 2 * held_count(scene) + scene.channels + 7)

    def fitted(self, scene: Scene) -> "Weighed":
        gaps = self.gaps.fitted(scene)
        return Weighed(gaps, self.scorer.fitted(scene, gaps), self.planes)

    @property
    def key(self) -> Hashable:
        return self.scorer

    @property
    def reach(self) -> Shape:
        return tuple(map(max, self.scorer.reach, self.gaps.reach))

    def open(self, tile: Tile) -> Callable[[int], Layer]:
        return self.weigh(self.gaps.open(tile), tile.count)

    def shares(self, tile: Tile) -> Callable[[int], np.ndarray]:
        """Return the shares alone, for which no source has to be held."""
        return self._normalised(self.gaps.open(tile, hold=False), tile.count)

    def weigh(self, read: Callable[[int], Layer], count: int) -> Callable[[int], Layer]:
        # A streamed source is read once for both its values and its score.
        read = lru_cache(maxsize=1)(read)
        share = self._normalised(read, count)
        return lambda index: Layer(read(index).values, share(index))

    def _normalised(self, read: Callable[[int], Layer], count: int) -> Callable[[int], np.ndarray]:
        def rate(index: int) -> tuple[np.ndarray, np.dtype]:
            values, gain = read(index)
            score = self.scorer.score(values, index)
            return np.multiply(score, gain, out=score), values.dtype

        rated = held(rate, count)
        first, dtype = rated(0)
        total = first.copy()
        for index in range(1, count):
            total += rated(index)[0]
        return lambda index: (rated(index)[0] / total).astype(dtype, copy=False)
