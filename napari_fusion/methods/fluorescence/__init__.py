"""`fluorescence`, for optical sections: the maximum on objects, and a mean between them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from napari_fusion.core.settings import parameter
from napari_fusion.kernels.sections import SectionSums
from napari_fusion.methods.base import Footprint, Fused, Method, Rule, Scene, Tile
from napari_fusion.methods.fluorescence.objects import REACH, Depths, Objects, find_objects
from napari_fusion.methods.fluorescence.planes import Dye, dyes_of, measure_noise
from napari_fusion.methods.shared.layers import fineness, footprint


@dataclass(frozen=True, kw_only=True)
class Fluorescence(Method):
    """Keeps every object of a maximum projection, and averages the planes between them."""

    name: ClassVar[str] = "fluorescence"
    gives_depth: ClassVar[bool] = True

    denoise: float = parameter(
        1.0,
        "How far a pixel must stand out from the noise to keep its maximum. Lower keeps fainter "
        "specks, and more noise; 0 gives the maximum projection.",
        minimum=0,
        maximum=8,
    )
    split_colours: bool = parameter(
        True,
        "Take the red, green and blue of a colour picture for three dyes, so that an object does "
        "not hide one of another colour. Otherwise they share their weights.",
        advanced=True,
    )

    def footprint(self, scene: Scene) -> Footprint:
        dyes = len(dyes_of(scene, self.split_colours))
        planes = 28 + 16 * dyes + 7 * scene.channels
        return footprint(scene, planes, [REACH] * len(scene.shape))

    def stored_values(self, scene: Scene) -> float:
        return 0

    def plan(self, scene: Scene) -> Rule:
        dyes = scene.probe(partial(measure_noise, dyes_of(scene, self.split_colours)))
        return FluorescenceRule(self.footprint(scene), dyes, fineness(scene), self.denoise)


@dataclass
class FluorescenceRule(Rule):
    footprint: Footprint
    dyes: tuple[Dye, ...]
    fineness: tuple[float, ...]
    denoise: float

    def fuse(self, tile: Tile, with_depth: bool) -> Fused:
        images, depth, confidence = [], None, None
        for sums, objects, depths in self._sweep(tile, with_depth):
            image = sums.mean + objects.share * (sums.brightest - sums.mean)
            # Rounding must not leave the planes' range either.
            images.append(np.where(sums.total > 0, image.clip(sums.lowest, sums.highest), 0))
            if depths is None:
                continue
            own, sure = depths.finish(sums, objects, self.fineness)
            if depth is not None and confidence is not None:
                own = np.where(sure > confidence, own, depth)
                sure = np.maximum(sure, confidence)
            depth, confidence = own, sure
        return Fused(np.concatenate(images), depth, confidence)

    def explain(self, tile: Tile, name: str, level: int, sources: Sequence[int]) -> np.ndarray:
        found = list(self._sweep(tile, False))
        weights = np.zeros((len(sources), *tile.shape), np.float32)
        for slot, index in enumerate(sources):
            source = tile.read(index)
            for dye, (sums, objects, _) in zip(self.dyes, found, strict=True):
                _, brightness, glow, gain = dye.section(source, self.fineness)
                wins = ((brightness == sums.peak) & (gain > 0)) / np.maximum(sums.ties, 1)
                weight = objects.share * wins + (1 - objects.share) * sums.weight(glow, gain)
                weights[slot] += weight / len(self.dyes)
        return weights

    def _sweep(
        self, tile: Tile, with_depth: bool
    ) -> Iterator[tuple[SectionSums, Objects, Depths | None]]:
        """Read each plane once, and yield what was found of each dye."""
        for index in range(tile.count):
            source = tile.read(index)
            if index == 0:
                dtype = source.values.dtype
                ones = np.ones(tile.shape, dtype)
                sums = [
                    SectionSums((len(dye.guide), *tile.shape), dtype, dye.softness)
                    for dye in self.dyes
                ]
                depths = [Depths(ones) if with_depth else None for _ in self.dyes]
            for dye, running, deep in zip(self.dyes, sums, depths, strict=True):
                section = dye.section(source, self.fineness, ones)
                if deep is not None:
                    deep.add(index, section, running)
                running.add(*section)
        for dye, running, deep in zip(self.dyes, sums, depths, strict=True):
            yield running, find_objects(running, dye, self.fineness, self.denoise), deep
