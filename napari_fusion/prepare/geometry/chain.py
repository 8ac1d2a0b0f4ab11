"""Joining the links between frames into one motion through the stack."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from napari_fusion.prepare.geometry.motion import Link, MotionModel

_LEAST_SPREAD = 0.1
_SURPRISE = 100  # The squared doubts by which a long link may differ from the steps that it spans.
_UNKNOWN = 100.0  # The variance of a step that could not be measured.

Steps = dict[tuple[int, int], Link | None]  # From frame to frame, in order, first to last.


def steps_within(steps: Steps, first: int, last: int) -> Steps:
    return {(a, b): step for (a, b), step in steps.items() if first <= a and b <= last}


def joined(steps: Steps, model: MotionModel) -> np.ndarray:
    """Return the parameters of all steps in turn, in which an unknown one stands still."""
    matrices = [model.matrix(step.parameters) for step in steps.values() if step]
    return model.parameters(reduce(np.matmul, reversed(matrices), np.eye(3)))


def tightened(steps: Steps, span: Link, model: MotionModel) -> Steps:
    """Correct a run of steps by one link from its first frame to its last.

    Each step takes a share of the correction by its doubt. One unknown step takes all of it.
    """
    known = {pair: step for pair, step in steps.items() if step}
    gap = span.parameters - joined(steps, model)
    total = sum((step.covariance for step in known.values()), 0 * span.covariance)
    if len(known) < len(steps):
        bridge = Link(gap, total + span.covariance, span.slack)
        return {pair: step or bridge for pair, step in steps.items()}
    pull = np.linalg.solve(total + span.covariance + 1e-12 * np.eye(len(gap)), gap)
    if pull @ gap > _SURPRISE:
        return steps
    return {
        pair: replace(step, parameters=step.parameters + step.covariance @ pull)
        for pair, step in known.items()
    }


def idle_parameters(links: Sequence[Link], tolerance: float) -> np.ndarray:
    """Say of each parameter whether doubt explains every step, and every run of steps."""
    moves, slack = np.array([(step.parameters, step.slack) for step in links]).swapaxes(0, 1)
    doubts = np.sqrt([step.variances for step in links]) + 1e-9
    jolts = np.abs(moves) > tolerance + 5 * (doubts + slack)
    # The errors between blurred frames are not independent, and would add up to a drift.
    weights = 1 / (1 + (doubts / (3 * np.quantile(doubts, 0.2, axis=0))) ** 4)
    path = np.cumsum(np.vstack([0 * moves[0], weights * moves]), axis=0)
    margin = (
        tolerance + 3 * np.linalg.norm(weights * doubts, axis=0) + (weights * slack).sum(axis=0)
    )
    return (np.ptp(path, axis=0) < margin) & ~jolts.any(axis=0)


def _doubt(step: Link) -> np.ndarray:
    """Return a step's variances, allowing for neighbouring blocks that err alike."""
    return 4 * step.variances + 1e-12


def chained(steps: Steps, model: MotionModel) -> np.ndarray:
    """Compose the steps. Doubtful ones lean on the usual step, as far as the sure ones agree."""
    known = [(step, b - a) for (a, b), step in steps.items() if step]
    moves = np.array([step.parameters / length for step, length in known])
    variances = np.array([_doubt(step) for step, _ in known])
    spread = moves.var(axis=0)
    for _ in range(20):
        weights = 1 / (variances + spread)
        usual = np.average(moves, axis=0, weights=weights)
        excess = np.average((moves - usual) ** 2 - variances, axis=0, weights=weights**2)
        spread = np.maximum(excess, 0)
    spread += _LEAST_SPREAD**2 * (1 + usual**2)  # Not even breathing is quite regular.
    matrices = [np.eye(3)]
    for (a, b), step in steps.items():
        move = usual * (b - a)
        if step:
            # A step far outside its doubt is a real jolt, however regular the others are.
            jolt = np.maximum(spread, (step.parameters - move) ** 2 - 9 * step.variances)
            move += (step.parameters - move) * jolt / (jolt + _doubt(step))
        start = matrices[-1]
        matrices += [model.matrix(move * n / (b - a)) @ start for n in range(1, b - a + 1)]
    return np.array(matrices)


def anchored(
    matrices: np.ndarray, steps: Steps, links: Mapping[tuple[int, int], Link], model: MotionModel
) -> np.ndarray:
    """Correct the chain of `steps` by links between any frames, in one least-squares fit."""
    count, size = len(matrices), len(model.basis)
    # Each tie is two frames, how far they should move apart, and the covariance of that.
    ties = [
        (frame, frame + 1, np.zeros(size), step.covariance if step else _UNKNOWN * np.eye(size))
        for (a, b), step in steps.items()
        for frame in range(a, b)
    ]
    for (a, b), found in links.items():
        gap = np.linalg.solve(matrices[b], model.matrix(found.parameters) @ matrices[a])
        ties.append((a, b, model.parameters(gap), found.covariance))
    firsts, seconds, gaps, covariances = zip(*ties, strict=True)
    frames = sparse.eye_array(count, format="csr")[:, 1:]  # The first stays.
    design = sparse.kron(frames[list(seconds)] - frames[list(firsts)], np.eye(size))
    weights = sparse.block_diag(np.linalg.inv(np.add(covariances, 1e-8 * np.eye(size))))
    weighted = design.T @ weights
    corrections = spsolve(sparse.csc_array(weighted @ design), weighted @ np.concatenate(gaps))
    return matrices @ np.array([np.eye(3), *map(model.matrix, corrections.reshape(-1, size))])
