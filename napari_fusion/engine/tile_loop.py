"""The one loop over tiles, through which every product is computed, written or scored.

Boxes of several images that lie in one place go to one task. A fusion's products share the tiles
that a task has fused, so each is fused once, in whatever order the products are listed.
"""

import heapq
import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from itertools import groupby, islice
from operator import itemgetter
from typing import Any, NamedTuple, TypeVar

import numpy as np

from napari_fusion.core.boxes import Box, Parts, Shape, relative, shape_of, whole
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
    finished: np.ndarray | None = None  # True for each number that is to be left out.


class _Part(NamedTuple):
    delivery: int
    number: int
    box: Box


def deliver(deliveries: Sequence[Delivery], runner: Runner, label: str) -> list[dict[int, Any]]:
    """Compute all boxes, and return by number what each `take` made of them, unless None."""
    sizes = (math.prod(shape_of(b)) * d.pixels.dtype.itemsize for d in deliveries for b in _few(d))
    work = _Work(tuple((delivery.pixels, delivery.take) for delivery in deliveries))
    tasks, count = _by_place(deliveries), _count_tasks(deliveries)
    taken: list[dict[int, Any]] = [{} for _ in deliveries]
    for outcomes in runner.stream(work, tasks, count, label, _COPIES * max(sizes, default=0)):
        for part, result in outcomes:
            if result is not None:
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
        is_tiled = min(pixels.chunks[axes.index(axis)] for axis in "YX") > 1
        parts = Parts(box, pixels.chunks if is_tiled else pixels.blocks)
        deliveries.append(Delivery(pixels, axes, parts, take))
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

    def __call__(self, parts: Sequence[_Part]) -> list[tuple[_Part, Any]]:
        if len(parts) == 1:  # Nothing to share, or a part of a task that shares already.
            return [self._do(parts[0])]
        token = _of_task.set({})
        try:
            return [self._do(part) for part in parts]
        finally:
            _of_task.reset(token)

    def _do(self, part: _Part) -> tuple[_Part, Any]:
        pixels, take = self.targets[part.delivery]
        return part, take(part.number, part.box, pixels.read(part.box))


def _by_place(deliveries: Sequence[Delivery]) -> Iterator[list[_Part]]:
    """Yield the parts of each task. No list of them all is made."""
    lengths = [dict(zip(d.axes, d.pixels.shape, strict=True)) for d in deliveries]
    shared = [a for a in "PTCZYX" if len({n.get(a, -i - 1) for i, n in enumerate(lengths)}) == 1]
    if len(deliveries) == 1 or not {"Y", "X"} <= set(shared):
        for index, delivery in enumerate(deliveries):
            for number, box in delivery.boxes.items():
                if _is_wanted(delivery, number):
                    yield [_Part(index, number, box)]
        return
    steps = {
        axis: max(
            (shape_of(box)[d.axes.index(axis)] for d in deliveries for box in _few(d)), default=1
        )
        for axis in shared
    }
    placed = (_placed(index, delivery, steps) for index, delivery in enumerate(deliveries))
    for _, same in groupby(heapq.merge(*placed, key=itemgetter(0)), itemgetter(0)):
        yield [part for _, part in same]


def _placed(index: int, delivery: Delivery, steps: dict[str, int]) -> Iterator[tuple[Shape, _Part]]:
    boxes, along = delivery.boxes, {delivery.axes.index(a): step for a, step in steps.items()}
    numbers = (
        boxes.by_cell(along)
        if isinstance(boxes, Parts)
        else sorted((tuple(boxes[n][a].start // s for a, s in along.items()), n) for n in boxes)
    )
    for place, number in numbers:
        if _is_wanted(delivery, number):
            yield place, _Part(index, number, boxes[number])


def _is_wanted(delivery: Delivery, number: int) -> bool:
    return delivery.finished is None or not delivery.finished[number]


def _count_tasks(deliveries: Sequence[Delivery]) -> int:
    if len(deliveries) != 1:
        return sum(1 for _ in _by_place(deliveries))
    finished = deliveries[0].finished
    return len(deliveries[0].boxes) - (0 if finished is None else int(np.count_nonzero(finished)))


def _few(delivery: Delivery) -> list[Box]:
    """The first boxes show how large all are: only those at the far borders are smaller."""
    return list(islice(delivery.boxes.values(), 16))


def _as_they_are(number: int, box: Box, values: np.ndarray) -> np.ndarray:
    return values


def _put(array: np.ndarray, outer: Box, number: int, box: Box, values: np.ndarray) -> None:
    array[relative(box, outer)] = values
