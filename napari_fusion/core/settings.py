"""Settings as frozen dataclasses, from which forms, options, recipes and docs derive.

A field is a bool, int, float, str or `Literal` of strings, or a `tuple[X, ...]` of one of
those, and may allow `None`.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cache
from numbers import Integral, Real
from types import NoneType
from typing import Any, Literal, Self, cast, get_args, get_origin, get_type_hints

import numpy as np

from napari_fusion.core.errors import FusionError, unknown_name

_SWITCH_WORDS = dict.fromkeys(("true", "yes", "on", "1"), True) | dict.fromkeys(
    ("false", "no", "off", "0"), False
)
_KIND_NAMES = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


class Typed(str):
    """A setting's value as typed on a command line. The setting that gets it parses it."""


def parameter(
    default: Any,
    doc: str,
    *,
    minimum: float | None = None,
    maximum: float | None = None,
    advanced: bool = False,
) -> Any:
    """Declare a field. `doc` is its tooltip and its row in the docs; the limits are inclusive."""
    details = {"doc": doc, "minimum": minimum, "maximum": maximum, "advanced": advanced}
    return field(default=default, metadata=details)


@dataclass(frozen=True)
class Parameter:
    """The description of one field."""

    name: str
    kind: type
    choices: tuple[str, ...]
    optional: bool
    many: bool
    default: Any
    doc: str = ""
    minimum: float | None = None
    maximum: float | None = None
    advanced: bool = False

    def check(self, value: Any) -> Any:
        """Return `value` in the field's own type, or say what is wrong with it."""
        if isinstance(value, Typed):
            return self.parse(str(value))
        if value is None and self.optional:
            return None
        if not self.many:
            return self._check_one(value)
        values = value if isinstance(value, list | tuple | np.ndarray) else [value]
        return tuple(self._check_one(item) for item in values)

    def parse(self, text: str) -> Any:
        """Read a value as typed on a command line: lists are separated by commas."""
        text = text.strip()
        if self.optional and text.lower() in ("", "none", "auto") and text not in self.choices:
            return None
        if self.many:
            words = text.split(",") if text else []
            return self.check([self._parse_one(word.strip()) for word in words])
        return self.check(self._parse_one(text))

    def format(self, value: Any) -> str:
        """Return the text that `parse` reads back as `value`."""
        if isinstance(value, tuple):
            return ",".join(self.format(item) for item in value)
        return str(value).lower() if value is None or isinstance(value, bool) else str(value)

    def _parse_one(self, text: str) -> Any:
        try:
            return _SWITCH_WORDS[text.lower()] if self.kind is bool else self.kind(text)
        except (KeyError, ValueError):
            raise self._wrong(text, _KIND_NAMES[self.kind]) from None

    def _check_one(self, value: Any) -> Any:
        is_switch = isinstance(value, bool | np.bool_)
        accepted: Any = {bool: bool | np.bool_, int: Integral, float: Real, str: str}[self.kind]
        if not isinstance(value, accepted) or is_switch != (self.kind is bool):
            raise self._wrong(value, " or ".join(self.choices) or _KIND_NAMES[self.kind])
        if self.choices and value not in self.choices:
            raise unknown_name(f"{self.name} called", value, self.choices)
        if self.kind in (int, float):
            self._check_limits(value)
        return self.kind(value)

    def _check_limits(self, value: float) -> None:
        low = -math.inf if self.minimum is None else self.minimum
        high = math.inf if self.maximum is None else self.maximum
        if not abs(value) < 1e308:
            raise self._wrong(value, "a finite number")
        if not low <= value <= high:
            limits = [f"at least {low:g}"] * (low > -math.inf)
            limits += [f"at most {high:g}"] * (high < math.inf)
            raise self._wrong(value, " and ".join(limits))

    def _wrong(self, value: Any, expected: str) -> FusionError:
        return FusionError(f"{self.name} must be {expected}, not {value!r:.60}.")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """A group of `parameter` fields, checked when it is made."""

    def __post_init__(self) -> None:
        for name, described in describe(type(self)).items():
            object.__setattr__(self, name, described.check(getattr(self, name)))

    def updated(self, values: Mapping[str, Any]) -> Self:
        """Return a copy with `values` set; an unknown name is a `FusionError`."""
        known = describe(type(self))
        for name in values:
            if name not in known:
                raise unknown_name("parameter", name, known)
        return replace(self, **values)


def describe(settings: type[Settings]) -> dict[str, Parameter]:
    """Return the fields of a settings class, by name."""
    return _described(cast(Any, settings))


@cache
def _described(settings: Any) -> dict[str, Parameter]:
    hints = get_type_hints(settings)
    described = {}
    for declared in fields(settings):
        hint = hints[declared.name]
        optional = NoneType in get_args(hint)
        if optional:
            hint = next(option for option in get_args(hint) if option is not NoneType)
        many = get_origin(hint) is tuple
        if many:
            hint = get_args(hint)[0]
        choices = get_args(hint) if get_origin(hint) is Literal else ()
        kind = str if choices else hint
        described[declared.name] = Parameter(
            declared.name, kind, choices, optional, many, declared.default, **declared.metadata
        )
    return described
