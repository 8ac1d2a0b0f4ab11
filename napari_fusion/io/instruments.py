"""How instruments and other programs name their files, where the names do not explain themselves.

Names with plain labels, as Leica, Zeiss, Nikon and Olympus write them, need no entry here.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from string import ascii_uppercase

from napari_fusion.io.patterns import Fields, Naming, value_of

GUID = r"[0-9A-F]{8}(?:-[0-9A-F]{4}){3}-[0-9A-F]{12}"
_WELL = r"(?P<W>[A-Z]{1,2}\d{1,2})"
_FOLDERS = r"(?:.*/)?"


@dataclass(frozen=True)
class Convention:
    """An expression for a path without its suffix, whose groups are named after `Fields`.

    `dye` names the channel, and `run` is whatever tells two experiments apart.
    """

    instrument: str
    expression: str


CONVENTIONS = (
    Convention(
        "ImageXpress",
        r"(?:.*/)??(?:(?i:TimePoint)_(?P<T>\d+)/)?(?:(?i:ZStep)_(?P<Z>\d+)/)?(?:(?P<run>[^/]*)_)?"
        r"(?P<W>[A-Z]{1,2}\d\d)(?=_[sw]\d|" + GUID + r"|$)(?:_s(?P<P>\d+?))?(?:_w(?P<C>\d))?"
        rf"(?:{GUID})?",
    ),
    Convention(
        "Yokogawa",
        rf"{_FOLDERS}(?P<run>[^/]*)_{_WELL}_T(?P<T>\d+)F(?P<P>\d+)L\d+A(?P<action>\d+)Z(?P<Z>\d+)"
        r"C(?P<C>\d+)",
    ),
    Convention(
        "Yokogawa CQ1",
        rf"{_FOLDERS}W(?P<P>\d{{4}}F\d{{4}})T(?P<T>\d+)Z(?P<Z>\d+)C(?P<C>\d+)",
    ),
    Convention(
        "Opera Phenix or Operetta",
        rf"{_FOLDERS}r(?P<row>\d\d)c(?P<column>\d\d)f(?P<P>\d+)p(?P<Z>\d+)(?:rc\d+)?-ch(?P<C>\d+)"
        r"(?:(?:sk|t)(?P<T>\d+))?(?:fk\d+fl\d+)?",
    ),
    Convention(
        "IN Cell",
        rf"{_FOLDERS}(?P<run>[^/]*?)(?P<W>[A-Z]{{1,2}} - \d+)\((?:fld (?P<P>\d+) ?)?"
        r"(?:wv (?P<C>.+?))?(?: ?z (?P<Z>\d+))?(?: ?time (?P<T>\d+)[^)]*)?\)",
    ),
    Convention(
        "EVOS or Cellomics",
        rf"{_FOLDERS}(?P<run>[^/]*?)(?:_p(?P<T>\d+)(?:_z(?P<Z>\d+))?_\d+)?_{_WELL}f(?P<P>\d+)"
        r"d(?P<C>\d+)",
    ),
    Convention(
        "Cytation",
        rf"{_FOLDERS}{_WELL}(?P<region>ROI\d+)?_(?P<run>-?\d+)_\d+_(?P<P>\d+)(?:Z(?P<Z>\d+))?_"
        r"(?P<C>[^/]*[A-Za-z][^/]*)_(?P<T>\d+)",
    ),
    Convention(
        "Leica MatrixScreener",
        rf"{_FOLDERS}\w+--L\d+--S(?P<run>\d+)--U(?P<column0>\d\d)--V(?P<row0>\d\d)--J\d+--E\d+"
        r"(?:--O\d+)?--X(?P<X>\d+)--Y(?P<Y>\d+)--T(?P<T>\d+)--Z(?P<Z>\d+)--C(?P<C>\d+)",
    ),
    Convention(
        "Micro-Manager",
        r"(?:(?P<P>.*)/)?img_(?P<T>\d{9})_(?P<C>[^/]*)_(?P<Z>\d{3,})",
    ),
    Convention(
        "Keyence",
        rf"{_FOLDERS}(?P<run>[^/]*?)(?:_(?P<region>XY\d+))?(?:_T(?P<T>\d{{4}}))?_(?P<P>\d{{5}})"
        r"(?:_Z(?P<Z>\d{3,}))?_(?:CH(?P<C>\d)|Overlay)",
    ),
    Convention(
        "MetaMorph",
        r"(?P<run>[^/]*)_w(?P<C>\d)(?P<dye>[A-Za-z][^/_]*|\d{3}[^/_]*)(?:_s(?P<P>\d+))?"
        r"(?:_t(?P<T>\d+))?",
    ),
)

# What lies among frames and is none, by what it is called in a note.
BY_PRODUCTS = {
    "thumbnails": rf"(?i)(?<![a-z])(thumb(nail)?s?|preview)({GUID}|(?![a-z]))",
    # Zerene Stacker, Helicon Focus, and the projections of Fiji and Cytation.
    "fused earlier": r"ZS[ _-](PMax|DMap|retouched)|\([ABC],(Radius|R)?\d*,?S(moothing)?\d+\)"
    r"|^(MAX|AVG|MIN|SUM|STD|MED)_|ZProj",
    "overlays of the channels": r"(?i)(?<![a-z])(overlay|composite|merged?)(?![a-z])",
    "the instrument's correction images": r"^(DC_\w+#\d|SC_BP\d)",
}


def well_name(row: int, column: int) -> str:
    """Return a name such as "B06" for a row and a column, both from 1."""
    lead, last = divmod(row - 1, len(ascii_uppercase))
    return f"{ascii_uppercase[lead - 1] if lead else ''}{ascii_uppercase[last]}{column:02}"


def well_place(name: str) -> tuple[int, int]:
    """Return the row and the column, both from 1, of a well such as "B6" or "B - 06"."""
    row = 0
    for letter in filter(str.isalpha, name):
        row = row * len(ascii_uppercase) + ascii_uppercase.index(letter) + 1
    return row, int("".join(filter(str.isdigit, name)))


def by_convention(stems: Sequence[str]) -> tuple[Convention, list[Fields | None]] | None:
    """Return the convention that most names follow, and the place of each that does."""
    for convention in CONVENTIONS:
        expression = re.compile(convention.expression, re.ASCII)
        found = [expression.fullmatch(stem) for stem in stems]
        places = [match and _fields(match) for match in found]
        fitting = [place for place in places if place]
        # A well by itself is too little to go by: "IMG_A01" may be anything.
        if 2 * len(fitting) > len(stems) and any(own.keys() - {"W", "run"} for own in fitting):
            return convention, places
    return None


def _fields(match: re.Match[str]) -> Fields:
    texts = {key: text for key, text in match.groupdict().items() if text}
    if "W" in texts:
        texts["W"] = well_name(*well_place(texts["W"]))
    elif "row" in texts:
        texts["W"] = well_name(int(texts.pop("row")), int(texts.pop("column")))
    elif "row0" in texts:
        texts["W"] = well_name(int(texts.pop("row0")) + 1, int(texts.pop("column0")) + 1)
    if cell := re.search(r"Pos_?(\d{3})_(\d{3})$", texts.get("P", "")):  # Micro-Manager's grid.
        texts["X"], texts["Y"] = cell.groups()
        texts["P"] = texts["P"][: cell.start()].strip("-_ ") or "1"
    if "region" in texts:
        texts["P"] = f"{texts.pop('region')}_{texts['P']}"
    if "dye" in texts:
        texts["C"] = f"w{texts['C']}{texts.pop('dye')}"
    return {key: value_of(text) for key, text in texts.items()}


def as_named(convention: Convention, places: dict[str, Fields]) -> Naming:
    """Fold what tells experiments and repeated acquisitions apart into positions and channels."""
    runs = {own.get("run") for own in places.values()}
    actions: dict[object, set[object]] = {}
    for own in places.values():
        actions.setdefault((own.get("W"), own.get("C")), set()).add(own.get("action"))
    is_repeated = any(len(own) > 1 for own in actions.values())
    for own in places.values():
        run, action = own.pop("run", ""), own.pop("action", None)
        if len(runs) > 1:
            own["P"] = f"{run}_{own.get('P', '')}".strip("_ ")
        if is_repeated:
            own["C"] = f"{own['C']} (action {action})"
    return Naming(places, instrument=convention.instrument)
