"""From a command's options to a request."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from napari_fusion.cli.options import Choices, Machine, Reading, split_settings

if TYPE_CHECKING:
    from napari_fusion.api.request import Request


def request_for(
    inputs: Sequence[str],
    method: str | None,
    reading: Reading,
    choices: Choices,
    machine: Machine,
    folder: str | None = None,
    **more: str,
) -> Request:
    """Return what the options say. `folder` is where the outputs go, and `more` are settings."""
    from napari_fusion.api.request import Request
    from napari_fusion.engine.resources import Resources
    from napari_fusion.prepare.guides import Guides

    flags = {
        "pixel_size": choices.pixel_size,
        "align": choices.align,
        "register": choices.register,
        "windows": choices.windows,
    }
    settings: dict[str, Any] = {name: value for name, value in flags.items() if value}
    if choices.stitch is not None:
        settings["stitch"] = choices.stitch
    return Request(
        inputs=_in_order(inputs, choices),
        axes=reading.axes,
        series=reading.series or (),
        pattern=reading.pattern,
        settings=settings | more | split_settings(choices.settings),
        guides=Guides(
            masks=_one_or_all(choices.masks),
            flat_field=choices.flat_field,
            dark_frame=choices.dark_frame,
            transforms=_one_or_all(choices.transforms),
            retouch=choices.retouch,
        ),
        resources=Resources(
            memory=machine.memory,
            workers=machine.workers,
            scheduler=machine.scheduler,
            # The outputs' folder is the one place that a cluster's workers surely reach.
            scratch=machine.scratch or (folder if machine.scheduler else None),
        ),
        tile=machine.tile,
    ).starting_from(method, choices.preset, choices.recipe)


def _in_order(inputs: Sequence[str], choices: Choices) -> list[str]:
    """Undo a shell's sorting of z10 before z2, unless other options count on the given order."""
    from napari_fusion.core.progress import note
    from napari_fusion.io.frames import as_intended

    guided = choices.masks or choices.windows or choices.retouch
    counted = guided or "strengths" in split_settings(choices.settings)
    ordered = list(inputs) if counted or len(inputs) < 3 else as_intended(inputs)
    if ordered != list(inputs):
        note(f"The inputs are taken in natural order, from {ordered[0]} to {ordered[-1]}.")
    return ordered


def _one_or_all(paths: Sequence[str] | None) -> str | list[str] | None:
    if not paths:
        return None
    return paths[0] if len(paths) == 1 else list(paths)
