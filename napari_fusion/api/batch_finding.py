"""Finding the stacks in folders, accounting for all else that is there, and naming the results."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from os.path import realpath
from pathlib import Path

from napari_fusion import io
from napari_fusion.core.errors import FusionError
from napari_fusion.core.progress import checkpoint, held_messages
from napari_fusion.io import folders, indexes, patterns
from napari_fusion.io.formats import is_zarr, recognised
from napari_fusion.io.locations import (
    filesystem,
    has_suffix,
    is_folder,
    is_url,
    join,
    name_of,
    names_in,
    parent_of,
    reading,
    stem_of,
)
from napari_fusion.io.medical.dicom.finding import is_dicom
from napari_fusion.io.names import recognise

_PLANE, _STACK, _RESULT, _UNREADABLE = "plane", "stack", "result", "unreadable"
_FEWEST_BESIDE_FOLDERS = 3
_SAMPLED = 200  # So many files of a folder are opened, to learn whether all are planes.

Stamp = tuple[str, int, str]  # A file, its size, and when it was changed.


@dataclass
class FoundStacks:
    """What lies in a batch's inputs."""

    stacks: dict[str, tuple[str, ...]] = field(default_factory=dict)  # Each one's inputs.
    left_out: dict[str, str] = field(default_factory=dict)  # With the reason.


class StackFinder:
    """Looks through folders, again and again if need be, opening each file once."""

    def __init__(self, output: str, pattern: str | None, takes_pictures: bool) -> None:
        self._output, self._takes_pictures = realpath(output), takes_pictures
        self._pattern, self._has_folders = pattern, "/" in (pattern or "")
        self._kinds: dict[Stamp, str] = {}

    def find(self, inputs: Sequence[str]) -> FoundStacks:
        found, visited = FoundStacks(), {self._output}
        for location in inputs:
            if not is_folder(location) or is_zarr(location) or self._has_folders:
                found.stacks[location] = (location,)
            else:
                self._search(location, found, visited)
        return found

    def _search(self, folder: str, found: FoundStacks, visited: set[str]) -> None:
        visited.add(realpath(folder))
        try:
            images, subfolders, others = _entries(folder)
        except FusionError:  # Fusing it will say why, as one failure among the stacks.
            found.stacks[folder] = (folder,)
            return
        before = len(found.stacks)
        for subfolder in subfolders:
            if is_zarr(subfolder):
                found.stacks[subfolder] = (subfolder,)
            elif not folders.is_slice(subfolder) and realpath(subfolder) not in visited:
                self._search(subfolder, found, visited)
        fewest = _FEWEST_BESIDE_FOLDERS if len(found.stacks) > before else 2
        lists = [path for path in others if indexes.is_field_list(path)]
        if any(map(folders.is_slice, subfolders)) or (images and lists) or self._are_parts(images):
            found.stacks[folder] = (folder,)
        else:
            self._sort_images(folder, images, fewest, found)
        _sort_others(folder, others, found)
        if not (images or subfolders or others):
            found.left_out[folder] = "It is empty."

    def _are_parts(self, images: Sequence[str]) -> bool:
        """Say whether the files, even if they hold stacks, fit the pattern or form a mosaic."""
        names = list(map(name_of, images))
        if self._pattern is not None:
            return bool(patterns.match(self._pattern, names).places)
        with suppress(FusionError):
            return len(names) > 1 and bool({"Y", "X"} & recognise(names, "ZYX").varying)
        return False

    def _sort_images(self, folder: str, images: list[str], fewest: int, found: FoundStacks) -> None:
        sample = images[:: -(-len(images) // _SAMPLED) or 1]
        kinds = {image: self._kind(image) for image in sample}
        if _STACK in kinds.values() or _PLANE not in kinds.values():
            kinds = {image: self._kind(image) for image in images}
        counts = Counter(kinds.values())
        are_frames = counts[_PLANE] >= fewest
        if are_frames and not counts[_STACK]:
            found.stacks[folder] = (folder,)
            return
        # Beside whole stacks, a few planes are overviews or projections.
        are_frames &= counts[_PLANE] > max(counts[_STACK], _FEWEST_BESIDE_FOLDERS - 1)
        if are_frames:
            found.stacks[folder] = tuple(path for path in images if kinds[path] == _PLANE)
        for path, kind in kinds.items():
            if kind == _RESULT:
                found.left_out[path] = "It was fused earlier."
            elif kind != _PLANE or (self._takes_pictures and not are_frames):
                found.stacks[path] = (path,)
            elif not are_frames:
                found.left_out[path] = "It is a single picture, and no stack."

    def _kind(self, location: str) -> str:
        checkpoint()
        stamp = _stamp(location)
        if stamp not in self._kinds:
            self._kinds[stamp] = _kind_of(location)
        return self._kinds[stamp]


def _entries(folder: str) -> tuple[list[str], list[str], list[str]]:
    """Return a folder's images, subfolders and other files."""
    images, subfolders = folders.contents(folder)
    with reading(folder):
        entries = {join(folder, name) for name in names_in(folder) if not _is_hidden(name)}
    others = folders.in_natural_order(list(entries - {*images, *subfolders}))
    if is_url(folder):
        subfolders += [path for path in others if is_folder(path)]
    return images, subfolders, [path for path in others if path not in subfolders]


def _is_hidden(name: str) -> bool:
    return name.startswith((".", "~$")) or name.lower().endswith(".oif.files")


def _kind_of(location: str) -> str:
    try:
        with held_messages():  # Each stack is read again, under its own name.
            image = io.read(location)
    except FusionError:
        return _UNREADABLE
    if len(image.metadata.paths) > 1:  # The folder's files belong together.
        return _PLANE
    if {"T", "Z"} & set(image.axes) and (image.metadata.recipe is None or "Z" in image.axes):
        return _STACK
    return _PLANE if image.metadata.recipe is None else _RESULT


def _sort_others(folder: str, others: Sequence[str], found: FoundStacks) -> None:
    """Find volumes and DICOM slices. Whatever else lies among frames is their sidecar."""
    unknown = []
    for path in others:
        if not is_url(path) and is_dicom(Path(path)):
            if folder in found.stacks and found.stacks[folder] != (folder,):
                unknown.append(path)
            found.stacks.setdefault(folder, (folder,))
        elif has_suffix(path, ".img") and recognised(path) and f"{path[:-4]}.hdr" in others:
            continue  # Its header stands for both.
        elif has_suffix(path, io.READ_SUFFIXES):
            found.stacks[path] = (path,)
        else:
            unknown.append(path)
    if found.stacks.get(folder) != (folder,):
        found.left_out |= dict.fromkeys(unknown, "It is not in a format that can be read.")


def stamps_of(inputs: Sequence[str], outputs: Collection[str]) -> list[Stamp]:
    """Return the size and time of each file of a stack, which change while it is written."""
    files: list[str] = []
    for location in inputs:
        with suppress(FusionError, OSError):
            if not is_folder(location):
                files.append(location)
            elif not is_zarr(location) and (frames := folders.frames_in(location)):
                files += frames
            else:
                system, path = filesystem(location)
                inner = (name[len(path) :].lstrip("/") for name in system.find(path))
                files += [f"{location}/{name}" for name in inner]
    own = tuple(f"{path}{end}" for path in outputs for end in ("/", ".partial"))
    return [_stamp(file) for file in files if file not in outputs and not file.startswith(own)]


def _stamp(location: str) -> Stamp:
    try:
        if not is_url(location):
            status = Path(location).stat()
            return location, status.st_size, str(status.st_mtime_ns)
        system, path = filesystem(location)
        return location, system.size(path) or 0, str(system.ukey(path))
    except (FusionError, OSError):
        return location, 0, ""


def named(stacks: Collection[str], earlier: Mapping[str, str]) -> dict[str, str]:
    """Name each stack after its file; where names clash, after more of its path.

    `earlier` has the stacks that have results already, by name. They keep their names.
    """

    def short(stack: str) -> str:
        is_plain = is_folder(stack) and not stack.lower().endswith(".zarr")
        return name_of(stack) if is_plain else stem_of(stack.removesuffix(".gz"))

    kept = {stack: name for name, stack in earlier.items()}
    names = {stack: short(stack) for stack in stacks if stack not in kept}
    for longer in (
        lambda stack: f"{name_of(parent_of(stack))}_{short(stack)}",
        lambda stack: f"{name_of(parent_of(stack))}_{name_of(stack).replace('.', '_')}",
        lambda stack: "_".join(Path(stack.replace(".", "_")).parts[1:]),
    ):
        uses = Counter(name.casefold() for name in (*names.values(), *earlier))
        names |= {
            stack: longer(stack) for stack, name in names.items() if uses[name.casefold()] > 1
        }
    uses = Counter(name.casefold() for name in (*names.values(), *earlier))
    if any(uses[name.casefold()] > 1 for name in names.values()):
        raise FusionError("Two stacks would give results of one name; rename one of them.")
    return {(kept | names)[stack]: stack for stack in stacks}
