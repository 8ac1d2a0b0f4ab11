"""Finding how the stage's axes run in the pictures, and an overlap that nobody has stated."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from napari_fusion.core.boxes import whole
from napari_fusion.engine.runner import Runner
from napari_fusion.prepare.frames.reading import binned, evenly
from napari_fusion.prepare.mosaic.fields import FieldMap, neighbours
from napari_fusion.prepare.mosaic.matching import search
from napari_fusion.prepare.mosaic.overlaps import FieldReader

_SIDE = 448  # Of the pictures that are compared whole.
_TRIED = 8  # Pairs along each axis.
_LEAST_MOVE = 0.1
_ASKEW = 0.12  # A stage's axis runs along one of the picture's, to within this share.
_WORST_SCALE = 1.35
_PLAIN = 0.35  # The score at which one pair is believed by itself.


def oriented(
    reader: FieldReader, fields: FieldMap, runner: Runner
) -> tuple[FieldMap, list[str]] | None:
    """Return the places that a few whole pairs call for, and in words what has changed."""
    steps = _steps(fields)
    tried = [[pairs[index] for index in evenly(len(pairs), _TRIED)] for pairs in steps]
    wanted = sorted({int(field) for pairs in tried for pair in pairs for field in pair})
    factor = math.ceil(math.sqrt(math.prod(fields.shape)) / _SIDE)
    size = 3 * math.prod(fields.shape) * reader.bytes_per_pixel
    read = runner.map(partial(_overview, reader, fields, factor), wanted, "Orienting", size)
    pictures = dict(zip(wanted, read, strict=True))
    matrix = np.full((2, 2), np.nan)  # Each row is where a pixel along that nominal axis leads.
    for axis, pairs in enumerate(tried):
        found = runner.map(
            _whole_shift, [(pictures[a], pictures[b]) for a, b in pairs], "Orienting"
        )
        votes = [
            (shift * factor / (fields.places[b] - fields.places[a])[axis], score)
            for (a, b), (shift, score) in zip(pairs, found, strict=True)
            if score > 0
        ]
        matrix[axis] = _consensus(votes, max(0.06, 40 / fields.shape.min()))
    known = np.isfinite(matrix[:, 0])
    if not fields.is_grid:  # A stage is not that wrong, and a repeating pattern may well be.
        known &= np.abs(np.log(np.hypot(*matrix.T))) < math.log(_WORST_SCALE)
    along = np.abs(np.nan_to_num(matrix)).argmax(axis=1)
    if not known.any() or (known.all() and along[0] == along[1]):
        return None
    if not known.all():  # The other axis keeps its direction, and gets the same overlap.
        found_axis = int(known.argmax())
        along[1 - found_axis] = 1 - along[found_axis]
        scale = abs(matrix[found_axis, along[found_axis]])
        if fields.is_grid and along[0] == 1:
            scale *= (fields.shape[found_axis] / fields.shape[1 - found_axis]) ** 2
        matrix[1 - found_axis] = np.eye(2)[along[1 - found_axis]] * scale
    changes = ["swapped"] * int(along[0] == 1)
    flipped = [name for axis, name in enumerate("YX") if matrix[axis, along[axis]] < 0]
    changes += [f"flipped along {' and '.join(flipped)}"] * bool(flipped)
    return replace(fields, places=fields.places @ matrix, is_guessed=False), changes


def _steps(fields: FieldMap) -> list[np.ndarray]:
    """Return the pairs that follow each other along each nominal axis, whatever the true one."""
    square = np.full(2, fields.shape.max())
    pairs = neighbours(fields.places, square, fields.groups)
    moves = np.abs(fields.places[pairs[:, 1]] - fields.places[pairs[:, 0]])
    steps = []
    for axis in (0, 1):
        straight = moves[:, 1 - axis] < 2 * _ASKEW * moves[:, axis]
        nearest = np.percentile(moves[straight, axis], 20) if straight.any() else 0
        steps.append(pairs[straight & (moves[:, axis] < 1.5 * nearest)])
    return steps


def _overview(reader: FieldReader, fields: FieldMap, factor: int, field: int) -> np.ndarray:
    picture = binned(reader.sharpest(field, [whole(fields.shape.tolist())])[0], factor)
    return picture.mean(axis=-1, keepdims=True)


def _whole_shift(pictures: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, float]:
    """Look for the second picture on all four sides of the first."""
    shape = np.array(pictures[0].shape[1:3])
    with np.errstate(all="ignore"):
        limits = (np.where(np.arange(2) == axis, shape, 24 + _ASKEW * shape) for axis in (0, 1))
        found = [search(*pictures, -limit, limit, 1, _LEAST_MOVE) for limit in limits]
    best = max(filter(None, found), key=lambda each: each.score, default=None)
    return (np.zeros(2), 0.0) if best is None else (best.shift, best.score)


def _consensus(votes: list[tuple[np.ndarray, float]], tolerance: float) -> np.ndarray:
    """Return the direction that the most convincing pairs agree on, or NaN."""
    if not votes:
        return np.full(2, np.nan)
    moves, scores = np.array([move for move, _ in votes]), np.array([score for _, score in votes])
    agree = np.abs(moves[:, None] - moves).max(axis=-1) < tolerance
    party = agree[(agree @ scores).argmax()]
    if scores[party].sum() < _PLAIN or scores[party].sum() <= scores[~party].sum():
        return np.full(2, np.nan)
    return np.median(moves[party], axis=0)
