"""`napari-fusion batch`."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, cast

import typer

from napari_fusion.cli import terminal
from napari_fusion.cli.options import (
    Choices,
    Machine,
    MethodName,
    Overwrite,
    Reading,
    Resume,
    ZStep,
    arguments,
    option,
)
from napari_fusion.cli.request import request_for

_STAGE = "Stacks"
_SOME_FAILED = 1
_FUSED, _SKIPPED, _FAILED = "fused", "skipped", "failed"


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
    choices: Choices,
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
    from napari_fusion.api.batches import Batch
    from napari_fusion.api.products import Outputs
    from napari_fusion.cli.watcher import TerminalWatcher
    from napari_fusion.core.progress import current_watcher, report

    request = replace(request_for([], method, reading, choices, machine, output), inputs=inputs)
    outputs = Outputs(paths={}, request=request, z_step=z_step, overwrite=overwrite, resume=resume)
    work = Batch(outputs, output, suffix, maps or ())
    watcher = cast(TerminalWatcher, current_watcher())
    counts, failures = Counter[str](), {}
    for done, name in enumerate(work.stacks):
        report(_STAGE, done, len(work.stacks))
        watcher.subject = f"{name}: "
        try:
            outcome = _FUSED if work.fuse(name) else _SKIPPED
        except Exception as failure:
            outcome, failures[name] = _FAILED, terminal.sentence(failure)
        watcher.clear()
        counts[outcome] += 1
        terminal.say(f"[{done + 1}/{len(work.stacks)}] {name}: {outcome}")
    _summarise(counts, failures, watcher.warnings)


def _summarise(counts: Counter[str], failures: dict[str, str], warnings: Sequence[str]) -> None:
    for warning in warnings:
        terminal.warning(warning)
    for name, cause in failures.items():
        terminal.error(f"{name}: {cause}")
    terminal.say(", ".join(f"{counts[end]} {end}" for end in (_FUSED, _SKIPPED, _FAILED)) + ".")
    if failures:
        raise typer.Exit(_SOME_FAILED)
