"""`napari-fusion compare`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated

from napari_fusion.cli import terminal
from napari_fusion.cli.options import (
    Choices,
    Inputs,
    Machine,
    Overwrite,
    Reading,
    option,
    split_settings,
)
from napari_fusion.cli.request import request_for
from napari_fusion.core.errors import FusionError

if TYPE_CHECKING:
    from napari_fusion.quality.comparison import Entry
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
    choices: Choices,
    reading: Reading,
    machine: Machine,
) -> None:
    """Fuse the same inputs with several methods, and print their metrics and times."""
    from napari_fusion import io, saving
    from napari_fusion.api.plan import Plan
    from napari_fusion.api.request import paths_in
    from napari_fusion.core.progress import held_messages
    from napari_fusion.io.locations import exists, locate
    from napari_fusion.quality.comparison import compare_for

    request = request_for(inputs, None, reading, choices, machine)
    references = [path for path in (truth, radiance) if path]
    read = [*request.paths, *references]
    if any(path and exists(locate(path)) for path in (csv, sheet)):
        # Only opening them shows which files a folder, a pattern or a header stands for.
        with held_messages():
            read += Plan(request).outline.sources.paths
            read += paths_in([io.read(path) for path in references])
    _check_outputs(csv, sheet, read, overwrite)
    result = compare_for(request, _entries(methods), choices.preset, truth, radiance)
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


def _entries(specs: Sequence[str] | None) -> list["Entry"]:
    from napari_fusion.methods import make_method, method_names

    entries: list[Entry] = []
    for spec in specs or method_names():
        words = spec.split()
        names = [n for word in words if "=" not in word for n in word.split(",") if n] or [spec]
        own = split_settings([word for word in words if "=" in word])
        entries += [(None, make_method(name), own) for name in names]
    return entries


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
