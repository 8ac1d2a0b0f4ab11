"""The outcome of a comparison, as objects, as a table and as a picture."""

import csv
import io
import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from napari_fusion.api.batch_summary import as_cell
from napari_fusion.api.fusion import Fusion
from napari_fusion.core.errors import unknown_name
from napari_fusion.core.image import Image
from napari_fusion.quality.scoring import Metric
from napari_fusion.quality.sheet import Panel, lay_out

_CAPTION_METRICS = 2


@dataclass(frozen=True, eq=False)
class Row:
    """One method's result. If it refused the sources, there is only its `label` and `error`."""

    label: str
    fusion: Fusion | None = None
    metrics: Mapping[str, float] = field(default_factory=dict)
    seconds: float = math.nan
    picture: np.ndarray | None = field(default=None, repr=False)  # Small, 8-bit RGB.
    error: str | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """A row for each method, in the order asked for. Index it by label; print it for a table."""

    rows: tuple[Row, ...]
    metrics: tuple[Metric, ...]
    sample: str  # What the metrics were measured on.
    originals: tuple[Panel, ...]

    def __getitem__(self, label: str) -> Row:
        rows = {row.label: row for row in self.rows}
        if label not in rows:
            raise unknown_name("row", label, rows)
        return rows[label]

    def best(self, metric: str) -> Row:
        """Return the row with the highest value of a metric, by its name."""
        names = [known.name for known in self.metrics]
        if metric not in names:
            raise unknown_name("metric", metric, names)
        fused = (row for row in self.rows if not row.error)
        return max(fused, key=lambda row: np.nan_to_num(row.metrics[metric], nan=-math.inf))

    def cells(self) -> list[list[str]]:
        """Return the table as rounded text: the titles, then a line for each row."""
        lines = [["Method", *(metric.title for metric in self.metrics), "Seconds"]]
        for row in self.rows:
            values = [m.format(row.metrics.get(m.name, math.nan)) for m in self.metrics]
            lines.append([row.label, *values, "" if row.error else f"{row.seconds:.3f}"])
        return lines

    def footnotes(self) -> list[str]:
        """Return what belongs under the table: the sample, and each refusal."""
        refusals = [f"{row.label} was left out: {row.error}" for row in self.rows if row.error]
        return [self.sample, *refusals]

    def to_csv(self) -> str:
        """Return the table as CSV. Text that looks like a formula gets a leading apostrophe."""
        text = io.StringIO()
        writer = csv.writer(text)
        names = [metric.name for metric in self.metrics]
        writer.writerow(["method", *names, "seconds", "note"])
        for row in self.rows:
            values = [*(row.metrics.get(name, math.nan) for name in names), row.seconds]
            numbers = ["" if math.isnan(value) else f"{value:.7g}" for value in values]
            writer.writerow([as_cell(row.label), *numbers, as_cell(row.error or self.sample)])
        return text.getvalue()

    def contact_sheet(self) -> Image:
        """Return one RGB picture of some sources, the ground truth and every result."""
        panels = [
            Panel(row.label, self._caption(row), row.picture)
            for row in self.rows
            if row.picture is not None
        ]
        return Image(lay_out([*self.originals, *panels]), "YXS")

    def __repr__(self) -> str:
        cells = self.cells()
        first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
        lines = [
            "  ".join([line[0].ljust(first), *map(str.rjust, line[1:], widths)]) for line in cells
        ]
        return "\n".join([*lines, *self.footnotes()])

    def _caption(self, row: Row) -> str:
        values = [(m.title, m.format(row.metrics[m.name])) for m in self.metrics]
        shown = [f"{title} {text}" for title, text in values if text][:_CAPTION_METRICS]
        return ", ".join([*shown, f"{row.seconds:.2f} s"])
