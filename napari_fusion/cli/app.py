"""The commands, and how each of them ends."""

import atexit
import gc
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Annotated, Any

import typer

from napari_fusion.cli import terminal
from napari_fusion.cli.batch import batch
from napari_fusion.cli.compare import compare
from napari_fusion.cli.demo import demo
from napari_fusion.cli.fuse import fuse
from napari_fusion.cli.info import info
from napari_fusion.cli.methods import methods
from napari_fusion.cli.options import flattened, option
from napari_fusion.core.errors import explain

COMMANDS: tuple[Callable[..., Any], ...] = (fuse, batch, compare, info, methods, demo)
USER_ERROR, INTERRUPTED = 2, 130


def _watched(command: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(command)
    def run(**values: Any) -> Any:
        from napari_fusion.cli.watcher import watched

        with watched():
            return command(**values)

    return run


app = typer.Typer(add_completion=False, context_settings={"help_option_names": ["-h", "--help"]})
for _command in COMMANDS:
    app.command()(flattened(_watched(_command)))


@app.callback(invoke_without_command=True)
def _root(
    context: typer.Context,
    version: Annotated[bool, option("--version", None, "Print the version.")] = False,
) -> None:
    """Fuse many images of one scene into the best single one."""
    if version:
        import napari_fusion

        terminal.say(f"napari-fusion {napari_fusion.__version__}")
        raise typer.Exit
    if context.invoked_subcommand is None:
        typer.echo(context.get_help())


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status. By default it is this process's command."""
    if arguments is None:
        _skip_full_collections()
    terminal.spell_out_unprintables()
    command = typer.main.get_command(app)
    try:
        status = command.main(arguments, "napari-fusion", standalone_mode=False) or 0
    except typer.TyperException as error:
        terminal.error(" ".join(error.format_message().split()))
        return USER_ERROR
    except terminal.MENDABLE as error:
        terminal.error(explain(error))
        return USER_ERROR
    if status == INTERRUPTED:
        terminal.say("Interrupted.", to=terminal.err)
    return status


def _skip_full_collections() -> None:
    """Walking every imported object, during the imports and at exit, is a fifth of a short run.

    Young objects are collected as often as ever, so that cycles cannot pile up pixels.
    """
    young, middle, _ = gc.get_threshold()
    gc.set_threshold(young, middle, 1000)
    atexit.register(gc.freeze)
