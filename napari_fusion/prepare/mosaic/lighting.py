"""The shading that all fields share, and each field's gain.

Where two fields show the same spot, the specimen cancels out of their ratio, so its structure
cannot be taken for shading. Fields that do not overlap must be many, and agree among themselves.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from napari_fusion.prepare.mosaic.solving import differences

FEWEST_APART = 16  # Fields without overlaps, from which shading is estimated.
_CELLS = (4, 12)  # Across an overlap, and along it.
_MOST_POINTS = 24  # Along the side of a cell.
# How large each of `_terms` is expected to be. Narrow overlaps say little of a field's middle, for
# which the round terms of a lens then speak.
_PRIORS = np.array([0.1, 0.1, 0.3, 0.1, 0.02, 0.05, 0.05, *[0.01] * 4, *[0.004] * 4])
_ROUND_TERM = 2
_GAIN_PRIOR, _LEAST_GAIN_PRIOR = 0.05, 0.005
_ROUNDS, _SIGNIFICANT = 5, 3.0
_LEAST_ERROR = 0.002
_UNLIKE = 0.05  # The scatter of the ratios above which an overlap does not show one scene.
_ALIKE = 0.8  # Unless the cells correlate by this much.
_LEAST_SHADING, _MOST_SHADING, _LEAST_GAIN = 0.01, 0.85, 0.004
_DARK_SHARES = (0.5, 0.75, 0.9, 0.97)  # Of the darkest cells, as candidates for the dark level.


class Cells(NamedTuple):
    """The mean light in the same small parts of two fields."""

    points: np.ndarray  # (2, cells, 2): their centres in each field.
    values: np.ndarray  # (2, cells, C, S); NaN where they are clipped or missing.


@dataclass(frozen=True, eq=False)
class Lighting:
    """A value is corrected to (value − dark) / (shading × gain) + dark."""

    terms: np.ndarray  # (C, S, terms), of the shading's logarithm.
    gains: np.ndarray  # (fields, C, S).
    darks: np.ndarray  # (C, S).
    shape: np.ndarray

    def shading(self, rows: np.ndarray, columns: np.ndarray, channel: int) -> np.ndarray:
        """Return the shading as (rows, columns, S). It is 1 where the light is brightest."""
        points = np.stack(np.meshgrid(rows, columns, indexing="ij"), axis=-1)
        terms = self.terms[channel].T
        peak = (_terms(_lattice(self.shape), self.shape) @ terms).max(axis=0)
        return np.exp(_terms(points, self.shape) @ terms - peak)

    @property
    def falloff(self) -> float:
        """The share of the light that the darkest part of a field lacks."""
        return max(_falloff(terms, self.shape) for terms in self.terms.reshape(-1, len(_PRIORS)))

    @property
    def spread(self) -> float:
        """The largest change that a gain makes."""
        return float(np.abs(self.gains - 1).max())


def cells_of(first: np.ndarray, second: np.ndarray, starts: Sequence[np.ndarray]) -> Cells | None:
    """Measure two pictures of one overlap, which start at these places in their fields."""
    shape = np.array(first.shape[1:3])
    counts = np.minimum(_CELLS if shape[0] < shape[1] else _CELLS[::-1], shape // 3)
    if not counts.all():
        return None
    sides = shape // counts
    steps = np.maximum(1, sides // _MOST_POINTS)
    picks = [
        (np.arange(count)[:, None] * side + np.arange(0, side, step))
        for count, side, step in zip(counts, sides, steps, strict=True)
    ]
    values = np.stack([_cell_means(picture, picks) for picture in (first, second)])
    centres = np.stack(np.meshgrid(*(p.mean(axis=1) for p in picks), indexing="ij"), axis=-1)
    return Cells(centres.reshape(-1, 2) + np.array(starts)[:, None], values)


def _cell_means(picture: np.ndarray, picks: list[np.ndarray]) -> np.ndarray:
    points = picture[:, picks[0].ravel()].take(picks[1].ravel(), axis=2)
    cells = points.reshape(len(picture), *picks[0].shape, *picks[1].shape, -1)
    cells = np.ascontiguousarray(cells.transpose(1, 3, 0, 5, 2, 4))
    cells = cells.reshape(-1, len(picture), picture.shape[-1], math.prod(cells.shape[-2:]))
    means = cells.mean(axis=-1, dtype=np.float32)
    top = cells.max()
    # Cameras clip at 8, 10, 12, 14 or 16 bits.
    if picture.dtype.kind in "ui" and top >= 255 and math.log2(int(top) + 1).is_integer():
        means[(cells == top).mean(axis=-1) > 0.05] = np.nan
    return means


def _lattice(shape: np.ndarray, count: int = 17) -> np.ndarray:
    lines = (np.linspace(0, length - 1, count) for length in shape)
    return np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, 2)


def _terms(points: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """Return polynomials of the place in a field, whose corners lie at a radius of 1."""
    y, x = np.moveaxis((points - (shape - 1) / 2) / (np.hypot(*shape) / 2), -1, 0)
    r, oblique, upright = y * y + x * x, 2 * x * y, x * x - y * y
    cubic = (y * r, x * r, y * upright, x * upright)
    quartic = (r * oblique, r * upright, oblique * upright, oblique**2 - upright**2)
    return np.stack([y, x, r, r * r, r**3, oblique, upright, *cubic, *quartic], axis=-1)


def _falloff(terms: np.ndarray, shape: np.ndarray) -> float:
    return float(1 - np.exp(-np.ptp(_terms(_lattice(shape), shape) @ terms)))


class _Fit(NamedTuple):
    terms: np.ndarray
    gains: np.ndarray  # Their logarithms.
    dark: float
    error: float  # In the values' own units.


@dataclass(frozen=True, eq=False)
class _Ratios:
    """The equations of one channel and sample: one for each cell."""

    values: np.ndarray  # (2, cells).
    terms: np.ndarray  # (cells, terms): the second field's less the first one's.
    seams: np.ndarray  # The pair of each cell.
    links: sparse.csr_array  # (pairs, fields).

    def fit(self, dark: float, shading: bool, gains: bool) -> _Fit:
        light = self.values - dark
        ratios, level = np.log(light[1] / light[0]), light.min(axis=0)
        # A dim cell's ratio is the less certain.
        sureness = np.minimum(1, level / np.percentile(level, 75))
        weights = (sureness / 0.02) ** 2
        priors = _PRIORS if shading else np.full(len(_PRIORS), 1e-9)
        gain_prior = _GAIN_PRIOR
        for turn in range(_ROUNDS):
            terms, logs = self._solve(ratios, weights, priors, gain_prior, turn == _ROUNDS - 1)
            gain_prior = max(
                _LEAST_GAIN_PRIOR, 1.2 * float(np.std(logs[logs != 0] if logs.any() else 0))
            )
            misses = ratios - self.terms @ terms - (self.links @ logs)[self.seams]
            scale = max(_LEAST_ERROR, 1.5 * float(np.median(np.abs(misses * sureness))))
            weights = (sureness / scale) ** 2 / (1 + (misses * sureness / (2.5 * scale)) ** 2) ** 2
            # Neighbouring cells err alike, so they count as fewer.
            weights /= 4
        error = float(np.mean(np.minimum(np.abs(misses), 0.2) * level))
        return _Fit(terms * shading, logs * gains, dark, error)

    def _solve(
        self,
        ratios: np.ndarray,
        weights: np.ndarray,
        priors: np.ndarray,
        gain_prior: float,
        prune: bool,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Solve for the few terms, with the many gains eliminated; perhaps drop the unsure."""
        pairs, count = self.links.shape
        cells = np.arange(len(weights))
        by_pair = sparse.csr_array((weights, (self.seams, cells)), (pairs, len(cells)))
        both = np.column_stack([self.terms, ratios])
        among = self.links.T.multiply(by_pair.sum(axis=1)) @ self.links
        mixed = self.links.T @ (by_pair @ both)
        solved = splu((among + sparse.eye_array(count) / gain_prior**2).tocsc()).solve(mixed)
        normal = (both.T * weights) @ both - mixed.T @ solved
        precision, kept = normal[:-1, :-1] + np.diag(priors**-2.0), np.ones(len(priors), bool)
        while True:
            covariance, terms = np.linalg.inv(precision[kept][:, kept]), np.zeros(len(priors))
            terms[kept] = covariance @ normal[:-1, -1][kept]
            # A tilt, above all, cannot be told from a chance slope in the gains.
            sureness = np.abs(terms[kept]) / np.sqrt(np.abs(np.diag(covariance)))
            sureness[np.flatnonzero(kept) == _ROUND_TERM] = np.inf
            if not prune or sureness.min() > _SIGNIFICANT:
                break
            kept[np.flatnonzero(kept)[sureness.argmin()]] = False
        return terms, solved[:, -1] - solved[:, :-1] @ terms


def from_overlaps(
    cells: Sequence[Cells | None],
    pairs: np.ndarray,
    is_matched: np.ndarray,
    count: int,
    shape: np.ndarray,
    shading: bool,
    gains: bool,
) -> Lighting | None:
    """Fit a smooth shading and the gains to the ratios in all overlaps."""
    measured = [(number, each) for number, each in enumerate(cells) if each is not None]
    if not measured:
        return None
    seams = np.concatenate([np.full(each.points.shape[1], n) for n, each in measured])
    points, values = (np.concatenate([each[i] for _, each in measured], axis=1) for i in (0, 1))
    terms, links = _terms(points[1], shape) - _terms(points[0], shape), differences(pairs, count)
    layers = values.shape[2:]
    lighting = _even(count, layers, shape)
    for layer in np.ndindex(layers):
        own = values[:, :, *layer].astype(float)
        kept = _telling(own, points[0], seams, is_matched)
        if kept.sum() < math.prod(_CELLS) // 2:
            continue
        ratios = _Ratios(own[:, kept], terms[kept], seams[kept], links)
        fit = _with_dark_level(ratios, shading, gains)
        if shading and not _LEAST_SHADING < _falloff(fit.terms, shape) < _MOST_SHADING:
            fit = ratios.fit(0.0, False, gains)
        lighting.terms[layer], lighting.darks[layer] = fit.terms, fit.dark
        if np.abs(fit.gains).max() > _LEAST_GAIN:
            lighting.gains[:, *layer] = np.exp(fit.gains)
    return lighting if lighting.falloff or lighting.spread else None


def _even(count: int, layers: tuple[int, ...], shape: np.ndarray) -> Lighting:
    terms = np.zeros((*layers, len(_PRIORS)))
    return Lighting(terms, np.ones((count, *layers)), np.zeros(layers), shape)


def _telling(
    values: np.ndarray, points: np.ndarray, seams: np.ndarray, is_matched: np.ndarray
) -> np.ndarray:
    """Return which cells are lit, and show the same thing in both fields."""
    with np.errstate(invalid="ignore"):
        kept = (np.isfinite(values) & (values > 0)).all(axis=0)
    starts = np.searchsorted(seams, np.arange(len(is_matched) + 1))
    for number in np.flatnonzero(~is_matched):
        cells = np.flatnonzero(kept[starts[number] : starts[number + 1]]) + starts[number]
        if len(cells) > 6:
            logs = np.log(values[:, cells].T)
            plane = np.column_stack([np.ones(len(cells)), points[cells]])
            first, second = (logs - plane @ np.linalg.lstsq(plane, logs)[0]).T
            scatter, step = np.std(second - first), abs(np.diff(logs).mean())
            is_blank = scatter < _UNLIKE and step < math.log(1.5)
            if is_blank or first @ second > _ALIKE * math.sqrt((first @ first) * (second @ second)):
                continue
        kept[cells] = False
    return kept


def _with_dark_level(ratios: _Ratios, shading: bool, gains: bool) -> _Fit:
    """A camera's offset is not shaded. It is allowed for if that plainly fits better."""
    plain, darkest = ratios.fit(0.0, shading, gains), float(ratios.values.min())
    best = plain
    for share in _DARK_SHARES:
        fit = ratios.fit(share * darkest, shading, gains)
        if fit.error >= best.error:
            break
        best = fit
    return best if best.error < 0.8 * plain.error else plain


def from_many_fields(overviews: np.ndarray, count: int, shape: np.ndarray) -> Lighting | None:
    """Take the shading from the median of many fields, given as (fields, C, Y, X, S).

    It counts only if the first half of the fields shows the same as the second.
    """
    layers, cells = (overviews.shape[1], overviews.shape[4]), overviews.shape[2:4]
    lines = (
        (np.arange(n) + 0.5) * length / n - 0.5 for n, length in zip(cells, shape, strict=True)
    )
    terms = _terms(np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, 2), shape)
    terms -= terms.mean(axis=0)
    fitter = np.linalg.solve(terms.T @ terms + np.diag((0.01 / _PRIORS) ** 2), terms.T)
    lighting = _even(count, layers, shape)
    for channel, sample in np.ndindex(layers):
        values = overviews[:, channel, ..., sample].reshape(len(overviews), -1)
        logs = np.log(values[(np.isfinite(values) & (values > 0)).all(axis=1)])
        if len(logs) < FEWEST_APART:
            continue
        logs -= np.median(logs, axis=1, keepdims=True)
        first, second = (fitter @ np.median(half, axis=0) for half in np.array_split(logs, 2))
        both = (first + second) / 2
        agree = np.std(terms @ (first - second)) < 0.4 * np.std(terms @ both)
        if agree and 3 * _LEAST_SHADING < _falloff(both, shape) < _MOST_SHADING:
            lighting.terms[channel, sample] = both
    return lighting if lighting.falloff else None
