"""Filling the sources' holes, so that filters meet no edge where a source ends.

A hole gets the detail of the sources that cover it, on top of the source's own brightness, which
is carried inwards from the rim by ever coarser block means. Identical sources stay identical.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from napari_fusion.core.boxes import Shape
from napari_fusion.kernels import filters, pyramid
from napari_fusion.methods.base import Scene, Source, Tile
from napari_fusion.methods.shared.layers import (
    Enlarged,
    Layer,
    Steps,
    coarse_pixels,
    fineness,
    footprint,
    held,
    held_count,
)

# A source's values, and how much of each pixel it covers: None if all of it.
Covered = tuple[np.ndarray, np.ndarray | None]
Opener = Callable[[Tile], Callable[[int], Covered]]

_LEAST_GAIN = 1e-12  # Smaller gains count as 0, so that no product of weights underflows.
_FADE = 3  # Pixels.
_RIM_SIGMA = 2  # In blocks.
_RIM_REACH = filters.gaussian_radius(_RIM_SIGMA)


@dataclass(frozen=True)
class Gaps:
    """The feed of a scene's sources. Their shares are their gains, fading to 0 in holes."""

    reach: Shape
    planes: float
    background: Enlarged | None = None
    darkest: float = -np.inf  # The least value that a hole is filled with.

    @property
    def key(self) -> Hashable:
        return "gaps", self.darkest

    @classmethod
    def of(cls, scene: Scene) -> "Gaps":
        planes = held_count(scene) * (scene.channels + 1.5) + 3
        planes += scene.may_miss * scene.channels * (4 + scene.count / 8)
        reach = tuple(round(_FADE * scale) * scene.may_miss for scale in fineness(scene))
        return cls(reach, planes + 2 * scene.may_miss)

    @staticmethod
    def stored_values(scene: Scene) -> float:
        """Forecast the size of the block means and of their fillings."""
        steps = pyramid.schedule(scene.shape, scene.spacing)
        blocks = coarse_pixels(scene.shape, steps, 2)
        return scene.may_miss * scene.count * (2 * scene.channels + 1) * blocks

    def fitted(self, scene: Scene) -> "Gaps":
        if not scene.may_miss:
            return self
        steps = pyramid.schedule(scene.shape, scene.spacing)
        background = _background(scene, _open_sources, scene.channels, steps)
        reach = self.reach if background else (0,) * len(self.reach)
        return replace(self, background=background, reach=reach)

    def open(self, tile: Tile, hold: bool = True) -> Callable[[int], Layer]:
        """Without `hold`, a single sweep reuses its memory, which keeps it in the cache."""
        hold = hold or self.background is not None
        read = held(tile.read, tile.count) if hold else tile.read
        guess = _guesser(tile, lambda index: read(index)[:2], self.background)

        @cache
        def ones(dtype: np.dtype) -> np.ndarray:
            return np.ones(tile.shape, dtype)

        @cache
        def unclaimed() -> tuple[np.ndarray, np.ndarray]:
            claimed, covered = np.zeros((2, *tile.shape), bool)
            for source in map(read, range(tile.count)):
                claimed |= _claim(source, ones(source.values.dtype)) > 0
                covered |= True if source.valid is None else source.valid
            return ~claimed, ~covered

        def layer(index: int) -> Layer:
            source = read(index)
            share = _claim(source, ones(source.values.dtype))
            if (source.valid is not None or source.gain is not None) and not share.all():
                # Where nobody has a claim, those who cover the pixel share it; failing that, all.
                free, bare = unclaimed()
                share += free if source.valid is None else free & (source.valid | bare)
            if source.valid is not None:
                share *= _fade(source.valid, self.reach)
                np.maximum(guess(index), self.darkest, out=source.values, where=~source.valid)
            return Layer(source.values, share)

        return held(layer, tile.count) if hold else layer


def without_missing(
    tile: Tile, weights: Callable[[int], np.ndarray], sources: Sequence[int]
) -> np.ndarray:
    """Return the weights of `sources`, where those of fillings go to the sources that filled."""

    def covering(index: int) -> np.ndarray:
        valid = tile.read(index).valid
        return (weights(index) + 1e-20) * (True if valid is None else valid)

    read = held(covering, tile.count)
    total = sum(map(read, range(tile.count)))
    return np.stack([read(index) / np.maximum(total, 1e-30) for index in sources])


def _fade(valid: np.ndarray, radii: Shape) -> np.ndarray:
    """Return a factor that falls towards a hole, whose filling meets the rim only roughly."""
    inside = np.maximum(2 * filters.box(valid, radii) - 1, 0.1)
    # Exactly 1 away from holes, as it is in a tile without any.
    return np.where(inside > 0.999, 1, np.square(inside * inside))


def _claim(source: Source, ones: np.ndarray) -> np.ndarray:
    claim = ones if source.gain is None else ones * source.gain * (source.gain >= _LEAST_GAIN)
    return claim if source.valid is None else claim * source.valid


def _open_sources(tile: Tile) -> Callable[[int], Covered]:
    return held(lambda index: tile.read(index)[:2], tile.count)


def _open_blocks(tile: Tile) -> Callable[[int], Covered]:
    def read(index: int) -> Covered:
        channels = tile.read(index).values
        return channels[:-1], channels[-1]

    return held(read, tile.count)


def _background(scene: Scene, opener: Opener, channels: int, steps: Steps) -> Enlarged | None:
    """Return a smooth version of each source without holes, or None if none has any."""
    if not steps:
        return None
    factors = pyramid.factors(steps[:2], len(scene.shape))
    planes = (held_count(scene) + 5 + scene.count / 2) * (channels + 1.5)
    blocks, holes = scene.derive(
        partial(_block_means, opener, factors),
        footprint(scene, planes, step=factors),
        (scene.count, channels + 1),
        factors,
        key="gaps",
    )
    if not any(holes):
        return None
    coarse = scene.over(blocks, factors)
    filled, _ = coarse.derive(
        partial(_filled_blocks, _background(coarse, _open_blocks, channels, steps[2:])),
        footprint(coarse, planes + 2 * scene.count * channels, [_RIM_REACH] * len(factors)),
        (scene.count, channels),
        (1,) * len(factors),
        key="filled gaps",
    )
    return Enlarged(filled, steps[:2], scene.shape)


def _block_means(opener: Opener, factors: Shape, tile: Tile) -> tuple[np.ndarray, bool]:
    """Return each source's mean and coverage in each block, and whether any has holes."""
    read, blocks, holes, uneven = opener(tile), [], False, False
    for values, cover in map(read, range(tile.count)):
        blocks.append(_mean_and_coverage(values, cover, factors))
        if cover is not None:
            holes, uneven = holes or not cover.all(), True
    stack = np.stack(blocks)
    if uneven:
        _remove_bias(stack, read, factors, tile.shape)
    return stack, holes


def _remove_bias(
    stack: np.ndarray, read: Callable[[int], Covered], factors: Shape, shape: Shape
) -> None:
    """Add to each mean what the source misses of its block, as the best covering ones see it."""
    coverage = stack[:, -1]
    trust = (coverage / np.maximum(coverage.max(axis=0), 1)) ** 32 + 1e-20
    reference = np.zeros((stack.shape[1] - 1, *shape), stack.dtype)
    total, widest = np.zeros((2, *shape), stack.dtype)
    for index, weight in enumerate(trust):
        values, cover = read(index)
        for axis, factor in enumerate(factors):
            weight = weight.repeat(factor, axis)
        weight = weight[tuple(map(slice, shape))] * (1 if cover is None else cover)
        reference += weight * values
        total += weight
        np.maximum(widest, 1 if cover is None else cover, out=widest)
    reference /= np.maximum(total, 1e-30)
    complete = _mean_and_coverage(reference, widest, factors)[:-1]
    for index, block in enumerate(stack):
        if (cover := read(index)[1]) is not None:
            block[:-1] += complete - _mean_and_coverage(reference, cover, factors)[:-1]


def _mean_and_coverage(values: np.ndarray, cover: np.ndarray | None, factors: Shape) -> np.ndarray:
    weight = np.ones_like(values[:1]) if cover is None else cover[None].astype(values.dtype)
    coverage = _block_sums(weight, factors)
    sums = _block_sums(values if cover is None else values * weight, factors)
    return np.concatenate([sums / np.maximum(coverage, 1), coverage])


def _block_sums(array: np.ndarray, factors: Shape) -> np.ndarray:
    for axis, factor in enumerate(factors, 1):
        lines = np.moveaxis(array, axis, 0)
        sums = lines[::factor].copy(order="K")
        for offset in range(1, factor):
            part = lines[offset::factor]
            sums[: len(part)] += part
        array = np.moveaxis(sums, 0, axis)
    return array


def _filled_blocks(background: Enlarged | None, tile: Tile) -> tuple[np.ndarray, None]:
    read, filled = _open_blocks(tile), []
    guess, sigmas = _guesser(tile, read, background), [_RIM_SIGMA] * len(tile.shape)
    for index in range(tile.count):
        values, cover = read(index)
        if cover is not None and not cover.all():
            valid = (cover > 0).astype(values.dtype)
            # The guess is bent towards the source's own values, so that they meet at the rim.
            guessed = guess(index)
            error = filters.gaussian((values - guessed) * valid, sigmas)
            guessed += error / np.maximum(filters.gaussian(valid, sigmas), 0.3)
            values = np.where(valid, values, guessed)
        filled.append(values)
    return np.stack(filled), None


def _guesser(
    tile: Tile, read: Callable[[int], Covered], background: Enlarged | None
) -> Callable[[int], np.ndarray]:
    """Return a function that gives a source's background plus the detail of all that cover it."""

    @cache
    def smooth() -> Callable[[int], np.ndarray | float]:
        return background.open(tile.box) if background else lambda index: 0.0

    @cache
    def detail() -> np.ndarray:
        total, count = np.zeros_like(read(0)[0]), np.zeros(tile.shape, np.float32)
        for index in range(tile.count):
            values, cover = read(index)
            valid = True if cover is None else cover > 0
            np.add(total, values - smooth()(index), out=total, where=valid)
            count += valid
        return total / np.maximum(count, 1)

    return lambda index: smooth()(index) + detail()
