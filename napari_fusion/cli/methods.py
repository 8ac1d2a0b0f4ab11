"""`napari-fusion methods`."""

from typing import TYPE_CHECKING, Annotated

import typer

from napari_fusion.cli import terminal
from napari_fusion.cli.options import option

if TYPE_CHECKING:
    from napari_fusion.core.settings import Parameter, Settings

_KINDS = {bool: "true, false", int: "whole number", float: "number", str: "text"}


def methods(
    name: Annotated[
        str | None,
        typer.Argument(metavar="NAME", help="A method or preset, to list what --set can change."),
    ] = None,
    names: Annotated[bool, option("--names", None, "Print only the names, one a line.")] = False,
) -> None:
    """List the methods and presets, or one method's parameters."""
    from napari_fusion.methods import method_names

    if names:
        for known in method_names():
            terminal.say(known)
    elif name is None:
        _print_choices()
    else:
        _print_parameters(name)


def summary(settings: "type[Settings]") -> str:
    """Return the first line of a class's docstring."""
    return (settings.__doc__ or "").strip().partition("\n")[0]


def allowed_values(parameter: "Parameter") -> str:
    """Say what a parameter can be set to."""
    text = ", ".join(parameter.choices) or _KINDS[parameter.kind]
    if parameter.many:
        text = f"list of {text}{'s' * (parameter.kind in (int, float))}"
    if parameter.minimum is not None:
        text += f" from {parameter.minimum:g}"
    if parameter.maximum is not None:
        text += f" to {parameter.maximum:g}"
    return text + ", or none" * parameter.optional


def _print_choices() -> None:
    from napari_fusion.api.presets import PRESETS
    from napari_fusion.methods import method_class, method_names

    presets = terminal.table("--preset", "Method", "Job")
    for preset in PRESETS.values():
        presets.add_row(preset.name, preset.method, preset.summary)
    table = terminal.table("--method", "What it does")
    for name in method_names():
        table.add_row(name, summary(method_class(name)))
    terminal.out.print(presets, "", table, "", "`napari-fusion methods NAME` lists its parameters.")


def _print_parameters(name: str) -> None:
    import napari_fusion as nf
    from napari_fusion.api.presets import PRESETS
    from napari_fusion.core.settings import describe
    from napari_fusion.methods import method_class, method_names

    preset = None if name in method_names() else PRESETS.get(name)
    defaults = preset.settings if preset else {}
    if preset:
        terminal.say(preset.summary, label=f"{name}:", style="bold")
        name = preset.method
    for title, group in (
        (name, method_class(name)),
        *((group.__name__, group) for group in (nf.Layout, nf.Corrections, nf.Volumes)),
    ):
        terminal.say(summary(group), label=f"{title}:", style="bold")
        table = terminal.table("--set", "Default", "Meaning")
        for known in describe(group).values():
            meaning = f"{known.doc} ({allowed_values(known)})".lstrip()
            default = defaults.get(known.name, known.default)
            table.add_row(known.name, known.format(default), meaning)
        terminal.out.print(table if table.rows else "It has no parameters.", "")
