"""Rules that combine the sources' coefficients, which they are given one source at a time.

After all sources have been added, `weight` tells what part one of them had in the result.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from napari_fusion.kernels.blending import add_weighted, keep_best


class Vote(NamedTuple):
    """A source's case for its coefficients, at each pixel."""

    share: np.ndarray
    score: np.ndarray = np.empty(0)
    signed: np.ndarray = np.empty(0)  # The coefficient of the luminance, which breaks ties.


class Combination(ABC):
    """Keeps a sum of coefficients, and in one more channel the sum of their weights."""

    def __init__(self, channels: int, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.total = np.zeros((channels + 1, *shape), dtype)

    @abstractmethod
    def add(self, values: np.ndarray, vote: Vote) -> None: ...

    @abstractmethod
    def _claim(self, vote: Vote) -> np.ndarray:
        """Return a source's weight before it is divided by the sum."""

    def weight(self, vote: Vote) -> np.ndarray:
        return self._claim(vote) / self.total[-1]

    def result(self) -> np.ndarray:
        """Return the combined coefficients. Call it once."""
        return np.divide(self.total[:-1], self.total[-1], out=self.total[:-1])


class WeightedMean(Combination):
    """Each source counts by its share."""

    def add(self, values: np.ndarray, vote: Vote) -> None:
        add_weighted(self.total, values, vote.share)

    def _claim(self, vote: Vote) -> np.ndarray:
        return vote.share


class ChooseMax(Combination):
    """The highest score × share wins. Ties go by share, then by sign, and are then averaged."""

    def __init__(self, channels: int, shape: tuple[int, ...], dtype: np.dtype) -> None:
        super().__init__(channels, shape, dtype)
        self.best = np.full((3, *shape), -np.inf, dtype)

    def add(self, values: np.ndarray, vote: Vote) -> None:
        keep_best(self.total, self.best, values, self._keys(vote))

    def _claim(self, vote: Vote) -> np.ndarray:
        return (self.best == self._keys(vote)).all(axis=0)

    @staticmethod
    def _keys(vote: Vote) -> tuple[np.ndarray, ...]:
        return vote.score * vote.share, vote.share, vote.signed


class LogWeightedMean(Combination):
    """Each source counts by share × exp(score), relative to the largest so far."""

    _NONE = -1e30  # Finite, so that differences of two are too.

    def __init__(self, channels: int, shape: tuple[int, ...], dtype: np.dtype) -> None:
        super().__init__(channels, shape, dtype)
        self.peak = np.full(shape, self._NONE, dtype)

    def add(self, values: np.ndarray, vote: Vote) -> None:
        peak = np.maximum(self.peak, np.where(vote.share > 0, vote.score, self._NONE))
        self.total *= np.exp(self.peak - peak)
        self.peak = peak
        add_weighted(self.total, values, self._claim(vote))

    def _claim(self, vote: Vote) -> np.ndarray:
        return vote.share * np.exp(np.minimum(vote.score - self.peak, 0))
