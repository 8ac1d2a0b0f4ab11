"""What a measurement gives: a tilt, a profile or a step, each in words and as CSV."""

import csv
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from io import StringIO

import numpy as np

from napari_fusion import saving
from napari_fusion.api.measuring.uncertainty import RegionSample
from napari_fusion.io.locations import PathLike, locate

MEASURED, UNSURE, AT_END = STATES = ("measured", "low confidence", "at the end of the stack")


@dataclass(frozen=True, eq=False)
class Tilt:
    """The plane through some flat ground, which levelling takes off the heights."""

    ground: RegionSample = field(repr=False)
    degrees: float | None  # None unless the heights and the pixels have units of length.
    doubt: float  # Half the width of a 95% interval: in degrees, or else in heights a pixel.
    unit: str

    def at(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return the ground's height at some pixels."""
        (down, across), (top, left) = self.ground.slopes, self.ground.middle
        return self.ground.heights.mean() + down * (y - top) + across * (x - left)

    def __str__(self) -> str:
        rise = 100 * float(np.linalg.norm(self.ground.slopes))
        slant = f"{rise:.3g} ± {100 * self.doubt:.2g} {self.unit} in 100 pixels"
        slant = slant if self.degrees is None else f"{self.degrees:.2f} ± {self.doubt:.2g}°"
        flatness = f"{_plain(self.ground.roughness, 2)} {self.unit}"
        return f"Levelled by {slant}; the ground is flat to {flatness}."


@dataclass(frozen=True, eq=False)
class HeightProfile:
    """The heights along a line, pixel by pixel. One that is not measured is NaN."""

    distances: np.ndarray
    heights: np.ndarray
    confidence: np.ndarray
    pixels: np.ndarray = field(repr=False)  # (y, x) of each.
    states: np.ndarray = field(repr=False)  # Indices into `STATES`.
    distance_unit: str
    unit: str
    is_levelled: bool
    inputs: tuple[str, ...] = field(default=(), repr=False)  # Which `save` never replaces.

    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Write a CSV file with a row for each pixel. Heights that are not measured stay empty."""
        height = f"{'levelled ' * self.is_levelled}height ({self.unit})"
        header = (f"distance ({self.distance_unit})", height, "confidence", "state", "y", "x")
        columns = (self.distances, self.heights, self.confidence, self.states, self.pixels)
        rows = (
            (f"{far:.9g}", "" if np.isnan(high) else f"{high:.7g}", f"{sure:.3f}", STATES[s], *at)
            for far, high, sure, s, at in zip(*columns, strict=True)
        )
        _save([header, *rows], path, self.inputs, overwrite)

    def __str__(self) -> str:
        length = f"{_plain(np.ptp(self.distances), 4)} {self.distance_unit}"
        known = self.heights[np.isfinite(self.heights)]
        span = "no height"
        if known.size:
            span = f"the heights span {_plain(np.ptp(known), 3)} {self.unit}"
        shares = np.bincount(self.states, minlength=len(STATES)) / len(self.states)
        causes = [f"{_percent(s)} {name}" for s, name in zip(shares, STATES, strict=True) if s]
        causes = causes[bool(shares[0]) :]
        return f"Over {length}, {span}." + f" Not measured: {', '.join(causes)}." * bool(causes)


@dataclass(frozen=True, kw_only=True)
class HeightStep:
    """How far the second region lies above the first, along the axis of focus.

    `uncertainty` is half the width of a 95% interval. The three that follow are its causes, each
    as it would be alone.
    """

    height: float
    uncertainty: float
    from_scatter: float
    from_levelling: float
    from_planes: float
    unit: str
    is_levelled: bool
    measured: tuple[float, float]  # The share of each region's pixels.
    remarks: tuple[str, ...] = ()
    inputs: tuple[str, ...] = field(default=(), repr=False)  # Which `save` never replaces.

    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Write a CSV file of one row."""
        lengths = {
            "step": self.height,
            "95% uncertainty": self.uncertainty,
            "from scatter": self.from_scatter,
            "from levelling": self.from_levelling,
            "from planes": self.from_planes,
        }
        cells = {f"{name} ({self.unit})": f"{value:.6g}" for name, value in lengths.items()}
        cells["levelled"] = "yes" if self.is_levelled else "no"
        for name, share in zip(("first", "second"), self.measured, strict=True):
            cells[f"measured share of the {name} region"] = f"{share:.3f}"
        cells["remarks"] = " ".join(self.remarks)
        _save([list(cells), list(cells.values())], path, self.inputs, overwrite)

    def rounded(self, value: float) -> str:
        """Return a length with as many decimals as two digits of the uncertainty have."""
        decimals = 1 - math.floor(math.log10(self.uncertainty))
        return f"{round(value, decimals) + 0.0:.{max(decimals, 0)}f}"

    def __str__(self) -> str:
        step = f"{self.rounded(self.height)} ± {self.rounded(self.uncertainty)} {self.unit}"
        return f"Step: {step} (95%, {'levelled' if self.is_levelled else 'not levelled'})."


def _plain(value: float, digits: int) -> str:
    return np.format_float_positional(float(value), digits, fractional=False, trim="-")


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.01 else "under 1%"


def _save(
    rows: Iterable[Sequence[object]], path: PathLike, inputs: Sequence[str], overwrite: bool
) -> None:
    text, location = StringIO(), locate(path)
    csv.writer(text).writerows(rows)
    saving.check_target(location, inputs, overwrite=overwrite)
    # Without the byte order mark, Excel misreads "µm".
    saving.write_bytes(text.getvalue().encode("utf-8-sig"), location, overwrite=overwrite)
