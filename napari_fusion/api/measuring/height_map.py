"""Measuring a fusion's heights, from only the pixels that a line or a region needs."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from napari_fusion.api.figures import LEAST_CONFIDENCE
from napari_fusion.api.fusion import Fusion
from napari_fusion.api.heights import one_plane, plane_heights
from napari_fusion.api.measuring.readings import (
    AT_END,
    STATES,
    UNSURE,
    HeightProfile,
    HeightStep,
    Tilt,
)
from napari_fusion.api.measuring.regions import Cell, along, cells_of, covers_of, pieces_of
from napari_fusion.api.measuring.uncertainty import FEWEST_CELLS, RegionSample, locking, scatter
from napari_fusion.api.variants import runner_of
from napari_fusion.core.boxes import Box, relative
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image, derived, picked
from napari_fusion.core.pixels import View
from napari_fusion.io.units import factor_between

# How far a depth is drawn towards the nearest plane: a standard deviation, in planes. A peak of
# sharpness is broad, but the light of an optical section can fall within a single plane.
_PULLS, _PULL_OF_SECTIONS = {"focus": 0.1, "depth-map": 0.1}, 0.2
_MOST_AT_END = 0.2  # Of a region. With more, the rest is only the tail of its heights.
_LEAST_FILLED = 0.1  # Of a cell.
_NORMAL_95 = 1.96


class HeightMap:
    """Profiles and steps on a fusion's heights. Places are (y, x), in pixels of the result.

    A pixel is measured only if its confidence is high enough, and its sharpest plane is neither
    the first nor the last, since the surface may then lie beyond the stack.

    Parameters
    ----------
    fusion
        The fusion of a stack, by a method that gives a depth.
    z_step
        The distance between planes, in place of the stack's own.
    at
        The index along each of P, T and C that the result has; 0 by default.
    """

    def __init__(
        self, fusion: Fusion, z_step: float | None = None, at: Mapping[str, int] | None = None
    ) -> None:
        at, heights, sources = dict(at or {}), fusion.heights(z_step), fusion.sources
        assert fusion.depth is not None and fusion.confidence is not None
        for axis, index in at.items():
            if axis not in ("P", "T", "C") or index not in range(heights.sizes.get(axis, 1)):
                raise FusionError(f"The result has no index {index} along {axis}; change at.")
        self._maps = [one_plane(image, at) for image in (heights, fusion.confidence, fusion.depth)]
        if sources.stack is not None and "P" in sources.stack.axes and "P" in heights.axes:
            sources = replace(sources, stack=picked(sources.stack, "P", at.get("P", 0)))
        self._gaps = np.abs(np.diff(plane_heights(sources, z_step)[0]))
        self._runner, self._inputs, recipe = runner_of(fusion), sources.paths, fusion.recipe
        methods = recipe.layout.channel_methods
        self._method = methods[at.get("C", 0)] if methods else recipe.method.name
        self._pull = _PULLS.get(self._method, _PULL_OF_SECTIONS)
        unnamed = "planes" if z_step is None and np.all(self._gaps % 1 == 0) else "units"
        # What has been read, since levelling measures the same lines and regions again.
        self._lines: dict[bytes, np.ndarray] = {}
        self._regions: dict[bytes, RegionSample] = {}
        self.unit: str = heights.metadata.value_unit or unnamed

    def level(self, *ground: ArrayLike) -> Tilt:
        """Return the plane through one or more regions that lie on the same flat ground.

        A region is (top, left, bottom, right), or the corners of a polygon.
        """
        if not ground:
            raise FusionError("Give at least one region of flat ground to level by.")
        sample = RegionSample.joined([self._sample(region, "ground") for region in ground])
        sample.check_as_ground()
        heights = self._maps[0]
        factors = [factor_between(unit, heights.metadata.value_unit) for unit in heights.units]
        slope, degrees = float(np.linalg.norm(sample.slopes)), None
        uphill = sample.slopes / slope if slope else np.array([0.0, 1.0])
        doubt = self._uncertainty([sample], [uphill @ sample.to_slopes], _coverage([sample]))
        if heights.metadata.value_unit and all(heights.units) and all(factors):
            per_length = float(np.linalg.norm(uphill / heights.spacing / np.array(factors)))
            degrees = math.degrees(math.atan(slope * per_length))
            doubt = degrees - math.degrees(math.atan((slope - doubt) * per_length))
        return Tilt(sample, degrees, doubt, self.unit)

    def profile(self, line: ArrayLike, tilt: Tilt | None = None) -> HeightProfile:
        """Return the heights along a line of two or more points, above any given ground."""
        grid = self._maps[0]
        pixels, distances = along(line, grid.shape, grid.spacing)
        if (key := pixels.tobytes()) not in self._lines:
            self._lines[key] = self._read_pixels(pixels)
        values = self._lines[key].copy()
        states = _states(values, len(self._gaps))
        heights = np.where(states == 0, values[0] - (tilt.at(*pixels.T) if tilt else 0), np.nan)
        unit = grid.units[-1] or ("pixels" if grid.spacing == (1, 1) else "units")
        facts = (unit, self.unit, tilt is not None, self._inputs)
        return HeightProfile(distances, heights, values[1], pixels, states, *facts)

    def step(self, first: ArrayLike, second: ArrayLike, tilt: Tilt | None = None) -> HeightStep:
        """Return how far the second region lies above the first, with its uncertainty."""
        low, high = parts = [
            self._sample(first, "first region"),
            self._sample(second, "second region"),
        ]
        weights = [np.full(len(p.heights), s / len(p.heights)) for p, s in ((low, -1), (high, 1))]
        apart = high.middle - low.middle
        factor = _coverage(parts)
        from_scatter = factor * scatter(parts, weights)
        from_planes = _NORMAL_95 * locking(parts, weights, self._pull)
        from_levelling, remarks = 0.0, _doubts({"first region": low, "second region": high})
        if tilt is not None:
            parts, weights = [*parts, tilt.ground], [*weights, -apart @ tilt.ground.to_slopes]
            factor = _coverage(parts)
            from_levelling = self._uncertainty(parts[2:], weights[2:], factor)
            remarks += _doubts({"ground": tilt.ground})
        uncertainty = self._uncertainty(parts, weights, factor)
        slopes = np.mean([low.slopes, high.slopes], axis=0) - (tilt.ground.slopes if tilt else 0)
        if abs(rise := float(apart @ slopes)) > uncertainty and _slope_alike(
            low, high, apart, tilt
        ):
            remarks.append(
                f"Both regions slope, which makes about {rise:.2g} {self.unit} of the step; "
                f"level by {'other' if tilt else 'some'} flat ground."
            )
        return HeightStep(
            height=float(sum(own @ p.heights for own, p in zip(weights, parts, strict=True))),
            uncertainty=uncertainty,
            from_scatter=from_scatter,
            from_levelling=from_levelling,
            from_planes=from_planes,
            unit=self.unit,
            is_levelled=tilt is not None,
            measured=(low.share, high.share),
            remarks=tuple(remarks),
            inputs=self._inputs,
        )

    def image(self, tilt: Tilt | None = None) -> Image:
        """Return the lazy heights, levelled if a tilt is given, with NaN where none is measured."""
        return self.image_on(self, tilt)

    def image_on(self, overview: "HeightMap", tilt: Tilt | None) -> Image:
        """Return `image` from the heights of an overview of the same fusion."""
        heights = overview._maps[0]
        to_own = np.linalg.solve(self._maps[0].affine, heights.affine)
        return derived(heights, _Measured(overview._maps, len(self._gaps), tilt, to_own))

    def _uncertainty(
        self, parts: Sequence[RegionSample], weights: Sequence[np.ndarray], factor: float
    ) -> float:
        systematic = _NORMAL_95 * locking(parts, weights, self._pull)
        return math.hypot(factor * scatter(parts, weights), systematic)

    def _read(self, boxes: Sequence[Box]) -> list[np.ndarray]:
        """Return the heights, the confidence and the depth in each box."""
        for image in self._maps:
            image.pixels.prepare()
        covers = covers_of(boxes)
        distinct = {str(cover): cover for cover in covers}
        read = self._runner.map(_Reading(self._maps), distinct.values(), "Measuring")
        maps = dict(zip(distinct, read, strict=True))
        return [maps[str(c)][:, *relative(box, c)] for box, c in zip(boxes, covers, strict=True)]

    def _read_pixels(self, pixels: np.ndarray) -> np.ndarray:
        pieces, values = list(pieces_of(pixels)), np.empty((3, len(pixels)))
        for (box, numbers), maps in zip(pieces, self._read([b for b, _ in pieces]), strict=True):
            values[:, numbers] = maps[:, *(pixels[numbers] - [side.start for side in box]).T]
        return values

    def _sample(self, region: ArrayLike, name: str) -> RegionSample:
        cells, pitch = cells_of(region, self._maps[0].shape)
        if (key := np.array(region, float).tobytes()) not in self._regions:
            self._regions[key] = self._read_cells(cells, pitch, name)
        return self._regions[key]

    def _read_cells(self, cells: Sequence[Cell], pitch: int, name: str) -> RegionSample:
        counts, rows = np.zeros(len(STATES)), []
        fullest = max((cell.inside.sum() for cell in cells), default=0)
        for cell, maps in zip(cells, self._read([cell.box for cell in cells]), strict=True):
            states = _states(maps, len(self._gaps))
            counts += np.bincount(states[cell.inside], minlength=len(STATES))
            known = cell.inside & (states == 0)
            if known.sum() > _LEAST_FILLED * fullest:
                place = np.argwhere(known).mean(axis=0) + [side.start for side in cell.box]
                rows.append([*place, *np.median(maps[::2, known].astype(float), axis=1)])
        measured, unsure, at_end = counts
        if at_end > _MOST_AT_END * (measured + at_end) and at_end > unsure / 10:
            raise FusionError(
                f"The {name} is sharpest in the first or the last plane, so it may lie beyond the "
                "stack; choose another, or take more planes."
            )
        if len(rows) < FEWEST_CELLS and unsure > measured:
            raise FusionError(
                f"The {name} has too little detail to measure: {unsure / counts.sum():.0%} of it "
                "has a low confidence; choose a place with more texture"
                f"{', or try the method depth-map' * (self._method == 'focus')}."
            )
        if len(rows) < FEWEST_CELLS:
            raise FusionError(f"The {name} is too small to measure; make it larger.")
        table = np.array(rows)
        nearest = np.rint(table[:, 3]).astype(int).clip(1, len(self._gaps) - 1)
        # Uneven steps bend the peak, and the more so the more they differ.
        below, above = self._gaps[nearest - 1], self._gaps[nearest]
        gaps = np.maximum(below, above) + np.abs(above - below)
        pitches = np.full(len(rows), pitch)
        share = float(measured / counts.sum())
        return RegionSample(table[:, :2], table[:, 2], table[:, 3], gaps, pitches, share)


class _Reading:
    def __init__(self, maps: Sequence[Image]) -> None:
        self.maps = [image.pixels for image in maps]

    def __call__(self, box: Box) -> np.ndarray:
        return np.stack([pixels.read(box) for pixels in self.maps])


class _Measured(View):
    def __init__(
        self, maps: Sequence[Image], last: int, tilt: Tilt | None, to_tilt: np.ndarray
    ) -> None:
        super().__init__(maps[0].pixels)
        self.reading, self.last, self.tilt, self.to_tilt = _Reading(maps), last, tilt, to_tilt

    def read(self, box: Box) -> np.ndarray:
        maps = self.reading(box)
        heights = maps[0]
        if self.tilt is not None:
            y, x = np.ogrid[box]
            places = (down * y + across * x + shift for down, across, shift in self.to_tilt[:2])
            heights = heights - self.tilt.at(*places)
        return np.where(_states(maps, self.last) == 0, heights, np.nan).astype(np.float32)


def _states(maps: np.ndarray, last: int) -> np.ndarray:
    """Return each pixel's index in `STATES`. A peak with two neighbours is half a plane inside."""
    heights, confidence, depth = maps
    is_sure = (confidence >= LEAST_CONFIDENCE) & np.isfinite(heights)
    at_end = (depth < 0.5) | (depth > last - 0.5)
    return np.where(is_sure, at_end * STATES.index(AT_END), STATES.index(UNSURE))


def _coverage(parts: Sequence[RegionSample]) -> float:
    """Return Student's factor for 95%, by the region whose scatter is least well known."""
    return float(stdtrit(min(len(part.heights) for part in parts) - 3, 0.975))


def _doubts(samples: Mapping[str, RegionSample]) -> list[str]:
    remarks = []
    for name, sample in samples.items():
        if sample.share < 0.5:
            remarks.append(f"Only {sample.share:.0%} of the {name} could be measured.")
        if sample.roughness > 0.4 * sample.gaps.mean():
            remarks.append(f"The {name} is not flat; it may cross an edge.")
    return remarks


def _slope_alike(
    low: RegionSample, high: RegionSample, apart: np.ndarray, tilt: Tilt | None
) -> bool:
    """Say whether each region by itself plainly rises, or falls, towards the other."""
    signs = set()
    for part in (low, high):
        rise = apart @ (part.slopes - (tilt.ground.slopes if tilt else 0))
        signs.add(np.sign(rise) * (abs(rise) > 2 * scatter([part], [apart @ part.to_slopes])))
    return signs in ({1}, {-1})
