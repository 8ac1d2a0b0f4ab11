"""Fusing planes in the order of their focus, while all maps keep the user's numbers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from napari_fusion.core.boxes import Box, Shape, absolute
from napari_fusion.core.sources import Sources
from napari_fusion.engine.arrangement import Position
from napari_fusion.engine.loading import Loaded, Loader
from napari_fusion.engine.memo import Memo
from napari_fusion.engine.scene import TiledScene
from napari_fusion.methods.base import Fused, Method, Rule, Tile


class _Order(Protocol):
    frames: tuple[int, ...]  # The sources' indices, in the order of their focus.
    places: np.ndarray  # The plane that each of them stands for.


def plan_in_order(method: Method, scene: TiledScene, sources: Sources, position: Position) -> Rule:
    """Return the method's rule. Only a depth depends on the planes' order."""
    stack = position[: sum(axis in "PT" for axis in sources.images[0].axes)]
    order: _Order | None = sources.details.get("focus_orders", {}).get(stack)
    if order is None or not method.gives_depth:
        return method.plan(scene)
    ordered = replace(
        scene,
        loader=_OrderedLoader(scene.loader, order.frames),
        coloured=tuple(scene.coloured[frame] for frame in order.frames),
        numbers=tuple(map(sources.number_of, order.frames)),
        passes=scene.passes.get(order.frames, Memo),
    )
    return _Renumbered(method.plan(ordered), ordered, order)


@dataclass(frozen=True)
class _OrderedLoader:
    loader: Loader
    frames: tuple[int, ...]

    @property
    def chunks(self) -> Shape:
        return self.loader.chunks

    @property
    def bytes_per_pixel(self) -> float:
        return self.loader.bytes_per_pixel

    def load(self, index: int, box: Box, unclaimed: np.ndarray | None, as_stored: bool) -> Loaded:
        return self.loader.load(self.frames[index], box, unclaimed, as_stored)

    def unclaimed(self, box: Box) -> np.ndarray | None:
        return self.loader.unclaimed(box)


class _Renumbered(Rule):
    """A rule for the ordered planes, which takes and gives the user's numbers."""

    def __init__(self, rule: Rule, scene: TiledScene, order: _Order) -> None:
        self.rule, self.scene, self.frames, self.places = rule, scene, order.frames, order.places
        self.footprint, self.levels = rule.footprint, rule.levels

    @property
    def details(self) -> Mapping[str, Any]:
        return self.rule.details

    def fuse(self, tile: Tile, with_depth: bool) -> Fused:
        fused = self.rule.fuse(self._ordered(tile), with_depth)
        if fused.depth is None:
            return fused
        depth = np.interp(fused.depth, np.arange(len(self.places)), self.places)
        return fused._replace(depth=depth.astype(np.float32))

    def explain(self, tile: Tile, name: str, level: int, sources: Sequence[int]) -> np.ndarray:
        ranks = [self.frames.index(source) for source in sources]
        return self.rule.explain(self._ordered(tile), name, level, ranks)

    def _ordered(self, tile: Tile) -> Tile:
        return self.scene.tile(absolute(tile.core, tile.box), self.footprint)
