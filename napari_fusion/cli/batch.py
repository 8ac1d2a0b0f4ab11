"""`napari-fusion batch`."""

import gc
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from os.path import realpath
from pathlib import Path
from typing import Annotated, cast

import typer

from napari_fusion.cli import request, terminal
from napari_fusion.cli.options import (
    Job,
    Machine,
    MethodName,
    Overwrite,
    Reading,
    Resume,
    ZStep,
    arguments,
    option,
)
from napari_fusion.core.errors import FusionError, unknown_name

_STAGE = "Stacks"
_SOME_FAILED = 1
_FUSED, _SKIPPED, _FAILED = "fused", "skipped", "failed"
# Maps hold floats, which these formats cannot.
_PICTURES = (".png", ".jpg", ".jpeg")
# These files belong together, so their folder is the stack.
_SLICES = (".dcm", ".dicom", ".ima")


def batch(
    *,
    inputs: Annotated[
        list[str], arguments("Stacks (files, or folders of frames), or folders of stacks.")
    ],
    output: Annotated[
        str, option("-o --output", "FOLDER", "Where the results go, named after their stacks.")
    ],
    suffix: Annotated[
        str, option("--format", "SUFFIX", "The results' format; by default ome.tif.")
    ] = "ome.tif",
    overwrite: Overwrite = False,
    resume: Resume = False,
    method: MethodName = None,
    job: Job,
    reading: Reading,
    maps: Annotated[
        list[str] | None,
        option(
            "--also",
            "MAP",
            "Write weights, depth, confidence or heights too, as NAME_MAP. Repeatable.",
            "More outputs",
        ),
    ] = None,
    z_step: ZStep = None,
    machine: Machine,
) -> None:
    """Fuse many stacks with one recipe. Finished ones are skipped; a failure stops no other."""
    from napari_fusion.api.products import Outputs
    from napari_fusion.cli.watcher import TerminalWatcher
    from napari_fusion.core.progress import current_watcher, report
    from napari_fusion.io.locations import exists, join, locate

    # A mistake in the options would fail every stack alike, so it ends the command at once.
    endings = _endings(suffix, maps or ())
    request.recipe_for([], method, job)
    request.resources_for(machine)
    folder = locate(output)
    found = (_stacks_in(path, {realpath(folder)}) or [path] for path in map(locate, inputs))
    stacks = _named([stack for group in found for stack in group])
    template = Outputs(
        paths={},
        retouch=request.guides_for(job).retouch,
        z_step=z_step,
        overwrite=overwrite,
        resume=resume,
    )
    _check_apart(stacks, folder, endings)
    _make_folder(folder)
    machine = request.with_shared_scratch(machine, folder)

    watcher = cast(TerminalWatcher, current_watcher())
    counts, failures = Counter[str](), {}
    for done, (name, stack) in enumerate(stacks.items()):
        report(_STAGE, done, len(stacks))
        watcher.subject = f"{name}: "
        paths = {kind: join(folder, name + ending) for kind, ending in endings.items()}
        missing = {kind: path for kind, path in paths.items() if overwrite or not exists(path)}
        outputs = replace(template, paths=missing, inputs=request.input_paths([stack], job))
        outcome = _FUSED if outputs.paths else _SKIPPED
        try:
            if outputs.paths:
                outputs.check()
                outputs.write(request.fuse_inputs([stack], method, reading, job, machine))
        except Exception as failure:
            outcome, failures[name] = _FAILED, terminal.sentence(failure)
        watcher.clear()
        counts[outcome] += 1
        terminal.say(f"[{done + 1}/{len(stacks)}] {name}: {outcome}")
        if outcome != _SKIPPED:
            gc.collect()  # The next stack needs this one's memory and scratch space.
    _summarise(counts, failures, watcher.warnings)


def _summarise(counts: Counter[str], failures: dict[str, str], warnings: Sequence[str]) -> None:
    for warning in warnings:
        terminal.warning(warning)
    for name, cause in failures.items():
        terminal.error(f"{name}: {cause}")
    terminal.say(", ".join(f"{counts[end]} {end}" for end in (_FUSED, _SKIPPED, _FAILED)) + ".")
    if failures:
        raise typer.Exit(_SOME_FAILED)


def _endings(suffix: str, maps: Sequence[str]) -> dict[str, str]:
    """Return what follows a stack's name in the name of each of its outputs."""
    from napari_fusion.api.products import IMAGES
    from napari_fusion.io import WRITE_SUFFIXES

    suffix = "." + suffix.lower().lstrip(".")
    if suffix not in WRITE_SUFFIXES:
        raise unknown_name("format", suffix[1:], [known[1:] for known in WRITE_SUFFIXES])
    for name in maps:
        if name not in IMAGES[1:]:
            raise unknown_name("map", name, IMAGES[1:])
    of_maps = ".tif" if suffix in _PICTURES else suffix
    return {"image": suffix} | {name: f"_{name}{of_maps}" for name in maps}


def _stacks_in(location: str, visited: set[str]) -> list[str]:
    """Return the stacks in a folder and its subfolders; none if it is no folder of stacks."""
    from natsort import natsorted

    from napari_fusion import io
    from napari_fusion.io import frames, locations
    from napari_fusion.io.formats import is_zarr

    if not locations.is_folder(location) or is_zarr(location):
        return []
    if _are_frames(frames.frames_in(location)):
        return []
    visited.add(realpath(location))
    stacks = []
    for name in natsorted(locations.names_in(location)):
        entry = locations.join(location, name)
        if name.startswith(".") or realpath(entry) in visited:
            continue
        if locations.is_folder(entry):
            stacks += _stacks_in(entry, visited) or [entry] * io.can_read(entry)
        elif name.lower().endswith(io.READ_SUFFIXES) and not name.lower().endswith(_SLICES):
            stacks.append(entry)
    return stacks


def _are_frames(files: Sequence[str]) -> bool:
    """Say whether most of the first few files are single planes, and not stacks."""
    from napari_fusion.core.progress import Watcher, watching
    from napari_fusion.io import read

    class Quiet(Watcher):
        def on_warning(self, message: str) -> None:
            """Each stack is read again, under its own name."""

    votes = []
    for file in files[:5]:
        try:
            with watching(Quiet()):
                image = read(file)
        except FusionError:
            votes.append(False)
            continue
        if image.metadata.recipe is None:
            votes.append(not {"T", "Z"} & set(image.axes) or len(image.metadata.paths) > 1)
    return sum(votes) > max(1, len(votes) / 2)


def _named(stacks: Sequence[str]) -> dict[str, str]:
    """Name each stack after its file; where names clash, after more of its path."""
    from napari_fusion.io.locations import is_folder, name_of, parent_of, stem_of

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
    from napari_fusion.io.locations import join

    inputs = set(map(realpath, stacks.values()))
    for path in (join(folder, name + ending) for name in stacks for ending in endings.values()):
        if realpath(path) in inputs:
            raise FusionError(f"{path} is an input; choose another folder for the results.")


def _make_folder(folder: str) -> None:
    from napari_fusion.io.locations import filesystem, reason

    system, path = filesystem(folder)
    try:
        system.makedirs(path, exist_ok=True)
    except OSError as error:
        raise FusionError(
            f"The folder {folder} cannot be made ({reason(error)}); choose another."
        ) from error
