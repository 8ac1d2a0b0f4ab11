"""Bone from a CT, over the soft tissue of the other scans."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from napari_fusion.methods.base import Footprint, Fused, Method, Rule, Scene, Source, Tile

# A source that is not wanted at a pixel still fills it if no other source covers it.
_LEAST_SHARE = 1e-12


@dataclass(frozen=True, kw_only=True)
class Bone(Method):
    """Bone from the CT, and all else from the other scans; with no CT, their mean."""

    name: ClassVar[str] = "bone"

    def footprint(self, scene: Scene) -> Footprint:
        ndim, arrays = len(scene.shape), (2 + scene.count) * (1 + scene.channels)
        return Footprint((0,) * ndim, (1,) * ndim, arrays * scene.dtype.itemsize)

    def stored_values(self, scene: Scene) -> float:
        return 0

    def plan(self, scene: Scene) -> Rule:
        # Only scans say which of them is a CT, so this is no part of every scene's contract.
        levels: list[tuple[float, float] | None] = getattr(scene, "bone_levels", list)()
        ramps = {index: ramp for index, ramp in enumerate(levels) if ramp is not None}
        return _BoneRule(self.footprint(scene), scene.guide, ramps)


@dataclass
class _BoneRule(Rule):
    """Each pixel is decided by itself, so nothing spreads from an edge, and no value overshoots."""

    footprint: Footprint
    guide: tuple[float, ...]
    ramps: dict[int, tuple[float, float]]  # For each CT, the values between which bone begins.

    def fuse(self, tile: Tile, with_depth: bool) -> Fused:
        sources = [tile.read(index) for index in range(tile.count)]
        weights = self._weights(sources)
        brightest, image = sources[0].values, sources[0].values * weights[0]
        for source, weight in zip(sources[1:], weights[1:], strict=True):
            np.maximum(brightest, source.values, out=brightest)
            image += np.multiply(source.values, weight, out=source.values)
        # The weights' sum is rounded, which must not lift white above 1.
        return Fused(np.minimum(image, brightest, out=image))

    def explain(self, tile: Tile, name: str, level: int, sources: Sequence[int]) -> np.ndarray:
        weights = self._weights([tile.read(index) for index in range(tile.count)])
        return np.array([weights[index] for index in sources], np.float32)

    def _weights(self, sources: Sequence[Source]) -> list[np.ndarray]:
        shares = {index: self._bone(sources[index], *ramp) for index, ramp in self.ramps.items()}
        soft = np.ones_like(sources[0].values[0])
        for bone in shares.values():
            np.minimum(soft, 1 - bone, out=soft)
        weights, total = [], np.zeros_like(soft)
        for index, source in enumerate(sources):
            share = shares.get(index, soft)
            weight = np.maximum(share if source.gain is None else share * source.gain, _LEAST_SHARE)
            if source.valid is not None:
                weight *= source.valid
            total += weight
            weights.append(weight)
        np.maximum(total, _LEAST_SHARE, out=total)
        return [np.divide(weight, total, out=weight) for weight in weights]

    def _bone(self, source: Source, low: float, high: float) -> np.ndarray:
        """Return the share of bone. It is 0 where the CT is missing, or the user has masked it."""
        values = source.values
        grey = values[0] if len(values) == 1 else np.tensordot(self.guide, values, 1)
        bone = np.subtract(grey, low, dtype=values.dtype)
        bone *= 1 / (high - low)
        np.clip(bone, 0, 1, out=bone)
        if source.valid is not None:
            bone *= source.valid
        if source.gain is not None:
            bone *= source.gain > 0
        return bone
