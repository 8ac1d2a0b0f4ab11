"""The motion through one stack, chained from each frame to the next."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from napari_fusion.core.image import Image
from napari_fusion.engine.runner import Runner
from napari_fusion.prepare.frames.reading import (
    Position,
    as_grey,
    evenly,
    frame_shape,
    reduced_frame,
)
from napari_fusion.prepare.geometry.motion import Link, MotionModel, link
from napari_fusion.prepare.geometry.sensor import FEWEST_FRAMES, SMALLEST_SIDE, Glimpse, Sensor

_USUAL_PIXELS, _MOST_PIXELS = 500_000, 4_000_000  # Of a reduced frame.
_USUAL_FACTOR = 4  # Beyond it, a fraction of a pixel gets hard to see.
_SAMPLES = 7
_LONGEST_RUN = 10  # Of links in one task.
_STEADY = 0.2  # Pixels.
_CREEP = 0.15  # Reduced pixels a frame.
_LEAST_SPREAD = 0.1
_TASK_BYTES = 80  # For each reduced pixel, beside the part that is being read.

Steps = dict[tuple[int, int], Link | None]  # From frame to frame, in order, first to last.


@dataclass(frozen=True)
class Track:
    matrices: np.ndarray  # (frames, 3, 3): from the first frame's pixels to each frame's.
    lost: tuple[int, ...]  # The frames whose place is a guess.


@dataclass(frozen=True)
class _Footage:
    """The reduced frames of one stack."""

    images: Sequence[Image]
    position: Position
    factor: int
    model: MotionModel
    sensor: Sensor = field(default_factory=Sensor)
    pictures: dict[int, np.ndarray] = field(default_factory=dict)  # Those read already.

    def picture(self, index: int) -> np.ndarray:
        if index in self.pictures:
            return self.pictures[index]
        return as_grey(reduced_frame(self.images[index], self.position, self.factor))

    def sample(self, index: int) -> Glimpse:
        return Glimpse.of(self.picture(index))

    def with_sensor(self, run: Callable[..., list[Any]]) -> "_Footage":
        chosen = evenly(len(self.images), _SAMPLES)
        samples = run(self.sample, chosen, "Looking for dust")
        pictures = {index: sample.picture for index, sample in zip(chosen, samples, strict=True)}
        return replace(self, sensor=Sensor.of(samples, run), pictures=pictures)

    def links(self, run: Sequence[int]) -> list[Link | None]:
        frames = (self.sensor.octaves(self.picture(index)) for index in run)
        return [link(first, second, self.sensor, self.model) for first, second in pairwise(frames)]


def track(images: Sequence[Image], position: Position, motion: str, runner: Runner) -> Track:
    """Follow the scene through the frames. If it stands still, all matrices are the identity."""
    count, shape = len(images), frame_shape(images[0])
    still = np.tile(np.eye(3), (count, 1, 1))
    if count == 1 or min(shape) < SMALLEST_SIDE:
        return Track(still, tuple(range(1, count)))
    factor = _reduction(shape)
    reduced = tuple(length // factor for length in shape)
    model = MotionModel(motion, reduced)
    steps = _steps(_Footage(images, position, factor, model), runner)
    known, lost = [step for step in steps.values() if step], _lost(steps, count)
    if not known or _idle(known, _STEADY / factor).all():
        return Track(still, lost)
    if np.abs([step.parameters for step in known]).mean(axis=0).max() < _CREEP:
        # Where blur does not spread as a lens's does, allowing for it invents such a creep.
        plain = _Footage(images, position, factor, MotionModel(motion, reduced, spreading=0))
        others = [step for step in _steps(plain, runner).values() if step]
        if others and _idle(others, _STEADY / factor).all():
            return Track(still, lost)
    idle = _idle(known, 0)
    steps = {pair: step and step.without(idle) for pair, step in steps.items()}
    zoom = np.diag([factor, factor, 1.0])
    zoom[:2, 2] = (factor - 1) / 2
    return Track(zoom @ _chained(steps, model) @ np.linalg.inv(zoom), lost)


def task_bytes(source: Image) -> int:
    """Return the memory that linking two frames takes."""
    shape = frame_shape(source)
    reading = min(source.pixels.nbytes, 2**25)
    return math.prod(shape) // _reduction(shape) ** 2 * _TASK_BYTES + reading


def _steps(footage: _Footage, runner: Runner) -> Steps:
    count = len(footage.images)
    run = partial(runner.map, bytes_per_task=task_bytes(footage.images[0]))

    def link_all(runs: Sequence[Sequence[int]], label: str) -> list[Link | None]:
        return [found for part in run(footage.links, runs, label) for found in part]

    if count >= FEWEST_FRAMES:
        footage = footage.with_sensor(run)
    links = link_all(_runs(count, runner.workers), "Aligning")
    if footage.sensor.pattern and not any(links):  # All that there is to see stands still.
        footage = replace(footage, sensor=Sensor())
        links = link_all(_runs(count, runner.workers), "Aligning")
    # Step over frames that match neither neighbour, such as a blank one.
    stops = [i for i in range(count) if i in (0, count - 1) or links[i - 1] or links[i]]
    leaps = [(a, b) for a, b in pairwise(stops) if b > a + 1]
    steps = {(a, b): links[a] for a, b in pairwise(stops)}
    return steps | dict(zip(leaps, link_all(leaps, "Bridging gaps"), strict=True))


def _reduction(shape: Sequence[int]) -> int:
    usual, least = (
        math.ceil(math.sqrt(math.prod(shape) / n)) for n in (_USUAL_PIXELS, _MOST_PIXELS)
    )
    return max(1, min(max(least, min(usual, _USUAL_FACTOR)), min(shape) // (2 * SMALLEST_SIDE)))


def _runs(count: int, workers: int) -> list[range]:
    tasks = workers * math.ceil((count - 1) / (workers * _LONGEST_RUN))
    return [range(start, stop + 1) for start, stop in pairwise(evenly(count, tasks + 1))]


def _lost(steps: Steps, count: int) -> tuple[int, ...]:
    """Return the frames with no link, and the first frame after each break in the chain."""
    linked = sorted({index for pair, step in steps.items() if step for index in pair}) or [0]
    breaks = {b for a, b in pairwise(linked) if not steps.get((a, b))}
    return tuple(sorted(set(range(count)).difference(linked) | breaks))


def _idle(links: Sequence[Link], tolerance: float) -> np.ndarray:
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


def _chained(steps: Steps, model: MotionModel) -> np.ndarray:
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
