"""What a TIFF file's tags and descriptions say about its colours and calibration."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import tifffile

from napari_fusion.core.boxes import whole
from napari_fusion.core.errors import FusionError
from napari_fusion.core.pixels import Cropped, Pixels, Transposed
from napari_fusion.core.progress import note
from napari_fusion.io import exif, ome_xml
from napari_fusion.io.descriptions import imagej, lsm, metamorph, micromanager
from napari_fusion.io.locations import name_of, optional
from napari_fusion.io.record import RECORD_TIFF_TAG, parse_record
from napari_fusion.io.series import Series, range_of_bits
from napari_fusion.io.views import Recoloured, grey_alpha_as_rgba, upright

Photometric = tifffile.PHOTOMETRIC

_MICROMETRES = {2: 25400.0, 3: 1e4, 4: 1e3, 5: 1.0}  # By ResolutionUnit.
_FINEST_PRINT = 20.0  # In µm. Coarser resolutions, such as 72 or 300 dpi, are no calibration.
# These hold measured values: their palette or inverted scale is only a way to show them.
_MEASURING_KINDS = ("imagej", "ome", "lsm", "mmstack", "stk", "fluoview")
_PREMULTIPLIED = tifffile.EXTRASAMPLE.ASSOCALPHA
_DECODED_TO_RGB = (6, 7, 33003)  # The codecs that convert YCbCr: JPEG, and Aperio's JPEG 2000.


def as_displayed(pixels: Pixels, stored: tifffile.TiffPageSeries, location: str) -> Pixels:
    """Return a picture's pixels as grey or RGB(A), the right way up."""
    key = stored.keyframe
    if pixels.dtype == bool and key.photometric != Photometric.PALETTE:
        pixels = Recoloured(pixels, partial(_look_up, np.array([[0], [255]], np.uint8)))
    if stored.kind != "lsm":  # Its samples are channels, whatever its tags say.
        pixels = _with_straight_alpha(pixels, stored, location)
    if stored.kind in _MEASURING_KINDS:
        return pixels
    if key.photometric == Photometric.PALETTE and key.bitspersample <= 8:
        pixels = Recoloured(pixels, partial(_look_up, _palette(key.colormap)))
    elif key.photometric == Photometric.MINISWHITE and pixels.dtype.kind == "u":
        white = 255 if key.bitspersample == 1 else 2**key.bitspersample - 1
        pixels = Recoloured(pixels, partial(np.subtract, pixels.dtype.type(white)))
    elif key.photometric == Photometric.SEPARATED and key.shaped[-1] - len(key.extrasamples) == 4:
        pixels = Recoloured(pixels, _cmyk_as_rgb)
    elif (
        (key.photometric == Photometric.YCBCR and key.compression not in _DECODED_TO_RGB)
        or key.photometric > Photometric.YCBCR
        or key.photometric == Photometric.SEPARATED
    ):
        raise _unsupported(key, location)
    elif pixels.shape[-1] == 2 and any(key.extrasamples) and stored.kind != "shaped":
        pixels = Recoloured(pixels, grey_alpha_as_rgba)
    return upright(pixels, key.tags.valueof("Orientation", 1))


def is_colour(stored: tifffile.TiffPageSeries) -> bool:
    return stored.keyframe.photometric in (Photometric.RGB, Photometric.YCBCR)


def _with_straight_alpha(pixels: Pixels, stored: tifffile.TiffPageSeries, location: str) -> Pixels:
    """Keep a picture's colours and its alpha. Other samples are selections, or spot colours."""
    key = stored.keyframe
    kinds, count = tuple(key.extrasamples), key.samplesperpixel
    is_picture = is_colour(stored) or key.photometric == Photometric.SEPARATED
    # tifffile marks the last axis of any array as extra samples, and OME counts them as channels.
    is_array = stored.kind in ("shaped", "ome") and (count > 4 or key.planarconfig == 2)
    if not kinds or count <= len(kinds) or not (is_picture or kinds == (_PREMULTIPLIED,)):
        return pixels
    if is_array and _PREMULTIPLIED not in kinds:
        return pixels
    if key.planarconfig == 2:
        first = pixels.ndim - 5
        order = [*range(first), first + 4, first + 1, first + 2, first + 3, first]
        pixels = Transposed(pixels, order)
    kept = count - len(kinds) + bool(kinds[0])
    if kept < count:
        note(f"{name_of(location)} has extra samples that are not alpha; they are left out.")
        pixels = Cropped(pixels, (*whole(pixels.shape[:-1]), slice(0, kept)))
    return Recoloured(pixels, _unmultiplied) if kinds[0] == _PREMULTIPLIED else pixels


def _unmultiplied(values: np.ndarray) -> np.ndarray:
    is_whole = values.dtype.kind != "f"
    white = np.iinfo(values.dtype).max if is_whole else 1
    alpha = values[..., -1:]
    colours = values[..., :-1] / np.where(alpha > 0, alpha / white, 1)
    colours = np.rint(colours).clip(max=white) if is_whole else colours
    return np.concatenate([colours.astype(values.dtype), alpha], axis=-1)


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
    colours = np.rint((white - inks[..., :3]) * (1 - inks[..., 3:4] / white)).astype(inks.dtype)
    return np.concatenate([colours, inks[..., 4:]], axis=-1)


def described(
    found: Sequence[Series],
    stored: Sequence[tifffile.TiffPageSeries],
    tiff: tifffile.TiffFile,
    location: str,
) -> list[Series]:
    """Add what the file's kind of metadata says; the more specific kind wins."""
    found = [_from_tags(a, b, location) for a, b in zip(found, stored, strict=True)]
    kinds: dict[str, tuple[object, Callable[[Series], Series]]] = {
        "ImageJ": (tiff.is_imagej, lambda one: imagej.described(one, tiff, location)),
        "LSM": (tiff.is_lsm, lambda one: lsm.described(one, tiff.lsm_metadata or {})),
        "STK": (
            tiff.is_stk,
            lambda one: metamorph.from_stk(one, tiff.stk_metadata or {}, location),
        ),
        "MetaMorph": (
            tiff.is_metaseries,
            lambda one: metamorph.from_metaseries(one, tiff, location),
        ),
        "Micro-Manager": (
            tiff.is_micromanager or micromanager.plane_of(tiff),
            lambda one: micromanager.described(one, tiff, location),
        ),
    }
    for kind, (applies, describe) in kinds.items():
        with optional(kind, location):
            found = list(map(describe, found)) if applies else found
    if tiff.is_ome:
        with optional("OME", location):
            found = ome_xml.described(found, tiff.ome_metadata or "", location)
    return found


def _from_tags(series: Series, stored: tifffile.TiffPageSeries, location: str) -> Series:
    key, is_measured = stored.keyframe, stored.kind in _MEASURING_KINDS
    unit = _MICROMETRES.get(key.resolutionunit, np.inf)
    sizes = {axis: unit * size for axis, size in imagej.pixel_sizes(key).items() if size}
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
        orientation=1 if is_measured else int(key.tags.valueof("Orientation", 1)),
        record=parse_record(key.tags.valueof(RECORD_TIFF_TAG), location),
    )
