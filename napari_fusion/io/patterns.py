"""File names, such as A1_t03_z012_c2.tif, that say where each file lies in a hyperstack."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from typing import Any

from natsort import natsort_key

from napari_fusion.core.errors import FusionError

Value = int | float | str
Fields = dict[str, Value]  # A file's place, by axis.

_FIELD = re.compile(r"\{([ptczPTCZ])(?::\d*d?)?\}")
_LABELS = {
    "P": ("p", "s", "f", "m", "xy", "pos", "position", "site", "scene", "field", "fov", "tile"),
    "T": ("t", "tp", "time"),
    "C": ("c", "ch", "w", "chan", "channel"),
    "Z": ("z", "zs", "plane", "slice"),
}
_AXIS_OF = {label: axis for axis, labels in _LABELS.items() for label in labels}
_NUMBER = r"-?[0-9]{1,18}(?:\.[0-9]{1,9})?"
_LABELLED = re.compile(rf"(?ai)(?<![a-z])({'|'.join(_AXIS_OF)})[_= ]?({_NUMBER})")
_WELL = re.compile(r"(?<![A-Za-z0-9])[A-P][0-9]{1,2}(?![A-Za-z0-9])")
_DYE = re.compile(
    r"(?i)(?<![a-z0-9])(dapi|hoechst|e?[bcgry]fp|fitc|tritc|cy[2-7]|mcherry|txred|texasred|dic|bf"
    r"|brightfield|phase|red|green|blue|(?:af|alexa)[0-9]{3})(?![a-z0-9])"
)


@dataclass(frozen=True)
class FileGrid:
    """Files arranged along axes, the last varying fastest."""

    values: dict[str, list[Value]]
    names: list[str]


def is_pattern(name: str) -> bool:
    return bool(_FIELD.search(name)) or "*" in name or "?" in name


def match(pattern: str, names: Sequence[str]) -> dict[str, Fields]:
    """Return the fields of each name that fits a pattern of {p}, {t}, {c}, {z}, * and ?."""
    tokens = _tokens(pattern)
    found = {name: _match(tokens, name) for name in names}
    return {name: fields for name, fields in found.items() if fields is not None}


def _tokens(pattern: str) -> list[str]:
    """Split a pattern into single characters and fields such as "{Z}"."""
    parts = _FIELD.split(pattern)
    axes = [axis.upper() for axis in parts[1::2]]
    if any(brace in text for text in parts[::2] for brace in "{}"):
        raise FusionError(
            f"The pattern {pattern!r} has a field that is not known; use {{p}}, {{t}}, {{c}} "
            "and {z}, as in 'A1_t{t}_z{z}_c{c}.tif'."
        )
    if len(set(axes)) < len(axes):
        raise FusionError(f"The pattern {pattern!r} repeats a field; put * for the second one.")
    fields = [[f"{{{axis}}}"] for axis in axes] + [[]]
    return [
        token for text, field in zip(parts[::2], fields, strict=True) for token in [*text, *field]
    ]


def _match(tokens: list[str], name: str) -> Fields | None:
    """Follow all readings at once, since a regular expression can take for ever on many stars."""
    reached: dict[int, Fields] = {0: {}}
    for token in tokens:
        following: dict[int, Fields] = {}
        for start, fields in reached.items():
            for stop in _ends(token, name, start):
                if stop not in following:
                    taken = {token[1]: _value(name[start:stop])} if len(token) > 1 else {}
                    following[stop] = fields | taken
        reached = following
    return reached.get(len(name))


def _ends(token: str, name: str, start: int) -> Sequence[int]:
    """Return where a token that begins at `start` can end."""
    if token == "*":
        return range(start, len(name) + 1)
    if token in ("{P}", "{C}"):
        return range(start + 1, len(name) + 1)
    if token in ("{T}", "{Z}"):
        number = re.match(_NUMBER, name[start:])
        return (
            sorted({start + number.end(), start + len(number[0].split(".")[0])}) if number else []
        )
    fits = start < len(name) and token.lower() in ("?", name[start].lower())
    return range(start + 1, start + 1 + fits)


def _value(text: str) -> Value:
    if not re.fullmatch(_NUMBER, text):
        return text
    return float(text) if "." in text else int(text)


def recognise(names: Sequence[str], inside: str = "") -> dict[str, Fields] | None:
    """Return the fields of names that label their plane, or of files with the planes `inside`.

    Without a plane, labels are too likely to be a camera's prefix, as in P1010001.JPG.
    """
    found = {name: _labelled(name) for name in names}
    labels = set.intersection(*(set(own) for own, _ in found.values())) - set(inside)
    if "Z" not in labels and "Z" not in inside:
        return None
    values = {axis: [own[axis] for own, _ in found.values()] for axis in labels}
    values = {a: own for a, own in values.items() if a == "Z" or len(set(own)) > 1}
    if len(set(values.get("Z", []))) == len(names):
        values = {"Z": values["Z"]}  # Whatever else varies is a counter or a time stamp.
    for axis, finder in (("C", _DYE), ("P", _WELL)):
        words: list[Value] = [" ".join(finder.findall(rest)) for _, rest in found.values()]
        if axis not in (*values, *inside) and len(set(words)) > 1 and _clash(values, len(names)):
            values[axis] = words
    if "Z" in inside and _clash(values, len(names)):
        return None
    return _by_name(names, values)


def _labelled(name: str) -> tuple[Fields, str]:
    """Return the labelled numbers in a name, and the rest of it. Of two, the later counts."""
    # C3 and F7 at the start of a name are wells, which keep their row.
    start = 1 if _WELL.match(name) else 0
    marks = {_AXIS_OF[mark[1].lower()]: mark for mark in _LABELLED.finditer(name, start)}
    rest = name
    for mark in sorted(marks.values(), key=lambda mark: -mark.start()):
        rest = f"{rest[: mark.start()]}_{rest[mark.end() :]}"
    return {axis: _value(mark[2]) for axis, mark in marks.items()}, rest


def _clash(values: dict[str, list[Value]], count: int) -> bool:
    return len(set(zip(*values.values(), strict=True))) < count


def _by_name(names: Sequence[str], values: dict[str, list[Any]]) -> dict[str, Fields]:
    # A dash before every number, as in z-1, z-2, is no minus sign.
    dashed = [a for a, own in values.items() if all(not isinstance(v, str) and v <= 0 for v in own)]
    values = values | {axis: [abs(value) for value in values[axis]] for axis in dashed}
    return {name: {axis: own[n] for axis, own in values.items()} for n, name in enumerate(names)}


def arrange(fields: dict[str, Fields]) -> FileGrid:
    """Put the files in order, and refuse a place that has two files or none."""
    axes = [axis for axis in "PTCZ" if axis in next(iter(fields.values()))]
    places: dict[tuple[Value, ...], str] = {}
    for name, own in fields.items():
        place = tuple(own[axis] for axis in axes)
        if places.setdefault(place, name) != name:
            raise FusionError(
                f"{places[place]} and {name} are both {_describe(axes, place)}; tell them apart "
                "with a pattern such as '{p}_t{t}_z{z}_c{c}.tif' (pattern= or --pattern)."
            )
    values = {axis: sorted({own[axis] for own in fields.values()}, key=_rank) for axis in axes}
    for place in product(*values.values()):
        if place not in places:
            raise _missing(axes, place, places)
    return FileGrid(values, [places[place] for place in product(*values.values())])


def _rank(value: Value) -> tuple[bool, Any]:
    return (True, natsort_key(value)) if isinstance(value, str) else (False, value)


def check_numbering(grid: FileGrid) -> None:
    """Refuse a plane that the numbering skips in all channels and times. Heights may be uneven."""
    numbers: list[Any] = grid.values.get("Z", [])
    if not all(isinstance(number, int) for number in numbers):
        return
    step = math.gcd(*(after - before for before, after in pairwise(numbers)))
    places = dict(zip(product(*grid.values.values()), grid.names, strict=True))
    for before, after in pairwise(numbers):
        if after - before > step:
            raise _missing(list(grid.values), (*next(iter(places))[:-1], before + step), places)


def _missing(
    axes: Sequence[str], place: tuple[Value, ...], places: dict[tuple[Value, ...], str]
) -> FusionError:
    """Name the absent file after one that differs from it in a single labelled number."""
    name = "A file"
    for other, model in places.items():
        differing = [n for n, value in enumerate(other) if value != place[n]]
        marks = {_AXIS_OF[mark[1].lower()]: mark for mark in _LABELLED.finditer(model)}
        mark = marks.get(axes[differing[0]]) if len(differing) == 1 else None
        if mark and mark[2].isdecimal() and int(mark[2]) == other[differing[0]]:
            number = str(place[differing[0]]).zfill(len(mark[2]))
            name = model[: mark.start(2)] + number + model[mark.end(2) :]
            break
    return FusionError(
        f"{name} is missing from the pattern, at {_describe(axes, place)}; restore it."
    )


def _describe(axes: Sequence[str], place: Sequence[Value]) -> str:
    return ", ".join(f"{axis.lower()} {value}" for axis, value in zip(axes, place, strict=True))
