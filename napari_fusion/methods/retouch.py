"""Blend the sources that the user painted into any method's result.

Painted pixels are exactly their source's. Around a stroke the source fades out in two bands,
after Burt and Adelson (1983): its detail within a few pixels, so that nothing shows double,
and its brightness more slowly, so that no seam shows.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from napari_fusion.core.boxes import Box, absolute, grow, intersect, relative, shape_of, split
from napari_fusion.kernels.filters import gaussian, gaussian_radius
from napari_fusion.methods.base import Field, Fused, Rule, Scene, Tile

REACH = 16  # No pixel farther than this from a stroke changes.
_DETAIL_FADE = 4
_BRIGHTNESS_SIGMA = 4.0
_BLOCKS = {2: (512, 512), 3: (32, 96, 96)}


class _Stroke(NamedTuple):
    """All that is painted with one source's label, within a box of the scene."""

    source: int
    box: Box
    painted: np.ndarray
    shares: np.ndarray  # Of the detail, then of the brightness.


class Retouched(Rule):
    """A rule, overruled wherever `labels` holds a source's index plus one."""

    def __init__(self, rule: Rule, labels: Field, scene: Scene) -> None:
        self.rule, self.labels, self.scene = rule, labels, scene
        self.footprint, self.levels = rule.footprint, rule.levels
        self._pitch = [size / min(scene.spacing) for size in scene.spacing]
        self._reach = [math.ceil(REACH / pitch) for pitch in self._pitch]
        self._sigmas = [_BRIGHTNESS_SIGMA / pitch for pitch in self._pitch]
        self._blur_reach = [gaussian_radius(sigma) for sigma in self._sigmas]

    @property
    def details(self) -> Mapping[str, Any]:
        return self.rule.details

    def fuse(self, tile: Tile, with_depth: bool) -> Fused:
        fused = self.rule.fuse(tile, with_depth)
        area = self._touched(tile)
        if area is None:
            return fused
        around = self._grown(area, self._blur_reach)
        base = self._unretouched(around, tile, fused)
        # The rule's arrays may be views of what it keeps for other tiles.
        image = fused.image.copy()
        depth, confidence = (None if part is None else part.copy() for part in fused[1:])
        for stroke in self._strokes(area):
            wide = self._grown(stroke.box, self._blur_reach)
            values, valid = self._read(stroke.source, wide)
            difference = np.where(valid, values - base[_within(wide, around)], 0)
            inner, place = _within(stroke.box, wide), _within(stroke.box, tile.box)
            detail, brightness = stroke.shares * valid[inner]
            change = (brightness - detail) * gaussian(difference, self._sigmas)[inner]
            change += detail * difference[inner]
            # Adding the difference would miss a float source's value by a rounding error.
            image[place] = np.where(brightness == 1, values[inner], image[place] + change)
            for result, value in ((depth, stroke.source), (confidence, 1)):
                if result is not None:
                    result[place][stroke.painted & valid[inner]] = value
        return Fused(image, depth, confidence)

    def explain(self, tile: Tile, name: str, level: int, sources: Sequence[int]) -> np.ndarray:
        maps = self.rule.explain(tile, name, level, sources)
        area = self._touched(tile) if name == "weights" else None
        if area is None:
            return maps
        weights = maps.copy()
        for stroke in self._strokes(area):
            share = stroke.shares[0] * self._read(stroke.source, stroke.box)[1]
            place = _within(stroke.box, tile.box)
            chosen = np.equal(sources, stroke.source).reshape(-1, *[1] * share.ndim)
            weights[place] += share * (chosen - maps[place])
        return np.maximum(weights, 0, out=weights)

    def _touched(self, tile: Tile) -> Box | None:
        """Return the part of the tile's core that strokes reach, if any."""
        core = absolute(tile.core, tile.box)
        near = self._grown(core, self._reach)
        painted = self.labels.read(near) != 0
        if not painted.any():
            return None
        from scipy.ndimage import find_objects

        (bounds,) = find_objects(painted.view(np.uint8))
        return intersect(self._grown(absolute(bounds, near), self._reach), core)

    def _strokes(self, area: Box) -> Iterator[_Stroke]:
        """Yield the strokes block by block, so that a large tile needs little more memory."""
        for block in split(area, _BLOCKS[len(area)]):
            yield from self._strokes_in(block)

    def _strokes_in(self, area: Box) -> Iterator[_Stroke]:
        """Yield each source's stroke; where they meet, their shares add up to 1."""
        near = self._grown(area, self._reach)
        labels = self.labels.read(near)
        total = np.zeros((2, *shape_of(area)), np.float32)
        # Fading twice keeps the memory independent of the number of sources painted.
        for stroke in self._fades(labels, near, area):
            total[_within(stroke.box, area)] += stroke.shares
        for stroke in self._fades(labels, near, area):
            crowding = np.maximum(total[_within(stroke.box, area)], 1)
            yield stroke._replace(shares=stroke.shares / crowding)

    def _fades(self, labels: np.ndarray, near: Box, area: Box) -> Iterator[_Stroke]:
        from scipy.ndimage import distance_transform_edt, find_objects

        for source, bounds in enumerate(find_objects(labels)):
            if bounds is None:
                continue
            reached = intersect(self._grown(absolute(bounds, near), self._reach), near)
            box = intersect(reached, area)
            unpainted = labels[relative(reached, near)] != source + 1
            distance = distance_transform_edt(unpainted, self._pitch)[relative(box, reached)]
            ramps = np.stack([distance / _DETAIL_FADE, distance / REACH], dtype=np.float32)
            ramps = np.maximum(1 - ramps, 0)
            yield _Stroke(source, box, distance == 0, ramps**2 * (3 - 2 * ramps))

    def _unretouched(self, box: Box, tile: Tile, fused: Fused) -> np.ndarray:
        """Return the rule's own result in `box`; a tile's is right only within its core."""
        if intersect(box, absolute(tile.core, tile.box)) != box:
            tile = self.scene.tile(box, self.footprint)
            fused = self.rule.fuse(tile, False)
        return fused.image[_within(box, tile.box)]

    def _read(self, index: int, box: Box) -> tuple[np.ndarray, np.ndarray]:
        """Return a source's values in `box`, and where it has any."""
        tile = self.scene.tile(box)
        values, valid, _ = tile.read(index)
        present = np.ones(shape_of(box), bool) if valid is None else valid[tile.core]
        return values[_within(box, tile.box)], present

    def _grown(self, box: Box, reach: Sequence[int]) -> Box:
        return grow(box, reach, [1] * len(box), self.scene.shape)


def _within(box: Box, outer: Box) -> Any:
    """Return the index of `box` in an array that covers `outer`, whatever its leading axes."""
    return (..., *relative(box, outer))
