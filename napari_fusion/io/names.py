"""Placing files by their names alone. What cannot be placed is refused, never taken for planes."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

from napari_fusion.core.errors import FusionError
from napari_fusion.io import instruments, patterns
from napari_fusion.io.name_parts import NamePart, outline, parts_of
from napari_fusion.io.patterns import Fields, Naming, Value

_LONGEST_NAME = 400
_MOST_LOST_AT_ROLLOVER = 50
_VAGUE_LABELS = ("s", "m", "point", "stage")
_KINDS = {"W": "wells", "P": "positions", "T": "times", "C": "channels"}


def recognise(names: Sequence[str], inside: str = "") -> Naming:
    """Place distinct names, or paths with "/", of files that have the axes `inside`.

    Files that plainly belong to no series among the others get no place.
    """
    stems = {name: _stem(name) for name in names}
    if known := instruments.by_convention(list(stems.values())):
        places = {name: own for name, own in zip(names, known[1], strict=True) if own}
        return _checked(instruments.as_named(known[0], places), inside)
    if "Z" not in inside:
        stems = _without_strays(stems)
    return _by_parts(list(stems), parts_of(list(stems.values())), inside)


def _stem(name: str) -> str:
    return re.sub(r"(?i)(\.ome)?\.[a-z]\w{1,5}$", "", name[-_LONGEST_NAME:])


def _checked(naming: Naming, inside: str) -> Naming:
    """Drop the labels that never change, of axes that the files have inside."""
    idle = set(inside) - {"Y", "X"} - naming.varying
    places = {
        name: {key: value for key, value in own.items() if key not in idle}
        for name, own in naming.places.items()
    }
    return replace(naming, places=places)


def _without_strays(stems: dict[str, str]) -> dict[str, str]:
    """Leave out "overview" and "scale bar" from among numbered frames."""
    outlines = {name: outline(stem) for name, stem in stems.items()}
    sizes = Counter(outlines.values())
    kept = {name: stem for name, stem in stems.items() if sizes[outlines[name]] > 1}
    if 2 * len(kept) <= len(stems):
        return stems
    # "IMG_3-edited" takes the place of an IMG_3 that is gone.
    numbers = {name: tuple(map(int, re.findall("[0-9]+", stem))) for name, stem in stems.items()}
    taken = sorted(numbers[name] for name in kept)
    return {
        name: stem
        for name, stem in stems.items()
        if name in kept
        or (
            taken[0] < numbers[name] < taken[-1]
            and numbers[name] not in taken
            and any(outlines[name].startswith(outlines[other]) for other in kept)
        )
    }


def _by_parts(names: list[str], parts: list[NamePart], inside: str) -> Naming:
    varying = [part for part in parts if part.count > 1]
    is_flat = "Z" not in inside
    doubt = ""
    if varying and all(part.count == len(names) for part in varying):
        varying, doubt = _one_way(varying, parts, names)
        doubt = doubt if is_flat else ""
    placed = _one_for_each_axis([p for p in varying if p.axis], inside.replace("YX", ""))
    rest = [part for part in varying if not any(part is own for own in placed)]
    plane = next((part for part in placed if part.axis == "Z"), None)
    is_counted = False
    if not _tell_apart(placed, len(names)):
        if not is_flat:  # Whole stacks are never blended, so what else varies is a position.
            is_counted = not placed
            placed += [replace(p, axis="P") for p in rest if not _follows(p, placed)]
        elif plane is None:
            counter, other_doubt = _counter(names, placed, rest)
            doubt = doubt or other_doubt
            placed, is_counted = [*placed, counter], True
        if not _tell_apart(placed, len(names)):
            raise _unplaced(names, placed, rest)
    places: dict[str, Fields] = {name: {} for name in names}
    for part in placed:
        for own, value in zip(places.values(), part.values, strict=True):
            own[part.axis] = f"{own[part.axis]}_{value}" if part.axis in own else value
    return Naming(places, plane.unit if plane else None, is_counted, doubt=doubt)


def _one_way(
    varying: list[NamePart], parts: list[NamePart], names: list[str]
) -> tuple[list[NamePart], str]:
    """Read names that vary in one way. A letter before a number then often means nothing."""
    planes = [part for part in varying if part.axis == "Z"]
    if planes:
        return planes, ""
    company = {part.axis for part in parts if part.count == 1} - {""}
    found, doubt = [], ""
    for part in varying:
        is_idle = part.label in ("f", "p") and not company & {"W", "Z"}
        # T1 and T2 are MRI's contrasts.
        is_idle |= part.label == "t" and set(part.values) == {1, 2} and not company
        is_idle |= part.label == "cycle" or (part.label == "c" and part.digits > 3 and not company)
        is_unsure = (
            part.label in _VAGUE_LABELS or (part.axis == "W" and part.label)
        ) and not company
        if is_unsure and not is_idle:
            doubt = (
                f"{names[0]} and {names[1]} are taken for planes, but may be {_KINDS[part.axis]}; "
                f"say which with --pattern {_offer(names[0], [replace(part, axis='P')], [])!r}, "
                "or with {z} in it."
            )
        found.append(replace(part, axis="") if is_idle or is_unsure else part)
    return found, doubt


def _one_for_each_axis(labelled: list[NamePart], inside: str) -> list[NamePart]:
    """Of parts that say the same, keep the most telling: a height, or a dye's name."""
    kept: list[NamePart] = []
    for part in sorted(labelled, key=lambda part: (not (part.unit or part.is_text), -part.span[0])):
        rivals = [other for other in kept if other.axis == part.axis]
        if part.axis in inside or (rivals and (part.axis not in "PC" or _follows(part, rivals))):
            continue
        kept.append(part)
    planes = [part for part in kept if part.axis == "Z"]
    if planes and planes[0].count == len(planes[0].values):
        kept = [part for part in kept if part.axis != "T"]  # Each plane has its own time.
    return sorted(kept, key=lambda part: part.span)


def _keys(parts: Sequence[NamePart]) -> set[tuple[Value, ...]]:
    return set(zip(*(part.values for part in parts), strict=True)) or {()}


def _tell_apart(parts: Sequence[NamePart], count: int) -> bool:
    return len(_keys(parts)) == count


def _follows(part: NamePart, others: Sequence[NamePart]) -> bool:
    return len(_keys([*others, part])) == len(_keys(others))


def _counter(
    names: list[str], placed: list[NamePart], rest: list[NamePart]
) -> tuple[NamePart, str]:
    """Return the unlabelled part that counts the planes, and any doubt of it."""
    rest = [part for part in rest if not _follows(part, placed)]
    fitting = [part for part in rest if _tell_apart([*placed, part], len(names))]
    stamps = [part for part in rest if part.is_stamp]
    # The counter restarts with each second, and not with each stack.
    is_burst = any(
        3 * stamp.count > len(names) and len(str(stamp.values[0])) > len("2000-01-01")
        for stamp in stamps
    ) and math.prod(part.count for part in rest) > len(names)
    if not placed and (not rest or (not fitting and is_burst)):
        # Several frames in each second, or names that differ only in their punctuation.
        return NamePart(names, (0, 0), "Z"), ""
    if not fitting:
        raise _unplaced(names, placed, rest)
    chosen = min(fitting, key=lambda part: (part.is_text, part.is_stamp, part.count))
    counter = replace(chosen, axis="Z", values=_rolled_over(chosen))
    groups = [
        part
        for part in rest
        if not part.is_stamp and part.count > 1 and min(Counter(part.values).values()) > 1
        and not _tell_apart([*placed, part], len(names))
    ]  # fmt: skip
    # A well's files are as often its fields as its planes, and words may be anything.
    is_vague = chosen.is_text or (chosen.digits < 3 and any(part.axis == "W" for part in placed))
    if (placed and is_vague) or any(part.is_text for part in groups):
        raise _unplaced(names, placed, [*groups, chosen])
    if groups and counter.values is chosen.values:
        offer = _offer(names[0], [*placed, counter, replace(groups[0], axis="P")], rest)
        return counter, (
            f"The names from {names[0]} to {names[-1]} vary in two ways, and are taken for one "
            f"stack; if they are several, give --pattern {offer!r}."
        )
    return counter, ""


def _rolled_over(counter: NamePart) -> Sequence[Value]:
    """Let a camera's 0001 follow its 9999."""
    if counter.digits < 3 or counter.is_text:
        return counter.values
    values: Sequence[Any] = counter.values
    period, ordered = 10 ** min(counter.digits, 4), sorted(set(values))
    before, after = max(pairwise(ordered), key=lambda pair: pair[1] - pair[0])
    lost = ordered[0] + period - ordered[-1]
    if 0 < lost <= _MOST_LOST_AT_ROLLOVER and after - before > period / 2:
        return [value + period if value <= before else value for value in values]
    return values


def _unplaced(names: list[str], placed: list[NamePart], rest: list[NamePart]) -> FusionError:
    """Offer a pattern that tells the files apart: the last number counts the planes."""
    guess, rest = list(placed), sorted(rest, key=lambda part: part.span)
    numbers = [part for part in rest if not part.is_text and not part.is_stamp]
    plane = numbers[-1] if numbers and all(part.axis != "Z" for part in placed) else None
    if plane:
        guess.append(replace(plane, axis="Z"))
    for part in rest:
        if part is not plane and (not _follows(part, guess) or len(guess) == 1):
            guess.append(replace(part, axis="P"))
    offer = _offer(names[0], guess, rest)
    try:
        places = patterns.match(offer, names).places.values()
    except FusionError:  # The name has braces of its own.
        places = {}.values()
    if len({tuple(own.items()) for own in places}) < len(names):
        return FusionError(
            f"The names from {names[0]} to {names[-1]} do not say which files are the planes of "
            "one stack; choose them with a --pattern (pattern=), such as 'name_{z}.tif'."
        )
    some = _offer(names[0], [], [*placed, *rest[1:]])
    return FusionError(
        f"The names from {names[0]} to {names[-1]} vary in more ways than can be placed; give "
        f"--pattern {offer!r} (pattern=), where {{z}} marks planes, {{p}} separate stacks, {{c}} "
        f"channels and {{t}} times, or choose some files, as with {some!r}."
    )


def _offer(name: str, placed: Sequence[NamePart], rest: Sequence[NamePart]) -> str:
    marks = {part.span: "*" for part in rest}
    marks |= {part.span: f"{{{part.axis.replace('W', 'P').lower()}}}" for part in placed}
    for (start, stop), mark in sorted(marks.items(), reverse=True):
        name = name[:start] + mark + name[stop:]
    return name
