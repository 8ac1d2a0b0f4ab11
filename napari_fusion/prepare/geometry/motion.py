"""The motion between two reduced frames, from coarse to fine.

Every block of every octave votes with a shift and its variance, and a robust fit joins the votes.
Blurred frames thus rest on their coarse octaves, and sharp ones on their fine ones.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from napari_fusion.core.boxes import Shape, whole
from napari_fusion.core.progress import checkpoint
from napari_fusion.kernels.matching import SPREADING, block_edges, block_energies, block_shifts
from napari_fusion.kernels.warping import blank_outside, warp
from napari_fusion.prepare.geometry.drift import best_shift
from napari_fusion.prepare.geometry.sensor import Bands, Sensor

_ITERATIONS = 8
_SETTLED = 0.1  # In pixels of the octave: the fit's linear step is accurate below this.
_MODEL_ERROR = 0.005  # Likewise; no block is trusted further than this.
_USUAL_DISCORD = 0.15  # Pixels; the blocks of a rigid scene differ by less.
_WARINESS = 30  # Less lets heavy dust hold blurred frames back; more wastes still detail.
_JURY = 40
_GROWTHS = (0.1, -0.1)
_TINY = 1e-14

_GENERATORS = np.array(
    [
        [[0, 0, 1], [0, 0, 0]],  # Down.
        [[0, 0, 0], [0, 0, 1]],  # Across.
        [[1, 0, 0], [0, 1, 0]],  # Scale.
        [[0, -1, 0], [1, 0, 0]],  # Rotation.
        [[1, 0, 0], [0, -1, 0]],  # Stretch.
        [[0, 1, 0], [1, 0, 0]],  # Shear.
    ]
)
_FREEDOMS = {"shift": 2, "similarity": 4, "affine": 6}


class MotionModel:
    """A family of motions. Each parameter is how far it moves the frame's corners, in pixels."""

    def __init__(self, motion: str, shape: Shape, spreading: float = SPREADING) -> None:
        self.spreading = spreading
        self.radius = math.hypot(*shape) / 2
        centring = np.diag([1 / self.radius, 1 / self.radius, 1])
        centring[:2, 2] = -(np.array(shape) - 1) / 2 / self.radius
        self.basis = (_GENERATORS[: _FREEDOMS[motion]] @ centring).reshape(-1, 6)

    def matrix(self, parameters: np.ndarray) -> np.ndarray:
        return np.eye(3) + np.append(parameters @ self.basis, (0, 0, 0)).reshape(3, 3)

    def parameters(self, matrix: np.ndarray) -> np.ndarray:
        return np.linalg.lstsq(self.basis.T, (matrix - np.eye(3))[:2].ravel(), rcond=None)[0]

    def is_plausible(self, parameters: np.ndarray) -> bool:
        sizes = np.abs(parameters) / self.radius
        return bool(sizes[:2].max() < 1 and sizes[2:].max(initial=0) < 0.3)


@dataclass(frozen=True)
class Link:
    """The motion that takes a point of one frame to its place in another."""

    parameters: np.ndarray
    covariance: np.ndarray
    # How much of each parameter a change in the scene itself could explain: the outline of a thick
    # specimen grows from plane to plane, and blocks then disagree by more than their noise.
    slack: np.ndarray
    clarity: float = 0  # How many times further the blocks move together than they disagree.

    @property
    def variances(self) -> np.ndarray:
        return np.diag(self.covariance)

    def without(self, idle: np.ndarray) -> "Link":
        """Return the best motion whose `idle` parameters are 0."""
        cross, own = self.covariance[:, idle], self.covariance[np.ix_(idle, idle)]
        parameters = self.parameters - cross @ np.linalg.pinv(own) @ self.parameters[idle]
        return replace(self, parameters=np.where(idle, 0, parameters))


class _Votes(NamedTuple):
    rows: np.ndarray  # (votes, parameters): what each vote measures.
    values: np.ndarray
    variances: np.ndarray


def link(first: Bands, second: Bands, sensor: Sensor, model: MotionModel) -> Link | None:
    """Find the motion between two frames, or `None` if they have too little in common."""
    start = np.zeros(len(model.basis))
    start[:2] = _rough_shift(first, second)
    found = link_from(start, first, second, sensor, model)
    # Frames from far apart in a breathing stack differ too much in size.
    for growth in _GROWTHS if len(start) > 2 else ():
        if found is None:
            start[2] = growth * model.radius
            found = link_from(start, first, second, sensor, model)
    return found


def link_from(
    parameters: np.ndarray,
    first: Bands,
    second: Bands,
    sensor: Sensor,
    model: MotionModel,
    finest: int = 0,
) -> Link | None:
    """Refine a motion on the octaves down to the `finest`."""
    settled: list[_Votes] = []
    matched = False
    for level in reversed(range(finest, len(first) - 1)):
        octave = _Octave(first, second, sensor, level)
        for _ in range(_ITERATIONS):
            checkpoint()
            votes, agrees = octave.vote(model, model.matrix(parameters))
            found = _fit([*settled, votes], parameters, model)
            moved, parameters = np.abs(found.parameters - parameters).max(), found.parameters
            if not model.is_plausible(parameters):
                return None
            if moved < _SETTLED * 2**level:
                break
        settled.append(votes)
        matched |= agrees
    return found if matched else None


def _rough_shift(first: Bands, second: Bands) -> np.ndarray:
    """Return a start for shifts that are too large even for the coarsest octave's gradients."""
    level = max(0, len(first) - 4)
    peak = best_shift(first[level], second[level])
    return peak.shift * 2**level if peak.correlation > 0.3 + max(peak.unshifted, 0) else np.zeros(2)


class _Octave:
    """One octave of a pair of frames."""

    def __init__(self, first: Bands, second: Bands, sensor: Sensor, level: int) -> None:
        self.first, self.second, self.step = first[level], second[level], 2**level
        self.edges = block_edges(self.first.shape)
        halved = [edges // 2 for edges in self.edges]
        rows, columns = ((edges[:-1] + edges[1:] - 1) / 2 * self.step for edges in self.edges)
        self.centres = np.stack(np.broadcast_arrays(rows[:, None], columns, 1), -1).reshape(-1, 3)
        self.coarser = block_energies(first[level + 1], halved)
        self.trust = np.ones(len(self.centres))
        if level + 1 < len(sensor.pattern):
            # The sensor's pattern stands still, and is finer than a scene that moves or blurs.
            pattern, wider = sensor.pattern[level : level + 2]
            still = block_energies(pattern, self.edges)
            moving = block_energies(self.first - pattern, self.edges)
            fineness = still / (still + 2 * block_energies(wider, halved) + _TINY)
            self.trust /= 1 + (_WARINESS * fineness**2 * still / (moving + _TINY)) ** 2
        if level < len(sensor.holes):
            self.first, self.second = (b[level] + sensor.holes[level] for b in (first, second))

    def vote(self, model: MotionModel, matrix: np.ndarray) -> tuple[_Votes, bool]:
        """Return the blocks' votes, and whether the frames agree beyond chance under `matrix`."""
        second = warped_band(self.second, matrix, self.step)
        shifts = block_shifts(self.first, second, self.edges, model.spreading)
        # Far from focus, the rims of blur discs move by themselves; such blocks have much less
        # energy than in the next octave.
        blur = self.coarser / (np.maximum(shifts.common, 0) + _TINY)
        doubt = (1 + blur**2) / self.trust * self.step**2
        variances = (shifts.variances + _MODEL_ERROR**2) * doubt[:, None]
        usable = np.isfinite(variances)
        directions = shifts.directions[usable] @ np.linalg.inv(matrix[:2, :2])
        centres = self.centres[np.nonzero(usable)[0]]
        terms = (directions[:, :, None] * centres[:, None]).reshape(-1, 6)
        values = terms @ (matrix - np.eye(3))[:2].ravel() + shifts.distances[usable] * self.step
        # By energy suits a sparse specimen; by area suits a bracket, whose highlights are clipped.
        correlation = max(
            shifts.common @ self.trust / (shifts.energies @ self.trust + _TINY),
            np.average(shifts.common / (shifts.energies + _TINY), weights=self.trust),
        )
        agrees = correlation > max(0.4, 20 / np.sqrt(self.first.size)) and len(values) > 1
        return _Votes(terms @ model.basis.T, values, variances[usable]), bool(agrees)


def warped_band(band: np.ndarray, matrix: np.ndarray, step: int) -> np.ndarray:
    """Move an octave whose pixels are `step` apart by the frames' matrix; NaN where it ends."""
    local, box = matrix.copy(), whole(band.shape)
    local[:2, 2] /= step
    warped = warp(band[..., None], box, local, box)[..., 0]
    local[:2, 2] -= 1  # The outermost pixels are mostly mirror image.
    blank_outside(warped, local, box, tuple(length - 2 for length in band.shape))
    return warped


def _fit(votes: Sequence[_Votes], start: np.ndarray, model: MotionModel) -> Link:
    """Join votes by Cauchy's robust loss; the variances come from how far the votes scatter."""
    rows, values, variances = (np.concatenate(part) for part in zip(*votes, strict=True))
    prior = np.eye(len(start)) / (0.1 * model.radius) ** 2
    weights, parameters, errors = 1 / variances, start, values
    for _ in range(6):
        spread = np.linalg.inv((rows.T * weights) @ rows + prior)
        parameters = spread @ ((weights * values) @ rows + prior @ start)
        errors = values - rows @ parameters
        surprise = errors**2 / variances
        typical = max(1, np.median(surprise) / 0.45) if len(values) else 1
        weights = 1 / variances / (1 + surprise / (5 * typical))
    spread = np.linalg.inv((rows.T * weights) @ rows + prior)
    # A vote that the fit leans on hides its own error.
    freedom = np.maximum(1 - weights * ((rows @ spread) * rows).sum(axis=1), 0.1)
    scatter = (rows.T * (weights * errors / freedom) ** 2) @ rows + prior
    discord = np.sqrt(weights @ errors**2 / (weights.sum() + _TINY))
    slack = max(discord - _USUAL_DISCORD, 0) * np.sqrt(np.diag(spread) * weights.sum() / 2)
    clarity = 0.0
    if len(weights):
        # A few bright blocks can agree by chance, so many share the greatest say.
        say = np.minimum(weights, np.sort(weights)[-min(_JURY, len(weights))])
        clarity = np.sqrt(say @ (rows @ parameters) ** 2 / (say @ errors**2 + _TINY))
    return Link(parameters, spread @ scatter @ spread, slack, clarity)
