"""A table of patients and their scans, as spreadsheets save it."""

import codecs
import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from io import StringIO
from pathlib import Path
from urllib.parse import unquote

from napari_fusion.api.cohorts.choosing import names_labels, scan_files
from napari_fusion.api.cohorts.patients import Patient
from napari_fusion.api.cohorts.privacy import MODALITY_WORDS, MRI_WORDS, words_in
from napari_fusion.api.registered import as_file_name
from napari_fusion.core.errors import FusionError
from napari_fusion.io.locations import has_suffix, reading

SUFFIXES = (".csv", ".tsv")
WORKBOOKS = (".xlsx", ".xls", ".ods", ".numbers")

_LARGEST = 2**25
_NOTHING = {"", "-", "–", "—", "na", "n/a", "#n/a", "none", "null", "nan", "missing"}
_NAMING = re.compile(
    r"((patient|pat|subject|participant|case|study)(id|no|number|code)?|id|pseudonym)"
)
_LIKE_A_PATH = re.compile(r"(?i)[^\s\d][\\/]|[\\/][^\s\d]|\.(nii|gz|nrrd|nhdr|mha|mhd|dcm)$")
_CLOSING = re.compile(r"(?i)(grand )?(totals?|sum|count|notes?|source|end)\b")


@dataclass(frozen=True)
class _Row:
    number: int  # As a spreadsheet shows it.
    cells: Sequence[str]

    def __getitem__(self, column: int | None) -> str:
        return self.cells[column] if column is not None and column < len(self.cells) else ""

    @property
    def has_naming_title(self) -> bool:
        return any(_NAMING.fullmatch("".join(words_in(cell))) for cell in self.cells)


def read_manifest(path: Path) -> dict[str, Patient]:
    """Return the patients by name. A row whose files are missing is a patient with a fault."""
    table = _Table(path)
    rows: dict[str, list[_Row]] = {}
    for row in table.patient_rows():
        rows.setdefault(table.name_of(row), []).append(row)
    patients = {}
    for name, own in rows.items():
        if len(own) > 1 and len(table.columns) > 1:
            raise FusionError(
                f"Rows {own[0].number} and {own[1].number} of {path.name} name one patient; give "
                "each row a name of its own."
            )
        patients[name] = table.patient(name, own)
    return patients


class _Table:
    """Columns are told by what their cells lead to, so that titles may be in any language."""

    def __init__(self, path: Path) -> None:
        self.path, self.place = path, cache(self._place)
        text = _text_of(path)
        stated = re.match(r'"?sep=(.)"?[,;\t]*$', text.partition("\n")[0].strip("\r"), re.I)
        readings = [_rows(text, mark) for mark in (stated[1] if stated else ",;\t|")]
        self.rows = max(readings, key=lambda rows: sum(map(len, map(self._found, rows[:200]))))
        first = next((row for row in self.rows if self._found(row)), None)
        if first is None:
            raise FusionError(
                f"No cell of {path.name} leads to a scan; give a row for each patient, with a "
                "name and the paths of the scans, in full or from the manifest's folder."
            )
        columns = sorted({column for row in self.rows for column in self._found(row)})
        self.header = self._header(self.rows[: self.rows.index(first)], columns)
        self.rows = [row for row in self.rows if row.number > self.header.number]
        titles = dict(enumerate("".join(words_in(title)) for title in self.header.cells))
        named = [column for column, title in titles.items() if _NAMING.fullmatch(title)]
        # "id" is the user's own code where "patient" may be a name.
        named.sort(key=lambda column: not titles[column].endswith(("id", "code", "pseudonym")))
        # A column in which every file is missing must not go unnoticed.
        columns = sorted({*columns, *(c for c in titles if self._are_paths(c) and c not in named)})
        columns = [column for column in columns if not names_labels(self.header[column])] or columns
        # An age or a visit can happen to be the name of a folder.
        worded = [c for c in columns if any(re.search(r"[^\d.,]", row[c]) for row in self.rows)]
        columns = [c for c in columns if c in worded or c in named] if worded else columns
        spare = [c for c in range(columns[0]) if any(row[c] for row in self.rows)]
        if not (named or spare) and len(columns) > 2 and self._holds_the_others(first, columns):
            spare = columns[:1]
        self.naming = next(iter([*named, *spare]), None)
        self.columns = [column for column in columns if column != self.naming] or columns
        self.wishes = [
            c for c, t in titles.items() if re.fullmatch(r"series\d*", t) and c not in columns
        ]
        cells = {row[column] for row in self.rows for column in self.columns}
        self._uses = Counter(map(self.place, filter(self._is_foreign, cells)))

    def patient_rows(self) -> list[_Row]:
        """Leave out blank rows, comments, repeated titles, and remarks below the table."""
        last = max(row.number for row in self.rows if self._cells(row))
        rows, has_ended = [], False
        for row in self.rows:
            has_ended |= row.number > last and not any(row.cells)
            is_title = all(row[column] == self.header[column] for column in self.columns)
            is_remark = row[0].startswith("#") or (not self._cells(row) and has_ended)
            is_total = _CLOSING.match(row[self.naming]) and not self._found(row)
            if self._cells(row) or row[self.naming]:
                rows += [] if (is_title and self._cells(row)) or is_remark or is_total else [row]
        return rows

    def name_of(self, row: _Row) -> str:
        name = row[self.naming]
        if self.naming is None or self.naming in self.columns:
            parts = [_parts(row[column]) for column in self._cells(row)]
            shared = [same[0] for same in zip(*parts, strict=False) if len(set(same)) == 1]
            is_file = (place := self.place(row[self.columns[0]])) and place.is_file()
            name = "".join((shared[:-1] if len(parts) == 1 and is_file else shared)[-1:])
        return as_file_name(name) or f"row{row.number}"

    def patient(self, name: str, rows: Sequence[_Row]) -> Patient:
        places, titles = [], []
        for row in rows:
            for column in self._cells(row):
                title = self.header[column] or f"column {column + 1}"
                place = self.place(row[column])
                if place is None or (self._is_foreign(row[column]) and self._uses[place] > 1):
                    lost = (
                        f"No scan was found where row {row.number} of the manifest points under "
                        f"{title!r}; give its path in full, or from the manifest's folder."
                    )
                    return Patient(places=(), name=name, fault=lost)
                places.append(place)
                titles.append(title)
        fault = None if places else f"Row {rows[0].number} of the manifest names no scan."
        wishes = tuple(row[column] for row in rows for column in self.wishes if row[column])
        return Patient(
            places=tuple(places), titles=tuple(titles), wishes=wishes, name=name, fault=fault
        )

    def _cells(self, row: _Row) -> list[int]:
        return [column for column in self.columns if row[column].casefold() not in _NOTHING]

    def _found(self, row: _Row) -> list[int]:
        """Return the columns that lead to scans. Titles can be the names of folders too."""
        if row.has_naming_title and not any(map(_LIKE_A_PATH.search, row.cells)):
            return []
        return [column for column, cell in enumerate(row.cells) if self.place(cell)]

    def _header(self, above: Sequence[_Row], columns: Sequence[int]) -> _Row:
        """Return the row of titles; without one, an empty row before the first patient."""
        full = [row for row in above if all(row[column] for column in columns)]
        plain = [row for row in full if not any(_LIKE_A_PATH.search(row[c]) for c in columns)]
        for rows in (full, above):
            for row in reversed(rows):
                if row.has_naming_title:
                    return row
        if plain:
            return plain[-1]
        return _Row(full[0].number - 1 if full else len(above), ())

    def _are_paths(self, column: int) -> bool:
        cells = [row[column] for row in self.rows if row[column].casefold() not in _NOTHING]
        is_modality = {*MODALITY_WORDS, *MRI_WORDS} & set(words_in(self.header[column]))
        return bool(cells) and all(
            _LIKE_A_PATH.search(cell) if is_modality else has_suffix(cell, (".nii", ".nii.gz"))
            for cell in cells
        )

    def _holds_the_others(self, row: _Row, columns: Sequence[int]) -> bool:
        first, second = (self.place(row[column]) for column in columns[:2])
        return first is not None and second is not None and first in second.parents

    def _is_foreign(self, cell: str) -> bool:
        return bool(re.match(r"[A-Za-z]:|[\\/]", cell)) and not _is_there(Path(cell))

    def _place(self, cell: str) -> Path | None:
        """Return the scan or the folder of scans that a cell means."""
        if cell.casefold() in _NOTHING or not (parts := _parts(cell)):
            return None
        folder = self.path.parent
        options = [folder / cell, folder.joinpath(*parts), Path(cell)]
        if cell.startswith("~"):
            with suppress(RuntimeError):
                options.append(Path(*parts).expanduser())
        if cell.startswith("file:"):
            options.append(Path("/", *parts))
        options.append(_whatever_the_case(folder, parts))
        if self._is_foreign(cell):  # Written on another computer, and moved with its scans.
            options += [_whatever_the_case(folder, parts[cut:]) for cut in range(1, len(parts))]
        for path in options:
            if _is_there(path) and not folder.resolve().is_relative_to(path.resolve()):
                if path.is_file() and path.name == "DICOMDIR":
                    path = path.parent
                if any(scan_files(path)):
                    return path.absolute()
        return None


def _is_there(path: Path) -> bool:
    try:
        return path.exists()
    except (OSError, ValueError):  # A remark can be too long for a name.
        return False


def _parts(cell: str) -> list[str]:
    cell = unquote(cell.removeprefix("file:")) if cell.startswith("file:") else cell
    return [part for part in re.split(r"[\\/]+", cell) if part not in ("", ".")]


def _whatever_the_case(folder: Path, parts: Sequence[str]) -> Path:
    """Windows and macOS ignore case, and macOS stores accents apart from their letters."""

    def plain(name: str) -> str:
        return unicodedata.normalize("NFC", name).casefold()

    for part in parts:
        alike = []
        if not _is_there(folder / part):
            with suppress(OSError, ValueError):
                alike = [entry for entry in folder.iterdir() if plain(entry.name) == plain(part)]
        folder = alike[0] if len(alike) == 1 else folder / part
    return folder


def _text_of(path: Path) -> str:
    with reading(str(path)), path.open("rb") as file:
        content = file.read(_LARGEST + 1)
    if has_suffix(str(path), WORKBOOKS) or content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise FusionError(f"{path.name} is a workbook; save its sheet as CSV.")
    if len(content) > _LARGEST:
        raise FusionError(f"{path.name} is too large for a manifest; give a row to each patient.")
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", "replace")
    if b"\0" in content[:2]:
        return content.decode("utf-16-be" if content[0] == 0 else "utf-16-le", "replace")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", "replace")


def _rows(text: str, mark: str) -> list[_Row]:
    lines = StringIO(text.replace("\0", "").rstrip("\x1a"), newline=None)
    try:
        table = list(csv.reader(lines, delimiter=mark, skipinitialspace=True))
    except csv.Error:
        return []
    return [_Row(number, list(map(_cleaned, cells))) for number, cells in enumerate(table, 1)]


def _cleaned(cell: str) -> str:
    """Take off what keeps a cell text in a spreadsheet, and what copying a path adds."""
    cell = re.sub("[\u200b\u200e\u200f\u202a-\u202e\ufeff]", "", cell).strip()
    quoted = re.fullmatch(r"""=?"(.*)"|'(.*?)'?|“(.*)”""", cell)
    return (quoted[quoted.lastindex or 0] if quoted else cell).strip()
