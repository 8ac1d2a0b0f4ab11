"""File names, such as A1_t03_z012_c2.tif, that say where each file lies in a hyperstack."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise, product

from natsort import natsorted

from napari_fusion.errors import FusionError

Value = int | str

_FIELD = re.compile(r"\{([ptczPTCZ])(?::\d*d?)?\}")
_LABELS = {
    "P": ("p", "s", "f", "m", "xy", "pos", "position", "site", "scene", "field", "fov", "tile"),
    "T": ("t", "tp", "time"),
    "C": ("c", "ch", "w", "chan", "channel"),
    "Z": ("z", "zs", "plane", "slice"),
}
_AXIS_OF = {label: axis for axis, labels in _LABELS.items() for label in labels}
_LABELLED = re.compile(rf"(?i)(?<![a-z])({'|'.join(_AXIS_OF)})[_= -]?([0-9]+)")
_WELL = re.compile(r"(?<![A-Za-z0-9])[A-P][0-9]{1,2}(?![A-Za-z0-9])")
_DYE = re.compile(
    r"(?i)(?<![a-z0-9])(dapi|hoechst|e?[bcgry]fp|fitc|tritc|cy[2-7]|mcherry|txred|texasred|dic|bf"
    r"|brightfield|phase|red|green|blue|(?:af|alexa)[0-9]{3})(?![a-z0-9])"
)


@dataclass(frozen=True)
class Grid:
    """Files arranged along axes, the last varying fastest."""

    values: dict[str, list[Value]]
    names: list[str]


def is_pattern(name: str) -> bool:
    return bool(_FIELD.search(name)) or "*" in name or "?" in name


def match(pattern: str, names: Sequence[str]) -> dict[str, dict[str, Value]]:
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


def _match(tokens: list[str], name: str) -> dict[str, Value] | None:
    """Follow all readings at once, since a regular expression can take for ever on many stars."""
    reached: dict[int, dict[str, Value]] = {0: {}}
    for token in tokens:
        following: dict[int, dict[str, Value]] = {}
        for start, fields in reached.items():
            for stop in _ends(token, name, start):
                if stop not in following:
                    taken = {token[1]: _value(name[start:stop])} if len(token) > 1 else {}
                    following[stop] = fields | taken
        reached = following
    return reached.get(len(name))


def _ends(token: str, name: str, start: int) -> range:
    """Return where a token that begins at `start` can end."""
    if token == "*":
        return range(start, len(name) + 1)
    if token in ("{P}", "{C}"):
        return range(start + 1, len(name) + 1)
    if token in ("{T}", "{Z}"):
        number = re.match(r"-?[0-9]+", name[start:])
        return range(start + number.end(), start + number.end() + 1) if number else range(0)
    fits = start < len(name) and token.lower() in ("?", name[start].lower())
    return range(start + 1, start + 1 + fits)


def _value(text: str) -> Value:
    return int(text) if re.fullmatch(r"-?[0-9]+", text) else text


def recognise(names: Sequence[str]) -> dict[str, dict[str, Value]] | None:
    """Return each name's fields, if all label their plane; others are cameras' serial numbers."""
    found = {name: _labelled(name) for name in names}
    if not all("Z" in fields for fields, _ in found.values()):
        return None
    shared = set.intersection(*(set(fields) for fields, _ in found.values()))
    fields = {name: {axis: own[axis] for axis in shared} for name, (own, _) in found.items()}
    varying = [axis for axis in shared if len({own[axis] for own in fields.values()}) > 1]
    if len({own["Z"] for own in fields.values()}) == len(names):
        varying = []  # One file a plane: whatever else varies is a counter or a time stamp.
    fields = {name: {a: own[a] for a in {"Z", *varying}} for name, own in fields.items()}
    rests = {name: rest for name, (_, rest) in found.items()}
    for axis, finder in (("C", _DYE), ("P", _WELL)):
        words = {name: " ".join(finder.findall(rest)) for name, rest in rests.items()}
        if axis not in varying and _are_mixed(fields) and len(set(words.values())) > 1:
            fields = {name: own | {axis: words[name]} for name, own in fields.items()}
    return fields


def _labelled(name: str) -> tuple[dict[str, Value], str]:
    """Return the labelled numbers in a name, and the rest of it. Of two, the later counts."""
    marks = {_AXIS_OF[mark[1].lower()]: mark for mark in _LABELLED.finditer(name)}
    # C3 and F7 at the start of a name are wells, which keep their row.
    marks = {a: mark for a, mark in marks.items() if not _WELL.match(name) or mark.start() > 0}
    rest = name
    for mark in sorted(marks.values(), key=lambda mark: -mark.start()):
        rest = f"{rest[: mark.start()]}_{rest[mark.end() :]}"
    return {axis: int(mark[2]) for axis, mark in marks.items()}, rest


def _are_mixed(fields: dict[str, dict[str, Value]]) -> bool:
    return len({frozenset(own.items()) for own in fields.values()}) < len(fields)


def arrange(fields: dict[str, dict[str, Value]]) -> Grid:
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
    values = {axis: natsorted({own[axis] for own in fields.values()}) for axis in axes}
    for place in product(*values.values()):
        if place not in places:
            near = max(places, key=lambda other: sum(map(_same, other, place)))
            raise missing_plane(_describe(axes, place), places[near])
    return Grid(values, [places[place] for place in product(*values.values())])


def _same(first: Value, second: Value) -> bool:
    return first == second


def first_gap(grid: Grid) -> tuple[str, str] | None:
    """Return the first plane that the numbering skips, and the name of a file beside it."""
    numbers = [int(value) for value in grid.values.get("Z", [])]
    step = math.gcd(*(after - before for before, after in pairwise(numbers)))
    for index, (before, after) in enumerate(pairwise(numbers)):
        if after - before > step:
            return f"z {before + step}", grid.names[index]
    return None


def missing_plane(place: str, neighbour: str) -> FusionError:
    return FusionError(
        f"The file for {place} is missing (beside {neighbour}); restore it, or narrow the pattern."
    )


def _describe(axes: Sequence[str], place: Sequence[Value]) -> str:
    return ", ".join(f"{axis.lower()} {value}" for axis, value in zip(axes, place, strict=True))
