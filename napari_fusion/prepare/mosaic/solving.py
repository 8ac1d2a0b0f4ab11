"""One solution for all places, from overlaps of which some may be wrong."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from napari_fusion.prepare.mosaic.fields import FieldMap, components

_TETHER = 1e-8  # The stage's weight: it places whatever the overlaps leave free, and no more.
_ROUNDS = 12
_TOLERATED = 1.5  # Pixels by which an overlap may always disagree with the solution.
_SNAP = 0.08  # So near to a whole pixel, resampling would lose more than it gains.
_TOUCHING = 1.5


@dataclass(frozen=True, eq=False)
class Solution:
    places: np.ndarray
    residuals: np.ndarray  # Of each pair, in pixels; NaN where it found no shift.
    used: np.ndarray  # Whether each pair counted.


def solve_places(
    fields: FieldMap,
    pairs: np.ndarray,
    shifts: np.ndarray,
    scores: np.ndarray,
    precisions: np.ndarray,
) -> Solution:
    """Fit the places to the shifts, which are NaN where none was found, by reweighting."""
    used, count = np.isfinite(shifts[:, 0]), len(fields.places)
    stage = _as_the_stage_moves(fields, pairs[used], shifts[used])
    errors = shifts - (stage[pairs[:, 1]] - stage[pairs[:, 0]])
    distances = np.hypot(*errors.T)
    places, residuals = stage, np.full(len(pairs), np.nan)
    if used.any():
        # Of two overlaps that contradict each other, the one nearer to the stage is believed.
        usual = 3 * np.median(distances[used]) + 2
        trust = np.where(used, np.maximum(scores, 0.05) / (1 + (distances / usual) ** 4), 0)
        used &= (distances < 2 * usual) | (scores > 0.5)
        links, weights = differences(pairs, count), trust * used
        errors = np.nan_to_num(errors)
        for turn in range(_ROUNDS):
            misses = np.hypot(*(links @ _fit(links, weights, errors) - errors).T)
            limit = max(_TOLERATED, 4 * float(np.median(misses[used])))
            weights = trust * used / (1 + (3 * misses / limit) ** 2)
            if turn > 1 and misses[used].max() < limit / 3:
                break
        used &= misses <= limit
        sureness = np.clip(precisions / (precisions.max() or 1), 0.003, 1)
        places = stage + _fit(links, sureness * used, errors)
        residuals = np.hypot(*(links @ places - shifts).T)
    return Solution(_on_whole_pixels(fields, places, pairs[used]), residuals, used)


def differences(pairs: np.ndarray, count: int) -> sparse.csr_array:
    """Return the matrix that takes a value for each field to each pair's second less its first."""
    rows = np.repeat(np.arange(len(pairs)), 2)
    return sparse.csr_array(
        (np.tile([-1.0, 1.0], len(pairs)), (rows, pairs.ravel())), (len(pairs), count)
    )


def _fit(links: sparse.csr_array, weights: np.ndarray, errors: np.ndarray) -> np.ndarray:
    weighted = links.T.multiply(weights)
    normal = weighted @ links + _TETHER * sparse.eye_array(links.shape[1])
    return splu(normal.tocsc()).solve(weighted @ errors)


def _as_the_stage_moves(fields: FieldMap, pairs: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Correct the nominal places for a turned camera or a wrong pixel size, if that is plain."""
    places = fields.places
    if len(pairs) < 4:
        return places
    steps = places[pairs[:, 1]] - places[pairs[:, 0]]
    errors, weights = shifts - steps, np.ones((len(pairs), 1))
    for _ in range(5):
        change = np.linalg.lstsq(steps * weights, errors * weights, rcond=0.1)[0]
        left = np.hypot(*(errors - steps @ change).T)
        weights = 1 / np.hypot(1, left / (2 * np.median(left) + 0.1))[:, None]
    if np.median(left) > 0.6 * np.median(np.hypot(*errors.T)):
        return places
    return places + places @ change


def _on_whole_pixels(fields: FieldMap, places: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Move each joined set by under a pixel, so that as few fields as can be are resampled."""
    sets = components(len(places), pairs)
    places = places.copy()
    # Rounding must not open a black line between fields that touch.
    touching = fields.pairs(-_TOUCHING)
    alone = np.bincount(sets)[sets] == 1
    touching = touching[alone[touching].all(axis=1)]
    if len(touching):
        steps = places[touching[:, 1]] - places[touching[:, 0]]
        is_flush = np.abs(np.abs(steps) - fields.shape) <= _TOUCHING
        wanted = np.where(is_flush, np.sign(steps) * fields.shape, np.rint(steps))
        if is_flush.any():
            links = differences(touching, len(places))
            places += _fit(links, np.ones(len(touching)), wanted - steps)
    for members in fields.members():
        places[members] -= places[members[0]]
    firsts = np.unique(sets, return_index=True)[1][sets]
    places -= places[firsts] - np.rint(places[firsts])
    return np.where(np.abs(places - np.rint(places)) < _SNAP, np.rint(places), places)
