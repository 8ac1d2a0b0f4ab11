"""One request for many stacks: finding them, naming their results, and fusing each."""

import gc
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from os.path import realpath
from pathlib import Path

from natsort import natsorted

from napari_fusion import io
from napari_fusion.api.plan import Plan, default_recipe
from napari_fusion.api.products import IMAGES, Outputs
from napari_fusion.core.errors import FusionError, unknown_name
from napari_fusion.core.progress import held_messages
from napari_fusion.io.folders import frames_in
from napari_fusion.io.formats import is_zarr
from napari_fusion.io.locations import (
    exists,
    filesystem,
    is_folder,
    join,
    locate,
    name_of,
    names_in,
    parent_of,
    reason,
    stem_of,
)

# Maps hold floats, which these formats cannot.
_PICTURES = (".png", ".jpg", ".jpeg")
# These files belong together, so their folder is the stack.
_SLICES = (".dcm", ".dicom", ".ima")


class Batch:
    """The stacks within a request's inputs, by the names that their results get in `folder`.

    `outputs` has the request and the options of writing, but no paths.
    """

    def __init__(self, outputs: Outputs, folder: str, suffix: str, maps: Sequence[str]) -> None:
        self._outputs, self._folder, request = outputs, locate(folder), outputs.request
        # A mistake in the options would fail every stack alike, so it is refused at once.
        self._endings = _endings(suffix, maps)
        request.applied_to(request.recipe or default_recipe([]))
        own = {realpath(self._folder)}
        found = (_stacks_in(path, set(own)) or [path] for path in map(locate, request.inputs))
        self.stacks = _named([stack for group in found for stack in group])
        _check_apart(self.stacks, self._folder, self._endings)
        _make_folder(self._folder)

    def fuse(self, name: str) -> bool:
        """Write what is missing of one stack's results, and say whether anything was."""
        paths = {kind: join(self._folder, name + end) for kind, end in self._endings.items()}
        paths = {
            k: path for k, path in paths.items() if self._outputs.overwrite or not exists(path)
        }
        if not paths:
            return False
        request = replace(self._outputs.request, inputs=[self.stacks[name]])
        outputs = replace(self._outputs, paths=paths, request=request)
        gc.collect()  # This stack needs the last one's memory and scratch space.
        outputs.check()
        outputs.write(Plan(request).run())
        return True


def _endings(suffix: str, maps: Sequence[str]) -> dict[str, str]:
    """Return what follows a stack's name in the name of each of its outputs."""
    suffix = "." + suffix.lower().lstrip(".")
    if suffix not in io.WRITE_SUFFIXES:
        raise unknown_name("format", suffix[1:], [known[1:] for known in io.WRITE_SUFFIXES])
    for name in maps:
        if name not in IMAGES[1:]:
            raise unknown_name("map", name, IMAGES[1:])
    of_maps = ".tif" if suffix in _PICTURES else suffix
    return {"image": suffix} | {name: f"_{name}{of_maps}" for name in maps}


def _stacks_in(location: str, visited: set[str]) -> list[str]:
    """Return the stacks in a folder and its subfolders; none if it is no folder of stacks."""
    if not is_folder(location) or is_zarr(location):
        return []
    if _are_frames(frames_in(location)):
        return []
    visited.add(realpath(location))
    stacks = []
    for name in natsorted(names_in(location)):
        entry = join(location, name)
        if name.startswith(".") or realpath(entry) in visited:
            continue
        if is_folder(entry):
            stacks += _stacks_in(entry, visited) or [entry] * io.can_read(entry)
        elif name.lower().endswith(io.READ_SUFFIXES) and not name.lower().endswith(_SLICES):
            stacks.append(entry)
    return stacks


def _are_frames(files: Sequence[str]) -> bool:
    """Say whether most of the first few files are single planes, and not stacks."""
    votes = []
    for file in files[:5]:
        try:
            with held_messages():  # Each stack is read again, under its own name.
                image = io.read(file)
        except FusionError:
            votes.append(False)
            continue
        if image.metadata.recipe is None:
            votes.append(not {"T", "Z"} & set(image.axes) or len(image.metadata.paths) > 1)
    return sum(votes) > max(1, len(votes) / 2)


def _named(stacks: Sequence[str]) -> dict[str, str]:
    """Name each stack after its file; where names clash, after more of its path."""

    def short(stack: str) -> str:
        is_plain = is_folder(stack) and not stack.lower().endswith(".zarr")
        return name_of(stack) if is_plain else stem_of(stack.removesuffix(".gz"))

    names = {stack: short(stack) for stack in stacks}
    for longer in (
        lambda stack: f"{name_of(parent_of(stack))}_{short(stack)}",
        lambda stack: f"{name_of(parent_of(stack))}_{name_of(stack).replace('.', '_')}",
        lambda stack: "_".join(Path(stack.replace(".", "_")).parts[1:]),
    ):
        uses = Counter(name.casefold() for name in names.values())
        names |= {
            stack: longer(stack) for stack, name in names.items() if uses[name.casefold()] > 1
        }
    if len({name.casefold() for name in names.values()}) < len(names):
        raise FusionError("Two stacks would give results of one name; rename one of them.")
    return {name: stack for stack, name in names.items()}


def _check_apart(stacks: dict[str, str], folder: str, endings: dict[str, str]) -> None:
    """An input with a result's name would be replaced, or be taken for a finished result."""
    inputs = set(map(realpath, stacks.values()))
    for path in (join(folder, name + ending) for name in stacks for ending in endings.values()):
        if realpath(path) in inputs:
            raise FusionError(f"{path} is an input; choose another folder for the results.")


def _make_folder(folder: str) -> None:
    system, path = filesystem(folder)
    try:
        system.makedirs(path, exist_ok=True)
    except OSError as error:
        raise FusionError(
            f"The folder {folder} cannot be made ({reason(error)}); choose another."
        ) from error
