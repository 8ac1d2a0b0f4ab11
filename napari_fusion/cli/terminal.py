"""What the command line prints. Text is always shown as it is, never read as markup."""

import io
import re
import sys
from collections.abc import Mapping, Sequence

from rich.console import Console
from rich.table import Table
from rich.text import Text

from napari_fusion.core.errors import FusionError

out = Console(markup=False, emoji=False, highlight=False)
err = Console(markup=False, emoji=False, highlight=False, stderr=True)

# What users can put right themselves. Anything else is a bug, and keeps its traceback.
MENDABLE = (FusionError, OSError, MemoryError)

_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f]")


def spell_out_unprintables() -> None:
    """Let all text through a narrow encoding, such as that of redirected output on Windows."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and stream.errors != "backslashreplace":
            stream.reconfigure(errors="backslashreplace")


def plain(text: object) -> str:
    """Spell out the characters that would steer a terminal, or that it cannot show."""
    spelled = _CONTROLS.sub(lambda match: repr(match[0])[1:-1], str(text))
    encoding = sys.stdout.encoding or "utf-8"
    return spelled.encode(encoding, "backslashreplace").decode(encoding)


def say(text: str, *, to: Console = out, label: str = "", style: str = "") -> None:
    """Print one line, which only the terminal wraps."""
    line = Text.assemble((label, style), " " if label else "", plain(text))
    to.print(line, soft_wrap=True)


def error(text: str) -> None:
    say(text, to=err, label="Error:", style="bold red")


def warning(text: str) -> None:
    say(text, to=err, label="WARNING:", style="bold black on yellow")


def table(*headers: str) -> Table:
    """Return an empty table in the house style."""
    made = Table(box=None, pad_edge=False, show_header=any(headers))
    for index, header in enumerate(headers):
        made.add_column(header, overflow="fold", style="" if index else "cyan")
    return made


def facts(rows: Mapping[str, object]) -> None:
    """Print labelled values, one a line."""
    width = max(map(len, rows), default=0) + 1
    for label, value in rows.items():
        say(str(value), label=plain(label).ljust(width), style="cyan")


def sides(shape: Sequence[int]) -> str:
    return " × ".join(map(str, shape))
