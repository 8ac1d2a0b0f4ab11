"""Rewrite the reference pages from the code: `python docs/scripts/reference.py`.

Each page keeps its own text down to the marker, and the rest is replaced.
"""

import inspect
import re
from pathlib import Path

import typer

import napari_fusion as nf
from napari_fusion.api.presets import PRESETS
from napari_fusion.cli.app import app
from napari_fusion.cli.methods import allowed_values, summary
from napari_fusion.core.settings import Settings, describe
from napari_fusion.methods import METHOD_NAMES, method_class

DOCS = Path(__file__).resolve().parents[1]
MARKER = "<!-- The rest is written by docs/scripts/reference.py. -->"


def table(headers, rows):
    def line(cells):
        return "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |"

    return "\n".join([line(headers), line(["---"] * len(headers)), *map(line, rows)])


def command_line():
    commands = typer.main.get_command(app).commands
    of_fuse = set()  # Other commands only refer to these.
    for name, command in commands.items():
        groups, shared = {}, []
        for option in command.params:
            spelling = ", ".join(flag for flag in option.opts if flag.startswith("-"))
            spelling = f"{spelling} {option.metavar or ''}".strip() + "..." * (option.nargs < 0)
            row = (f"`{spelling}`", option.help + " Required." * option.required)
            if option.rich_help_panel and name != "fuse" and row in of_fuse:
                shared.append(f"`{option.opts[0]}`")
            else:
                groups.setdefault(option.rich_help_panel or "Argument", []).append(row)
            if name == "fuse":
                of_fuse.add(row)
        yield f"## `{name}`"
        yield " ".join(command.help.split())
        for panel, rows in groups.items():
            yield table([panel, "Meaning"], rows)
        if shared:
            yield f"As in [`fuse`](#fuse): {', '.join(shared)}."


def settings_table(group):
    rows = [
        (f"`{p.name}`", f"`{p.format(p.default)}`".replace("``", ""), allowed_values(p), p.doc)
        for p in describe(group).values()
    ]
    return table(["Name", "Default", "Values", "Meaning"], rows) if rows else "No parameters."


def parameters():
    yield "## Presets"
    rows = []
    for preset in PRESETS.values():
        known = nf.Recipe(nf.make_method(preset.method)).parameters()
        values = (f"`{n}={known[n].format(known[n].check(v))}`" for n, v in preset.settings.items())
        rows.append((f"`{preset.name}`", preset.summary, f"`{preset.method}`", " ".join(values)))
    yield table(["Preset", "Job", "Method", "Settings"], rows)
    yield "## Methods"
    for name in METHOD_NAMES:
        method = method_class(name)
        maps = [*method.maps, *("depth", "confidence") * method.gives_depth]
        yield f"### `{name}`"
        yield f"{summary(method)} Maps: {', '.join(maps)}."
        yield settings_table(method)
    yield "## Settings for every method"
    for group in (nf.Layout, nf.Corrections, nf.Volumes):
        yield from (f"### {group.__name__}", summary(group), settings_table(group))


def call_of(name, function):
    """Return a signature without its annotations, wrapped."""
    signature = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for n, p in signature.parameters.items() if n != "self"]
    text = str(inspect.Signature(bare)).replace("<factory>", "...")
    lines = [name]
    for word in text.split(" "):
        if len(lines[-1] + word) > 88:
            lines.append("    ")
        lines[-1] += f"{word} "
    return "\n".join(line.rstrip() for line in lines)


def docstring(thing):
    """Yield a NumPy-style docstring's text, and its parameters as a table."""
    text, _, section = inspect.getdoc(thing).partition("\n\nParameters\n----------\n")
    yield text
    rows = [
        (", ".join(f"`{name}`" for name in names.split(", ")), " ".join(meaning.split()))
        for names, meaning in re.findall(r"^(\S.*)\n((?: +.*\n?)+)", section, re.M)
    ]
    if rows:
        yield table(["Parameter", "Meaning"], rows)


def members_of(kind):
    for name, member in vars(kind).items():
        member = getattr(kind, name) if isinstance(member, classmethod) else member
        if not name.startswith("_") and (callable(member) or hasattr(member, "__get__")):
            spelling = call_of(name, member) if callable(member) else name
            if meaning := (inspect.getdoc(member) or "").partition("\n\n")[0]:
                yield f"`{' '.join(spelling.split())}`", " ".join(meaning.split())


def python():
    for name in sorted(nf.__all__, key=lambda name: (name[0].isupper(), name != "fuse", name)):
        thing = getattr(nf, name)
        is_class = isinstance(thing, type)
        yield f"## `{name}`"
        if not (is_class and issubclass(thing, nf.Fusion | Exception)):
            yield f"```python\n{call_of(f'nf.{name}', thing)}\n```"
        yield from docstring(thing)
        if is_class and issubclass(thing, Settings) and thing is not nf.Method:
            yield f"Its fields are listed under [Parameters](parameters.md#{name.lower()})."
        elif is_class and (rows := list(members_of(thing))):
            yield table(["Member", "Meaning"], rows)


PAGES = {"command-line.md": command_line, "parameters.md": parameters, "python.md": python}


def current_text(page):
    """Return what the page should say now."""
    own = (DOCS / page).read_text(encoding="utf-8").partition(MARKER)[0]
    return "\n\n".join([own + MARKER, *PAGES[page]()]) + "\n"


if __name__ == "__main__":
    for page in PAGES:
        (DOCS / page).write_text(current_text(page), encoding="utf-8")
