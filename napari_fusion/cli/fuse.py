"""`napari-fusion fuse`."""

import math
import time
from contextlib import nullcontext
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from napari_fusion.cli import request, terminal
from napari_fusion.cli.options import (
    Inputs,
    Job,
    Machine,
    MethodName,
    Overwrite,
    Reading,
    Resume,
    ZStep,
    option,
)

if TYPE_CHECKING:
    from napari_fusion.api.fusion import Fusion
    from napari_fusion.api.products import Outputs

_PANEL = "More outputs"


@dataclass(frozen=True, kw_only=True)
class Extras:
    """The outputs beside the fused image."""

    weights: Annotated[
        str | None, option("--weights", "PATH", "Write each source's weights.", _PANEL)
    ] = None
    depth: Annotated[
        str | None, option("--depth", "PATH", "Write the depth, as 0-based plane indices.", _PANEL)
    ] = None
    confidence: Annotated[
        str | None, option("--confidence", "PATH", "Write the depth's confidence.", _PANEL)
    ] = None
    heights: Annotated[
        str | None, option("--heights", "PATH", "Write the depth in physical units.", _PANEL)
    ] = None
    mesh: Annotated[
        str | None, option("--mesh", "PATH", "Write the surface as .ply, .obj or .stl.", _PANEL)
    ] = None
    z_step: ZStep = None
    save_recipe: Annotated[
        str | None, option("--save-recipe", "PATH", "Write the settings as JSON.", _PANEL)
    ] = None
    save_transforms: Annotated[
        str | None,
        option(
            "--save-transforms",
            "PATH",
            "Write what --align found (.json), or what --register found (.tfm).",
            _PANEL,
        ),
    ] = None


def fuse(
    *,
    inputs: Inputs,
    output: Annotated[
        str, option("-o --output", "OUTPUT", "The result; its suffix picks the format.")
    ],
    overwrite: Overwrite = False,
    resume: Resume = False,
    dry_run: Annotated[
        bool, option("--dry-run", None, "Print the tiles, memory and disk space, and stop.")
    ] = False,
    method: MethodName = None,
    job: Job,
    reading: Reading,
    extras: Extras,
    machine: Machine,
) -> None:
    """Fuse a stack along Z, or several images or volumes into one."""
    from napari_fusion.api.products import Outputs
    from napari_fusion.io.locations import locate, parent_of
    from napari_fusion.prepare.forecasting import forecasting

    started = time.perf_counter()
    wanted = {name.removeprefix("save_"): value for name, value in vars(extras).items()}
    outputs = Outputs(
        paths={"image": output} | {k: v for k, v in wanted.items() if isinstance(v, str)},
        retouch=request.guides_for(job).retouch,
        z_step=extras.z_step,
        overwrite=overwrite,
        resume=resume,
        inputs=request.input_paths(inputs, job),
    )
    outputs.check()
    machine = request.with_shared_scratch(machine, parent_of(locate(output)))
    with forecasting() if dry_run else nullcontext():
        fusion = request.fuse_inputs(inputs, method, reading, job, machine)
    if dry_run:
        _print_plan(fusion, outputs)
        return
    written = outputs.write(fusion)
    count, seconds = len(fusion.sources.images), time.perf_counter() - started
    terminal.say(
        f"Fused {count} source{'s' * (count != 1)} with {fusion.recipe.method.name} in "
        f"{seconds:.1f} s: {', '.join(written)}"
    )


def _print_plan(fusion: "Fusion", outputs: "Outputs") -> None:
    from napari_fusion.api.variants import known_recipe
    from napari_fusion.engine.resources import format_size

    plan, result, recipe = fusion.estimate(), fusion.image, known_recipe(fusion)
    crops = recipe.corrections.align and recipe.corrections.borders == "crop"
    unknown = ", before alignment crops it" * (crops and "transforms" not in recipe.guides)
    sizes = (math.prod(i.shape) * i.dtype.itemsize for i in outputs.images(fusion).values())
    terminal.facts(
        {
            "Method": f"{recipe.method.name}, on {len(fusion.sources.images)} sources",
            "Result": f"{terminal.sides(result.shape)} ({result.axes}), {result.dtype}{unknown}",
            "Tiles": f"{plan.tiles:,} of {terminal.sides(plan.tile)}",
            "Workers": plan.workers,
            "Memory": f"{format_size(plan.memory)} of a budget of {format_size(plan.budget)}",
            "Temporary space": format_size(plan.temporary),
            "Output size": f"{format_size(sum(sizes))} before compression and overviews",
        }
    )
