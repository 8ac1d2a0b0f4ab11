"""`focus`, fitted to a scene: a tile's image, depth and maps."""

from collections.abc import Sequence

import numpy as np

from napari_fusion.kernels.blocks import repeat_blocks
from napari_fusion.methods.base import Footprint, Fused, Rule, Tile
from napari_fusion.methods.focus.batched import sum_in_batches
from napari_fusion.methods.focus.judge import Criteria, Judge
from napari_fusion.methods.focus.sweep import Sweep
from napari_fusion.methods.shared.gaps import without_missing

_ROUNDING_ENERGY = 0.5


class FocusRule(Rule):
    def __init__(self, footprint: Footprint, criteria: Criteria, quantum: float) -> None:
        self.footprint, self.criteria, self.quantum = footprint, criteria, quantum
        self.levels = len(criteria.powers)

    def fuse(self, tile: Tile, with_depth: bool) -> Fused:
        criteria, evidence = self.criteria, self.criteria.evidence
        sums = sum_in_batches(criteria, tile, with_depth) or Sweep(criteria, tile, with_depth).sums
        image = sums.collapse()
        if sums.depth is None:
            return Fused(image)
        # Rounding and compression leave traces in blank areas, which are not detail.
        floor = 0 if criteria.transparent else _ROUNDING_ENERGY * self.quantum**2
        maps = sums.depth.peak.position(), sums.depth.confidence(evidence.sigma, floor)
        return Fused(image, *(repeat_blocks(m, evidence.factors(0), tile.shape) for m in maps))

    def explain(self, tile: Tile, name: str, level: int, sources: Sequence[int]) -> np.ndarray:
        criteria = self.criteria
        factors = criteria.evidence.factors(level)
        if name == "sharpness":
            judge = Judge(criteria, tile)
            scale = 1 if criteria.transparent else criteria.evidence.scale
            maps = (np.sqrt(judge(index).scores[level]) / scale for index in sources)
            return np.stack([repeat_blocks(blocks, factors, tile.shape) for blocks in maps])
        sweep = Sweep(criteria, tile, False)

        def weights(index: int) -> np.ndarray:
            if index not in criteria.planes:
                return np.zeros(tile.shape, np.float32)
            return repeat_blocks(sweep.weight(index, level), factors, tile.shape)

        if sweep.judge.met_holes:
            return without_missing(tile, weights, sources)
        return np.stack([weights(index) for index in sources])
