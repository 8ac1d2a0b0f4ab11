"""Two scans at one resolution: how well they agree under a matrix, and the best one nearby."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import ndimage, optimize

from napari_fusion.core import progress
from napari_fusion.kernels.information import BINS, mutual_information, sample_points
from napari_fusion.prepare.geometry.grids import Grid, apply, translation

_LEAST_POINTS = 64
# Multiples of these steps fill a square or a cube evenly (Roberts 2018).
_IRRATIONAL = {2: 1.324717957245 ** -np.arange(1.0, 3), 3: 1.220744084606 ** -np.arange(1.0, 4)}


@dataclass(frozen=True, eq=False)
class ScanLevel:
    """A scan at one resolution, in 0..1, and NaN where it is missing."""

    values: np.ndarray
    grid: Grid

    @cached_property
    def size(self) -> float:
        return float(np.isfinite(self.values).sum() * self.grid.voxel_size)

    @property
    def extent(self) -> float:
        return float(np.max(self.grid.spacing * self.grid.shape))

    @property
    def centre_of_mass(self) -> np.ndarray:
        body = np.argwhere(self.values > np.nanmean(self.values) / 2)
        return apply(self.grid.affine, body.mean(axis=0)) if len(body) else self.grid.centre

    def at(self, points: np.ndarray, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the values and the cover, with their slopes, at points moved by a matrix."""
        to_indices = _in_3d(self._to_padded @ matrix)
        values, cover = (sample_points(volume, to_indices, points) for volume in self._padded)
        return values, cover

    @cached_property
    def _to_padded(self) -> np.ndarray:
        return translation(np.ones(self.values.ndim)) @ np.linalg.inv(self.grid.affine)

    @cached_property
    def _padded(self) -> list[np.ndarray]:
        """The cover fades to 0 beyond the border, and before any missing voxel is reached."""
        known = np.isfinite(self.values)
        cover = np.pad(known if known.all() else ndimage.minimum_filter(known, 3), 1)
        values = np.pad(np.nan_to_num(self.values), 1, "edge")
        return [np.array(volume, np.float32, order="C", ndmin=3) for volume in (values, cover)]


class ScanPair:
    """Points of one scan, to be looked up in another. Matrices take the first's world to its.

    Information is counted within patches, `cuts` to an axis, so that a tissue need not have one
    brightness throughout. It counts less by the root of the overlap, since a sliver can agree
    well by chance.
    """

    def __init__(self, first: ScanLevel, second: ScanLevel, count: int, cuts: int = 1) -> None:
        self.first, self.second = first, second
        grid, self._ndim = first.grid, len(first.grid.shape)
        # Even but off the lattice, where interpolation would favour whole steps.
        shares = np.outer(np.arange(count) + 0.5, _IRRATIONAL[self._ndim]) % 1
        places = apply(grid.affine, shares * (np.array(grid.shape) - 1))
        points = np.pad(places, ((0, 0), (3 - self._ndim, 0)))
        found, cover = first.at(points, np.eye(self._ndim + 1))
        covered = cover[:, 0] > 0.99
        self._points = points[covered]
        self._levels = (found[covered, 0] * (BINS - 1e-3)).astype(np.intp)
        self._patches = (shares[covered] * cuts).astype(np.intp) @ cuts ** np.arange(self._ndim)

    @property
    def body(self) -> np.ndarray:
        """Those of the points that are not background."""
        bright = self._levels * len(self._levels) >= self._levels.sum() / 2
        return self._points[bright, 3 - self._ndim :]

    def distance(self, one: np.ndarray, other: np.ndarray) -> float:
        """Return how far apart two matrices put the body, as a root mean square."""
        return float(np.sqrt(np.square(apply(one - other, self.body[:500])).sum(axis=1).mean()))

    def overlap(self, matrix: np.ndarray) -> float:
        return float(self.second.at(self._points, matrix)[1][:, 0].mean())

    def agreement(self, matrix: np.ndarray) -> float:
        """Return the information beyond chance, less where little overlaps."""
        seen = (*self.second.at(self._points, matrix), self._points)
        # Few points seem to agree, as much as these do when their levels are shuffled.
        real, chance = (
            mutual_information(levels, self._patches, *seen)[0]
            for levels in (self._levels, self._shuffled)
        )
        return max(real - chance, 0.0)

    @cached_property
    def _shuffled(self) -> np.ndarray:
        noise, shuffled = np.random.default_rng(0).random(len(self._levels)), self._levels.copy()
        order = np.argsort(self._patches, kind="stable")
        shuffled[order] = self._levels[np.argsort(self._patches + noise)]
        return shuffled

    def fit(self, start: np.ndarray, affine: bool = False, rounds: int = 3) -> np.ndarray:
        """Climb to the nearest peak, afresh until the fit rests."""
        for _ in range(rounds):
            progress.checkpoint()
            previous, start = start, self._climb(start, affine)
            if self.distance(start, previous) < self.first.grid.spacing.min() / 8:
                break
        return start

    def _climb(self, start: np.ndarray, affine: bool) -> np.ndarray:
        covered, ndim = self.second.at(self._points, start)[1][:, 0] > 0.5, self._ndim
        if covered.sum() < _LEAST_POINTS:
            return start
        # About the overlap's centre and in units of its radius, turns and shifts have like effects.
        centre = self._points[covered].mean(axis=0)
        radius = float(np.sqrt(self._points[covered].var(axis=0).sum() / ndim))
        points = (self._points - centre) / radius
        frame = translation(centre[3 - ndim :]) @ np.diag([*[radius] * ndim, 1])
        steps = np.linalg.solve(self.second.grid.affine, start @ frame)[:-1, :-1]
        # The optimiser's first step is 1 long, and should be a voxel.
        unit = float(self.first.grid.spacing.min()) / radius
        motion = _Motion(ndim, affine)

        def cost(parameters: np.ndarray) -> tuple[float, np.ndarray]:
            seen = self.second.at(points, start @ frame @ motion.matrix(unit * parameters))
            information, slope = mutual_information(self._levels, self._patches, *seen, points)
            by_matrix = steps.T @ slope[3 - ndim :, 3 - ndim :]
            return -information, -unit * motion.slope(unit * parameters, by_matrix)

        options = {"maxfun": 60, "maxls": 8, "ftol": 1e-6, "gtol": 1e-6}
        best = optimize.minimize(
            cost, np.zeros(motion.count), jac=True, method="L-BFGS-B", options=options
        )
        if not np.abs(best.x).max() * unit < 1.5:  # It ran away.
            return start
        return start @ frame @ motion.matrix(unit * best.x) @ np.linalg.inv(frame)


class _Motion:
    """A shift, then a turn in each plane or a change of each entry, as parameters."""

    def __init__(self, ndim: int, affine: bool) -> None:
        self.ndim, self.affine, self.planes = ndim, affine, np.triu_indices(ndim, 1)
        self.count = ndim + (ndim**2 if affine else len(self.planes[0]))

    def matrix(self, parameters: np.ndarray) -> np.ndarray:
        ndim, matrix = self.ndim, translation(parameters[: self.ndim])
        if self.affine:
            matrix[:-1, :-1] += parameters[ndim:].reshape(ndim, ndim)
        else:
            matrix[:-1, :-1] = 2 * self._cayley(parameters) - np.eye(ndim)
        return matrix

    def slope(self, parameters: np.ndarray, by_matrix: np.ndarray) -> np.ndarray:
        """Turn the slope by the matrix's entries into that by the parameters."""
        linear = by_matrix[:, :-1]
        if not self.affine:
            inverse = self._cayley(parameters).T
            linear = inverse @ linear @ inverse
            linear = (linear - linear.T)[self.planes]
        return np.concatenate([by_matrix[:, -1], linear.ravel()])

    def _cayley(self, parameters: np.ndarray) -> np.ndarray:
        half = np.zeros((self.ndim, self.ndim))
        half[self.planes] = parameters[self.ndim :] / 2
        return np.linalg.inv(np.eye(self.ndim) - half + half.T)


def turns(degrees: float, centre: np.ndarray) -> list[np.ndarray]:
    """Return the matrices that turn about a point, each way in each plane."""
    matrices = []
    for plane in combinations(range(len(centre)), 2):
        for angle in np.radians([degrees, -degrees]):
            turn = np.eye(len(centre) + 1)
            cosine, sine = np.cos(angle), np.sin(angle)
            turn[np.ix_(plane, plane)] = [[cosine, -sine], [sine, cosine]]
            matrices.append(translation(centre) @ turn @ translation(-centre))
    return matrices


def _in_3d(matrix: np.ndarray) -> np.ndarray:
    whole = np.eye(4)
    whole[-len(matrix) :, -len(matrix) :] = matrix
    return whole
