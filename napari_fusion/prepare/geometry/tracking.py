"""The motion through one stack: each frame is linked to the next in focus, and to far ones."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from napari_fusion.core.image import Image
from napari_fusion.engine.runner import Runner
from napari_fusion.kernels.matching import block_edges, block_energies
from napari_fusion.prepare.frames.order import FocusOrder
from napari_fusion.prepare.frames.reading import (
    Position,
    as_grey,
    evenly,
    frame_shape,
    reduced_frame,
)
from napari_fusion.prepare.geometry.chain import (
    Steps,
    anchored,
    chained,
    idle_parameters,
    joined,
    steps_within,
    tightened,
)
from napari_fusion.prepare.geometry.motion import Link, MotionModel, link, link_from
from napari_fusion.prepare.geometry.reblurring import blurred_runs, links_from_sharp, matched_octave
from napari_fusion.prepare.geometry.sensor import (
    FEWEST_FRAMES,
    SMALLEST_SIDE,
    Bands,
    Glimpse,
    Sensor,
)

_USUAL_PIXELS, _MOST_PIXELS = 500_000, 4_000_000  # Of a reduced frame.
_USUAL_FACTOR = 4  # Beyond it, a fraction of a pixel gets hard to see.
_SAMPLES = 7
_LONGEST_RUN = 10  # Of links in one task.
_STEADY = 0.2  # Pixels.
_CREEP = 0.15  # Reduced pixels a frame.
_STRIDE = 4  # Each longer link spans this many of the next shorter.
_STRIDING = 1.2  # Reduced pixels a frame.
_CLEAR = 3
_TASK_BYTES = 80  # For each reduced pixel, beside the part that is being read.


@dataclass(frozen=True)
class Track:
    matrices: np.ndarray  # (frames, 3, 3): from the first frame's pixels to each frame's.
    lost: tuple[int, ...]  # The frames whose place is a guess.


class _Kept(NamedTuple):
    """What is needed of a frame once it is linked to its neighbours."""

    octaves: Bands  # The finest are empty.
    detail: np.ndarray  # The energy of each block, in an octave above the noise.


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

    def octaves(self, index: int) -> list[np.ndarray]:
        return self.sensor.octaves(self.picture(index))

    def links(self, run: Sequence[int]) -> tuple[list[Link | None], dict[int, _Kept]]:
        """Link each frame of a run to the next."""
        kept: dict[int, _Kept] = {}
        links, previous = [], None
        for index in run:
            bands = self.octaves(index)
            if previous is not None:
                links.append(link(previous, bands, self.sensor, self.model))
            # Any frame may be sought by its likeness, but only some end long links.
            anchors = index % _STRIDE == 0 or index == len(self.images) - 1
            first = self.finest if anchors else max(0, len(bands) - 3)
            first = first if (level := matched_octave(self.shape)) is None else min(first, level)
            edges = block_edges(bands[1].shape)
            detail = block_energies(bands[1], edges).reshape(len(edges[0]) - 1, -1)
            kept[index], previous = _Kept([np.empty(0)] * first + bands[first:], detail), bands
        return links, kept

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(length // self.factor for length in frame_shape(self.images[0]))

    @property
    def finest(self) -> int:
        """The first octave of long links. Far frames share little fine detail, and it is large."""
        return (min(self.shape) >= 8 * SMALLEST_SIDE) + (math.prod(self.shape) > 2 * _USUAL_PIXELS)

    def span(self, task: tuple[np.ndarray, Bands, Bands]) -> Link | None:
        return link_from(*task, self.sensor, self.model, self.finest)


@dataclass(frozen=True)
class _Chain:
    footage: _Footage
    steps: Steps
    spans: list[Link]  # The long links, which have corrected the steps.
    frames: dict[int, _Kept]

    @property
    def known(self) -> list[Link]:
        return [step for step in self.steps.values() if step]

    def is_steady(self) -> bool:
        """Say whether noise, or a scene that changes with the focus, explains all motion."""
        known, spans = self.known, self.spans
        if not known or idle_parameters(known, _STEADY / self.footage.factor).all():
            return True
        # Sections through a slanted thing seem to creep, in some parts and some planes.
        return bool(
            np.abs([step.parameters for step in known]).max() < _STRIDING
            and max(found.clarity for found in known + spans) < _CLEAR
            and np.median([found.clarity for found in spans or known]) < 1
        )

    def across_blur(self, matrices: np.ndarray, runner: Runner) -> dict[tuple[int, int], Link]:
        """Link each wholly blurred frame straight to a sharp one, where doubts would add up."""
        footage = self.footage
        if (level := matched_octave(footage.shape)) is None:
            return {}

        def doubt(run: list[int]) -> float:
            steps = steps_within(self.steps, min(run), max(run)).values()
            return sum(math.sqrt(step.variances.sum()) if step else math.inf for step in steps)

        frames = [self.frames[index] for index in range(len(matrices))]
        runs = blurred_runs(np.array([frame.detail for frame in frames]))
        runs = [run for run in runs if doubt(run) * footage.factor > _STEADY / 2]
        bands = {index: frames[index].octaves[level] for run in runs for index in run}
        task = partial(links_from_sharp, bands, level, matrices, footage.model)
        parts = runner.map(task, runs, "Aligning", task_bytes(footage.images[0]))
        return {pair: found for part in parts for pair, found in part.items()}


def track(
    images: Sequence[Image],
    position: Position,
    orders: Mapping[Position, FocusOrder],
    motion: str,
    runner: Runner,
) -> Track:
    """Follow the scene through the frames. If it stands still, all matrices are the identity."""
    order = orders[position].frames if position in orders else range(len(images))
    found = _track([images[index] for index in order], position, motion, runner)
    return Track(found.matrices[np.argsort(order)], tuple(order[index] for index in found.lost))


def _track(images: Sequence[Image], position: Position, motion: str, runner: Runner) -> Track:
    count, shape = len(images), frame_shape(images[0])
    still = np.tile(np.eye(3), (count, 1, 1))
    if count == 1 or min(shape) < SMALLEST_SIDE:
        return Track(still, tuple(range(1, count)))
    factor = _reduction(shape)
    reduced = tuple(length // factor for length in shape)
    model = MotionModel(motion, reduced)
    chain = _chain(_Footage(images, position, factor, model), runner)
    known, lost = chain.known, _lost(chain.steps, count)
    steady = chain.is_steady()
    if not steady and np.abs([step.parameters for step in known]).mean(axis=0).max() < _CREEP:
        # Where blur does not spread as a lens's does, allowing for it invents such a creep.
        plain = _Footage(images, position, factor, MotionModel(motion, reduced, spreading=0))
        other = _chain(plain, runner)
        steady = bool(other.known) and other.is_steady()
    if steady:
        # Optical sections share little with their neighbours, and are not to blame for it.
        return Track(still, () if known else lost)
    idle = idle_parameters(known, 0)
    matrices = chained({pair: s and s.without(idle) for pair, s in chain.steps.items()}, model)
    if direct := {pair: s.without(idle) for pair, s in chain.across_blur(matrices, runner).items()}:
        matrices = anchored(matrices, chain.steps, direct, model)
        lost = tuple(index for index in lost if not any(index in pair for pair in direct))
    linked = sorted({index for pair, step in chain.steps.items() if step for index in pair})
    for stray in sorted(set(lost).difference(linked)):
        twin = max(linked, key=partial(_likeness, chain.frames, stray))
        if found := chain.footage.links((twin, stray))[0][0]:
            matrices[stray] = model.matrix(found.parameters) @ matrices[twin]
            lost = tuple(index for index in lost if index != stray)
    zoom = np.diag([factor, factor, 1.0])
    zoom[:2, 2] = (factor - 1) / 2
    return Track(zoom @ matrices @ np.linalg.inv(zoom), lost)


def task_bytes(source: Image) -> int:
    """Return the memory that linking two frames takes."""
    shape = frame_shape(source)
    reading = min(source.pixels.nbytes, 2**25)
    return math.prod(shape) // _reduction(shape) ** 2 * _TASK_BYTES + reading


def _chain(footage: _Footage, runner: Runner) -> _Chain:
    count = len(footage.images)
    run = partial(runner.map, bytes_per_task=task_bytes(footage.images[0]))
    frames: dict[int, _Kept] = {}

    def link_all(runs: Sequence[Sequence[int]], label: str) -> list[Link | None]:
        parts = run(footage.links, runs, label)
        frames.update(item for _, kept in parts for item in kept.items())
        return [found for links, _ in parts for found in links]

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
    steps |= dict(zip(leaps, link_all(leaps, "Bridging gaps"), strict=True))
    # Errors would add up along the chain, so ever longer links hold it straight.
    spans, stride = [], _STRIDE
    while stride < 2 * count:
        anchors = [index for index in stops if index % stride == 0 or index == count - 1]
        parts = {pair: steps_within(steps, *pair) for pair in pairwise(anchors)}
        parts = {pair: part for pair, part in parts.items() if _can_span(part, stride)}
        tasks = [
            (joined(part, footage.model), frames[a].octaves, frames[b].octaves)
            for (a, b), part in parts.items()
        ]
        for part, span in zip(parts.values(), run(footage.span, tasks, "Aligning"), strict=True):
            if span:
                steps |= tightened(part, span, footage.model)
                spans.append(span)
        stride *= _STRIDE
    return _Chain(footage, steps, spans, frames)


def _can_span(steps: Steps, stride: int) -> bool:
    """Say whether a link over these steps is new, and has one unknown step at most to explain."""
    return len(steps) > stride // _STRIDE and sum(step is None for step in steps.values()) < 2


def _likeness(frames: dict[int, _Kept], first: int, second: int) -> float:
    a, b = (frames[index].octaves[-3:][0] for index in (first, second))
    return float(np.vdot(a, b) / (np.linalg.norm(a) * np.linalg.norm(b) + 1e-20))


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
