"""summary.csv: what became of each thing that a batch found."""

import csv
import re
from collections.abc import Iterable
from dataclasses import astuple, dataclass, fields
from io import StringIO

from napari_fusion.core.errors import FusionError
from napari_fusion.io.locations import exists, open_binary, reading

SUMMARY = "summary.csv"
FUSED, SKIPPED, FAILED, LEFT_OUT = "fused", "skipped", "failed", "left out"

# A spreadsheet runs a cell that begins so as a formula, and an apostrophe keeps it text.
_FORMULA = re.compile(r"'*(\s*[=+\-@＝＋－＠]|[\t\r\n])")
_MOST_IN_A_CELL = 30_000


@dataclass(frozen=True, kw_only=True)
class BatchResult:
    """One row of the summary."""

    name: str  # Of its outputs; empty for what is left out.
    status: str
    input: str
    outputs: tuple[str, ...] = ()  # Within the batch's folder.
    method: str = ""
    choices: tuple[str, ...] = ()
    movements: tuple[str, ...] = ()  # Of the scans that were registered.
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    failure: str = ""
    size: str = ""  # Of the input when it was fused, by which a later run sees that it has grown.


_COLUMNS = [column.name for column in fields(BatchResult)]
_LISTS = ("outputs", "choices", "movements", "notes", "warnings")


def as_cell(text: str) -> str:
    """Return text that no spreadsheet runs as a formula."""
    return "'" * bool(_FORMULA.match(text)) + text


def encode_summary(results: Iterable[BatchResult]) -> bytes:
    text = StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_ALL)
    writer.writerow(_COLUMNS)
    for result in results:
        cells = (own if isinstance(own, str) else "\n".join(own) for own in astuple(result))
        writer.writerow(as_cell(cell[:_MOST_IN_A_CELL]) for cell in cells)
    # Without the byte order mark, Excel takes the file for the system's code page.
    return text.getvalue().encode("utf-8-sig", "backslashreplace")


def read_summary(location: str) -> list[BatchResult]:
    """Return the rows of an earlier run, if there was one. A spreadsheet may have saved them."""
    if not exists(location):
        return []
    with reading(location), open_binary(location) as stream:
        content = stream.read()
    try:
        text = content.decode("utf-8-sig")
    except UnicodeDecodeError:
        text = content.decode("cp1252", "replace")
    mark = max(",;\t", key=text.partition("\n")[0].count)
    try:
        header, *rows = list(csv.reader(StringIO(text, newline=""), delimiter=mark)) or [_COLUMNS]
    except csv.Error:
        header, rows = [], []
    titles = [title.strip().lower() for title in header]
    # It is written anew after each stack, which would lose a column of the user's.
    if sorted(filter(None, titles)) != sorted(_COLUMNS):
        raise FusionError(
            f"{location} is not a batch's summary, or its columns were changed; move or rename "
            "it. Finished results are still skipped."
        )
    return [_result(dict(zip(titles, row, strict=False))) for row in rows if any(row)]


def _result(row: dict[str, str]) -> BatchResult:
    texts = {name: row.get(name, "") for name in _COLUMNS}
    cells: dict = {n: t.removeprefix("'") if _FORMULA.match(t) else t for n, t in texts.items()}
    cells.update((name, tuple(cells[name].splitlines())) for name in _LISTS)
    return BatchResult(**cells)
