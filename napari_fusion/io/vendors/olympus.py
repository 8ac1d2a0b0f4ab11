"""Olympus FluoView OIB and OIF: settings, and a TIFF for each plane."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from oiffile import OifFile, SettingsFile

from napari_fusion.core.errors import listed
from napari_fusion.core.image import Metadata
from napari_fusion.core.progress import note
from napari_fusion.io.acquisition import acquired, mode_of
from napari_fusion.io.handles import borrowed
from napari_fusion.io.locations import File, join, name_of, names_in, optional, unsupported
from napari_fusion.io.missing import stand_ins
from napari_fusion.io.series import Series, range_of_bits
from napari_fusion.io.units import converted, finite, length_symbol, positive, seconds
from napari_fusion.io.views import Planes

_PLANE = re.compile(r"(?:.*[/\\])?s_((?:[A-Z]\d+)+)\.tif")  # As in s_C001Z012T003.tif.
_STORED = "TCLZ"  # L is the wavelength of a spectral scan.
_AXES = "TCCZ"
_COMMON = "Acquisition Parameters Common"
_NO_NAME = (None, "", "(null)", "None")


class OlympusPixels(Planes):
    def __init__(self, file: File, reader: OifFile, places: Mapping[str, dict[str, str]]) -> None:
        numbers = np.array([[int(p.get(axis, 0)) for axis in _STORED] for p in places.values()])
        self.numbers = [np.unique(column) for column in numbers.T]
        names = np.full([len(values) for values in self.numbers], "", object)
        names[tuple(map(np.searchsorted, self.numbers, numbers.T))] = list(places)
        self.file, self.names = file, names.take(stand_ins(names != "", _AXES, file.location))
        first = np.atleast_3d(reader.asarray(self.names.flat[0]))
        super().__init__((*self.names.shape, *first.shape), first.dtype, (1, 1, 1, 1, *first.shape))

    def read_plane(self, index: tuple[int, ...], rows: slice, columns: slice) -> np.ndarray:
        with borrowed(self.file, OifFile) as handle:
            return np.atleast_3d(handle.reader.asarray(self.names[index]))[rows, columns]


def open_series(location: str) -> list[Series]:
    file = File(location)
    with OifFile(location) as reader:
        matches = {name: _PLANE.fullmatch(name) for name in _pictures(reader, location)}
        places = {n: dict(re.findall(r"([A-Z])(\d+)", m[1])) for n, m in matches.items() if m}
        if not places:
            return []
        if others := set().union(*places.values()) - set(_STORED):
            raise unsupported(location, f"the axis {min(others)}")
        if references := [name_of(name) for name in matches if name not in places]:
            note(f"Left out of {name_of(location)}, as reference images: {listed(references)}.")
        pixels = OlympusPixels(file, reader, places)
        series = Series(pixels=pixels, axes=_AXES + "YXS")
        with optional("FluoView", location):
            lens = _lens(reader, pixels.names.flat[0])
            series = _described(series, reader.mainfile, lens, pixels.numbers[1].tolist())
    return [series]


def _pictures(reader: OifFile, location: str) -> list[str]:
    if reader.is_oib:
        return list(reader.glob("*.tif"))
    folder = f"{location}.files"  # The package finds nothing in it if the path has brackets.
    return [join(folder, name) for name in names_in(folder) if name.endswith(".tif")]


def _lens(reader: OifFile, plane: str) -> dict[str, Any]:
    """The objective is named only in the settings beside each plane."""
    with suppress(FileNotFoundError):
        return SettingsFile(reader.open_file(plane.removesuffix("tif") + "pty")).get(_COMMON, {})
    return {}


def _step(axis: dict[str, Any], count: int) -> float | None:
    """Return the span of an axis over its steps; a scan that was stopped lacks the last ones."""
    span = (finite(axis.get("EndPosition")) or 0) - (finite(axis.get("StartPosition")) or 0)
    return positive(span / max(1, (positive(axis.get("MaxSize")) or count) - 1))


def _described(series: Series, settings: Any, lens: dict[str, Any], numbers: list[int]) -> Series:
    picture = settings.get("Reference Image Parameter", {})
    sections = (settings.get(f"Axis {index} Parameters Common", {}) for index in range(8))
    axes = {section.get("AxisCode"): section for section in sections}
    depth, time = axes.get("Z", {}), axes.get("T", {})
    steps = {
        axis: (
            positive(picture.get(f"{side}ConvertValue")),
            length_symbol(picture.get(f"{side}Unit")),
        )
        for axis, side in (("Y", "Height"), ("X", "Width"))
    }
    times, _, _, planes = series.pixels.shape[:4]
    step = positive(depth.get("Interval")) or _step(depth, planes)
    steps["Z"] = (converted(step, depth.get("PixUnit")), "µm")
    channels = [settings.get(f"Channel {number} Parameters", {}) for number in numbers]
    names = [
        next((str(c[key]) for key in ("DyeName", "CH Name") if c.get(key) not in _NO_NAME), "")
        for c in channels
    ]
    metadata = Metadata(
        channel_modes=tuple(mode_of(c.get("LightType"), "confocal") for c in channels),
        value_range=range_of_bits(picture.get("ValidBitCounts"), series.pixels.dtype),
        time_step=seconds(_step(time, times), time.get("PixUnit")),
        acquisition=acquired(
            lens.get("ObjectiveLens Name"),
            lens.get("Magnification"),
            lens.get("ObjectiveLens NAValue"),
            excitations=[channel.get("ExcitationWavelength") for channel in channels],
            emissions=[channel.get("EmissionWavelength") for channel in channels],
            date=settings.get(_COMMON, {}).get("ImageCaputreDate"),  # The key is spelt so.
        ),
    )
    return replace(series, steps=steps, channel_names=names, metadata=metadata)
