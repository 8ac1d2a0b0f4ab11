"""`napari-fusion compare`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated

from napari_fusion.cli import request, terminal
from napari_fusion.cli.options import (
    Inputs,
    Job,
    Machine,
    Overwrite,
    Reading,
    option,
    split_settings,
)
from napari_fusion.core.errors import FusionError, unknown_name

if TYPE_CHECKING:
    from napari_fusion.methods.base import Method
    from napari_fusion.quality.results import Comparison

Methods = Annotated[
    list[str] | None,
    option(
        "--method",
        "NAME",
        "A method to compare, perhaps with parameters: 'laplacian rule=energy'. Repeat it, or "
        "list names with commas. By default, every method.",
        "Settings",
    ),
]


def compare(
    *,
    inputs: Inputs,
    methods: Methods = None,
    truth: Annotated[
        str | None, option("--truth", "PATH", "The ideal result, for PSNR and SSIM.")
    ] = None,
    radiance: Annotated[
        str | None, option("--radiance", "PATH", "The scene's linear radiance, for TMQI.")
    ] = None,
    csv: Annotated[str | None, option("--csv", "PATH", "Write the table as CSV.")] = None,
    sheet: Annotated[
        str | None, option("--sheet", "PATH", "Write a contact sheet, such as sheet.png.")
    ] = None,
    overwrite: Overwrite = False,
    job: Job,
    reading: Reading,
    machine: Machine,
) -> None:
    """Fuse the same inputs with several methods, and print their metrics and times."""
    from napari_fusion import saving
    from napari_fusion.api.request import chosen_recipe
    from napari_fusion.quality import comparison

    read = [*request.input_paths(inputs, job), *filter(None, (truth, radiance))]
    _check_outputs(csv, sheet, read, overwrite)
    start = chosen_recipe(None, job.preset, job.recipe)
    first = {job.preset or "recipe": start.method} if start else {}
    chosen, others = _choose(first, methods, split_settings(job.settings))
    job = replace(job, settings=[f"{name}={text}" for name, text in others.items()])
    stand_in = None if start else comparison.NEUTRAL_METHOD
    prepared = request.fuse_inputs(inputs, stand_in, reading, job, machine)
    result = comparison.compare(prepared, chosen, truth=truth, radiance=radiance)
    _print(result)
    if csv:
        saving.write_text(result.to_csv(), csv, overwrite=overwrite)
    if sheet:
        saving.write(result.contact_sheet(), sheet, overwrite=overwrite)
    if csv or sheet:
        terminal.say(f"Wrote {', '.join(filter(None, (csv, sheet)))}")


def _check_outputs(csv: str | None, sheet: str | None, read: list[str], overwrite: bool) -> None:
    from napari_fusion import saving
    from napari_fusion.io.locations import locate

    if csv and sheet and locate(csv) == locate(sheet):
        raise FusionError(f"--csv and --sheet are both {csv}; give each its own file.")
    if csv:
        saving.check_target(csv, read, overwrite=overwrite)
    if sheet:
        saving.check_output(sheet, read, overwrite=overwrite)


def _choose(
    first: Mapping[str, "Method"], specs: Sequence[str] | None, settings: Mapping[str, str]
) -> tuple[dict[str, "Method"], dict[str, str]]:
    """Return the methods by label, each with its part of `settings`, and the settings left over."""
    from napari_fusion.api.recipe import Recipe
    from napari_fusion.core.settings import describe
    from napari_fusion.methods import METHOD_NAMES, make_method
    from napari_fusion.quality.comparison import NEUTRAL_METHOD, label_of

    chosen = {label: _parsed(method, settings, {}) for label, method in first.items()}
    for spec in specs or METHOD_NAMES:
        words = spec.split()
        names = [n for word in words if "=" not in word for n in word.split(",") if n] or [spec]
        own = split_settings([word for word in words if "=" in word])
        methods = [_parsed(make_method(name), settings, own) for name in names]
        chosen |= {label_of(method): method for method in methods}
    of_methods = {name for method in chosen.values() for name in describe(type(method))}
    others = {name: text for name, text in settings.items() if name not in of_methods}
    of_groups = Recipe(make_method(NEUTRAL_METHOD)).parameters()
    for name in sorted(others.keys() - of_groups):
        raise unknown_name("parameter", name, [*sorted(of_methods), *of_groups])
    return chosen, others


def _parsed(method: "Method", shared: Mapping[str, str], own: Mapping[str, str]) -> "Method":
    from napari_fusion.core.settings import describe

    known = describe(type(method))
    texts = {name: text for name, text in shared.items() if name in known} | dict(own)
    return method.updated({n: known[n].parse(t) if n in known else t for n, t in texts.items()})


def _print(result: "Comparison") -> None:
    """Print the table with each column's best value in bold; a narrow terminal cuts no number."""
    from rich.text import Text

    titles, *lines = result.cells()
    table = terminal.table(*titles)
    for column in table.columns[1:]:
        column.justify = "right"
    winners = [None, *(result.best(metric.name) for metric in result.metrics), None]
    for row, line in zip(result.rows, lines, strict=True):
        styles = ("bold green" if row is winner else "" for winner in winners)
        table.add_row(*map(Text, map(terminal.plain, line), styles))
    table.width = sum(max(map(len, cells)) + 2 for cells in zip(titles, *lines, strict=True)) - 2
    terminal.out.print(table, crop=False, soft_wrap=True)
    for footnote in result.footnotes():
        terminal.say(footnote)
