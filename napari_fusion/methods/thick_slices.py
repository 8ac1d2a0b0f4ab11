"""One sharp volume from stacks of thick slices, by back-projection (Irani and Peleg 1991).

Each round works out what every stack would show of the volume so far, and adds what it really
shows beyond that. A round reaches only a slice or two, so each is a pass over the tiles.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import ClassVar

import numpy as np

from napari_fusion.core.boxes import absolute, grow, shape_of
from napari_fusion.core.progress import warn
from napari_fusion.core.settings import parameter
from napari_fusion.core.slice_planes import SlicePlanes
from napari_fusion.methods.base import Field, Footprint, Fused, Method, Rule, Scene, Source, Tile

_FADE = 12  # In voxels: a stack's weight rises over this distance from its end.
_LEAST_SHARE = 1e-9  # A stack that is fading, or masked, still fills what no other covers.
_STEP = 1.5  # Of a round's correction. From 2 on, what all stacks see would swing ever wider.
# A real profile lies between a box and a Gaussian. This is a box with soft sides, which rise
# with this deviation, in thicknesses.
_SOFTNESS = 0.2
_GRID_VARIANCE = 0.35  # The blur that voxels and interpolating between them add by themselves.


@dataclass(frozen=True, kw_only=True)
class ThickSlices(Method):
    """The volume that would give these stacks of thick slices; of other sources, their mean."""

    name: ClassVar[str] = "thick-slices"

    rounds: int = parameter(
        6, "Rounds of sharpening; 0 gives the stacks' mean.", minimum=0, maximum=50
    )
    smoothing: float = parameter(
        2.0,
        "Differences below this many times the stacks' noise are evened out, so that sharpening "
        "does not raise it.",
        minimum=0,
        maximum=20,
    )

    def footprint(self, scene: Scene) -> Footprint:
        ndim, reach = len(scene.shape), np.full(len(scene.shape), _FADE)
        for stack in filter(None, _stacks_of(scene)):
            reach = np.maximum(reach, stack.reach)
        arrays = (scene.count + 4) * (scene.channels + 1)
        return Footprint(tuple((reach + 1).tolist()), (1,) * ndim, arrays * scene.dtype.itemsize)

    def stored_values(self, scene: Scene) -> float:
        return 2 * scene.channels * math.prod(scene.shape) if any(_stacks_of(scene)) else 0

    def plan(self, scene: Scene) -> Rule:
        rule = _BackProjection(self.footprint(scene), scene.shape, _stacks_of(scene))
        if len(scene.shape) == 3 and not any(rule.stacks):
            warn(
                "The method thick-slices has not been told where the slices lie, and gives the "
                "sources' mean; use the preset thick-slices."
            )
        noise = float(np.mean([stack.planes.noise if stack else 0 for stack in rule.stacks]))
        for _ in range(self.rounds if any(rule.stacks) else 0):
            compute = partial(_round, rule, self.smoothing * noise)
            volume, _ = scene.derive(compute, rule.footprint, (scene.channels,), (1, 1, 1))
            rule = replace(rule, volume=volume)
        return rule


class _SliceModel:
    """How one stack sees the scene."""

    def __init__(self, planes: SlicePlanes) -> None:
        self.planes = planes
        across = planes.step * planes.thickness
        variance = 1 / 12 + _SOFTNESS**2
        if planes.is_bent:  # Interpolating between slices that lie anywhere is one more blur.
            across = across * math.sqrt(1 + 1 / (6 * variance * planes.thickness**2))
        kept = 1 - _GRID_VARIANCE / (variance * float(across @ across))
        self.offsets, self.taps = _profile(across * math.sqrt(max(kept, 0)))
        self.reach = np.abs(self.offsets).max(axis=0) + np.ceil(np.abs(planes.step)).astype(int) + 1

    def add_misses(
        self,
        volume: np.ndarray,
        measured: np.ndarray,
        shares: np.ndarray,
        frame: np.ndarray,
        total: np.ndarray,
    ) -> None:
        """`frame` holds where the arrays start, where `total` does, and the scene's shape."""
        from napari_fusion.kernels import slicing

        planes, smeared, (start, core, shape) = self.planes, np.empty_like(volume), frame
        slicing.smear(volume, self.offsets, self.taps.astype(volume.dtype), smeared)
        flat = (np.zeros(4), np.zeros(3), 0)
        own = (planes.numbering, planes.step, planes.count - 1)
        numbering, step, last = flat if planes.is_bent else own
        slicing.add_misses(
            smeared, measured, shares, start, core, shape, numbering, step, last, total
        )


def _stacks_of(scene: Scene) -> list[_SliceModel | None]:
    """Only scans say where their slices lie, so this is no part of every scene's contract."""
    known = getattr(scene, "slice_planes", list)() or [None] * scene.count
    return [planes and _SliceModel(planes) for planes in known]


def _profile(across: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the offsets and the weights of the voxels in a slice that is `across` thick."""
    from scipy.special import ndtr

    places = np.linspace(-1, 1, 8 * math.ceil(np.linalg.norm(across)) + 1)
    heights = ndtr((0.5 - places) / _SOFTNESS) - ndtr((-0.5 - places) / _SOFTNESS)
    points = np.outer(places, across)
    nearby = (np.floor(points) + np.array(list(product((0, 1), repeat=3)))[:, None]).astype(int)
    parts = (1 - np.abs(nearby - points)).prod(axis=-1) * heights
    offsets, which = np.unique(nearby.reshape(-1, 3), axis=0, return_inverse=True)
    taps = np.bincount(which.ravel(), parts.ravel())
    kept = taps > 2e-3 * taps.max()
    return np.ascontiguousarray(offsets[kept]), taps[kept] / taps[kept].sum()


@dataclass
class _BackProjection(Rule):
    footprint: Footprint
    shape: tuple[int, ...]
    stacks: Sequence[_SliceModel | None]
    volume: Field | None = None  # After the rounds so far.

    def fuse(self, tile: Tile, with_depth: bool) -> Fused:
        sources = [tile.read(index) for index in range(tile.count)]
        if self.volume is None:
            return Fused(_mean(sources, _shares(sources)))
        volume = self.volume.read(tile.box)
        volume[np.isnan(volume)] = 0
        return Fused(self._without_overshoot(volume, sources))

    def explain(self, tile: Tile, name: str, level: int, sources: Sequence[int]) -> np.ndarray:
        shares = _shares([tile.read(index) for index in range(tile.count)])
        return np.array([shares[index] for index in sources], np.float32)

    def _without_overshoot(self, volume: np.ndarray, sources: Sequence[Source]) -> np.ndarray:
        """Keep each voxel between the least and the greatest value measured within a slice of it.

        So an edge cannot ring, and nothing is darker than the stacks' darkest.
        """
        from scipy import ndimage

        steps = [np.abs(stack.planes.step) for stack in self.stacks if stack]
        window = [1, *(2 * np.ceil(np.max(steps, axis=0) - 1e-3).astype(int) + 1)]
        for sign in (1, -1):
            most = np.full_like(volume, -np.inf)
            for values, valid, _ in sources:
                np.maximum(most, sign * values, out=most, where=True if valid is None else valid)
            ndimage.maximum_filter(most, window, output=most, mode="nearest")
            np.copyto(volume, sign * most, where=(sign * volume > most) & np.isfinite(most))
        return volume


def _round(rule: _BackProjection, faint: float, tile: Tile) -> tuple[np.ndarray, None]:
    """Return the volume after one more round. It is NaN where no stack covers it."""
    from napari_fusion.kernels.slicing import evened_out

    sources = [tile.read(index) for index in range(tile.count)]
    shares = _shares(sources)
    if rule.volume is None:  # The plain mean, since the fades are not known all over the halo.
        plain = _shares(sources, fades=False)
        volume = _mean(sources, plain)
        volume[:, sum(plain) == 0] = np.nan
        del plain
    else:
        volume = rule.volume.read(tile.box)
    inner = grow(tile.core, (1, 1, 1), (1, 1, 1), tile.shape)  # Smoothing needs a voxel more.
    starts = [[side.start for side in box] for box in (tile.box, absolute(inner, tile.box))]
    frame = np.array([*starts, rule.shape])
    for channel, own in enumerate(volume):
        total = np.zeros(shape_of(inner), volume.dtype)
        for stack, source, share in zip(rule.stacks, sources, shares, strict=True):
            if stack is not None and share.any():
                stack.add_misses(own, source.values[channel], share, frame, total)
        total *= _STEP
        total += own[inner]
        own[inner] = evened_out(total, faint) if faint > 0 else total
    return volume, None


def _shares(sources: Sequence[Source], fades: bool = True) -> list[np.ndarray]:
    """Return weights that sum to 1 where any source is, and fade towards each one's end."""
    from napari_fusion.kernels.filters import box

    shares = []
    for values, valid, gain in sources:
        share = np.ones_like(values[0])
        if fades and valid is not None:
            share = box(valid.astype(values.dtype), [_FADE] * valid.ndim)
            share = np.clip(2 * share - 1, 0.01, 1, out=share)
        if gain is not None:
            share *= np.maximum(gain, _LEAST_SHARE)
        shares.append(share if valid is None else np.multiply(share, valid, out=share))
    total = np.maximum(sum(shares), 1e-30)
    return [np.divide(share, total, out=share) for share in shares]


def _mean(sources: Sequence[Source], shares: Sequence[np.ndarray]) -> np.ndarray:
    mean = np.zeros_like(sources[0].values)
    for source, share in zip(sources, shares, strict=True):
        mean += source.values * share
    return mean
