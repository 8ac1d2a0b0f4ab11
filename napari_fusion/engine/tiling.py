"""Choosing the tile size from the memory budget and the store's chunks."""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import product

from napari_fusion.core.boxes import Shape
from napari_fusion.core.errors import FusionError
from napari_fusion.engine.resources import format_size
from napari_fusion.engine.runner import TILE_SHARE, Runner
from napari_fusion.methods.base import Footprint

# Multiples of the chunks that the writers use, but for the first few, which only a tight
# budget picks.
_SIDES = {
    2: (64, 128, 256, 512, 768, 1024, 1536, 2048, 3072, 4096),
    3: (16, 32, 64, 96, 128, 192, 256, 384, 512),
}
# Costs, relative to fusing one pixel: of decoding one, of starting on a tile, and of each
# doubling of a tile whose planes no longer fit the processor's cache.
_DECODING_COST = 0.6
_TILE_COST = 40_000
_CACHED_PIXELS = 400_000
_DOUBLING_COST = 0.15
_MOST_DOUBLINGS = 3.5


def choose_tile(
    shape: Shape, chunks: Shape, footprint: Footprint, runner: Runner, scenes: int = 1
) -> Shape:
    """Return the quickest tile that fits the budget, when `scenes` like this one are fused."""
    for memory in (runner.tile_memory, int(runner.memory * TILE_SHARE)):  # Or one at a time.
        if tile := _quickest(shape, chunks, footprint, memory, runner.workers, scenes):
            return tile
    smallest = [_sides(n, s, len(shape))[0] for n, s in zip(shape, footprint.step, strict=True)]
    needed = tile_bytes(smallest, shape, footprint) / TILE_SHARE
    raise FusionError(
        f"A memory budget of {format_size(runner.memory)} is too small for one tile; "
        f"allow at least {format_size(needed * 1.01)}."
    )


def tile_bytes(tile: Sequence[int], shape: Shape, footprint: Footprint) -> int:
    """Return the working memory of a tile with its halo."""
    sides = zip(tile, shape, footprint.reach, footprint.step, strict=True)
    pixels = math.prod(min(n, side + 2 * _round_up(reach, s)) for side, n, reach, s in sides)
    return int(pixels * footprint.bytes_per_pixel)


def count_tiles(tile: Shape, shape: Shape) -> int:
    return math.prod(math.ceil(length / side) for side, length in zip(tile, shape, strict=True))


def in_steps(tile: Sequence[int], step: Shape) -> Shape:
    return tuple(_round_up(side, length) for side, length in zip(tile, step, strict=True))


@lru_cache(maxsize=256)
def _quickest(
    shape: Shape, chunks: Shape, footprint: Footprint, memory: int, workers: int, scenes: int
) -> Shape | None:
    options = [
        {side: _traffic(length, side, reach, chunk) for side in _sides(length, step, len(shape))}
        for length, chunk, reach, step in zip(
            shape, chunks, footprint.reach, footprint.step, strict=True
        )
    ]

    def cost(tile: Shape) -> float:
        fused, decoded = (
            math.prod(option[side][kind] for option, side in zip(options, tile, strict=True))
            for kind in (0, 1)
        )
        count = count_tiles(tile, shape)
        doublings = math.log2(max(1, fused / count / _CACHED_PIXELS))
        slowdown = 1 + _DOUBLING_COST * min(doublings, _MOST_DOUBLINGS)
        total = scenes * (fused * slowdown + decoded * _DECODING_COST + count * _TILE_COST)
        largest = (
            total / scenes * math.prod(min(1, s / n) for s, n in zip(tile, shape, strict=True))
        )
        if scenes * count <= workers:
            return largest
        waves = math.ceil(scenes * count / workers)
        return min(waves * largest, total / workers + largest / 2 * (workers > 1))

    fitting = [tile for tile in product(*options) if tile_bytes(tile, shape, footprint) <= memory]
    # Of equals, the one with the longest rows.
    return min(fitting, key=lambda tile: (round(cost(tile)), tile), default=None)


def _sides(length: int, step: int, ndim: int) -> list[int]:
    return sorted({_round_up(min(side, length), step) for side in _SIDES[ndim]})


def _traffic(length: int, side: int, reach: int, chunk: int) -> tuple[int, int]:
    """Return how many pixels along one axis the tiles fuse, and how many they decode."""
    spans = [(max(0, at - reach), min(length, at + side + reach)) for at in range(0, length, side)]
    fused = sum(stop - start for start, stop in spans)
    if chunk == 1:
        return fused, fused
    if chunk >= length:  # Decoded once and kept; but a whole frame needs no keeping.
        return fused, fused if len(spans) == 1 else int(1.2 * fused)
    return fused, sum(min(length, _round_up(b, chunk)) - a // chunk * chunk for a, b in spans)


def _round_up(length: int, step: int) -> int:
    return -(-length // step) * step
