"""What was done, as versioned JSON. A recipe is data: loading one runs no code."""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, fields, replace
from functools import cache
from importlib import metadata
from itertools import groupby
from typing import Any, NamedTuple

from napari_fusion.api.presets import Preset
from napari_fusion.core.errors import FusionError, unknown_name
from napari_fusion.core.settings import Parameter, describe
from napari_fusion.methods import METHOD_NAMES, make_method, method_names
from napari_fusion.methods.base import Method
from napari_fusion.prepare.corrections import Corrections
from napari_fusion.prepare.guides import Guides
from napari_fusion.prepare.layout import Layout
from napari_fusion.prepare.volumes import Volumes

VERSION = 2
GROUPS = ("method", "layout", "corrections", "volumes")

_FORMAT = "napari-fusion recipe"
_MOST_INPUTS = 10**6
_KIND_NAMES = {dict: "an object", list: "a list", str: "text", int: "a whole number"}


class Input(NamedTuple):
    """What a recipe keeps of an input. Its path could hold a patient's name."""

    axes: str
    shape: tuple[int, ...]
    dtype: str


@dataclass(frozen=True)
class Recipe:
    """The settings of a fusion, enough to repeat it on given inputs.

    Parameters
    ----------
    method, layout, corrections, volumes
        The method object, and the three groups of settings.
    axes
        The axes as they were given, if they were.
    inputs
        The axes, shape and type of each input, for the record.
    guides
        The fields of `Guides` that were used; repeating the run needs them again.
    value_range
        Black and white as they were found, if the method needed them, for the record.
    series
        The numbers of the series that were read, if any were named.
    needs
        What else must be given again: a "pattern", or a "retouch" that was an image of labels.
    choices
        What the survey chose and why, in a line each, for the record.
    made_by
        The version of napari-fusion that wrote a recipe that was read; "" if it does not say.
    """

    method: Method
    layout: Layout = field(default_factory=Layout)
    corrections: Corrections = field(default_factory=Corrections)
    volumes: Volumes = field(default_factory=Volumes)
    axes: str | None = None
    inputs: tuple[Input, ...] = ()
    guides: tuple[str, ...] = ()
    value_range: tuple[float, float] | None = None
    series: tuple[int, ...] = ()
    needs: tuple[str, ...] = ()
    choices: tuple[str, ...] = field(default=(), compare=False)
    made_by: str | None = field(default=None, compare=False)

    @property
    def has_retouch_beside(self) -> bool:
        """Whether a retouch was saved beside the recipe's file."""
        return "retouch" in self.guides and "retouch" not in self.needs

    def methods_for(self, channels: int) -> tuple[Method, ...]:
        """Return each channel's method, or nothing if all have the recipe's own."""
        names = self.layout.channel_methods
        if names and len(names) != channels:
            raise FusionError(
                f"channel_methods names {len(names)} methods for {channels} channels; give one "
                "for each, or none with --set channel_methods=."
            )
        return tuple(self.method if n == self.method.name else make_method(n) for n in names)

    def parameters(self) -> dict[str, Parameter]:
        """Describe every setting, by name."""
        groups = (describe(type(getattr(self, group))) for group in GROUPS)
        shared = {name: parameter for group in groups for name, parameter in group.items()}
        return shared | describe(type(self.method))  # An added method may use a newer name.

    def updated(self, values: Mapping[str, Any]) -> "Recipe":
        """Return a copy with these settings, of whichever group."""
        known = self.parameters()
        for name in values:
            if name not in known:
                raise unknown_name("parameter", name, known)
        changes, of_method = {}, describe(type(self.method))
        for group in GROUPS:
            settings = getattr(self, group)
            own = of_method if group == "method" else describe(type(settings)).keys() - of_method
            changes[group] = settings.updated({n: v for n, v in values.items() if n in own})
        return replace(self, **changes)

    def to_json(self) -> str:
        """Return the recipe as JSON text, with every setting written out."""
        content = {"format": _FORMAT, "version": VERSION} | asdict(self)
        content["method"] = {"name": self.method.name, "parameters": content["method"]}
        content["made_by"] = product_version() if self.made_by is None else self.made_by
        content["inputs"] = [
            given._asdict() | {"count": len(list(alike))} for given, alike in groupby(self.inputs)
        ]
        return json.dumps(content, indent=2)

    @classmethod
    def from_json(cls, text: str | bytes) -> "Recipe":
        """Read JSON text. Settings that it leaves out have their defaults."""
        return recipe_from_json(text, "The recipe")


@cache
def product_version() -> str:
    return metadata.version("napari-fusion")


def from_preset(preset: Preset) -> Recipe:
    return Recipe(make_method(preset.method)).updated(preset.settings)


def changed_settings(recipe: Recipe) -> dict[str, Any]:
    """Return the settings that differ from their defaults, by name."""
    values = {name: v for group in GROUPS for name, v in asdict(getattr(recipe, group)).items()}
    values |= asdict(recipe.method)
    return {n: values[n] for n, known in recipe.parameters().items() if values[n] != known.default}


class _Damage(Exception):
    """A field of a recipe, and what is wrong with it."""


def recipe_from_json(text: str | bytes, title: str) -> Recipe:
    try:
        content = json.loads(
            text.lstrip("\ufeff") if isinstance(text, str) else text,
            object_pairs_hook=_once_each,
            parse_float=_number,
        )
        if not isinstance(content, dict) or content.get("format", _FORMAT) != _FORMAT:
            raise FusionError(f"{title} is some other JSON; give one that napari-fusion saved.")
        if (version := _field(content, "version", int)) > VERSION:
            raise FusionError(
                f"{title} has version {version}, from a newer napari-fusion than this one, which "
                f"reads up to version {VERSION}; upgrade to use it."
            )
        _check_method(_field(_field(content, "method", dict), "name", str, within="method."), title)
        return _from_content(content)
    except _Damage as damage:
        place, cause = damage.args
        raise FusionError(f"{title} is damaged at {place!r:.80}: {cause}") from None
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, column {error.colno}"
        raise FusionError(f"{title} is not valid JSON at {place}; correct it there.") from None
    except (ValueError, RecursionError):
        raise FusionError(f"{title} is not JSON text in UTF-8; save it again as that.") from None


def _check_method(name: str, title: str) -> None:
    if name not in METHOD_NAMES and name not in method_names():
        raise FusionError(
            f"{title} needs the method {name!r:.60}, which is not here; install the package that "
            "provides it, or first run the code that defines it."
        )


def _from_content(content: dict[str, Any]) -> Recipe:
    if content["version"] < 1:
        raise _Damage("version", "it must be at least 1.")
    _check_names(content, ["format", "version", *(known.name for known in fields(Recipe))])
    described = _field(content, "method", dict)
    _check_names(described, ["name", "parameters"], "method.")
    method = make_method(described["name"])
    settings: dict[str, Any] = {
        "method": _settings(method, described, "parameters", within="method."),
        "layout": _settings(Layout(), content, "layout"),
        "corrections": _settings(Corrections(), content, "corrections"),
        "volumes": _settings(Volumes(), content, "volumes"),
    }
    guides = _field(content, "guides", list, [])
    with _at("guides"):
        for name in guides:
            if name not in (known := [guide.name for guide in fields(Guides)]):
                raise unknown_name("guide", name, known)
    return Recipe(
        **settings,
        axes=_field(content, "axes", str, "") or None,
        inputs=_inputs(_field(content, "inputs", list, [])),
        guides=tuple(guides),
        value_range=_value_range(content.get("value_range")),
        series=_all_of(content, "series", int),
        needs=_all_of(content, "needs", str),
        choices=_all_of(content, "choices", str),
        made_by=_maker(content),
    )


def _all_of(content: dict[str, Any], name: str, kind: type) -> tuple[Any, ...]:
    entries = _field(content, name, list, [])
    if any(type(entry) is not kind for entry in entries):
        raise _Damage(name, f"each entry must be {_KIND_NAMES[kind]}.")
    return tuple(entries)


def _maker(content: dict[str, Any]) -> str | None:
    """Version 1 did not name its maker. A recipe written by hand has none, and no inputs."""
    if content.get("made_by") is None and not content.get("inputs"):
        return None
    maker = _field(content, "made_by", str, "")
    if not re.fullmatch(r"[\w.+!-]{0,60}", maker):
        raise _Damage("made_by", "it must be a version number.")
    return maker


def _settings(defaults: Any, content: dict[str, Any], name: str, within: str = "") -> Any:
    values, known = _field(content, name, dict, {}, within), describe(type(defaults))
    _check_names(values, list(known), f"{within}{name}.")
    for setting, value in values.items():
        with _at(f"{within}{name}.{setting}"):
            known[setting].check(value)
    with _at(within + name):
        return defaults.updated(values)


def _inputs(entries: list[Any]) -> tuple[Input, ...]:
    inputs: list[Input] = []
    for index, entry in enumerate(entries):
        within = f"inputs[{index}]."
        if not isinstance(entry, dict):
            raise _Damage(within[:-1], "it must be an object.")
        axes, dtype = (_field(entry, name, str, within=within) for name in ("axes", "dtype"))
        shape = _field(entry, "shape", list, within=within)
        if len(shape) != len(axes) or any(type(length) is not int for length in shape):
            raise _Damage(within + "shape", "it must hold a whole number for each axis.")
        count = _field(entry, "count", int, 1, within)
        if not 0 < count <= _MOST_INPUTS - len(inputs):
            raise _Damage(within + "count", f"there must be from 1 to {_MOST_INPUTS} inputs.")
        inputs += [Input(axes, tuple(shape), dtype)] * count
    return tuple(inputs)


def _value_range(value: Any) -> tuple[float, float] | None:
    with _at("value_range"):
        limits = describe(Layout)["value_range"].check(value)
    if limits is not None and len(limits) != 2:
        raise _Damage("value_range", "it must hold black and white.")
    return limits


def _field(
    content: dict[str, Any], name: str, kind: type, default: Any = None, within: str = ""
) -> Any:
    value = default if content.get(name) is None else content[name]
    if value is None:
        raise _Damage(within + name, f"it is missing; add it, as {_KIND_NAMES[kind]}.")
    if type(value) is not kind:
        raise _Damage(within + name, f"it must be {_KIND_NAMES[kind]}, not {value!r:.60}.")
    return value


def _check_names(content: dict[str, Any], known: list[str], within: str = "") -> None:
    for name in content:
        if name not in known:
            with _at(within + name):
                raise unknown_name("field", name[:60], known)


def _number(text: str) -> int | float:
    """Some programs write every number with a point."""
    number = float(text)
    return int(number) if number.is_integer() else number


def _once_each(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    content: dict[str, Any] = {}
    for name, value in pairs:
        if name in content:
            raise _Damage(name, "it is given twice; remove one.")
        content[name] = value
    return content


@contextmanager
def _at(place: str) -> Iterator[None]:
    try:
        yield
    except FusionError as error:
        message = str(error)
        raise _Damage(place, message[0].lower() + message[1:]) from None
