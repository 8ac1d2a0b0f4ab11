"""What the tile pass needs of a format, and the formats that are written in sequence."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np

from napari_fusion.boxes import Box, split, whole
from napari_fusion.engine.runner import Runner
from napari_fusion.image import Image, derived
from napari_fusion.io import medical
from napari_fusion.io.locations import filesystem, is_url, join, name_of
from napari_fusion.pixels import Pixels
from napari_fusion.progress import report
from napari_fusion.saving.drafts import Draft
from napari_fusion.saving.workspace import remove
from napari_fusion.scratch import Scratch

# Of the memory budget: for pixels that wait in memory, and for those being encoded.
DRAFT_SHARE = 0.08
_BAND_SHARE = 0.1
_LARGEST_BAND = 2**28


class Writer(ABC):
    """Writes one image. Making it refuses what the format cannot hold."""

    def __init__(self, image: Image, location: str, memory: int) -> None:
        self.image, self.name = image, name_of(location)
        self.band_bytes = min(int(memory * _BAND_SHARE), _LARGEST_BAND)

    @abstractmethod
    def begin(self, folder: str, block: dict[str, int], in_memory: bool) -> None:
        """Make room for the tiles. The output is to become `name` in `folder`."""

    @abstractmethod
    def store(self, box: Box, values: np.ndarray) -> None:
        """Keep one block of `image`. Threads and workers call this at once."""

    @abstractmethod
    def finish(self, runner: Runner) -> None:
        """Complete the output, now that all blocks are stored."""


class SequentialWriter(Writer):
    """Tiles gather in a draft, from which one task, on a cluster a worker, writes the file."""

    has_pyramid = False

    def begin(self, folder: str, block: dict[str, int], in_memory: bool) -> None:
        self.path = join(folder, self.name)
        self.draft = Draft.of(self.image, None if in_memory else join(folder, "tiles"), block)

    def store(self, box: Box, values: np.ndarray) -> None:
        self.draft.store(box, values)

    def finish(self, runner: Runner) -> None:
        if self.has_pyramid:
            self.draft.add_pyramid(runner)
        levels = [derived(self.image, level) for level in self.draft.levels]
        self.image, self.threads = levels[0], runner.sharing
        runner.map(self.encode, [levels], self.label)

    @abstractmethod
    def encode(self, levels: Sequence[Image]) -> None:
        """Write the file at `path` from the finished pixels."""

    @property
    def label(self) -> str:
        return f"Writing {self.name}"

    @contextmanager
    def output(self) -> Iterator[IO[bytes]]:
        """Open the file. Encoders seek back, which object stores allow only on a local copy."""
        if not is_url(self.path):
            with Path(self.path).open("wb+") as stream:
                yield stream
            return
        scratch = Scratch()
        try:
            with (copy := Path(scratch.url, self.name)).open("wb+") as stream:
                yield stream
            system, path = filesystem(self.path)
            system.put_file(str(copy), path)
        finally:
            scratch.close()

    def bands(self, plane: Pixels, share: int = 1) -> Iterator[np.ndarray]:
        """Yield a plane's whole rows, as many at a time as a `share` of the budget allows."""
        height = max(1, self.band_bytes // share // (plane.nbytes // plane.shape[0]))
        if height > plane.chunks[0]:
            height -= height % plane.chunks[0]
        for box in split(whole(plane.shape), (height, *plane.shape[1:])):
            report(self.label, box[0].start, plane.shape[0])
            yield plane.read(box)


class MedicalWriter(SequentialWriter):
    def __init__(self, image: Image, location: str, memory: int) -> None:
        medical.check_writable(image, location)
        super().__init__(image, location, memory)

    def encode(self, levels: Sequence[Image]) -> None:
        remove(self.path)  # What a killed run began.
        medical.write(levels[0], self.path)
