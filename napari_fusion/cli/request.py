"""From a command's options to the arguments of `fuse`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from napari_fusion.cli.options import Job, Machine, Reading, split_settings
from napari_fusion.core.errors import FusionError, unknown_name

if TYPE_CHECKING:
    from napari_fusion.api.fusion import Fusion
    from napari_fusion.api.recipe import Recipe
    from napari_fusion.core.image import Image
    from napari_fusion.engine.resources import Resources
    from napari_fusion.prepare.guides import Guides


def fuse_inputs(
    inputs: Sequence[str], method: str | None, reading: Reading, job: Job, machine: Machine
) -> Fusion:
    """Return the lazy fusion that the options ask for."""
    from napari_fusion.api.plan import fuse
    from napari_fusion.api.request import chosen_recipe

    chosen = chosen_recipe(method, job.preset, job.recipe)
    reading = replace(reading, axes=reading.axes or (chosen.axes if chosen else None))
    inputs = _in_order(inputs, job)
    sources: Any = read_inputs(inputs, reading)
    keywords = fuse_keywords(sources, method, job, machine)
    if reading.axes and not (reading.series or reading.pattern):
        # Opened by `fuse` itself, the axes go into the recipe as the files need them.
        sources, keywords["axes"] = inputs, reading.axes
    return fuse(sources, **keywords)


def read_inputs(inputs: Sequence[str], reading: Reading) -> Image | list[Image]:
    """Open one stack, or several sources."""
    from napari_fusion.io import read
    from napari_fusion.io.frames import name_a_hyperstack

    are_frames = len(inputs) > 1 and (reading.pattern or name_a_hyperstack(inputs))
    sources: Sequence[Any] = [inputs] if are_frames else inputs
    series: Sequence[str | None] = reading.series or [None]
    if len(series) == 1:
        series = _for_each(series[0], sources)
    elif len(sources) == 1:
        sources = list(sources) * len(series)
    if len(series) != len(sources):
        raise FusionError(
            f"There are {len(series)} of --series for {len(sources)} inputs; give one for all, or "
            "one for each."
        )
    images = [
        read(source, axes=reading.axes, series=name, pattern=reading.pattern)
        for source, name in zip(sources, series, strict=True)
    ]
    return images[0] if len(images) == 1 else images


def _for_each(series: str | None, sources: Sequence[str]) -> list[str | None]:
    """Give a lone series to the inputs that hold a choice; to all if none does."""
    from napari_fusion.io import list_series

    if series is None or len(sources) == 1:
        return [series] * len(sources)
    choices = [len(list_series(source)) > 1 for source in sources]
    return [series if choice or not any(choices) else None for choice in choices]


def fuse_keywords(
    sources: Image | list[Image], method: str | None, job: Job, machine: Machine
) -> dict[str, Any]:
    """Return the keywords for `fuse(sources, ...)`, for sources that are already open."""
    recipe = recipe_for(sources if isinstance(sources, list) else [sources], method, job)
    return {
        "recipe": replace(recipe, axes=None),
        "guides": guides_for(job),
        "tile": machine.tile,
        "resources": resources_for(machine),
    }


def recipe_for(images: Sequence[Image], method: str | None, job: Job) -> Recipe:
    """Return the method, preset or recipe that was named, with the options' changes."""
    from napari_fusion.api.request import chosen_recipe, default_recipe

    recipe = chosen_recipe(method, job.preset, job.recipe) or default_recipe(images)
    known = recipe.parameters()
    flags = {"align": job.align, "register": job.register, "windows": job.windows}
    values = {name: value for name, value in flags.items() if value}
    for name, text in split_settings(job.settings).items():
        if name not in known:
            raise unknown_name("parameter", name, known)
        values[name] = known[name].parse(text)
    return recipe.updated(values)


def guides_for(job: Job) -> Guides:
    from napari_fusion.api.recipe_files import with_saved_retouch
    from napari_fusion.prepare.guides import Guides

    guides = Guides(
        masks=_one_or_all(job.masks),
        flat_field=job.flat_field,
        dark_frame=job.dark_frame,
        transforms=_one_or_all(job.transforms),
        retouch=job.retouch,
    )
    return with_saved_retouch(guides, job.recipe)


def resources_for(machine: Machine) -> Resources:
    from napari_fusion.engine.resources import Resources

    return Resources(
        memory=machine.memory,
        workers=machine.workers,
        scheduler=machine.scheduler,
        scratch=machine.scratch,
    )


def with_shared_scratch(machine: Machine, folder: str) -> Machine:
    """Give a cluster the outputs' folder for scratch: the one place its workers surely reach."""
    if machine.scheduler is None or machine.scratch is not None:
        return machine
    return replace(machine, scratch=folder)


def input_paths(inputs: Sequence[str], job: Job) -> list[str]:
    """Return every file that the run reads, none of which may be replaced."""
    single = (job.recipe, job.flat_field, job.dark_frame, job.retouch)
    return [*inputs, *(job.masks or ()), *(job.transforms or ()), *filter(None, single)]


def _in_order(inputs: Sequence[str], job: Job) -> list[str]:
    """Undo a shell's sorting of z10 before z2, unless other options count on the given order."""
    from napari_fusion.core.progress import note
    from napari_fusion.io.frames import as_intended

    counted = job.masks or job.windows or job.retouch or "strengths" in split_settings(job.settings)
    ordered = list(inputs) if counted or len(inputs) < 3 else as_intended(inputs)
    if ordered != list(inputs):
        note(f"The inputs are taken in natural order, from {ordered[0]} to {ordered[-1]}.")
    return ordered


def _one_or_all(paths: Sequence[str] | None) -> str | list[str] | None:
    if not paths:
        return None
    return paths[0] if len(paths) == 1 else list(paths)
