"""`depth-map`: focus stacking by way of a surface."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from napari_fusion.core.boxes import shrink
from napari_fusion.core.settings import parameter
from napari_fusion.kernels import pyramid
from napari_fusion.kernels.blocks import repeat_blocks
from napari_fusion.kernels.filters import symmetric
from napari_fusion.kernels.surfaces import Bracket
from napari_fusion.methods.base import Footprint, Fused, Method, Rule, Scene, Source, Tile
from napari_fusion.methods.depth_map.peaks import Sharpness, find_peaks
from napari_fusion.methods.depth_map.surface import Surface, fit_surface
from napari_fusion.methods.focus.evidence import energy_scale
from napari_fusion.methods.screening import usable_frames
from napari_fusion.methods.shared.layers import footprint


@dataclass(frozen=True, kw_only=True)
class DepthMap(Method):
    """Finds the specimen's surface, and reads each pixel from the plane that lies on it."""

    name: ClassVar[str] = "depth-map"
    maps: ClassVar[tuple[str, ...]] = ("weights", "sharpness")
    gives_depth: ClassVar[bool] = True

    interpolate: bool = parameter(
        False,
        "Blend the two planes on either side of the surface, for less noise. Otherwise each pixel "
        "comes from the nearest plane, so that every value is a measured one.",
    )
    smoothing: int = parameter(
        6,
        "The radius, in pixels, over which the surface is smoothed. Steps in it are kept.",
        minimum=0,
        maximum=32,
    )
    window: float = parameter(
        2.4,
        "The radius, in pixels, over which fine detail is judged. Smaller follows steps in depth "
        "more closely; larger withstands more noise.",
        minimum=0.5,
        maximum=16,
    )
    fill_below: float = parameter(
        0.7,
        "Where the confidence is below this, the surface comes more and more from its "
        "surroundings. Raise it if an empty background is rough.",
        minimum=0.01,
        maximum=1,
        advanced=True,
    )
    dehalo: float = parameter(
        1.0,
        "How readily faint detail beside strong detail is taken for its blurred rim. Raise it if "
        "highlights have halos; lower it if faint objects beside bright ones come out blurred.",
        minimum=0,
        maximum=100,
        advanced=True,
    )

    def footprint(self, scene: Scene) -> Footprint:
        sharpness = self._sharpness(scene)
        planes = 12 + 5 * scene.channels
        return footprint(scene, planes, sharpness.reach, step=sharpness.step)

    def stored_values(self, scene: Scene) -> float:
        return 9 * math.prod(scene.shape) / math.prod(self._sharpness(scene).factors)

    def plan(self, scene: Scene) -> Rule:
        sharpness = self._sharpness(scene, scene.probe(energy_scale))
        planes = scene.probe(usable_frames)
        peaks, _ = scene.derive(
            partial(find_peaks, sharpness, planes),
            self.footprint(scene),
            (1, 5),
            sharpness.factors,
            key=(sharpness, planes),
        )
        blocks = scene.over(peaks, sharpness.factors)
        surface = fit_surface(
            blocks, self.smoothing // 2, self.fill_below, self.dehalo, planes[len(planes) // 2]
        )
        return SurfaceRule(
            footprint=self.footprint(scene),
            sharpness=sharpness,
            surface=surface,
            planes=planes,
            channels=scene.channels,
            interpolate=self.interpolate,
        )

    def _sharpness(self, scene: Scene, scale: float = 1.0) -> Sharpness:
        fine, coarse, *_ = (*pyramid.schedule(scene.shape, scene.spacing), (), ())
        return Sharpness((fine, coarse), scene.spacing, scene.guide, scale, self.window / 2)


_STEP = 0.5  # Where interpolating between blocks would move the depth further, there is a step.


@dataclass(kw_only=True)
class SurfaceRule(Rule):
    """Reading a tile's pixels off the surface. Only the planes that it passes through are read."""

    footprint: Footprint
    sharpness: Sharpness
    surface: Surface
    planes: tuple[int, ...]  # The others serve only where none of these covers a pixel.
    channels: int
    interpolate: bool

    def fuse(self, tile: Tile, with_depth: bool) -> Fused:
        depth, confidence = self._depth(tile)
        bracket = self._bracket(tile, depth)
        (lower, upper), share = bracket.values, self._upper_share(bracket)
        image = (
            lower + share * (upper - lower) if self.interpolate else np.where(share, upper, lower)
        )
        return Fused(image, depth, confidence)

    def explain(self, tile: Tile, name: str, level: int, sources: Sequence[int]) -> np.ndarray:
        if name == "sharpness":
            scores = (self.sharpness.measure(tile.read(index)).score for index in sources)
            maps = (np.sqrt(score) / self.sharpness.scale for score in scores)
            return np.stack([repeat_blocks(m, self.sharpness.factors, tile.shape) for m in maps])
        bracket = self._bracket(tile, self._depth(tile)[0])
        (below, above), share = bracket.indices, self._upper_share(bracket)
        return np.stack([(below == i) * (1 - share) + (above == i) * share for i in sources])

    def _depth(self, tile: Tile) -> tuple[np.ndarray, np.ndarray]:
        factors = self.sharpness.factors
        blocks = self.surface.read(shrink(tile.box, factors))
        depth, confidence = (repeat_blocks(values, factors, tile.shape) for values in blocks)
        linear = symmetric(depth, [[0.5, 0.25] if factor > 1 else [1] for factor in factors])
        depth = np.where(np.abs(linear - depth) < _STEP, linear, depth)
        return depth.clip(self.planes[0], self.planes[-1]), confidence

    def _upper_share(self, bracket: Bracket) -> np.ndarray:
        share = bracket.upper_share()
        return share if self.interpolate else (share > 0.5).astype(share.dtype)

    def _bracket(self, tile: Tile, depth: np.ndarray) -> Bracket:
        """Find the usable planes on either side of the surface."""
        ideal = np.stack([np.floor(depth), np.ceil(depth)])
        near = set(np.flatnonzero(np.bincount(ideal.astype(np.intp).ravel())).tolist())
        bracket, everywhere = Bracket(depth, self.channels), np.ones(tile.shape, bool)
        for group in (near.intersection(self.planes), set(self.planes) - near):
            for index in group:
                source = tile.read(index)
                bracket.offer(index, source.values, _claimed(source, everywhere))
            if np.array_equal(bracket.indices, ideal):
                return bracket
        # Where no plane has a claim, any that covers the pixel will do.
        unserved = np.isinf(bracket.indices[0]) & np.isinf(bracket.indices[1])
        for index in range(tile.count) if unserved.any() else ():
            values, valid, _ = tile.read(index)
            bracket.offer(index, values, unserved if valid is None else unserved & valid)
        return bracket


def _claimed(source: Source, everywhere: np.ndarray) -> np.ndarray:
    valid = everywhere if source.valid is None else source.valid
    return valid if source.gain is None else valid & (source.gain > 0)
