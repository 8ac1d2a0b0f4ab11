"""Which pixels are read for a line or a region. However large the result, they are few."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike
from skimage.measure import points_in_poly

from napari_fusion.core.boxes import Box, Shape
from napari_fusion.core.errors import FusionError

_CELLS = 36  # Of a region, about.
_SMALLEST_CELL = 4
_WINDOW = 128  # The longest side that is read of a cell, or for a piece of a line.
_COVER = 384
_PROBES = 192  # Along each side of a region's box, to find its area.


@dataclass(frozen=True, eq=False)
class Cell:
    """The part of a region within one square of a grid."""

    box: Box
    inside: np.ndarray  # Which pixels of the box belong to the region.


def cells_of(region: ArrayLike, shape: Shape) -> tuple[list[Cell], int]:
    """Cut a polygon of (y, x) corners, or (top, left, bottom, right), into cells of one pitch."""
    corners = _polygon(region)
    start = np.maximum(np.ceil(corners.min(axis=0)), 0).astype(int)
    stop = np.minimum(np.floor(corners.max(axis=0)) + 1, shape).astype(int)
    if (stop <= start).any():
        raise FusionError("A region lies outside the result; move it onto the picture.")
    strides = -(-(stop - start) // _PROBES)
    probes = _points(tuple(map(slice, start, stop, strides)))
    probes = probes[points_in_poly(probes, corners)]
    pitch = max(_SMALLEST_CELL, math.ceil(math.sqrt(len(probes) * strides.prod() / _CELLS)))
    squares = (probes - start) // pitch
    cells = []
    for square in np.unique(squares, axis=0):
        own = probes[(squares == square).all(axis=1)]
        middle = own[np.square(own - own.mean(axis=0)).sum(axis=1).argmin()]
        low = start + square * pitch
        high = np.minimum(low + pitch, stop)
        low = np.maximum(low, np.minimum(middle - _WINDOW // 2, high - _WINDOW))
        high = np.minimum(high, low + _WINDOW)
        box = tuple(map(slice, low.tolist(), high.tolist()))
        cells.append(Cell(box, points_in_poly(_points(box), corners).reshape(high - low)))
    return cells, pitch


def along(line: ArrayLike, shape: Shape, spacing: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Return the pixels under a line of (y, x) points, and the distance of each from its start."""
    points = _finite(line)
    if points.ndim != 2 or points.shape[1] != 2 or len(points) < 2:
        raise FusionError("Give a line as two or more points (y, x), in pixels.")
    # So that a line that was drawn far beyond the picture costs nothing there.
    reach = 4 * sum(shape)
    if np.abs(points).max() > reach:
        raise FusionError("The line runs far outside the result; draw it on the picture.")
    places, distances, travelled = [points[:1]], [np.zeros(1)], 0.0
    for first, last in pairwise(points):
        shares = np.linspace(0, 1, math.ceil(np.abs(last - first).max()) + 1)[1:]
        length = float(np.linalg.norm((last - first) * spacing))
        places.append(first + shares[:, None] * (last - first))
        distances.append(travelled + shares * length)
        travelled += length
    pixels = np.floor(np.concatenate(places) + 0.5).astype(int)
    kept = ((pixels >= 0) & (pixels < shape)).all(axis=1)
    if not kept.any():
        raise FusionError("The line lies outside the result; draw it on the picture.")
    return pixels[kept], np.concatenate(distances)[kept]


def pieces_of(pixels: np.ndarray) -> Iterator[tuple[Box, np.ndarray]]:
    """Yield small boxes that cover some pixels, each with the numbers of those in it."""
    squares = pixels // _WINDOW
    keys = squares[:, 0] * (squares[:, 1].max() + 1) + squares[:, 1]
    order = np.argsort(keys, kind="stable")
    for numbers in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
        low, high = pixels[numbers].min(axis=0), pixels[numbers].max(axis=0) + 1
        yield tuple(map(slice, low.tolist(), high.tolist())), numbers


def covers_of(boxes: Sequence[Box]) -> list[Box]:
    """Return the box to read for each. Neighbours share one, since each is fused with a halo."""
    if not boxes:
        return []
    starts, stops = np.array([[(side.start, side.stop) for side in box] for box in boxes]).T
    groups = np.unique((starts.T - starts.min(axis=1)) // _COVER, axis=0, return_inverse=True)[1]
    covers = [
        tuple(map(slice, starts[:, own].min(axis=1).tolist(), stops[:, own].max(axis=1).tolist()))
        for own in (groups == group for group in range(groups.max() + 1))
    ]
    return [covers[group] for group in groups]


def _polygon(region: ArrayLike) -> np.ndarray:
    corners = _finite(region)
    if corners.shape == (4,):
        top, left, bottom, right = corners - 0.5
        return np.array([(top, left), (top, right), (bottom, right), (bottom, left)])
    if corners.ndim != 2 or corners.shape[1] != 2 or len(corners) < 3:
        raise FusionError(
            "Give a region as top, left, bottom, right, or as three or more corners (y, x)."
        )
    return corners


def _finite(given: ArrayLike) -> np.ndarray:
    try:
        values = np.array(given, float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if not np.isfinite(values).all():
        raise FusionError(f"Lines and regions are numbers of pixels, not {given!r:.60}.")
    return values


def _points(box: Box) -> np.ndarray:
    return np.mgrid[box].reshape(2, -1).T
