"""The depth and the confidence that `focus` gives."""

import numpy as np

from napari_fusion.kernels.streaming import Peak

# How much pure noise varies in the finest score, relative to it, in a window of one block.
_NOISE_SPREAD = 0.3


def noise_spread(sigma: float) -> float:
    """Return how much pure noise varies in the logarithm of a score smoothed by `sigma`."""
    return _NOISE_SPREAD / max(sigma, 0.5)


class Depth:
    """The sharpest plane, and how far it stands above the others."""

    def __init__(self, score: np.ndarray) -> None:
        self.peak, self.total = Peak(score), np.zeros_like(score)
        self.count: np.ndarray | int = 0

    def add(self, index: int, score: np.ndarray, share: np.ndarray | None) -> None:
        self.peak.add(index, score)
        self.total += score
        self.count = self.count + (1 if share is None else share > 0)

    def confidence(self, sigma: float, floor: float) -> np.ndarray:
        """Return 0 where noise alone could give the peak, and nearly 1 where it towers."""
        count = np.maximum(self.count, 1).astype(np.float32)
        others = (self.total - self.peak.best) / np.maximum(count - 1, 1) + floor
        by_chance = np.exp(noise_spread(sigma) * np.sqrt(2 * np.log(count)))
        return (1 - by_chance * others / self.peak.best).clip(0, 1) * (count > 1)
