"""MetaMorph and MetaXpress: the XML of each MetaSeries page, and the tags of an STK stack."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import tifffile

from napari_fusion.io.acquisition import acquired, mode_of, well_in
from napari_fusion.io.series import Series
from napari_fusion.io.stages import calibrated, stage, staged
from napari_fusion.io.units import length_symbol, positive

_HEIGHT = re.compile(r'id="z-position"[^>]*?value="([^"]*)"')


def from_metaseries(series: Series, tiff: tifffile.TiffFile, location: str) -> Series:
    info = (tiff.metaseries_metadata or {}).get("PlaneInfo", {})
    unit = length_symbol(info.get("spatial-calibration-units"))
    if unit and info.get("spatial-calibration-state", True):
        steps = {a: (positive(info.get(f"spatial-calibration-{a.lower()}")), unit) for a in "YX"}
        series = calibrated(series, steps, "MetaMorph description", location)
    name, wavelength = str(info.get("_IllumSetting_") or ""), info.get("wavelength")
    disk = str(info.get("IXConfocal Module Disk", "")).startswith("IN")
    metadata = replace(
        series.metadata,
        channel_modes=(mode_of(name, "confocal" * disk, emission=wavelength),),
        acquisition=acquired(
            info.get("_MagSetting_"),
            aperture=info.get("_MagNA_"),
            emissions=[wavelength],
            date=info.get("acquisition-time-local"),
        ),
    )
    texts = (page.aspage().description for page in tiff.pages)
    heights = [(match := _HEIGHT.search(text)) and match[1] for text in texts]
    site = re.fullmatch(r"(\w+) : Site (\d+)", str(info.get("stage-label")))
    row, column = positive(info.get("SiteY")), positive(info.get("SiteX"))
    position = stage(
        info.get("stage-position-x"),
        info.get("stage-position-y"),
        heights,
        well=site and well_in(site[1]),
        field=site and int(site[2]) - 1,
        cell=(int(row) - 1, int(column) - 1) if row and column else None,
    )
    return staged(replace(series, channel_names=[name], metadata=metadata), [position])


def from_stk(series: Series, info: dict[str, Any], location: str) -> Series:
    unit = length_symbol(info.get("CalibrationUnits"))
    steps: dict[str, tuple[float | None, str | None]] = {}
    if unit and info.get("SpatialCalibration", 1):
        steps = {axis: (positive(info.get(f"{axis}Calibration")), unit) for axis in "YX"}
    distances = np.ravel(info.get("ZDistance", 0))
    steps["Z"] = (positive(np.median(distances)), "µm")
    series = calibrated(series, steps, "MetaMorph tags", location)
    heights = np.ravel(info.get("AbsoluteZ", ()))
    if not np.all(info.get("AbsoluteZValid", 1)) or len(heights) != len(distances):
        heights = np.cumsum(distances) - distances[0] if distances.any() else heights[:0]
    x, y = np.append(_signed(np.ravel(info.get("StagePosition", ()))), [np.nan] * 2)[:2]
    acquisition = acquired(
        emissions=np.ravel(info.get("Wavelengths", ()))[:1], date=info.get("CreateTime")
    )
    series = replace(series, metadata=replace(series.metadata, acquisition=acquisition))
    return staged(series, [stage(x, y, _signed(heights).tolist())])


def _signed(values: np.ndarray) -> np.ndarray:
    """Return no place for a negative fraction that was read as an unsigned one."""
    return np.where(np.abs(values) < 1e6, values, np.nan)
