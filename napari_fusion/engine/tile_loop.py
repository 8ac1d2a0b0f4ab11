"""The one loop over tiles, through which every product is computed, written or scored.

Boxes of several images that lie in one place go to one task. A fusion's products share the tiles
that a task has fused, so each is fused once, in whatever order the products are listed.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from napari_fusion.core.boxes import Box, relative, shape_of, split, whole
from napari_fusion.core.image import Image
from napari_fusion.core.pixels import Pixels
from napari_fusion.engine.runner import Runner

T = TypeVar("T")
Take = Callable[[int, Box, np.ndarray], Any]

_COPIES = 3  # A block, its chunks, and their compressed bytes.
_of_task: ContextVar[dict[Hashable, Any] | None] = ContextVar("tiles of the task", default=None)


class Delivery(NamedTuple):
    """Numbered boxes of some pixels. `take` gets each one's values where they are computed."""

    pixels: Pixels
    axes: str
    boxes: Mapping[int, Box]
    take: Take


class _Part(NamedTuple):
    delivery: int
    number: int
    box: Box


def deliver(deliveries: Sequence[Delivery], runner: Runner, label: str) -> list[dict[int, Any]]:
    """Compute all boxes, and return what each delivery's `take` made of them, by number."""
    tasks = _by_place(deliveries)
    sizes = (math.prod(shape_of(b)) * d.pixels.dtype.itemsize for d in deliveries for b in _few(d))
    work = _Work(tuple((delivery.pixels, delivery.take) for delivery in deliveries))
    outcomes = runner.map(work, tasks, label, _COPIES * max(sizes, default=0))
    taken: list[dict[int, Any]] = [{} for _ in deliveries]
    for parts, results in zip(tasks, outcomes, strict=True):
        for part, result in zip(parts, results, strict=True):
            taken[part.delivery][part.number] = result
    return taken


def gathered(
    wanted: Sequence[tuple[Pixels, str, Box]], runner: Runner, label: str
) -> list[np.ndarray]:
    """Return a box of each of some pixels, which come with their axes."""
    arrays, deliveries = [], []
    for pixels, axes, box in wanted:
        arrays.append(np.empty(shape_of(box), pixels.dtype))
        take: Take = _as_they_are if runner.remote else partial(_put, arrays[-1], box)
        deliveries.append(Delivery(pixels, axes, dict(enumerate(split(box, pixels.chunks))), take))
    taken = deliver(deliveries, runner, label)
    for array, (*_, box), delivery, blocks in zip(arrays, wanted, deliveries, taken, strict=True):
        for number, values in blocks.items() if runner.remote else ():
            _put(array, box, number, delivery.boxes[number], values)
    return arrays


def computed(images: Sequence[Image], runner: Runner, label: str = "Fusing") -> list[np.ndarray]:
    """Return the whole of each image."""
    for image in images:
        image.pixels.prepare()
    return gathered([(i.pixels, i.axes, whole(i.shape)) for i in images], runner, label)


def once_in_task(key: Hashable, compute: Callable[[], T]) -> T:
    """Compute a tile, unless this task has done so for another product."""
    held = _of_task.get()
    if held is None:
        return compute()
    if key not in held:
        held[key] = compute()
    return held[key]


@dataclass(frozen=True)
class _Work:
    targets: tuple[tuple[Pixels, Take], ...]

    def __call__(self, parts: Sequence[_Part]) -> list[Any]:
        if len(parts) == 1:  # Nothing to share, or a part of a task that shares already.
            return [self._do(parts[0])]
        token = _of_task.set({})
        try:
            return [self._do(part) for part in parts]
        finally:
            _of_task.reset(token)

    def _do(self, part: _Part) -> Any:
        pixels, take = self.targets[part.delivery]
        return take(part.number, part.box, pixels.read(part.box))


def _by_place(deliveries: Sequence[Delivery]) -> list[list[_Part]]:
    lengths = [dict(zip(d.axes, d.pixels.shape, strict=True)) for d in deliveries]
    shared = [a for a in "PTCZYX" if a in lengths[0] and len({n.get(a) for n in lengths}) == 1]
    are_related = len(deliveries) > 1 and {"Y", "X"} <= set(shared)
    steps = {
        axis: max(
            (shape_of(box)[d.axes.index(axis)] for d in deliveries for box in _few(d)), default=1
        )
        for axis in shared
    }
    tasks: dict[Hashable, list[_Part]] = defaultdict(list)
    for index, (_, axes, boxes, _) in enumerate(deliveries):
        for number, box in boxes.items():
            place = tuple(box[axes.index(axis)].start // step for axis, step in steps.items())
            tasks[place if are_related else (index, number)].append(_Part(index, number, box))
    return list(tasks.values())


def _few(delivery: Delivery) -> list[Box]:
    """The first boxes show how large all are: only those at the far borders are smaller."""
    return [box for box, _ in zip(delivery.boxes.values(), range(16), strict=False)]


def _as_they_are(number: int, box: Box, values: np.ndarray) -> np.ndarray:
    return values


def _put(array: np.ndarray, outer: Box, number: int, box: Box, values: np.ndarray) -> None:
    array[relative(box, outer)] = values
