"""A request written out as Python and as a command line, each of which gives the same pixels."""

import os
import shlex
import subprocess
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from napari_fusion.api.recipe import Recipe, changed_settings
from napari_fusion.api.request import Request, guide_flag
from napari_fusion.core.errors import FusionError
from napari_fusion.io.frames import as_intended

_SWITCHES = ("align", "register")
_LINE = 88


@dataclass(frozen=True)
class Code:
    """A Python expression, for an input or a guide that exists only in memory."""

    text: str

    def __repr__(self) -> str:
        return self.text


def python_snippet(request: Request, output: str) -> str:
    """Return a script that fuses the inputs and writes the result. They are paths, or `Code`."""
    axes, recipe = request.stated_axes, _recipe_of(request)
    sources = [repr(source) for source in _python_sources(request, axes)]
    keywords = changed_settings(recipe)
    if axes and not (request.series or request.pattern):
        keywords = {"axes": axes} | keywords
    if guides := _guides(request):
        keywords["guides"] = Code(f"nf.Guides({', '.join(_assignments(guides))})")
    arguments = ["sources", repr(recipe.method.name), *_assignments(keywords)]
    lines = [
        "import napari_fusion as nf",
        "",
        f"sources = {sources[0]}" if len(sources) == 1 else _wrapped("sources = [", sources, "]"),
        _wrapped("fusion = nf.fuse(", arguments, ")"),
        f"nf.write(fusion.image, {output!r})",
    ]
    return "\n".join(lines) + "\n"


def command_line(request: Request, output: str) -> str:
    """Return the command, quoted for this system's shell."""
    words = command_words(request, output)
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)


def command_words(request: Request, output: str) -> list[str]:
    recipe = _recipe_of(request)
    # Without the dot, a name that starts with a hyphen would be taken for an option.
    paths = [_path(source) for source in request.inputs]
    words = ["napari-fusion", "fuse", *(f"./{p}" if p.startswith("-") else p for p in paths)]
    words += ["-o", output, "--method", recipe.method.name]
    for flag, value in (("--axes", request.stated_axes), ("--pattern", request.pattern)):
        words += [flag, value] if value else []
    for series in request.series:
        words += ["--series", str(series)]
    words += _setting_words(recipe)
    if as_intended(paths) != paths and not recipe.layout.strengths:
        words += ["--set", "strengths="]  # This keeps the order from being taken for a shell's.
    for name, guide in _guides(request).items():
        for path in guide if isinstance(guide, list) else [guide]:
            words += [guide_flag(name), _path(path)]
    return words


def _recipe_of(request: Request) -> Recipe:
    assert request.recipe is not None, "A snippet spells out every setting."
    return request.applied_to(request.recipe)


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


def _python_sources(request: Request, axes: str | None) -> list[Any]:
    sources = [_plain(source) for source in request.inputs]
    if not (request.series or request.pattern):
        return [Code(f"nf.read({s!r})") if isinstance(s, list) else s for s in sources]
    if request.pattern and len(sources) > 1:
        sources = [sources]
    series: Sequence[Any] = request.series or [None]
    calls = []
    for index in range(max(len(sources), len(series))):
        source, name = sources[index % len(sources)], series[index % len(series)]
        options = {"axes": axes, "series": name, "pattern": request.pattern}
        given = _assignments({key: value for key, value in options.items() if value is not None})
        call = Code(f"nf.read({', '.join([repr(source), *given])})")
        calls.append(source if isinstance(source, Code) else call)
    return calls


def _guides(request: Request) -> dict[str, Any]:
    given = vars(request.guides)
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
