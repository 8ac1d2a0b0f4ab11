"""What a TIFF file's tags and descriptions say about its colours and calibration."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import tifffile

from napari_fusion.core.errors import FusionError
from napari_fusion.core.pixels import Pixels
from napari_fusion.io import exif, ome_xml
from napari_fusion.io.locations import name_of
from napari_fusion.io.record import RECORD_TIFF_TAG, parse_record
from napari_fusion.io.series import Series, hex_colour, range_of_bits
from napari_fusion.io.units import finite, length_symbol, positive, seconds
from napari_fusion.io.views import Recoloured, grey_alpha_as_rgba, upright

Photometric = tifffile.PHOTOMETRIC

_MICROMETRES = {2: 25400.0, 3: 1e4, 4: 1e3, 5: 1.0}  # By ResolutionUnit.
_FINEST_PRINT = 20.0  # In µm. Coarser resolutions, such as 72 or 300 dpi, are no calibration.
# These hold measured values: their palette or inverted scale is only a way to show them.
_MEASURING_KINDS = ("imagej", "ome", "lsm", "mmstack", "stk", "fluoview")
_DECODED_TO_RGB = (6, 7, 33003)  # The codecs that convert YCbCr: JPEG, and Aperio's JPEG 2000.


def as_displayed(pixels: Pixels, stored: tifffile.TiffPageSeries, location: str) -> Pixels:
    """Return a picture's pixels as grey or RGB(A), the right way up."""
    key = stored.keyframe
    if pixels.dtype == bool and key.photometric != Photometric.PALETTE:
        pixels = Recoloured(pixels, partial(_look_up, np.array([[0], [255]], np.uint8)))
    if stored.kind in _MEASURING_KINDS:
        return pixels
    if key.photometric == Photometric.PALETTE and key.bitspersample <= 8:
        pixels = Recoloured(pixels, partial(_look_up, _palette(key.colormap)))
    elif key.photometric == Photometric.MINISWHITE and pixels.dtype.kind == "u":
        white = 255 if key.bitspersample == 1 else 2**key.bitspersample - 1
        pixels = Recoloured(pixels, partial(np.subtract, pixels.dtype.type(white)))
    elif key.photometric == Photometric.SEPARATED and pixels.shape[-1] == 4:
        pixels = Recoloured(pixels, _cmyk_as_rgb)
    elif (
        (key.photometric == Photometric.YCBCR and key.compression not in _DECODED_TO_RGB)
        or key.photometric > Photometric.YCBCR
        or key.photometric == Photometric.SEPARATED
    ):
        raise _unsupported(key, location)
    elif pixels.shape[-1] == 2 and key.extrasamples[0] and stored.kind != "shaped":
        pixels = Recoloured(pixels, grey_alpha_as_rgba)
    return upright(pixels, key.tags.valueof("Orientation", 1))


def _unsupported(key: tifffile.TiffPage, location: str) -> FusionError:
    space = getattr(key.photometric, "name", key.photometric)
    return FusionError(f"{name_of(location)} has {space} colours; export it as RGB or grey.")


def _palette(colormap: Any) -> np.ndarray:
    # Some programs store 8-bit entries in the 16-bit table.
    colours = (colormap.T >> 8 if colormap.max() > 255 else colormap.T).astype(np.uint8)
    return colours[:, :1] if (colours == colours[:, :1]).all() else colours


def _look_up(table: np.ndarray, values: np.ndarray) -> np.ndarray:
    return table[values[..., 0].astype(np.uint8)]


def _cmyk_as_rgb(inks: np.ndarray) -> np.ndarray:
    white = np.iinfo(inks.dtype).max
    return np.rint((white - inks[..., :3]) * (1 - inks[..., 3:] / white)).astype(inks.dtype)


def described(
    found: Sequence[Series],
    stored: Sequence[tifffile.TiffPageSeries],
    tiff: tifffile.TiffFile,
    location: str,
) -> list[Series]:
    """Add what the file's kind of metadata says; the more specific kind wins."""
    found = [_from_tags(a, b.keyframe, location) for a, b in zip(found, stored, strict=True)]
    if tiff.is_imagej:
        found = [_from_imagej(series, tiff) for series in found]
    if tiff.is_lsm:
        found = [_from_lsm(series, tiff.lsm_metadata or {}) for series in found]
    if tiff.is_ome:
        found = ome_xml.described(found, tiff.ome_metadata or "", location)
    return found


def _from_tags(series: Series, key: tifffile.TiffPage, location: str) -> Series:
    unit = _MICROMETRES.get(key.resolutionunit, np.inf)
    sizes = {axis: unit * size for axis, size in _pixel_sizes(key).items() if size}
    bits = key.bitspersample if series.pixels.dtype == key.dtype else None
    metadata = replace(
        series.metadata,
        value_range=range_of_bits(bits, series.pixels.dtype),
        icc_profile=None if key.photometric == Photometric.SEPARATED else key.iccprofile,
        exif=exif.from_tiff(location, key) if "ExifTag" in key.tags or "Make" in key.tags else None,
    )
    return replace(
        series,
        steps={axis: (size, "µm") for axis, size in sizes.items() if size < _FINEST_PRINT},
        metadata=metadata,
        record=parse_record(key.tags.valueof(RECORD_TIFF_TAG), location),
    )


def _pixel_sizes(key: tifffile.TiffPage) -> dict[str, float | None]:
    ratios = {axis: key.tags.valueof(f"{axis}Resolution") for axis in "YX"}
    return {
        axis: positive(ratio[1] / ratio[0])
        for axis, ratio in ratios.items()
        if isinstance(ratio, tuple) and ratio[0] and ratio[0] != ratio[1]
    }


def _from_imagej(series: Series, tiff: tifffile.TiffFile) -> Series:
    info = tiff.imagej_metadata or {}
    steps, origin = dict(series.steps), {}
    sizes = _pixel_sizes(tiff.pages.first) | {"Z": positive(info.get("spacing"))}
    for axis in "ZYX":
        unit = length_symbol(info.get(f"{axis.lower()}unit", info.get("unit")))
        if unit or (axis not in steps and "unit" in info and sizes.get(axis)):
            # ImageJ leaves out a spacing of 1.
            steps[axis] = (size := sizes.get(axis) or 1.0, unit)
            origin[axis] = -(finite(info.get(f"{axis.lower()}origin")) or 0.0) * size
    if "Z" not in steps and sizes["Z"]:
        steps["Z"] = (sizes["Z"], None)
    tables = info.get("LUTs", [])
    tables = [tables] if isinstance(tables, np.ndarray) else tables
    metadata = replace(
        series.metadata,
        channel_colours=tuple(hex_colour(*table[:, -1]) for table in tables),
        time_step=seconds(info.get("finterval"), info.get("tunit", "s")),
    )
    names = _channel_labels(info.get("Labels"), info.get("channels", 1))
    return replace(series, steps=steps, origin=origin, channel_names=names, metadata=metadata)


def _channel_labels(labels: Any, count: int) -> list[str]:
    """ImageJ labels each plane; labels that repeat with the channels are their names."""
    if not isinstance(labels, list) or labels != labels[:count] * (len(labels) // count):
        return []
    return [label.partition("\n")[0] for label in labels[:count]]


def _from_lsm(series: Series, info: dict[str, Any]) -> Series:
    steps = {axis: (positive(info.get(f"VoxelSize{axis}", 0) * 1e6), "µm") for axis in "ZYX"}
    channels = info.get("ChannelColors", {})
    metadata = replace(
        series.metadata,
        channel_colours=tuple(hex_colour(*colour[:3]) for colour in channels.get("Colors", [])),
        time_step=seconds(info.get("TimeIntervall")),
        value_range=range_of_bits(12 if info.get("DataType") == 2 else None, series.pixels.dtype),
    )
    names = channels.get("ColorNames", [])
    return replace(series, steps=steps, channel_names=names, metadata=metadata)
