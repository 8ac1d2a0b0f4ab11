"""Patterns, such as A1_t{t}_z{z}_c{c}.tif, by which users say where each file lies."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from napari_fusion.core.errors import FusionError
from napari_fusion.io.units import length_symbol

Value = int | float | str
# A file's place: its time T, channel C and plane Z, and its position, which is any of a well W,
# a grid's row Y and column X, and a field P.
Fields = dict[str, Value]

LENGTH = r"(?:[nuµμmc]m|microns?)(?![a-z])"
_FIELD = re.compile(r"\{([ptczxyPTCZXY])(?::\d*d?)?\}")
_NUMBER = r"[-+]?[0-9]{1,18}(?:\.[0-9]{1,9})?"
_WORDS = ("{P}", "{C}")  # These stand for any text, and can come in several parts.


@dataclass(frozen=True)
class Naming:
    """What names say of their files. Those that have no part in it are not among `places`."""

    places: dict[str, Fields]
    z_unit: str | None = None  # If Z is a height.
    is_counted: bool = False  # Z, or else P, is an unlabelled number or word: only an order.
    instrument: str = ""
    doubt: str = ""  # A warning, for when the files are taken as planes.

    @property
    def is_plain(self) -> bool:
        """Whether the names give no more than an order."""
        return not self.varying - {"Z"} or (self.is_counted and self.varying == {"P"})

    @property
    def varying(self) -> set[str]:
        keys = {key for own in self.places.values() for key in own}
        return {key for key in keys if len({own.get(key) for own in self.places.values()}) > 1}


def is_pattern(name: str) -> bool:
    return bool(_FIELD.search(name)) or "*" in name or "?" in name


def has_fields(pattern: str | None) -> bool:
    """Say whether a pattern places files, and does not only choose them."""
    return pattern is not None and "{" in pattern


def match(pattern: str, names: Sequence[str]) -> Naming:
    """Place each name that fits a pattern. Of a path, as many parts count as the pattern has."""
    tokens, parts = _tokens(pattern), pattern.count("/") + 1
    found = {name: _match(tokens, "/".join(name.split("/")[-parts:])) for name in names}
    unit = re.search(rf"(?i)\{{z[^}}]*\}}[ _]?({LENGTH})", pattern)
    places = {
        name: {axis: value_of(text) for axis, text in texts.items()}
        for name, texts in found.items()
        if texts is not None
    }
    return Naming(places, z_unit=length_symbol(unit[1].lower()) if unit else None)


def _tokens(pattern: str) -> list[str]:
    """Split a pattern into single characters and fields such as "{Z}"."""
    parts = _FIELD.split(pattern)
    axes = [axis.upper() for axis in parts[1::2]]
    if any(brace in text for text in parts[::2] for brace in "{}"):
        raise FusionError(
            f"The pattern {pattern!r} has a field that is not known; use {{p}}, {{t}}, {{c}} "
            "and {z}, or {y} and {x} for a grid, as in 'A1_t{t}_z{z}_c{c}.tif'."
        )
    if any(axes.count(axis) > 1 for axis in "TZYX"):
        raise FusionError(f"The pattern {pattern!r} repeats a field; put * for the second one.")
    fields = [[f"{{{axis}}}"] for axis in axes] + [[]]
    return [
        token for text, field in zip(parts[::2], fields, strict=True) for token in [*text, *field]
    ]


def _match(tokens: list[str], name: str) -> dict[str, str] | None:
    """Follow all readings at once, since a regular expression can take for ever on many stars."""
    reached: dict[int, dict[str, str]] = {0: {}}
    for token in tokens:
        following: dict[int, dict[str, str]] = {}
        for start, fields in reached.items():
            for stop in _ends(token, name, start):
                if stop not in following:
                    following[stop] = _with(fields, token, name[start:stop])
        reached = following
    return reached.get(len(name))


def _with(texts: dict[str, str], token: str, text: str) -> dict[str, str]:
    if len(token) == 1:
        return texts
    axis = token[1]
    return texts | {axis: f"{texts[axis]}_{text}" if axis in texts else text}


def _ends(token: str, name: str, start: int) -> Sequence[int]:
    """Return where a token that begins at `start` can end."""
    if token == "*":
        return range(start, len(name) + 1)
    if token in _WORDS:
        return range(start + 1, len(name) + 1)
    if len(token) > 1:
        number = re.match(_NUMBER, name[start:])
        return (
            sorted({start + number.end(), start + len(number[0].split(".")[0])}) if number else []
        )
    fits = start < len(name) and token.lower() in ("?", name[start].lower())
    return range(start + 1, start + 1 + fits)


def value_of(text: str) -> Value:
    if not re.fullmatch(_NUMBER, text):
        return text
    return float(text) if "." in text else int(text)
