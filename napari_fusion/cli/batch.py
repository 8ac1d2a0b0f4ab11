"""`napari-fusion batch`."""

from collections import Counter
from contextlib import suppress
from dataclasses import replace
from typing import Annotated, cast

import typer

from napari_fusion.cli import terminal
from napari_fusion.cli.options import (
    Choices,
    FigureHeights,
    FigureWidth,
    Machine,
    MethodName,
    Overwrite,
    Reading,
    Resume,
    ZStep,
    arguments,
    option,
    split_z_step,
)
from napari_fusion.cli.request import request_for
from napari_fusion.core.errors import listed

_SOME_FAILED = 1


def batch(
    *,
    inputs: Annotated[
        list[str],
        arguments(
            "Stacks or folders of them; or patients' folders, or a CSV manifest of patients."
        ),
    ],
    output: Annotated[
        str, option("-o --output", "FOLDER", "Where the results go, named after their stacks.")
    ],
    suffix: Annotated[
        str | None,
        option("--format", "SUFFIX", "By default ome.tif, and nii.gz for patients."),
    ] = None,
    watch: Annotated[
        bool, option("--watch", None, "Go on, and fuse each stack when it is finished or grows.")
    ] = False,
    settle: Annotated[
        float,
        option("--settle", "SECONDS", "How long a watched stack must be unchanged; by default 5."),
    ] = 5.0,
    overwrite: Overwrite = False,
    resume: Resume = False,
    method: MethodName = None,
    choices: Choices,
    reading: Reading,
    maps: Annotated[
        list[str] | None,
        option(
            "--also",
            "KIND",
            "Write weights, depth, confidence, heights, figure, report or registered too, as "
            "STACK_KIND. Repeat it, or list several with commas.",
            "More outputs",
        ),
    ] = None,
    figure_width: FigureWidth = None,
    figure_heights: FigureHeights = False,
    z_step: ZStep = None,
    machine: Machine,
) -> None:
    """Fuse many stacks or patients. Finished ones are skipped; a failure stops no other."""
    from napari_fusion.api.batch_summary import FAILED, FUSED, SKIPPED, SUMMARY, BatchResult
    from napari_fusion.api.batches import Batch
    from napari_fusion.api.products import Outputs
    from napari_fusion.cli.watcher import TerminalWatcher
    from napari_fusion.core.progress import Cancelled, current_watcher
    from napari_fusion.io.locations import name_of

    bare_step, step = split_z_step(z_step)
    request = request_for([], method, reading, choices, machine, output, **step)
    outputs = Outputs(
        paths={},
        request=replace(request, inputs=inputs),
        z_step=bare_step,
        figure_width=figure_width,
        figure_heights=figure_heights,
        overwrite=overwrite,
        resume=resume,
    )
    work = Batch(outputs, output, suffix, " ".join(maps or ()).replace(",", " ").split())
    watcher = cast(TerminalWatcher, current_watcher())
    results: dict[str, BatchResult] = {}

    def show(result: BatchResult) -> None:
        watcher.clear()
        results[result.name] = result
        cause = f", and waits for a change: {result.failure}" if watch and result.failure else ""
        terminal.say(f"[{len(results)}/{len(work.stacks)}] {result.name}: {result.status}{cause}")

    if watch:
        terminal.say("Watching for stacks; press Ctrl-C to end.")
        with suppress(KeyboardInterrupt, Cancelled):
            work.watch(show, settle)
    else:
        work.run(show)
    if watcher.warnings and len(results) > 1:  # By now they may have left the screen.
        terminal.say("The warnings once more:", to=terminal.err)
        for warning in watcher.warnings:
            terminal.warning(warning)
    failures = [result for result in results.values() if result.failure]
    for result in failures:
        terminal.error(f"{result.name}: {result.failure}")
    if work.left_out:
        names = listed([name_of(path) for path in work.left_out])
        terminal.say(f"Left out, as {SUMMARY} explains: {names}.")
    counts = Counter(result.status for result in results.values())
    terminal.say(", ".join(f"{counts[end]} {end}" for end in (FUSED, SKIPPED, FAILED)) + ".")
    if failures:
        raise typer.Exit(_SOME_FAILED)
