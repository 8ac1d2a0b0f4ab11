"""Keeping opaque things opaque at their rims.

A lens that is focused on the ground sees round the blurred rim of a thing in front of it. Two
planes are then sharp at one place, and the ground's may have more contrast. But its texture fades
as it passes behind the rim, while that of the front keeps its strength up to the edge. So the front
is the plane whose texture is least weakened, compared with the same plane close by.
"""

import numpy as np

from napari_fusion.core.boxes import Shape
from napari_fusion.kernels import pyramid
from napari_fusion.kernels.blocks import blend_into, block_energy, repeat_blocks
from napari_fusion.kernels.compiling import kernel
from napari_fusion.kernels.filters import gaussian
from napari_fusion.kernels.lanes import Lanes, aligned, lanewise, most, root, where
from napari_fusion.kernels.ranking import dilate, erode
from napari_fusion.methods.focus.evidence import FLOOR
from napari_fusion.methods.focus.judge import Criteria

CELL = 4  # The side, in pixels, of the cells in which the front is chosen.
_AGREEING = 2  # The radius, in cells, within which neighbours should have the same front.
# The front replaces the result only if all of these are passed, and fully at twice their values.
# Noise, and the rim of a blurred highlight, fail at least one.
_OVER_USUAL = 2.5  # Its texture, over that of the usual plane there.
_OUTVOTED = 1.1  # The best score of the coarser bands, over its own.
_OF_STRONGEST = 0.03  # Its energy, over the strongest, which may be a sharp edge before it.
_OF_CHANGE = 0.008  # Its texture, over the square of the change that it would make.
_OF_NEIGHBOURS = 0.27  # The share of the neighbours with the same front.


class Fronts:
    """The front plane of each cell so far, and its pixels."""

    def __init__(self, criteria: Criteria, shape: Shape, cells: Shape, stored: np.dtype) -> None:
        self.criteria = criteria
        self.pixels = aligned(shape, stored, 0)
        self._work = aligned((4, *cells), criteria.dtype)
        self._front = np.zeros((5, *cells), criteria.dtype)  # Merit, index, texture, energy, score.
        self._all = np.zeros((3, *cells), criteria.dtype)  # Roots' sum, best energy, best score.
        self.index = self._front[1]
        self.index -= 1

    def add(
        self,
        index: int,
        energy: np.ndarray,
        score: np.ndarray,
        valid: np.ndarray | None = None,
        share: np.ndarray | None = None,
        start: int = 0,
    ) -> None:
        """Judge a plane by its finest energy and a coarser score, from row `start` of cells."""
        rows = (len(energy) + 1) // 2
        fine, texture, nearby, spare = self._work[:, :rows]
        energy = pyramid.reduce(energy, (-2, -1), fine)
        dilate(erode(energy, spare), texture)  # Without edges and other thin lines.
        dilate(dilate(texture, spare), nearby, 3)  # The strongest within four cells.
        if share is not None:
            gain = pyramid.reduce(share, (-2, -1))
            if valid is not None:  # A cell with a hole has no pixels to give.
                gain[tuple(places // CELL for places in np.nonzero(~valid))] = 0
            nearby = np.where(gain > 0, nearby / (np.sqrt(gain) + FLOOR), np.inf)
        score = pyramid.expand(score, energy.shape, spare)
        planes = tuple(array.reshape(-1) for array in (texture, nearby, energy, score))
        sums = self._front.reshape(5, -1), self._all.reshape(3, -1)
        _compare(index, planes, *sums, start * energy.shape[1])

    def take(self, index: int, values: np.ndarray) -> None:
        """Keep the pixels of the plane that was just added, where it is the front."""
        is_front = repeat_blocks(self.index == index, (CELL, CELL), values.shape[1:])
        np.copyto(self.pixels, values, where=is_front)

    def cover(self, image: np.ndarray, blocks: Shape, spare: np.ndarray) -> np.ndarray:
        """Put the fronts over `image`; return their share of each block. `spare` is overwritten."""
        criteria = self.criteria
        _, _, texture, energy, score = self._front
        roots, best_energy, best_score = self._all
        usual = np.square(np.square(roots / len(criteria.planes))) + criteria.rounding
        share = _passes(texture, _OVER_USUAL * usual)
        share *= _passes(best_score, _OUTVOTED * score)
        share *= _passes(energy, _OF_STRONGEST * best_energy)
        if share.any():
            share *= _passes(self._agreement(), _OF_NEIGHBOURS)
        if not share.any():
            return np.zeros(blocks, image.dtype)
        np.copyto(spare, self.pixels)
        change = block_energy(spare, criteria.evidence.shares, blocks, image)
        share *= _passes(texture, _OF_CHANGE * gaussian(pyramid.reduce(change, (-2, -1)), (1, 1)))
        share = pyramid.expand(share, blocks) * repeat_blocks(texture > 0, (2, 2), blocks)
        blend_into(image, spare, 1 - share, share)
        return share

    def _agreement(self) -> np.ndarray:
        side, (height, width) = 2 * _AGREEING + 1, self.index.shape
        padded = np.pad(self.index, _AGREEING, "edge")
        count = np.zeros(self.index.shape, np.uint8)
        for y, x in np.ndindex(side, side):
            count += padded[y : y + height, x : x + width] == self.index
        return count / np.float32(side**2)


def _passes(value: np.ndarray, bar: np.ndarray | float) -> np.ndarray:
    """Return 0 up to the bar, and 1 from twice the bar."""
    return (np.minimum(value, 2 * bar) / (bar + FLOOR) - 1).clip(0)


@kernel
def _compare(
    index: int, plane: tuple[np.ndarray, ...], front: np.ndarray, every: np.ndarray, start: int
) -> None:
    _compare_each(plane[0].size, index, plane, front, every, start)


@lanewise
def _compare_each(
    x: Lanes, index: Lanes, plane: Lanes, front: Lanes, every: Lanes, start: Lanes
) -> None:
    texture, nearby, energy, score = (array[x] for array in plane)
    kept, at = texture / (nearby + FLOOR), x + start
    merit = texture * kept * kept
    wins = merit > front[0, at]
    for trait, value in enumerate((merit, index, texture, energy, score)):
        front[trait, at] = where(wins, value, front[trait, at])
    every[0, at] += root(root(texture))
    every[1, at], every[2, at] = most(every[1, at], energy), most(every[2, at], score)
