"""A run written out as Python and as a command line, each of which gives the same pixels."""

import os
import shlex
import subprocess
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from napari_fusion.api.recipe import Recipe, changed_settings
from napari_fusion.core.errors import FusionError
from napari_fusion.io.frames import as_intended
from napari_fusion.prepare.guides import Guides

_SWITCHES = ("align", "register")
_GUIDE_FLAGS = {"masks": "--mask"}
_LINE = 88


@dataclass(frozen=True)
class Code:
    """A Python expression, for an input or a guide that exists only in memory."""

    text: str

    def __repr__(self) -> str:
        return self.text


@dataclass(frozen=True, kw_only=True)
class Run:
    """All that a run needs. Inputs and guides are paths, or `Code`."""

    recipe: Recipe
    inputs: Sequence[Any]
    axes: str | None = None  # By default the recipe's.
    series: Sequence[str | int] = ()  # One for all inputs, or one for each.
    pattern: str | None = None
    guides: Guides = field(default_factory=Guides)
    output: str = "fused.ome.tif"


def python_snippet(run: Run) -> str:
    """Return a script that fuses the inputs and writes the result."""
    axes = run.axes or run.recipe.axes
    sources = [repr(source) for source in _python_sources(run, axes)]
    keywords = changed_settings(run.recipe)
    if axes and not (run.series or run.pattern):
        keywords = {"axes": axes} | keywords
    if guides := _guides(run):
        keywords["guides"] = Code(f"nf.Guides({', '.join(_assignments(guides))})")
    arguments = ["sources", repr(run.recipe.method.name), *_assignments(keywords)]
    lines = [
        "import napari_fusion as nf",
        "",
        f"sources = {sources[0]}" if len(sources) == 1 else _wrapped("sources = [", sources, "]"),
        _wrapped("fusion = nf.fuse(", arguments, ")"),
        f"nf.write(fusion.image, {run.output!r})",
    ]
    return "\n".join(lines) + "\n"


def command_line(run: Run) -> str:
    """Return the command, quoted for this system's shell."""
    words = command_words(run)
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)


def command_words(run: Run) -> list[str]:
    # Without the dot, a name that starts with a hyphen would be taken for an option.
    paths = [_path(source) for source in run.inputs]
    words = ["napari-fusion", "fuse", *(f"./{p}" if p.startswith("-") else p for p in paths)]
    words += ["-o", run.output, "--method", run.recipe.method.name]
    for flag, value in (("--axes", run.axes or run.recipe.axes), ("--pattern", run.pattern)):
        words += [flag, value] if value else []
    for series in run.series:
        words += ["--series", str(series)]
    words += _setting_words(run.recipe)
    if as_intended(paths) != paths and not run.recipe.layout.strengths:
        words += ["--set", "strengths="]  # This keeps the order from being taken for a shell's.
    for name, guide in _guides(run).items():
        for path in guide if isinstance(guide, list) else [guide]:
            words += [_GUIDE_FLAGS.get(name, f"--{name.replace('_', '-')}"), _path(path)]
    return words


def _setting_words(recipe: Recipe) -> Iterator[str]:
    known = recipe.parameters()
    for name, value in changed_settings(recipe).items():
        if name in _SWITCHES:
            yield f"--{name}"
        elif name == "windows":
            for window in value:
                yield from ("--window", window)
        elif known[name].parse(text := known[name].format(value)) == value:
            yield from ("--set", f"{name}={text}")
        else:
            raise FusionError(
                f"A command line cannot spell {name}={value!r}; save the recipe and use --recipe."
            )


def _python_sources(run: Run, axes: str | None) -> list[Any]:
    sources = [_plain(source) for source in run.inputs]
    if not (run.series or run.pattern):
        return [Code(f"nf.read({s!r})") if isinstance(s, list) else s for s in sources]
    if run.pattern and len(sources) > 1:
        sources = [sources]
    series: Sequence[Any] = run.series or [None]
    calls = []
    for index in range(max(len(sources), len(series))):
        source, name = sources[index % len(sources)], series[index % len(series)]
        options = {"axes": axes, "series": name, "pattern": run.pattern}
        given = _assignments({key: value for key, value in options.items() if value is not None})
        call = Code(f"nf.read({', '.join([repr(source), *given])})")
        calls.append(source if isinstance(source, Code) else call)
    return calls


def _guides(run: Run) -> dict[str, Any]:
    given = {known.name: getattr(run.guides, known.name) for known in fields(Guides)}
    return {name: _plain(guide) for name, guide in given.items() if guide is not None}


def _plain(source: Any) -> Any:
    """Return paths as text, whose repr needs no import."""
    if isinstance(source, list | tuple):
        return [_plain(image) for image in source]
    return source if isinstance(source, Code) else _path(source)


def _path(source: Any) -> str:
    if not isinstance(source, str | os.PathLike):
        cause = "is many files" if isinstance(source, list) else "exists only in memory"
        what = source.text if isinstance(source, Code) else "An input or a guide"
        raise FusionError(f"{what} {cause}; save it to a file first.")
    return os.fspath(source)


def _assignments(keywords: dict[str, Any]) -> list[str]:
    return [f"{name}={value!r}" for name, value in keywords.items()]


def _wrapped(opening: str, items: Sequence[str], closing: str) -> str:
    line = opening + ", ".join(items) + closing
    if len(line) <= _LINE:
        return line
    return "\n".join([opening, *(f"    {item}," for item in items), closing])
