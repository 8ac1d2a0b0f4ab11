"""What stands still while the scene moves: dust, hot pixels and the sensor's own pattern."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from napari_fusion.kernels.filling import filled
from napari_fusion.kernels.filters import box, gaussian
from napari_fusion.kernels.pyramid import reduce, schedule

SMALLEST_SIDE = 20
FEWEST_FRAMES = 4  # With fewer, a sharp detail of the scene cannot be told from dust.

_FIXED_OCTAVES = 3  # In coarser ones the scene itself stands still, and dust is too small to show.
_MOST_DUST = 0.15

Bands = Sequence[np.ndarray]


class Glimpse(NamedTuple):
    """A reduced frame, and its fine detail relative to its brightness."""

    picture: np.ndarray
    contrast: np.ndarray

    @classmethod
    def of(cls, picture: np.ndarray) -> "Glimpse":
        picture = _without_gaps(picture, None)
        wide = gaussian(picture, (3, 3))
        return cls(picture, (gaussian(picture, (1, 1)) - wide) / (np.abs(wide) + 0.02))


@dataclass(frozen=True)
class Sensor:
    """The sensor's marks on the reduced frames of one stack; by default it has none."""

    dust: np.ndarray | None = None  # Booleans.
    holes: Bands = ()  # For each octave: NaN under dust, else 0.
    pattern: Bands = ()  # The finest octaves' medians over the frames, and the next one's.

    @classmethod
    def of(cls, samples: Sequence[Glimpse], run: Callable[..., list[Bands]]) -> "Sensor":
        """Find the marks from frames that are spread through the stack; `run` maps in parallel."""
        dust = _find_dust([sample.contrast for sample in samples])
        analyse = partial(cls(dust).octaves, most=_FIXED_OCTAVES + 1)
        bands = run(analyse, [sample.picture for sample in samples], "Studying the sensor")
        pattern = [_median(octave) for octave in zip(*bands, strict=True)]
        return cls(dust, [] if dust is None else _holes(dust), pattern)

    def octaves(self, picture: np.ndarray, most: int = 32) -> list[np.ndarray]:
        """Return a frame's band-passed octaves; the last is a yardstick for the one before it."""
        level = _without_gaps(picture, self.dust)
        bands = [_band(level)]
        while min(level.shape) >= SMALLEST_SIDE and len(bands) < most:
            level = reduce(level, (0, 1))
            bands.append(_band(level))
        return bands


def _band(level: np.ndarray) -> np.ndarray:
    return gaussian(level, (1, 1)) - gaussian(level, (3, 3))


def _without_gaps(picture: np.ndarray, dust: np.ndarray | None) -> np.ndarray:
    """Paint over dust and missing pixels; in a blurred frame, where they matter, it is exact."""
    gaps = np.isnan(picture) if dust is None else np.isnan(picture) | dust
    if not gaps.any():
        return picture
    sums = np.stack([picture, ~gaps], dtype=np.float32)
    sums[0][gaps] = 0
    return filled(sums, schedule(picture.shape, (1, 1)), 0)


def _find_dust(contrasts: Sequence[np.ndarray]) -> np.ndarray | None:
    """Dust is fine contrast that is the same in all frames but perhaps one."""
    usual = _median(contrasts)
    still = gaussian(usual**2, (1.5, 1.5))
    changing = _sorted([gaussian((contrast - usual) ** 2, (1.5, 1.5)) for contrast in contrasts])
    cores = still > np.maximum(3 * changing[-2], 4 * np.median(still[::4, ::4]) + 1e-10)
    dust = box(cores, (2, 2)) > 0.1
    return dust if 0 < dust.mean() < _MOST_DUST else None


def _holes(dust: np.ndarray) -> list[np.ndarray]:
    cover, holes = dust.astype(np.float32), []
    while (covered := cover > 0.5).any() and min(cover.shape) >= SMALLEST_SIDE:
        holes.append(np.where(covered, np.float32(np.nan), np.float32(0)))
        cover = reduce(cover, (0, 1))
    return holes


def _median(arrays: Sequence[np.ndarray]) -> np.ndarray:
    ranked = _sorted(arrays)
    return (ranked[len(ranked) // 2] + ranked[(len(ranked) - 1) // 2]) / 2


def _sorted(arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Sort a few arrays pixel by pixel, ten times as fast as `np.sort` along a short axis."""
    ranked = [array.copy() for array in arrays]
    spare = np.empty_like(ranked[0])
    for turn in range(len(ranked)):
        for at in range(turn % 2, len(ranked) - 1, 2):
            np.minimum(ranked[at], ranked[at + 1], out=spare)
            np.maximum(ranked[at], ranked[at + 1], out=ranked[at + 1])
            ranked[at], spare = spare, ranked[at]
    return ranked
