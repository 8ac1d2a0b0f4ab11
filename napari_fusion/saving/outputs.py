"""One image on its way to one path."""

import math
import zlib
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np

from napari_fusion.core.boxes import Box, split, whole
from napari_fusion.core.image import Image, derived
from napari_fusion.core.pixels import View
from napari_fusion.io.formats import format_to_write
from napari_fusion.io.locations import join, names_in, open_binary
from napari_fusion.saving.resuming import cannot_resume, check_resumable
from napari_fusion.saving.targets import make_folder, put, writing
from napari_fusion.saving.workspace import OutputWorkspace
from napari_fusion.saving.writers import Writer


def writer_for(image: Image, location: str, memory: int) -> Writer:
    module, name = format_to_write(location).writer.split(".")
    if image.dtype == bool:
        image = derived(image, _BlackAndWhite(image.pixels, dtype=np.uint8))
    if not _profile_fits(image):
        image = derived(image, icc_profile=None)
    return getattr(import_module(f"{__package__}.{module}"), name)(image, location, memory)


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


def _checksum(values: np.ndarray) -> bytes:
    return b"%08x" % zlib.crc32(np.ascontiguousarray(values).data)


class Output:
    """A writer with its workspace, and the blocks that it still lacks."""

    def __init__(self, writer: Writer, workspace: OutputWorkspace) -> None:
        self.writer, self.workspace, self.location = writer, workspace, workspace.location
        self.block = block_of(writer.image)
        self.is_resumed = False

    def take_over(self, state: dict[str, Any]) -> None:
        """Carry on with an earlier run's blocks, if there are any, whatever today's tiles are."""
        earlier = self.workspace.earlier_state()
        if earlier is not None and earlier.get("run"):
            check_resumable(earlier, state, self.location)
            fresh, self.workspace.run = self.workspace.run, earlier["run"]
            self.is_resumed = bool(self.finished())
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
    def boxes(self) -> list[Box]:
        return list(split(whole(self.writer.image.shape), tuple(self.block.values())))

    def finished(self) -> set[int]:
        with writing(self.location), suppress(FileNotFoundError):
            return {int(name) for name in names_in(self._marks) if name.isdecimal()}
        return set()

    def check_sample(self) -> None:
        """Arrays and web servers show no trace of a change, so one block is computed again."""
        finished = sorted(self.finished())
        number = finished[len(finished) // 2]
        with open_binary(join(self._marks, str(number))) as stream:
            earlier = stream.read()
        if earlier and earlier != _checksum(self.writer.image.pixels.read(self.boxes[number])):
            raise cannot_resume(self.location, "its inputs have changed")

    @property
    def _marks(self) -> str:
        return join(self.workspace.folder, "finished")
