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
from napari_fusion.core.settings import describe
from napari_fusion.methods import METHOD_NAMES, method_class

DOCS = Path(__file__).resolve().parents[1]
MARKER = "<!-- The rest is written by docs/scripts/reference.py. -->"
GROUPS = (nf.Layout, nf.Corrections, nf.Volumes)
# A guide explains these, so the page on Python only points there.
EXPLAINED = {
    **{group: f"parameters.md#{group.__name__.lower()}" for group in GROUPS},
    nf.Method: "adding-a-method.md#a-full-method",
    nf.method_from_score: "adding-a-method.md#from-a-score",
    nf.Recipe: "recipes.md#the-format",
}
FOR_THE_WIDGET = {"image_on"}  # Members that take what only the widget has.


def bullets(rows):
    return "\n".join(f"- {name}: {meaning}" for name, meaning in rows)


def command_line():
    commands = typer.main.get_command(app).commands
    of_fuse = {}  # Other commands only refer to these, by their group.
    for name, command in commands.items():
        groups, shared = {}, {}
        for option in command.params:
            spelling = ", ".join(flag for flag in option.opts if flag.startswith("-"))
            spelling = f"{spelling} {option.metavar or ''}".strip() + "..." * (option.nargs < 0)
            is_required = option.required and spelling.startswith("-")
            row = f"`{spelling}`", option.help + " Required." * is_required
            panel = option.rich_help_panel
            if name != "fuse" and row in of_fuse.get(panel, ()):
                shared.setdefault(panel, []).append(f"`{spelling.split()[0]}`")
            else:
                groups.setdefault(panel if name == "fuse" else None, []).append(row)
        of_fuse = of_fuse or groups
        yield f"## `{name}`"
        yield " ".join(command.help.split())
        for panel, rows in groups.items():
            yield from [f"### {panel}"] * bool(panel)
            yield bullets(rows)
        if shared:
            names = (
                f"[{panel}](#{panel.lower().replace(' ', '-')})"
                if panel and len(flags) == len(of_fuse[panel])
                else ", ".join(flags)
                for panel, flags in shared.items()
            )
            yield f"As in `fuse`: {', '.join(names)}."


def limits(parameter):
    """Return the allowed values, without what the default shows already."""
    text = re.sub(r", or none$|^true, false$|^text\b", "", allowed_values(parameter))
    text = re.sub(r"^list of (whole )?\w+", "list", text)
    text = re.sub(r"^(whole )?number ?", "", text)
    text = re.sub(r"from (\S+) to (\S+)", r"\1–\2", text)
    return f" ({text})" if text else ""


def settings_of(group, title, seen):
    """Yield a group's settings. Those that an earlier group explained only refer to it."""
    rows, shared = [], {}
    for parameter in describe(group).values():
        spelling = f"`{parameter.name}={parameter.format(parameter.default)}`"
        first = seen.setdefault((parameter.name, parameter.doc, limits(parameter)), title)
        if first == title:
            rows.append((spelling + limits(parameter), parameter.doc))
        else:
            shared.setdefault(first, []).append(spelling)
    if rows:
        yield bullets(rows)
    for first, spellings in shared.items():
        yield f"As in [`{first}`](#{first}): {', '.join(spellings)}."


def parameters():
    yield "## Presets"
    rows, seen = [], {}
    for preset in PRESETS.values():
        known = nf.Recipe(nf.make_method(preset.method)).parameters()
        values = (f"`{n}={known[n].format(known[n].check(v))}`" for n, v in preset.settings.items())
        made_of = "" if preset.name == "auto" else f" ({' '.join([f'`{preset.method}`', *values])})"
        rows.append((f"**`{preset.name}`**", preset.summary + made_of))
    yield bullets(rows)
    yield "## Methods"
    for name in METHOD_NAMES:
        method = method_class(name)
        maps = [*method.maps, *("depth", "confidence") * method.gives_depth]
        maps.remove("weights")
        yield f"### `{name}`"
        yield summary(method) + f" Maps: {', '.join(maps)}." * bool(maps)
        yield from settings_of(method, name, seen)
    yield "## Settings for every method"
    for group in GROUPS:
        yield from (f"### {group.__name__}", summary(group))
        yield from settings_of(group, group.__name__, {})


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
    """Yield a NumPy-style docstring's text, and its parameters as a list."""
    text, _, section = inspect.getdoc(thing).partition("\n\nParameters\n----------\n")
    yield text
    rows = [
        (", ".join(f"`{name}`" for name in names.split(", ")), " ".join(meaning.split()))
        for names, meaning in re.findall(r"^(\S.*)\n((?: +.*\n?)+)", section, re.M)
    ]
    if rows:
        yield bullets(rows)


def members_of(kind):
    for name, member in vars(kind).items():
        member = getattr(kind, name) if isinstance(member, classmethod) else member
        is_shown = not name.startswith("_") and name not in FOR_THE_WIDGET
        if is_shown and (callable(member) or hasattr(member, "__get__")):
            spelling = call_of(name, member) if callable(member) else name
            if meaning := (inspect.getdoc(member) or "").partition("\n\n")[0]:
                yield f"`{' '.join(spelling.split())}`", " ".join(meaning.split())


def python():
    for name in sorted(nf.__all__, key=lambda name: (name[0].isupper(), name != "fuse", name)):
        thing = getattr(nf, name)
        is_class = isinstance(thing, type)
        yield f"## `{name}`"
        if thing in EXPLAINED:
            headline = inspect.getdoc(thing).partition("\n")[0]
            yield f"{headline} [Details]({EXPLAINED[thing]})."
            continue
        if not (is_class and issubclass(thing, nf.Fusion | Exception)):
            yield f"```python\n{call_of(f'nf.{name}', thing)}\n```"
        yield from docstring(thing)
        if is_class and (rows := list(members_of(thing))):
            yield from ("Members:", bullets(rows))


PAGES = {"command-line.md": command_line, "parameters.md": parameters, "python.md": python}


def current_text(page):
    """Return what the page should say now."""
    own = (DOCS / page).read_text(encoding="utf-8").partition(MARKER)[0]
    return "\n\n".join([own + MARKER, *PAGES[page]()]) + "\n"


if __name__ == "__main__":
    for page in PAGES:
        (DOCS / page).write_text(current_text(page), encoding="utf-8")
