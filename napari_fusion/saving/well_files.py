"""A plate in a format that has no wells: a file for each."""

import re
from collections.abc import Sequence
from dataclasses import replace
from importlib import import_module

from napari_fusion.core.boxes import Parts, whole
from napari_fusion.core.image import Image, affine_at, cropped, derived, picked, transposed
from napari_fusion.core.pixels import Stacked
from napari_fusion.core.progress import (
    Message,
    Watcher,
    current_watcher,
    held_messages,
    tell,
    watching,
)
from napari_fusion.engine.runner import Runner
from napari_fusion.io.formats import format_to_write
from napari_fusion.io.locations import filesystem, join, name_of
from napari_fusion.saving.drafts import chunks_within
from napari_fusion.saving.pictures import PictureWriter, extent_of
from napari_fusion.saving.plates import field_numbers, own_size, wells_of
from napari_fusion.saving.targets import make_folder, remove
from napari_fusion.saving.writers import DRAFT_SHARE, DraftWriter, Writer

_WITH_POSITIONS = ("OME-TIFF", "TIFF")
_COPIES = 4  # Of a file's pixels, that encoding it may hold.
_BLOCK_SIDE = 1024


def files_for(image: Image, location: str) -> list[str]:
    """Return what writing an image to `location` makes: that, or a file for each well."""
    return list(_fields_by_file(image, location)) or [location]


def is_well_file(name: str, location: str) -> bool:
    """Say whether a file's name is one that a plate written to `location` may get."""
    stem, suffix = map(re.escape, _split(name_of(location)))
    return bool(re.fullmatch(rf"{stem}_[A-Z]{{1,2}}\d{{1,3}}(_f\d+)?{suffix}", name))


def _split(location: str) -> tuple[str, str]:
    written = format_to_write(location).written
    cut = -max(len(suffix) for suffix in written if location.lower().endswith(suffix))
    return location[:cut], location[cut:]


def writer_class(location: str) -> type[Writer]:
    module, name = format_to_write(location).writer.split(".")
    return getattr(import_module(f"{__package__}.{module}"), name)


def _fields_by_file(image: Image, location: str) -> dict[str, list[int]]:
    """Name the files as in "plate_B06.tif", or "plate_B06_f2.png" where one holds one field."""
    wells, row = wells_of(image), format_to_write(location)
    holds_positions = row.name in _WITH_POSITIONS
    if not wells or row.is_folder or (holds_positions and image.metadata.in_one_file):
        return {}
    parts = wells
    if not holds_positions and any(len(indices) > 1 for indices in wells.values()):
        parts = {}
        for well, indices in wells.items():
            numbers = field_numbers([image.metadata.positions[index] for index in indices])
            parts |= {f"{well}_f{n + 1}": [i] for n, i in zip(numbers, indices, strict=True)}
    stem, suffix = _split(location)
    files = {f"{stem}_{name}{suffix}": own for name, own in parts.items()}
    return files if len(files) > 1 else {}


def _part(plate: Image, indices: Sequence[int]) -> Image:
    """Return some fields of a plate, in their own place and at their own size."""
    known = plate.metadata
    positions = [known.positions[index] for index in indices]
    part = picked(plate, "P", indices[0])
    if len(indices) > 1:
        part = derived(
            part,
            Stacked([picked(plate, "P", index).pixels for index in indices]),
            "P" + part.axes,
            affine=affine_at(plate, positions[0]),
            positions=tuple(positions),
            position_names=tuple(n for i in indices for n in known.position_names[i : i + 1]),
        )
    sizes = [own_size(plate, position) for position in positions]
    part = cropped(part, {axis: slice(0, max(size[axis] for size in sizes)) for axis in "YX"})
    if all(size == sizes[0] for size in sizes):
        part = derived(
            part, positions=tuple(replace(position, size=None) for position in positions)
        )
    return part


def _block(image: Image) -> dict[str, int]:
    return {a: min(n, _BLOCK_SIDE) if a in "YXS" else 1 for a, n in image.sizes.items()}


class WellFilesWriter(DraftWriter):
    """The whole plate gathers in one draft, so that it is computed and resumed as any image is."""

    def __init__(self, image: Image, location: str, memory: int) -> None:
        super().__init__(image, location, memory)
        self.kind, self.memory = writer_class(location), memory
        self.files = _fields_by_file(image, location)
        with held_messages():  # What the format cannot hold is refused before any work.
            self.file_bytes = self._writer(*next(iter(self.files.items()))).image.pixels.nbytes

    def _writer(self, location: str, indices: Sequence[int]) -> Writer:
        return self.kind(
            transposed(_part(self.image, indices), self.image.axes), location, self.memory
        )

    def begin(self, folder: str, block: dict[str, int], in_memory: bool) -> None:
        self.folder, sizes = folder, self.image.sizes
        chunks = chunks_within(block, sizes) | {"S": sizes.get("S", 1)}
        self.begin_draft(folder, chunks, in_memory)

    def finish(self, runner: Runner) -> None:
        self.image, self.runner = derived(self.image, self.draft.levels[0]), runner
        if issubclass(self.kind, PictureWriter):  # One scale for all, so that wells compare.
            pixels = self.image.pixels
            blocks = Parts(whole(pixels.shape), tuple(_block(self.image).values())).values()
            self.extent = extent_of(map(pixels.read, blocks))
        # Small wells are written side by side, and large ones in turn, each with the whole budget.
        said = runner.map(self._write, self.files, "Writing wells", _COPIES * self.file_bytes)
        tell(said[0])  # Those of the other files differ only in the name.

    def _write(self, location: str) -> list[Message]:
        folder = join(self.folder, name_of(location) + ".parts")
        remove(folder)
        make_folder(folder)
        silent = Watcher()  # The progress shown is that through the wells.
        silent.cancelled = current_watcher().cancelled
        with watching(silent), held_messages() as said:
            writer = self._writer(location, self.files[location])
            if isinstance(writer, PictureWriter):
                writer.extent = self.extent
            image, block = writer.image, _block(writer.image)
            writer.begin(folder, block, image.pixels.nbytes <= self.memory * DRAFT_SHARE)
            for box in Parts(whole(image.shape), tuple(block.values())).values():
                writer.store(box, image.pixels.read(box))
            writer.finish(self.runner)
        system, path = filesystem(join(folder, writer.name))
        system.mv(path, filesystem(join(self.folder, writer.name))[1])
        remove(folder)
        return said
