"""Finding a sheet of cells: the depth at which fine structure is widespread, not brightest."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache, partial, reduce

import numpy as np

from napari_fusion.core.boxes import Shape
from napari_fusion.kernels import pyramid
from napari_fusion.kernels.filters import gaussian, gaussian_radius
from napari_fusion.kernels.sections import smoothed
from napari_fusion.kernels.streaming import Peak
from napari_fusion.kernels.surfaces import best_supported, robust_mean
from napari_fusion.methods.base import Footprint, Scene, Tile
from napari_fusion.methods.depth_map.surface import Surface, surroundings
from napari_fusion.methods.shared.layers import Enlarged, Steps, fineness, footprint, luminance

_BLOCK_LEVELS, _BLOCK = 2, 4
_BAND = 1.0, 2.2  # The deviations, in pixels, between which junctions have their contrast.
_PLANES = 48
_ROUNDS = 2
_WIDE, _FINE = 4, 0.6  # As multiples of the window: for the usual structure, and the last rounds.
_ENOUGH, _NOISE = 0.5, 3.0  # Half a vote takes this much of the usual structure, and of the least.
_GLARE = 100.0  # Structure with so many times the energy that is enough begins to lose its vote.
_LEAST_TRUST = 0.07
_STRAY = 0.035  # The votes that noise may give to any plane.
_FRINGE = 2  # Planes.
_JUMP = 1.2  # Planes a block.
_TINY = 1e-30
_CHANCE = 0.25  # The contrast between planes that noise alone gives to the pooled votes.
_SURE = 0.3  # With less support, the height comes more and more from the surroundings.


def block_steps(scene: Scene) -> Steps:
    return pyramid.schedule(scene.shape, scene.spacing)[:_BLOCK_LEVELS]


def find_sheet(scene: Scene, window: float, debris: float) -> tuple[Enlarged, int]:
    """Return the sheet's depth and confidence, and the channel that it was found in."""
    steps, guides = block_steps(scene), _candidates(scene)
    factors, ones = pyramid.factors(steps, len(scene.shape)), (1,) * len(scene.shape)
    structure, _ = scene.derive(
        partial(_structure, guides, fineness(scene), steps),
        structure_footprint(scene),
        (scene.count, len(guides)),
        factors,
        key="structure",
    )
    blocks = scene.over(structure, factors)
    sizes = np.multiply(np.abs(scene.spacing), factors)
    # In a volume, a neighbourhood of the same radius would hold too many blocks.
    shares = sizes.min() / sizes / _BLOCK / (1 if len(ones) == 2 else 3)
    searches = [
        SheetSearch(channel, tuple((window * shares).tolist()), _whole(2 * debris * shares))
        for channel in range(len(guides))
    ]
    needs = footprint(blocks, _PLANES + len(guides) + 2 * scene.count, searches[0].reach)
    chosen = 0
    if len(searches) > 1:
        chosen = int(np.argmax([sum(blocks.gather(one.thinness, needs)) for one in searches]))
    sums, _ = blocks.derive(searches[chosen].follow, needs, (1, 3), ones, key=searches[chosen])
    halvings = pyramid.schedule(blocks.shape, blocks.spacing) or ((),)
    surface = Surface(sums, surroundings(blocks.over(sums, ones), halvings, scene.count // 2))
    filled, _ = blocks.derive(partial(_filled, surface), footprint(blocks, _PLANES), (1, 2), ones)
    return Enlarged(filled, steps, scene.shape), int(np.argmax(guides[chosen]))


def structure_footprint(scene: Scene) -> Footprint:
    factors = pyramid.factors(block_steps(scene), len(scene.shape))
    reach = [gaussian_radius(_BAND[1]) + 2 * factor for factor in factors]
    kept = scene.count * len(_candidates(scene)) / math.prod(factors)
    return footprint(scene, 10 + 2 * scene.channels + 2 * kept, reach, step=factors)


@dataclass(frozen=True)
class SheetSearch:
    """The search in one channel. Its tiles hold the structure of blocks, and lengths are blocks."""

    channel: int
    sigmas: tuple[float, ...]  # Of the pooling of votes.
    radii: Shape  # Of the count of votes that passes over debris.

    @property
    def reach(self) -> Shape:
        return tuple(
            gaussian_radius(_WIDE * sigma)
            + gaussian_radius(sigma)
            + _ROUNDS * (radius + gaussian_radius(radius / 2) + 1 + 2 * near)
            for sigma, radius, near in zip(self.sigmas, self.radii, self._near, strict=True)
        )

    @property
    def _near(self) -> Shape:
        return _whole([1.5 * sigma for sigma in self.sigmas])

    def thinness(self, tile: Tile) -> float:
        """Return how well the votes single out one plane, summed over the tile's core."""
        return float(
            _best_plane(self._votes(tile), self.sigmas, tile.count)[1][tile.core].sum(dtype=float)
        )

    def follow(self, tile: Tile) -> tuple[np.ndarray, None]:
        """Return weight × depth, weight and confidence."""
        votes = cache(self._votes(tile))
        depth, contrast = _best_plane(votes, self.sigmas, tile.count)
        alike, support = np.ones_like(depth), _sureness(contrast)
        columns = np.stack([votes(index) for index in range(tile.count)], axis=-1)
        fine = [_FINE * sigma for sigma in self.sigmas]
        for _ in range(_ROUNDS):
            # Votes are counted along the slope, or flat debris would beat a steep sheet.
            slopes = _slopes(depth, support + 1e-3, [radius / 2 for radius in self.radii])
            depth = best_supported(columns, slopes, self.radii)
            # That flattens summits and folds, so climb to the votes nearby.
            for _ in range(2):
                depth, contrast = _best_plane(votes, fine, tile.count, depth)
                depth, support = robust_mean(depth, _sureness(contrast), alike, self._near, slopes)
        weight = np.minimum(support / _SURE, 1) ** 2
        confidence = np.maximum(support - _SURE, 0) / (1 - _SURE)  # 0 where heights are filled in.
        return np.stack([weight * depth, weight, confidence])[None], None

    def _votes(self, tile: Tile) -> Callable[[int], np.ndarray]:
        """Return each plane's votes. However bright a block is, it gives a plane one at most."""

        @lru_cache(maxsize=2 * _FRINGE + 1)
        def structure(index: int) -> np.ndarray:
            return tile.read(index).values[self.channel].astype(float)

        strongest, noise = (
            reduce(pick, map(structure, range(tile.count))) for pick in (np.maximum, np.minimum)
        )
        # A mean of inverse squares, which bright debris hardly raises.
        wide = [_WIDE * sigma for sigma in self.sigmas]
        inverse = smoothed(np.maximum(strongest, _TINY) ** -2, strongest > _TINY, wide)
        enough = _ENOUGH**2 / np.maximum(inverse, _TINY**2) + (_NOISE * noise) ** 2
        chance = (1.6 * gaussian(noise, self.sigmas)) ** 2

        def votes(index: int) -> np.ndarray:
            around = range(max(index - _FRINGE, 0), min(index + _FRINGE + 1, tile.count))
            # The blur of debris fills the planes and blocks beside it, which must not vote too.
            ceiling = reduce(np.maximum, map(structure, around)) ** 2
            ceiling = np.maximum(ceiling, gaussian(ceiling, self.sigmas))
            vote = np.maximum(structure(index) ** 2 - chance, 0) / (ceiling + enough)
            # Glare keeps some vote: beside empty space, the sheet itself is glaring.
            trust = np.maximum(1 / (1 + ceiling / enough / _GLARE), _LEAST_TRUST)
            return (vote * trust).astype(np.float32)

        return votes


def _slopes(depth: np.ndarray, weight: np.ndarray, sigmas: Sequence[float]) -> np.ndarray:
    """Return the mean slope nearby along each axis, without the jumps from one layer to another."""
    slopes = np.zeros((depth.ndim, *depth.shape), depth.dtype)
    for axis in np.flatnonzero(np.array(depth.shape) > 1):
        rise = np.gradient(depth, axis=axis)
        share = weight / (1 + (rise / _JUMP) ** 8)
        slopes[axis] = gaussian(share * rise, sigmas) / (gaussian(share, sigmas) + 1e-3)
    return slopes


def _best_plane(
    votes: Callable[[int], np.ndarray],
    sigmas: Sequence[float],
    count: int,
    near: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the depth with most votes, perhaps `near` another, and its lead over the mean."""
    leash = max(3.5, count / 10)
    for index in range(count):
        own = gaussian(votes(index), sigmas) + 1e-12
        if index == 0:
            peak, total, won = Peak(own), np.zeros_like(own), own
        total += own
        score = own if near is None else own / (1 + ((index - near) / leash) ** 4)
        won = np.where(score > peak.best, own, won)
        peak.add(index, score)
    others = (total - won) / (count - 1) if count > 1 else won
    return peak.position(), (1 - (others + _STRAY) / (won + _STRAY)).clip(0, 1)


def _sureness(contrast: np.ndarray) -> np.ndarray:
    return ((contrast - _CHANCE) / (0.75 - _CHANCE)).clip(0, 1)


def _candidates(scene: Scene) -> list[tuple[float, ...]]:
    """Return the mixtures of channels in which the sheet may be sought."""
    if scene.colour or 0 in scene.guide:
        return [scene.guide]
    return [tuple(row) for row in np.eye(scene.channels).tolist()]


def _structure(
    guides: Sequence[Sequence[float]], shares: Sequence[float], steps: Steps, tile: Tile
) -> tuple[np.ndarray, None]:
    """Return the contrast of fine structure in each block of each plane."""
    planes = []
    for index in range(tile.count):
        values, valid, gain = tile.read(index)
        known = np.ones(tile.shape, bool) if valid is None else valid
        if gain is not None:
            known = known & (gain > 0)
        blocks = []
        for guide in guides:
            plane = luminance(values, guide)
            fine, coarse = (smoothed(plane, known, [s * k for k in shares]) for s in _BAND)
            # Less what rounding leaves, so that a flat plane has no structure.
            band = np.maximum(np.abs(fine - coarse) - 1e-6 * np.abs(coarse), 0) * known
            blocks.append(reduce(pyramid.reduce, steps, band if gain is None else band * gain))
        planes.append(np.stack(blocks))
    return np.stack(planes), None


def _filled(surface: Surface, tile: Tile) -> tuple[np.ndarray, None]:
    return np.stack(surface.read(tile.box))[None], None


def _whole(lengths: Sequence[float] | np.ndarray) -> Shape:
    return tuple(round(float(length)) for length in lengths)
