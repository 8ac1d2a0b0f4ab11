"""What the tile pass needs of a format, and what the formats' writers share."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from typing import IO

import numpy as np

from napari_fusion.core.boxes import Box, split, whole
from napari_fusion.core.image import Image, derived
from napari_fusion.core.pixels import Pixels
from napari_fusion.core.progress import report
from napari_fusion.core.scratch import Scratch
from napari_fusion.engine.runner import Runner
from napari_fusion.io.locations import filesystem, is_url, join, name_of
from napari_fusion.saving.drafts import Draft, chunks_within, divisor

# Of the memory budget: for pixels that wait in memory, and for those being encoded.
DRAFT_SHARE = 0.08
_BAND_SHARE = 0.1
_LARGEST_BAND = 2**28
_SMALL_BAND = 2**18
_SAMPLES = (("Red", "#ff0000"), ("Green", "#00ff00"), ("Blue", "#0000ff"), ("Alpha", "#ffffff"))

Channel = tuple[str, str | None]  # A name, perhaps empty, and a colour.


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
    def load(self, box: Box) -> np.ndarray:
        """Return a block that an interrupted run has kept."""

    @abstractmethod
    def finish(self, runner: Runner) -> None:
        """Complete the output, now that all blocks are stored."""


class DraftWriter(Writer):
    """Tiles gather in a draft, which `finish` makes the output of."""

    def begin_draft(self, folder: str, chunks: dict[str, int], in_memory: bool) -> None:
        home = None if in_memory else join(folder, "tiles")
        self.draft = Draft(home, self.image.sizes, chunks, self.image.dtype)

    def store(self, box: Box, values: np.ndarray) -> None:
        self.draft.store(box, values)

    def load(self, box: Box) -> np.ndarray:
        return self.draft.load(box)


class SequentialWriter(DraftWriter):
    """One task, on a cluster a worker, writes the file from the draft."""

    has_pyramid = False
    writes_rows = False
    writes_volumes = False

    def begin(self, folder: str, block: dict[str, int], in_memory: bool) -> None:
        self.path = join(folder, self.name)
        sizes = self.image.sizes
        chunks = chunks_within(block, sizes) | {"S": sizes.get("S", 1)}
        chunks |= {} if self.writes_volumes else {"Z": 1}
        if self.writes_rows:  # A row of chunks must fit in a band.
            row_bytes = sizes["X"] * chunks["S"] * self.image.dtype.itemsize
            most = min(chunks["Y"], max(1, self.band_bytes // row_bytes))
            chunks["Y"] = divisor(block["Y"], sizes["Y"], most)
        self.begin_draft(folder, chunks, in_memory)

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

    def bands(self, plane: Pixels) -> Iterator[np.ndarray]:
        """Yield a plane's whole rows, in bands small enough to convert in the processor's cache."""
        row_bytes = plane.nbytes // plane.shape[0]
        height = max(1, self.band_bytes // row_bytes // plane.chunks[0]) * plane.chunks[0]
        step = max(1, _SMALL_BAND // row_bytes)
        for box in split(whole(plane.shape), (height, *plane.shape[1:])):
            report(self.label, box[0].start, plane.shape[0])
            values = plane.read(box)
            for top in range(0, len(values), step):
                yield values[top : top + step]


def folded_channels(image: Image, axes: str) -> list[Channel]:
    """Fold `axes`, of N, C and S, into one axis of channels, the last varying fastest."""
    along = [_along(image, axis) for axis in axes if axis in image.axes]
    return [
        (
            " ".join(name for name, _ in parts if name),
            next((colour for _, colour in reversed(parts) if colour), None),
        )
        for parts in product(*along)
    ]


def _along(image: Image, axis: str) -> list[Channel]:
    count = image.sizes[axis]
    if axis == "S" and count in (3, 4):
        return list(_SAMPLES[:count])
    if axis != "C":
        word = "Source" if axis == "N" else "Sample"
        return [(f"{word} {index}", None) for index in range(count)]
    names = (*image.channel_names, *[""] * count)[:count]
    colours = (*image.metadata.channel_colours, *[None] * count)[:count]
    return list(zip(names, colours, strict=True))


def position_name(image: Image, index: int) -> str:
    names = image.metadata.position_names
    if index < len(names):
        return names[index]
    return f"Position {index}" if "P" in image.axes else "Image"
