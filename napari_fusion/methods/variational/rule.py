"""Assembles the result from the weights that the descent has found (eq. 1)."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from napari_fusion.core.boxes import Shape
from napari_fusion.methods.base import Field, Footprint, Fused, Rule, Scene, Source, Tile
from napari_fusion.methods.variational.model import Model
from napari_fusion.methods.variational.standing import true_weights

_DARKEST = 1 / 255  # Keeps the weight of black finite.
_SHADOW = 0.1  # Below this brightness, colour is mostly noise and is amplified less.


def blending_footprint(scene: Scene, reach: Shape) -> Footprint:
    values = (scene.count + 6) * scene.channels * scene.dtype.itemsize
    return Footprint(reach, (1,) * len(reach), values + 32 * scene.count)


class _Solved(Rule):
    def __init__(
        self, scene: Scene, model: Model, weights: Field, details: Mapping[str, Any]
    ) -> None:
        self.footprint = blending_footprint(scene, model.reach)
        self._model = model
        self._weights = weights
        self._details = details
        self._colour = scene.colour

    @property
    def details(self) -> Mapping[str, Any]:
        return self._details

    def _brightness(self, values: np.ndarray) -> np.ndarray:
        return np.tensordot(self._model.to_features[0], values, 1)


class Blend(_Solved):
    """The convex combination of the sources."""

    def fuse(self, tile: Tile, with_depth: bool) -> Fused:
        sources = [tile.read(index) for index in range(tile.count)]
        image = self._blend(sources, self._weights.read(tile.box))
        if self._colour and self._model.visible is not None:
            shares = np.multiply.outer(self._model.visible, np.ones(tile.shape, np.float32))
            visible = self._blend(sources, shares)
            image = visible + self._brightness(image - visible)
        return Fused(image)

    def explain(self, tile: Tile, name: str, level: int, sources: Sequence[int]) -> np.ndarray:
        read = [tile.read(index) for index in range(tile.count)]
        return true_weights(self._weights.read(tile.box), read, self._model.fade_radii)[
            list(sources)
        ]

    def _blend(self, sources: list[Source], weights: np.ndarray) -> np.ndarray:
        image = np.zeros_like(sources[0].values)
        weights = true_weights(weights, sources, self._model.fade_radii)
        for source, weight in zip(sources, weights, strict=True):
            image += source.values * weight
        return image


class Equalisation(_Solved):
    """One image at the brightness that was found. Its weight is the factor of that change."""

    def fuse(self, tile: Tile, with_depth: bool) -> Fused:
        values, old, new = self._read(tile)
        chroma = values - old
        # Colours scale with the brightness, as far as they fit between black and white.
        room = np.where(chroma > 0, 1 - new, new) / np.maximum(np.abs(chroma), 1e-6)
        gain = (new + _SHADOW) / (old + _SHADOW)
        return Fused(new + chroma * np.minimum(gain, room.min(axis=0)))

    def explain(self, tile: Tile, name: str, level: int, sources: Sequence[int]) -> np.ndarray:
        _, old, new = self._read(tile)
        return (new / np.maximum(old, _DARKEST))[None][list(sources)]

    def _read(self, tile: Tile) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        values = np.clip(tile.read(0).values, 0, 1)
        return values, self._brightness(values), np.minimum(self._weights.read(tile.box)[1], 1)
