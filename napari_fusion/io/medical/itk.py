"""Reading NRRD and MetaImage through SimpleITK, which gives their geometry in LPS."""

import math
import re
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import SimpleITK as sitk

from napari_fusion.core.boxes import Box, Shape
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image, transposed
from napari_fusion.core.pixels import Pixels, Transposed
from napari_fusion.io.medical.scan import (
    ACQUISITION_KEY,
    RECIPE_KEY,
    Scan,
    millimetres,
    modality_and_unit,
    scan_image,
    truncated,
)
from napari_fusion.io.medical.sidecars import data_name, header_fields
from napari_fusion.io.medical.voxels import Inflating, StoredVoxels
from napari_fusion.io.record import parse_acquisition
from napari_fusion.io.units import seconds

_SPATIAL_KINDS = ("domain", "space", "???", "none")


class ItkPixels(Pixels):
    """Voxels in a rarer form, such as text or a list of files, which ITK reads whole."""

    def __init__(self, path: Path, shape: Shape, dtype: np.dtype) -> None:
        super().__init__(shape, dtype, shape)
        self.path = path

    def read(self, box: Box) -> np.ndarray:
        try:
            volume = _reader(self.path).Execute()
        except RuntimeError as error:
            raise truncated(self.path) from error
        return sitk.GetArrayViewFromImage(volume).reshape(self.shape)[box].copy()


def read_scan(path: Path) -> Image:
    fields, header_length = header_fields(path)
    reader = _described(path, fields, header_length)
    count, components = reader.GetDimension(), reader.GetNumberOfComponents()
    if not 2 <= count <= 4 or "complex" in sitk.GetPixelIDValueAsString(reader.GetPixelID()):
        raise FusionError(f"{path} is not a real volume of 2 to 4 axes; save one from it.")
    axes, shape = "TZYX"[-count:], tuple(reversed(reader.GetSize()))
    if components > 1:
        is_list = re.search(r"\b(list|time)\b", fields.get("kinds", "")) or components not in (3, 4)
        axes += "S" if not is_list else "C" if "T" in axes else "T"
        shape += (components,)
    dtype = sitk.GetArrayViewFromImage(sitk.Image([1, 1], reader.GetPixelID())).dtype
    _check_length(path, fields, header_length, math.prod(shape) * dtype.itemsize)
    recipe, stated = (
        reader.GetMetaData(key) if reader.HasMetaDataKey(key) else None
        for key in (RECIPE_KEY, ACQUISITION_KEY)
    )
    modality, unit = (None, None) if recipe else modality_and_unit(path)
    pixels = _streamed(path, fields, header_length, shape, dtype, components > 1)
    if pixels is None and _has_time_kind(fields):
        raise FusionError(
            f"{path} has a time axis in an encoding that ITK cannot read; save it raw or as gzip."
        )
    pixels = pixels or ItkPixels(path, shape, dtype)
    facts: dict[str, Any] = {"value_unit": unit, "recipe": recipe, "time_step": _time_step(fields)}
    facts["acquisition"] = parse_acquisition(stated)
    lps, scan = _geometry(reader, fields), Scan(modality=modality)
    return transposed(scan_image(pixels, axes, lps, path, scan=scan, **facts))


def _described(path: Path, fields: dict[str, str], header_length: int) -> sitk.ImageFileReader:
    """Return a reader that has read the header."""
    reader = _reader(path)
    with TemporaryDirectory() as folder:
        if _has_time_kind(fields) or _is_detached_nrrd(fields):
            with path.open("rb") as file:
                # ITK refuses the stray spaces, and the open last line, of a header typed by hand.
                lines = filter(None, map(bytes.rstrip, file.read(header_length).splitlines()))
            header = re.sub(rb"(?im)^data ?file:.*\n", b"", b"\n".join([*lines, b""]))
            if _has_time_kind(fields):  # ITK takes it for an axis of space, and a list for none.
                header = re.sub(rb"(?im)^(kinds:.*)time", rb"\1list", header)
            (copy := Path(folder, "header.nrrd")).write_bytes(header + b"\n")
            reader.SetFileName(str(copy))
        try:
            reader.ReadImageInformation()
        except RuntimeError as error:
            if sum(kind not in _SPATIAL_KINDS for kind in _kinds(fields)) > 1:
                raise FusionError(
                    f"{path} has several axes besides space, which ITK cannot read; save one "
                    "time point or channel from it."
                ) from error
            raise FusionError(
                f"{path} has a damaged header or lacks its data file; copy or export it again."
            ) from error
    return reader


def _is_detached_nrrd(fields: dict[str, str]) -> bool:
    name = data_name(fields)
    return "encoding" in fields and name is not None and not _is_many_files(name)


def _is_many_files(name: str | None) -> bool:
    return name is not None and (name.startswith("LIST") or "%" in name)


def _kinds(fields: dict[str, str]) -> list[str]:
    return fields.get("kinds", "").lower().split()


def _has_time_kind(fields: dict[str, str]) -> bool:
    """Say whether a NRRD has a time axis that is no part of its space."""
    directions = fields.get("space directions")
    return "time" in _kinds(fields) and (directions is None or "none" in directions)


def _time_step(fields: dict[str, str]) -> float | None:
    with suppress(ValueError, LookupError):
        axis = _kinds(fields).index("time")
        unit = re.findall(r'"([^"]*)"', fields["units"])[axis]
        return seconds(fields["spacings"].split()[axis], unit)
    return None


def _streamed(
    path: Path,
    fields: dict[str, str],
    header_length: int,
    shape: Shape,
    dtype: np.dtype,
    has_components: bool,
) -> Pixels | None:
    """Return the voxels, with any components last, if they can be read a part at a time."""
    name, encoding = data_name(fields), fields.get("encoding", "raw").lower()
    is_packed = encoding != "raw" or fields.get("compresseddata", "").lower() == "true"
    skip = fields.get("byte skip") or fields.get("byteskip") or fields.get("headersize") or "0"
    if (
        _is_many_files(name)
        or encoding not in ("raw", "gzip", "gz")
        or fields.get("binarydata", "").lower() == "false"
        or (fields.get("line skip") or fields.get("lineskip") or "0") != "0"
        or (skip != "0" and (is_packed or not name or not re.fullmatch(r"-1|[0-9]+", skip)))
    ):
        return None
    orders = ("binarydatabyteordermsb", "elementbyteordermsb")
    is_big = fields.get("endian", "").lower() == "big"
    is_big |= any(fields.get(order, "").lower() == "true" for order in orders)
    # A NRRD's components can be any of its axes, which it lists from the fastest on.
    fastest = next((n for n, kind in enumerate(_kinds(fields)) if kind not in _SPATIAL_KINDS), 0)
    order = list(range(len(shape)))
    if has_components:
        order.insert(len(shape) - 1 - fastest, order.pop())
    lengths = [shape[axis] for axis in order]
    if "sizes" in fields and fields["sizes"].split() != [str(n) for n in reversed(lengths)]:
        return None
    data, begin = (path.parent / name, int(skip)) if name else (path, header_length)
    if begin < 0:  # The voxels are at the end, after a header of any length.
        begin = data.stat().st_size - math.prod(shape) * dtype.itemsize
    voxels = StoredVoxels(
        data,
        0 if is_packed else begin,
        lengths,
        dtype.newbyteorder(">" if is_big else "<"),
        2 + (has_components and fastest < 2),
        Inflating(data, begin) if is_packed else None,
    )
    return Transposed(voxels, np.argsort(order).tolist()) if has_components else voxels


def _reader(path: Path) -> sitk.ImageFileReader:
    reader = sitk.ImageFileReader()
    reader.SetImageIO("NrrdImageIO" if path.suffix.lower().startswith(".n") else "MetaImageIO")
    reader.SetFileName(str(path))
    return reader


def _geometry(reader: sitk.ImageFileReader, fields: dict[str, str]) -> np.ndarray:
    count = reader.GetDimension()
    steps = np.reshape(reader.GetDirection(), (count, count)) * reader.GetSpacing()
    lps, used = np.eye(4), min(count, 3)
    lps[:used, :used], lps[:used, 3] = steps[:used, :used], reader.GetOrigin()[:used]
    # ITK ignores a NRRD's units.
    units = re.findall(r'"([^"]*)"', fields.get("space units") or fields.get("units", ""))
    if "space units" not in fields:  # Then there is one for each axis, of space or not.
        kinds = _kinds(fields) or ["domain"] * len(units)
        units = [u for u, kind in zip(units, kinds, strict=False) if kind in _SPATIAL_KINDS]
    for axis, unit in enumerate(units[:used]):
        lps[axis] *= millimetres(unit)
    return lps


def _check_length(path: Path, fields: dict[str, str], header_length: int, expected: int) -> None:
    """MetaImage's reader returns garbage for the voxels that a short file lacks."""
    name = data_name(fields)
    if _is_many_files(name):
        return
    data = path if name is None else path.parent / name
    if not data.is_file():
        raise FusionError(f"{data}, which holds the voxels of {path}, is missing; put it back.")
    if fields.get("compresseddata", "").lower() == "true":
        expected = int(fields.get("compresseddatasize") or expected // 1100)
    elif fields.get("encoding", "raw") != "raw" or fields.get("binarydata", "").lower() == "false":
        expected //= 2**16 if fields.get("encoding", "").startswith("bz") else 1100
    if data.stat().st_size - header_length * (data == path) < expected:
        raise truncated(data)
