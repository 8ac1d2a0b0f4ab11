"""`epithelium`: a local projection around a curved sheet, after Herbert et al. (2021)."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np

from napari_fusion.core.errors import FusionError
from napari_fusion.core.settings import parameter
from napari_fusion.methods.base import Footprint, Fused, Method, Rule, Scene, Source, Tile
from napari_fusion.methods.epithelium.sheet import find_sheet, structure_footprint
from napari_fusion.methods.shared.layers import Enlarged, footprint

_MASKED = 1e6  # As a distance in planes: a masked plane serves only where no other can.


@dataclass(frozen=True, kw_only=True)
class Epithelium(Method):
    """Follows a curved sheet of cells past debris, and projects a slab of planes around it."""

    name: ClassVar[str] = "epithelium"
    gives_depth: ClassVar[bool] = True

    offset: tuple[float, ...] = parameter(
        (0.0,),
        "How many planes after the sheet the slab's middle lies; negative for before it. Give one "
        "number, or one for each channel.",
    )
    thickness: tuple[int, ...] = parameter(
        (3,),
        "How many planes the slab holds. Give one number, or one for each channel.",
        minimum=1,
    )
    projection: Literal["max", "mean"] = parameter(
        "max", "Take the slab's brightest value, or its mean, which suits measuring."
    )
    window: float = parameter(
        10.0,
        "The radius, in pixels, over which the sheet is sought: about half a cell's width. Raise "
        "it if the surface dips inside large cells; lower it to follow tight folds.",
        minimum=2,
        maximum=100,
    )
    debris: float = parameter(
        24.0,
        "The radius, in pixels, of the largest debris that the surface ignores.",
        minimum=0,
        maximum=100,
    )

    def check(self, scene: Scene) -> None:
        for name, values in (("offset", self.offset), ("thickness", self.thickness)):
            if len(values) not in (1, scene.channels):
                raise FusionError(
                    f"{name} has {len(values)} values, but the channels fused together number "
                    f"{scene.channels}. Give one value, or one for each channel together with "
                    "the preset epithelium or a reference_channel."
                )

    def footprint(self, scene: Scene) -> Footprint:
        return footprint(scene, 12 + 10 * scene.channels)

    def stored_values(self, scene: Scene) -> float:
        blocks = math.prod(scene.shape) / math.prod(structure_footprint(scene).step)
        return (scene.count * scene.channels + 6) * blocks

    def plan(self, scene: Scene) -> Rule:
        sheet, reference = find_sheet(scene, self.window, self.debris)
        offsets = self.offset * (scene.channels // len(self.offset))
        thicknesses = self.thickness * (scene.channels // len(self.thickness))
        slabs = tuple(zip(offsets, thicknesses, strict=True))
        return SlabRule(self.footprint(scene), sheet, reference, slabs, self.projection == "mean")


class Slab:
    """One channel's projection. Where the slab has no usable plane, the nearest one serves."""

    def __init__(self, middle: np.ndarray, thickness: int, count: int, averages: bool) -> None:
        first = np.floor(middle - thickness / 2) + 1
        self.first, self.last = first.clip(0, count - 1), (first + thickness - 1).clip(0, count - 1)
        self.averages = averages
        self.distance = np.full_like(middle, 2 * _MASKED)
        self.image, self.total, self.winner = np.zeros((3, *middle.shape), middle.dtype)

    @property
    def planes(self) -> range:
        return range(int(self.first.min()), int(self.last.max()) + 1)

    def add(self, index: int, source: Source, channel: int) -> None:
        values, (distance, gain) = source.values[channel], self._claim(index, source)
        nearer, joins = distance < self.distance, distance <= self.distance
        np.minimum(self.distance, distance, out=self.distance)
        if self.averages:
            self.total *= ~nearer
            self.total += gain * joins
            share = gain * joins / np.maximum(self.total, 1e-30)
            np.putmask(self.image, nearer, values)
            self.image += share * (values - self.image)
        else:
            wins = nearer | (joins & (values > self.image))
            np.putmask(self.image, wins, values)
            np.putmask(self.winner, wins, index)

    def weight(self, index: int, source: Source) -> np.ndarray:
        if not self.averages:
            return self.winner == index
        distance, gain = self._claim(index, source)
        return gain * (distance == self.distance) / np.maximum(self.total, 1e-30)

    def _claim(self, index: int, source: Source) -> tuple[np.ndarray, np.ndarray]:
        """Return how far a plane lies outside the slab, and its share of a mean."""
        # Of two planes that are equally far, the earlier is nearer, whichever is read first.
        distance = np.maximum(np.maximum(self.first - index - 0.5, index - self.last), 0)
        gain = np.ones((), distance.dtype)
        if source.gain is not None:
            distance[source.gain == 0] += _MASKED
            gain = np.maximum(source.gain, 1e-20)
        if source.valid is not None:
            distance[~source.valid] = np.inf
        return distance, gain


@dataclass
class SlabRule(Rule):
    """Projecting a tile's slabs. Only the planes that they pass through are read."""

    footprint: Footprint
    sheet: Enlarged
    reference: int  # The channel that the sheet was found in, whose weights are shown.
    slabs: tuple[tuple[float, int], ...]  # Each channel's offset and thickness.
    averages: bool

    @property
    def details(self) -> Mapping[str, Any]:
        return {"reference_channel": self.reference}

    def fuse(self, tile: Tile, with_depth: bool) -> Fused:
        depth, confidence = self._surface(tile)
        image = np.stack([slab.image for slab in self._project(tile, depth)])
        return Fused(image, depth, confidence)

    def explain(self, tile: Tile, name: str, level: int, sources: Sequence[int]) -> np.ndarray:
        slab = self._project(tile, self._surface(tile)[0])[self.reference]
        weights = [slab.weight(index, tile.read(index)) for index in sources]
        return np.stack(weights, dtype=np.float32)

    def _surface(self, tile: Tile) -> tuple[np.ndarray, np.ndarray]:
        depth, confidence = self.sheet.open(tile.box)(0)
        return depth.clip(0, tile.count - 1), confidence.clip(0, 1)

    def _project(self, tile: Tile, depth: np.ndarray) -> list[Slab]:
        slabs = [
            Slab(depth + offset, thickness, tile.count, self.averages)
            for offset, thickness in self.slabs
        ]
        near = {index for slab in slabs for index in slab.planes}
        for group in (near, set(range(tile.count)) - near):
            for index in sorted(group):
                source = tile.read(index)
                for channel, slab in enumerate(slabs):
                    slab.add(index, source, channel)
            if not any(slab.distance.any() for slab in slabs):
                break
        return slabs
