"""One pass over the tiles of several outputs, so that each tile is fused once for all of them."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from napari_fusion.core.boxes import Box
from napari_fusion.core.pixels import Pixels, View
from napari_fusion.engine.runner import Runner
from napari_fusion.saving.outputs import Output, Sink

Step = tuple[int, int, Box]  # The number of an output, and the number and place of its block.
_COPIES = 3  # A block, its chunks, and their compressed bytes.


def pending_tasks(outputs: Sequence[Output]) -> list[list[Step]]:
    """Group the missing blocks by their place in the scene."""
    shared = [axis for axis in "PTCZYX" if len({_grid(output, axis) for output in outputs}) == 1]
    are_related = {"Y", "X"} <= set(shared)
    tasks: dict[object, list[Step]] = defaultdict(list)
    for index, output in sorted(enumerate(outputs), key=lambda entry: _turn(entry[1])):
        finished = output.finished()
        places = [n for n, axis in enumerate(output.block) if axis in shared]
        order = sorted(places, key=lambda n: shared.index(output.writer.image.axes[n]))
        for number, box in enumerate(output.boxes):
            if number not in finished:
                key = tuple(box[n].start for n in order)
                is_alone = len(outputs) == 1 or not are_related
                tasks[(index, number) if is_alone else key].append((index, number, box))
    return list(tasks.values())


def _turn(output: Output) -> int:
    """The engine keeps a tile whose depth or confidence was read, so the image comes last."""
    name = getattr(origin_of(output.writer.image.pixels), "name", "")
    return {"depth": 1, "confidence": 1, "image": 2}.get(name, 0)


def origin_of(pixels: Pixels) -> Pixels:
    """Return the pixels beneath any views."""
    return origin_of(pixels.source) if isinstance(pixels, View) else pixels


def _grid(output: Output, axis: str) -> tuple[int | None, int | None]:
    return output.writer.image.sizes.get(axis), output.block.get(axis)


def run_tasks(
    tasks: list[list[Step]], outputs: Sequence[Output], sinks: Sequence[Sink], runner: Runner
) -> None:
    largest = max(math.prod(o.block.values()) * o.writer.image.dtype.itemsize for o in outputs)
    runner.map(_Filling(tuple(sinks)), tasks, "Writing tiles", _COPIES * largest)


@dataclass(frozen=True)
class _Filling:
    sinks: tuple[Sink, ...]

    def __call__(self, steps: list[Step]) -> None:
        for index, number, box in steps:
            self.sinks[index].fill(number, box)
