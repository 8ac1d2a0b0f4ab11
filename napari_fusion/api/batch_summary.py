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
    """Return the rows of an earlier run, if there was one."""
    if not exists(location):
        return []
    with reading(location), open_binary(location) as stream:
        text = stream.read().decode("utf-8-sig", "replace")
    try:
        header, *rows = list(csv.reader(StringIO(text, newline=""))) or [_COLUMNS]
    except csv.Error:
        header, rows = [], []
    if header != _COLUMNS:
        raise FusionError(
            f"{location} is not a batch's summary as it was written; move it, or add --overwrite."
        )
    return [_result(row) for row in rows if len(row) == len(_COLUMNS)]


def _result(row: list[str]) -> BatchResult:
    texts = (cell.removeprefix("'") if _FORMULA.match(cell) else cell for cell in row)
    cells: dict = dict(zip(_COLUMNS, texts, strict=True))
    cells.update((name, tuple(cells[name].splitlines())) for name in _LISTS)
    return BatchResult(**cells)
