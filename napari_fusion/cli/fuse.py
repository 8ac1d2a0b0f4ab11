"""`napari-fusion fuse`."""

import time
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from napari_fusion.cli import terminal
from napari_fusion.cli.options import (
    Choices,
    FigureHeights,
    FigureWidth,
    Inputs,
    Machine,
    MethodName,
    Overwrite,
    Reading,
    Resume,
    ZStep,
    option,
    split_z_step,
)
from napari_fusion.cli.request import request_for

if TYPE_CHECKING:
    from napari_fusion.api.plan import Plan
    from napari_fusion.api.products import Outputs
    from napari_fusion.api.recipe import Recipe

_PANEL = "More outputs"
_PROGRAM_BYTES = 230_000_000  # Python, the libraries and the compiled kernels.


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
    figure: Annotated[
        str | None,
        option(
            "--figure", "PATH", "Write a colour picture with a scale bar, such as a .png.", _PANEL
        ),
    ] = None
    figure_width: FigureWidth = None
    figure_heights: FigureHeights = False
    report: Annotated[
        str | None,
        option(
            "--report", "PATH", "Write an HTML page on the run, with a methods paragraph.", _PANEL
        ),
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
            "Write what the survey or --align found (.json), or --register (.tfm). A mosaic's go "
            "to .json, or to .txt as Fiji's TileConfiguration.",
            _PANEL,
        ),
    ] = None
    registered: Annotated[
        str | None,
        option(
            "--registered",
            "FOLDER",
            "Write each scan on the common grid in its own units, with its transform and labels.",
            _PANEL,
        ),
    ] = None
    labels: Annotated[
        list[str] | None,
        option(
            "--labels",
            "N=PATH",
            "A mask, RTSTRUCT or SEG of source N, from 1, to go with it to --registered.",
            _PANEL,
        ),
    ] = None

    def paths(self) -> dict[str, str]:
        """Return the files that were asked for, by what they hold."""
        kinds = ("weights", "depth", "confidence", "heights", "mesh", "figure", "report")
        paths = {kind: getattr(self, kind) for kind in kinds}
        paths |= {"recipe": self.save_recipe, "transforms": self.save_transforms}
        return {kind: path for kind, path in paths.items() if path is not None}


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
    choices: Choices,
    reading: Reading,
    extras: Extras,
    machine: Machine,
) -> None:
    """Fuse a stack along Z, or several images or volumes into one."""
    from napari_fusion.api.plan import Plan
    from napari_fusion.api.products import Outputs
    from napari_fusion.api.registered import RegisteredFolder, parse_labels
    from napari_fusion.api.reports import count_sources
    from napari_fusion.api.request import paths_in
    from napari_fusion.io.locations import locate, parent_of

    started = time.perf_counter()
    bare_step, step = split_z_step(extras.z_step)
    home, folder = parent_of(locate(output)), extras.registered
    request = request_for(inputs, method, reading, choices, machine, home, **step)
    labels = parse_labels(extras.labels or (), folder)
    outputs = Outputs(
        paths={"image": output} | extras.paths(),
        request=request,
        z_step=bare_step,
        figure_width=extras.figure_width,
        figure_heights=extras.figure_heights,
        overwrite=overwrite,
        resume=resume,
    )
    outputs.check(paths_in([marked for _, marked in labels]))
    plan = Plan(request)
    outputs.check_files(plan.outline)
    taken = [*outputs.paths.values()]
    scans = RegisteredFolder(plan.outline, folder, labels, overwrite, taken) if folder else None
    if dry_run:
        _print_plan(plan.surveyed(), outputs)
        return
    fusion = plan.run()
    written = outputs.write(fusion) + (scans.write(fusion) if scans else [])
    count, seconds = count_sources(fusion.sources), time.perf_counter() - started
    done = f"Fused {count} source{'s' * (count != 1)} with {_method_of(fusion.recipe)}"
    if fusion.recipe.layout.stitch and count == 1:
        done = "Stitched the fields"
    terminal.say(f"{done} in {seconds:.1f} s: {', '.join(written)}")


def _method_of(recipe: "Recipe") -> str:
    return "/".join(dict.fromkeys(recipe.layout.channel_methods)) or recipe.method.name


def _print_plan(plan: "Plan", outputs: "Outputs") -> None:
    from napari_fusion.api.reports import count_sources
    from napari_fusion.core.progress import tell
    from napari_fusion.engine.resources import format_size
    from napari_fusion.saving.session import fits_in_memory

    tell(plan.remarks)
    fusion, recipe = plan.outline, plan.recipe
    images, result = outputs.images(fusion), fusion.image
    with outputs.keeping(fusion):
        cost = fusion.estimate()
    pending = "its fields are placed" if recipe.layout.stitch else "alignment crops it"
    unknown = f", before {pending}" * plan.will_crop
    size = sum(image.pixels.nbytes for image in images.values())
    memory = cost.memory + size * fits_in_memory(images, cost.budget)
    terminal.facts(
        {
            "Method": f"{_method_of(recipe)}, on {count_sources(fusion.sources)} sources",
            "Result": f"{terminal.sides(result.shape)} ({result.axes}), {result.dtype}{unknown}",
            "Tiles": f"{cost.tiles:,} of {terminal.sides(cost.tile)}",
            "Workers": cost.workers,
            "Memory": f"about {format_size(memory + _PROGRAM_BYTES)} at the peak: the program "
            f"itself, and {format_size(memory)} of a budget of {format_size(cost.budget)}",
            "Temporary space": format_size(cost.temporary),
            "Output size": f"{format_size(size)} before compression and pyramid",
        }
    )
