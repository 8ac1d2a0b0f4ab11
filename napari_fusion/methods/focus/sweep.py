"""Summing a tile's planes one by one, which serves every case and can explain its weights."""

import numpy as np

from napari_fusion.kernels.blocks import blend_into
from napari_fusion.methods.base import Tile
from napari_fusion.methods.focus.judge import Criteria, Judge
from napari_fusion.methods.focus.rims import Rims
from napari_fusion.methods.focus.sums import Sums


class Sweep:
    def __init__(self, criteria: Criteria, tile: Tile, with_depth: bool) -> None:
        self.judge = Judge(criteria, tile)
        self.sums = sums = Sums(criteria, tile, with_depth)
        self.rims = None
        if criteria.dehalo:
            self.rims = Rims(criteria.evidence, criteria.powers, criteria.dehalo)
        unmasked = 0
        for index in criteria.planes:
            plane, scores, share = self.judge(index)
            bands = plane.bands
            plain = sums.plain if share is None else None
            sums.means[0].add(bands[0], scores[0], plain, sums.rows(0))
            for level in range(1, len(bands)):
                sums.means[level].add(bands[level], scores[level])
            if share is None:
                unmasked += 1
            else:
                blend_into(sums.plain, bands[0], np.ones_like(share), share)
                sums.plain_total += share
            if sums.depth is not None:
                sums.depth.add(index, scores[0], share)
            if self.rims is not None:
                self.rims.add(plane, scores)
            del plane, bands  # Or two planes would be held while the next is read.
        sums.plain_total += unmasked
        assert self.judge.noise is not None
        sums.finish(self.judge.noise)
        if self.rims is not None:
            self.rims.remove(sums.bands)

    def weight(self, index: int, level: int) -> np.ndarray:
        _, scores, share = self.judge(index)
        sums = self.sums
        weight = sums.means[level].weight(scores[level])
        if level == 0:
            plain = (1 if share is None else share) / sums.plain_total
            weight = sums.trust * weight + (1 - sums.trust) * plain
        return weight if self.rims is None else self.rims.weight(weight, scores, level)
