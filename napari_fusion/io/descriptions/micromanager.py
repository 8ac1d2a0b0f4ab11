"""Micro-Manager's JSON: a summary of the acquisition, and the state of the devices for a plane."""

import json
from dataclasses import replace
from typing import Any

import tifffile

from napari_fusion.core.image import Position
from napari_fusion.io.acquisition import acquired, well_in
from napari_fusion.io.series import Series, hex_colour, range_of_bits
from napari_fusion.io.stages import calibrated, stage, staged
from napari_fusion.io.units import positive, seconds

_PLANE_TAG = 51123


def plane_of(tiff: tifffile.TiffFile) -> dict[str, Any] | None:
    """Return the first plane's JSON. Separate image files keep it in ImageJ's "Info"."""
    plane = tiff.pages.first.tags.valueof(_PLANE_TAG)
    text = (tiff.imagej_metadata or {}).get("Info") if tiff.is_imagej else None
    if not isinstance(plane, dict) and isinstance(text, str) and "PositionIndex" in text:
        try:
            plane = json.loads(text)
        except (ValueError, RecursionError):
            return None
    return plane if isinstance(plane, dict) else None


def described(series: Series, tiff: tifffile.TiffFile, location: str) -> Series:
    plane = plane_of(tiff) or {}
    summary = (tiff.micromanager_metadata or {}).get("Summary") or plane.get("Summary") or {}
    size = positive(plane.get("PixelSizeUm")) or positive(summary.get("PixelSize_um"))
    steps = {"Z": positive(summary.get("z-step_um")), "Y": size, "X": size}
    series = calibrated(series, {a: (s, "µm") for a, s in steps.items()}, "summary", location)
    is_lone = series.pixels.size == tiff.pages.first.size
    names, colours = summary.get("ChNames") or [], summary.get("ChColors") or []
    if is_lone and len(names) != 1:
        index = int(plane.get("ChannelIndex", 0))
        names, colours = names[index : index + 1], colours[index : index + 1]
        names = names or [plane.get("Channel") or ""]
    objectives = (v for k, v in plane.items() if "Objective" in k and k.endswith("-Label"))
    time = str(summary.get("StartTime") or plane.get("Time") or plane.get("ReceivedTime"))
    metadata = replace(
        series.metadata,
        channel_colours=tuple(hex_colour(*(int(c) % 2**24).to_bytes(3)) for c in colours)
        or series.metadata.channel_colours,
        value_range=range_of_bits(plane.get("BitDepth"), series.pixels.dtype),
        time_step=seconds(summary.get("Interval_ms"), "ms") or series.metadata.time_step,
        acquisition=acquired(next(objectives, None), date=time[:19]),
    )
    series = replace(series, channel_names=list(map(str, names)), metadata=metadata)
    entries = summary.get("StagePositions") or summary.get("InitialPositionList") or []
    places = [_listed(entry) for entry in entries]
    if len({entry.cell for entry in places}) < 2:  # Positions outside a grid are all at 0, 0.
        places = [replace(position, cell=None) for position in places]
    labels = tuple(str(entry.get("Label", "")) for entry in entries)
    if "P" in series.axes:
        series = replace(series, metadata=replace(metadata, position_names=labels))
        return staged(series, places)
    label = plane.get("PositionName")
    own = places[labels.index(label)] if label in labels else _on_plate(label)
    place = stage(plane.get("XPositionUm"), plane.get("YPositionUm"), [plane.get("ZPositionUm")])
    return staged(series, [replace(own, origin=place.origin, z_positions=place.z_positions)])


def _listed(entry: dict[str, Any]) -> Position:
    """Return an entry of the position list, which versions 1.4 and 2 spell differently."""
    devices = list(entry.get("DeviceCoordinatesUm", {}).values())
    devices += [device.get("Position_um", ()) for device in entry.get("DevicePositions", [])]
    x, y = next((place for place in devices if len(place) == 2), (None, None))
    row = entry.get("GridRow", entry.get("GridRowIndex"))
    column = entry.get("GridCol", entry.get("GridColumnIndex"))
    cell = None if row is None or column is None else (int(row), int(column))
    return replace(_on_plate(entry.get("Label")), origin=stage(x, y).origin, cell=cell)


def _on_plate(label: object) -> Position:
    """The plate tool labels its positions as in "B6-Site_0"."""
    well, _, site = str(label).partition("-Site_")
    return Position(well=well_in(well), field=int(site)) if site.isdecimal() else Position()
