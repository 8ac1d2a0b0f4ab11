"""Cutting a set of file names into the parts that correspond, and saying what each stands for."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from napari_fusion.io.instruments import GUID, well_name, well_place
from napari_fusion.io.patterns import LENGTH, Value
from napari_fusion.io.units import length_symbol, metres

_LABELS = {
    "P": "p s f m xy pos position site scene field fld fov tile series stage point region roi well",
    "T": "t tp time timepoint cycle",
    "C": "c ch w wv chan channel wave wavelength",
    "Z": "z zs zstep zpos plane slice focus",
    "Y": "y r row",
    "X": "x col column",
}
AXIS_OF = {label: axis for axis, labels in _LABELS.items() for label in labels.split()}
DYE = (
    r"(?:(?<![A-Za-z])|(?<=[a-z])(?=[A-Z]))"
    r"(?i:(?:dapi|hoechst(?: ?33\d{3})?|draq[57]|[em]?[bcgry]fp|fitc|tritc"
    r"|cy[2-7](?:\.5)?|m?cherry|(?:td)?tomato|m?scarlet|m?venus|dsred|t(?:x|exas)[ _-]?red"
    r"|rhodamine|phalloidin|dic|bf|bright[ _-]?field|phase(?:[ _-]?contrast)?"
    r"|trans(?:mitted)?|(?:far[ _-]?)?red|green|blue|uv"
    r"|(?:af|alexa(?:[ _-]?fluor)?|atto)[ _-]?[0-9]{3})(?![a-z]))"
)
# The lines of common lasers and lamps, in nm.
_LINES = {365, 385, 395, 405, 440, 445, 458, 470, 475, 488, 491, 514, 515, 532, 543, 546, 552}
_LINES |= {555, 559, 561, 568, 594, 633, 635, 637, 638, 640, 642, 647, 730, 750, 785}
_VISIBLE = (340, 900)
_CLOCK = r"[0-2]\d(?:[-.:h][0-5]\d[-.:m][0-5]\d|_[0-5]\d_[0-5]\d|[0-5]\d[0-5]\d)(?:\.?\d{3})?"
_STAMP = (
    rf"(?:(?:19|20)\d\d[-_.]?[01]\d[-_.]?[0-3]\d(?:[-_ T.]?{_CLOCK})?"
    r"|[0-2]\d[.:][0-5]\d[.:][0-5]\d)(?!\d)"
)
_TEXT = rf"{DYE}|(?i:{GUID})|(?<![0-9a-z])(?=\d*[a-f])[0-9a-f]{{16,}}"
_WHOLE = r"\d{1,18}"
_DECIMAL = rf"{_WHOLE}(?:\.\d{{1,9}}|[,p]\d{{1,9}}(?= ?{LENGTH}))?"
_GAPS = " _-.,()[]=@#+/"
_LAST_COLUMN = 48
# Pairs of numbers that are a grid's indices, by the text before and between them.
_GRIDS = (
    (r"Grid@$", " ", "XY"),
    (r"\[$", " x ", "YX"),
    (r"Pos_?$", "_", "XY"),
    (r"(?i)(tile|grid)[_ -]?$", "_", "YX"),
)


@dataclass(frozen=True)
class NamePart:
    """What stands at one place in each of the names."""

    values: Sequence[Value]
    span: tuple[int, int]  # In the first name.
    axis: str = ""  # A key of `Fields`, if the names say which.
    label: str = ""
    unit: str | None = None
    digits: int = 0  # Of whole numbers that are all equally long.
    fractions: Sequence[str] = ()  # What follows each number's point.
    is_stamp: bool = False

    @property
    def is_text(self) -> bool:
        return isinstance(self.values[0], str) and not self.is_stamp

    @property
    def count(self) -> int:
        return len(set(self.values))


def parts_of(stems: Sequence[str]) -> list[NamePart]:
    """Return the numbers of the names and the texts between them. Names align at their ends."""
    parts = _parts(stems, _DECIMAL)
    return _parts(stems, _WHOLE) if any(map(_is_two_counters, parts)) else parts


def outline(stem: str) -> str:
    """Return what a name shares with the others of its series."""
    plain = re.sub(rf"{_TEXT}|((?<![A-Za-z])|(?<=ell))[A-P](?=[0-9])", "", stem, flags=re.ASCII)
    plain = re.sub(rf"(?<=\d)(?:p(?=\d)| ?{LENGTH})", "", plain)
    return re.sub(r"[\W_\d]+", "", plain).lower()


def _is_two_counters(part: NamePart) -> bool:
    """Tell 1.001, 1.002, 2.001 and 2.002, or 1.9 and 1.10, from heights: their fractions count."""
    if part.unit or part.axis == "Z" or not part.fractions or not all(part.fractions):
        return False
    numbers, widths = sorted(set(map(int, part.fractions))), set(map(len, part.fractions))
    if len(numbers) < 2 or numbers[-1] - numbers[0] >= len(numbers):
        return False
    return len(widths) > 1 or (numbers[0] <= 1 and len(numbers) < 10 ** max(widths) - 1)


def _parts(stems: Sequence[str], number: str) -> list[NamePart]:
    scanner = re.compile(rf"{_TEXT}|(?P<stamp>{_STAMP})|(?P<number>{number})", re.ASCII)
    found = [[mark for mark in scanner.finditer(stem) if mark.lastgroup] for stem in stems]
    count = min(map(len, found))
    marks = list(zip(*(own[len(own) - count :] for own in found), strict=True))
    starts = [[0] * len(stems), *([mark.end() for mark in own] for own in marks)]
    stops = [*([mark.start() for mark in own] for own in marks), list(map(len, stems))]
    texts = [
        [stem[start:stop] for stem, start, stop in zip(stems, *ends, strict=True)]
        for ends in zip(starts, stops, strict=True)
    ]
    numbers = [_number(own, texts[n], texts[n + 1]) for n, own in enumerate(marks)]
    numbers = _in_context(numbers, texts)
    parts = []
    for index, own in enumerate(texts):
        before, after = numbers[index - 1] if index else None, numbers[index : index + 1]
        if before and before.unit:
            own = [re.sub(rf"(?i)^[ _]?{LENGTH}", lambda m: " " * len(m[0]), text) for text in own]
        if after and after[0].axis == "W":
            own = [text[:-1] for text in own]
        elif after and after[0].label:
            own = [re.sub(rf"(?i){after[0].label}[-+_= ]*$", "", text) for text in own]
        parts += [*_words(own, starts[index][0]), *after]
    return parts


def _number(marks: Sequence[re.Match[str]], before: list[str], after: list[str]) -> NamePart:
    texts, (start, stop) = [mark[0] for mark in marks], marks[0].span()
    if any(mark["stamp"] for mark in marks):
        return NamePart(texts, (start, stop), is_stamp=True)
    words = {re.split(r"[^a-z]", text.rstrip("-+_= ").lower())[-1] for text in before}
    label = words.pop() if len(words) == 1 else ""
    are_whole = all(map(str.isdecimal, texts))
    digits = len(texts[0]) if are_whole and len(set(map(len, texts))) == 1 else 0
    if _are_wells(texts, before, after, start):
        places = (well_place(lead[-1] + text) for lead, text in zip(before, texts, strict=True))
        letter = label if len(label) == 1 else ""
        return NamePart([well_name(*own) for own in places], (start - 1, stop), "W", letter)
    if label not in AXIS_OF and AXIS_OF.get(after[0].lower()) in ("P", "Z", "C"):
        # NIS-Elements runs its labels on from the name, as in "samplet01xy1z1".
        label = next((end for end in ("xy", "t", "z") if label.endswith(end)), "")
    if label not in AXIS_OF or (len(label) == 1 and digits > 5 and label not in "tz"):
        label = ""  # Such as a camera's P1010001.
    axis = AXIS_OF.get(label, "")
    values: list[float] = [
        int(text) if text.isdecimal() else float(re.sub("[,p]", ".", text)) for text in texts
    ]
    units = [re.match(rf"(?i)[ _]?({LENGTH})", text) for text in after]
    symbols = [length_symbol(unit[1].lower()) for unit in units if unit]
    unit = min(symbols, key=_metres) if len(symbols) == len(texts) else None
    if _are_signed(values, before, is_height=axis == "Z" and bool(unit or not are_whole)):
        values = [-v if lead.endswith("-") else v for v, lead in zip(values, before, strict=True)]
        start, digits = start - before[0].endswith(("-", "+")), 0
    if unit and len(set(symbols)) > 1:
        scales = (_metres(symbol) / _metres(unit) for symbol in symbols)
        values = [round(value * scale, 6) for value, scale in zip(values, scales, strict=True)]
    if not axis and _are_wavelengths(sorted(set(values)), unit):
        return NamePart([f"{value} nm" for value in values], (start, stop), "C")
    axis, fractions = axis or ("Z" if unit else ""), [text.partition(".")[2] for text in texts]
    return NamePart(values, (start, stop), axis, label, unit, digits, fractions)


def _are_wavelengths(kinds: Sequence[float], unit: str | None) -> bool:
    """Unlike heights and counters, the colours of light lie far apart and unevenly."""
    if len(kinds) < 2 or unit not in (None, "nm") or kinds[-1] - kinds[0] <= 4 * len(kinds):
        return False
    is_visible = unit == "nm" and _VISIBLE[0] <= kinds[0] and kinds[-1] <= _VISIBLE[1]
    is_even = len(kinds) > 2 and len({high - low for low, high in pairwise(kinds)}) == 1
    return set(kinds) <= _LINES or (is_visible and not is_even)


def _metres(unit: str | None) -> float:
    return metres(unit) or 1.0


def _are_signed(values: Sequence[float], before: Sequence[str], is_height: bool) -> bool:
    """A dash before every number, as in img-1, img-2, is mostly no minus sign."""
    if not all(text.endswith("-") for text in before):
        return any(text.endswith("-") for text in before)
    stands_apart = all(text.endswith(("_-", "=-", " -")) for text in before)
    has_other_dashes = any("-" in text[:-1] for text in before)
    return 0 not in values and (stands_apart or (is_height and not has_other_dashes))


def _are_wells(texts: list[str], before: list[str], after: list[str], start: int) -> bool:
    are_shaped = all(
        re.search(r"((?<![A-Za-z])|(?<=[Ww]ell))[A-P]$", lead)
        and len(text) < 3
        and text.isdecimal()
        and 0 < int(text) <= _LAST_COLUMN
        and not rest[:1].isalnum()
        for lead, text, rest in zip(before, texts, after, strict=True)
    )
    if not are_shaped:
        return False
    rows = {lead[-1].lower() for lead in before}
    # Fiji's Split Channels begins names with "C1-".
    leads = start == 1 and not after[0].startswith("-")
    return len(rows) > 1 or rows.pop() not in AXIS_OF or leads


def _in_context(numbers: list[NamePart], texts: list[list[str]]) -> list[NamePart]:
    """Settle the numbers whose meaning depends on the others."""
    for index in range(len(numbers) - 1):
        for lead, gap, axes in _GRIDS:
            if re.search(lead, texts[index][0]) and set(texts[index + 1]) == {gap}:
                # "Pos1_003" is a position and a plane, unless yet another number counts those.
                first, second = numbers[index : index + 2]
                if gap != "_" or first.digits == second.digits or numbers[index + 2 :]:
                    numbers[index] = replace(first, axis=axes[0])
                    numbers[index + 1] = replace(second, axis=axes[1])
    labels, axes_found = [part.label for part in numbers], {part.axis for part in numbers}
    for index, part in enumerate(numbers):
        if part.label == "c" and labels[index - 1] in ("r", "row") and "X" not in axes_found:
            numbers[index] = replace(part, axis="X")
    if not {"Y", "X"} <= {part.axis for part in numbers}:
        return [
            replace(p, axis="Z" if p.unit else "") if p.label in ("x", "y", "r") else p
            for p in numbers
        ]
    return numbers


def _words(texts: list[str], start: int) -> list[NamePart]:
    """Return a text as one part, or as two if a dye and something else vary in it."""

    def part(own: Sequence[str], offset: int, axis: str = "") -> NamePart:
        words = [text.strip(_GAPS) for text in own]
        first = start + offset + len(own[0]) - len(own[0].lstrip(_GAPS))
        return NamePart(words, (first, first + len(words[0])), axis)

    # Leading words that all share are no part of what varies.
    ends = (mark.end() for mark in re.finditer("[ _/-]", texts[0]))
    shared = [end for end in ends if all(text.startswith(texts[0][:end]) for text in texts)]
    if shared and not re.search(DYE, " ".join(set(texts))):
        texts, start = [text[shared[-1] :] for text in texts], start + shared[-1]
    whole = part(texts, 0)
    if set(whole.values) == {"R", "G", "B"}:
        return [replace(whole, axis="C")]
    dyes = {text: list(re.finditer(DYE, text, re.ASCII)) for text in set(texts)}
    names = [" ".join(dye[0] for dye in dyes[text]) for text in texts]
    if whole.count == 1 or len(set(names)) == 1:
        return [whole]
    if not all(names):  # "DAPI" beside "actin".
        return [replace(whole, axis="C") if len(set(names)) == whole.count else whole]
    spans = [(dyes[text][0].start(), dyes[text][-1].end()) for text in texts]
    leads = [text[:first] for text, (first, _) in zip(texts, spans, strict=True)]
    tails = [text[last:] for text, (_, last) in zip(texts, spans, strict=True)]
    dye = NamePart(names, (start + spans[0][0], start + spans[0][1]), "C")
    return [part(leads, 0), dye, part(tails, spans[0][1])]
