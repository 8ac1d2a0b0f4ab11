"""One image on its way to one path."""

import math
import os
import zlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_fusion.core.boxes import Box, Parts, whole
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image, derived
from napari_fusion.core.pixels import View
from napari_fusion.engine.runner import Runner
from napari_fusion.io.locations import is_url, join, names_in, open_binary
from napari_fusion.saving.resuming import cannot_resume, check_resumable
from napari_fusion.saving.targets import make_folder, put, writing
from napari_fusion.saving.well_files import WellFilesWriter, files_for, writer_class
from napari_fusion.saving.workspace import OutputWorkspace
from napari_fusion.saving.writers import Writer

_SAMPLES = 3  # Finished blocks that are computed again before a run is resumed.


def writer_for(image: Image, location: str, memory: int) -> Writer:
    kind = writer_class(location) if files_for(image, location) == [location] else WellFilesWriter
    if image.dtype == bool:
        image = derived(image, _BlackAndWhite(image.pixels, dtype=np.uint8))
    if not _profile_fits(image):
        image = derived(image, icc_profile=None)
    return kind(image, location, memory)


class _BlackAndWhite(View):
    def read(self, box: Box) -> np.ndarray:
        return self.source.read(box) * np.uint8(255)


def _profile_fits(image: Image) -> bool:
    """A grey result of colour photographs must not carry their colour profile."""
    space = (image.metadata.icc_profile or b"")[16:20]
    return space != (b"GRAY" if image.sizes.get("S", 1) > 2 else b"RGB ")


def block_of(image: Image) -> dict[str, int]:
    """Return what one task computes and stores: the pixels' chunks, joined if they are small."""
    sizes = image.sizes
    block = dict(zip(image.axes, image.pixels.chunks, strict=True))
    block |= {"S": sizes["S"]} if "S" in sizes else {}
    is_tiled = min(block["Y"], block["X"]) >= 16
    side, enough = (256, 2**16) if is_tiled else (1024, 2**22)
    while math.prod(block.values()) < enough:
        short = [axis for axis in "XY" if block[axis] < min(side, sizes[axis])]
        if not short:
            break
        axis = min(short, key=block.__getitem__)
        block[axis] = min(2 * block[axis], sizes[axis])
    return block


@dataclass(frozen=True)
class Sink:
    """The part of an output that tasks use, on this machine or on a worker."""

    location: str
    writer: Writer
    marks: str | None  # The folder with a checksum for each finished block.

    def store(self, number: int, box: Box, values: np.ndarray) -> None:
        with writing(self.location):
            self.writer.store(box, values)
            if self.marks is not None:
                put(join(self.marks, str(number)), _checksum(values))

    def verified(self, block: tuple[int, Box]) -> tuple[int, bytes | None]:
        """Return a finished block's number, and its checksum unless it is lost or damaged."""
        number, box = block
        with suppress(FusionError, FileNotFoundError):
            with open_binary(join(str(self.marks), str(number))) as stream:
                checksum = stream.read()
            if checksum == _checksum(self.writer.load(box)):
                return number, checksum
        return number, None

    def is_reproduced(self, box: Box) -> bool:
        """Say whether a finished block comes out the same today.

        This notices what no record shows, such as a changed array or file on a web server.
        """
        earlier, now = self.writer.load(box), self.writer.image.pixels.read(box)
        # Other tiles, or another processor, may round a few values differently.
        if now.dtype.kind == "f":
            scale = np.abs(now[np.isfinite(now)]).max(initial=0)
            return np.allclose(earlier, now, rtol=0, atol=1e-5 * scale, equal_nan=True)
        steps = (np.maximum(earlier, now) - np.minimum(earlier, now))[earlier != now]
        return bool((steps == 1).all()) and steps.size <= 1e-3 * now.size


def _checksum(values: np.ndarray) -> bytes:
    return b"%08x" % zlib.crc32(np.ascontiguousarray(values).data)


class Output:
    """A writer with its workspace, and the blocks that it still lacks."""

    def __init__(self, writer: Writer, workspace: OutputWorkspace) -> None:
        self.writer, self.workspace, self.location = writer, workspace, workspace.location
        self.block = block_of(writer.image)
        self.files = files_for(writer.image, self.location)
        self.is_resumed = False

    def take_over(self, state: dict[str, Any]) -> None:
        """Carry on with an earlier run's blocks, if there are any, whatever today's tiles are."""
        earlier = self.workspace.earlier_state()
        if earlier is not None and earlier.get("run") and "inputs" in earlier:
            check_resumable(earlier, state, self.location)
            fresh, self.workspace.run = self.workspace.run, earlier["run"]
            self.is_resumed = self.has_finished_blocks()
            if self.is_resumed:
                self.block = earlier["block"]
            else:
                self.workspace.run = fresh

    def begin(self, state: dict[str, Any], in_memory: bool) -> Sink:
        in_memory = in_memory and not self.is_resumed
        if not self.is_resumed:
            self.workspace.begin(state | {"block": self.block})
        with writing(self.location):
            make_folder(self._marks)
            self.writer.begin(self.workspace.folder, self.block, in_memory)
        return Sink(self.location, self.writer, None if in_memory else self._marks)

    @property
    def boxes(self) -> Parts:
        return Parts(whole(self.writer.image.shape), tuple(self.block.values()))

    def has_finished_blocks(self) -> bool:
        return any(True for _ in self._marked())

    def sound_blocks(self, sink: Sink, runner: Runner) -> np.ndarray:
        """Return, by number, which blocks are finished and still as they were written."""
        boxes = self.boxes
        sound = np.zeros(len(boxes), bool)
        for number in self._marked():
            sound[number : number + 1] = True
        count, size = int(sound.sum()), math.prod(self.block.values()) * 4
        marked = ((number, boxes[number]) for number in boxes if sound[number])
        unlike: dict[bytes, int] = {}  # Blank blocks, which are all alike, would prove nothing.
        label, cost = "Checking finished tiles", size * self.writer.image.dtype.itemsize
        for number, checksum in runner.stream(sink.verified, marked, count, label, cost):
            sound[number] = checksum is not None
            if checksum is not None and len(unlike) < 2**16:
                unlike.setdefault(checksum, number)
        numbers = list(unlike.values())
        samples = [boxes[n] for n in numbers[:: max(1, math.ceil(len(numbers) / _SAMPLES))]]
        if not all(runner.map(sink.is_reproduced, samples, label, cost)):
            raise cannot_resume(self.location, "its inputs have changed, or how they are read")
        return sound

    def _marked(self) -> Iterator[int]:
        with writing(self.location), suppress(FileNotFoundError):
            if is_url(self._marks):
                yield from (int(name) for name in names_in(self._marks) if name.isdecimal())
                return
            with os.scandir(self._marks) as entries:
                yield from (int(entry.name) for entry in entries if entry.name.isdecimal())

    @property
    def _marks(self) -> str:
        return join(self.workspace.folder, "finished")
