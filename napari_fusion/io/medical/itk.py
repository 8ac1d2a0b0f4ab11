"""Reading NRRD and MetaImage through SimpleITK, which gives their geometry in LPS."""

import math
import re
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from napari_fusion.core.boxes import Box, Shape
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image, transposed
from napari_fusion.core.pixels import Pixels
from napari_fusion.io.medical.scan import (
    NRRD_RECIPE_KEY,
    Scan,
    millimetres,
    modality_and_unit,
    scan_image,
    truncated,
)

_HEADER_BYTES = 2**20
_FIELD = re.compile(r"([\w -]+?) *(?::=|:|=) *(.*?)\s*")


class ItkPixels(Pixels):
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
    reader = _reader(path)
    try:
        reader.ReadImageInformation()
    except RuntimeError as error:
        raise FusionError(
            f"{path} has a damaged header or lacks its data file; copy or export it again."
        ) from error
    fields, header_length = _header_fields(path)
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
    recipe = reader.GetMetaData(NRRD_RECIPE_KEY) if reader.HasMetaDataKey(NRRD_RECIPE_KEY) else None
    modality, unit = (None, None) if recipe else modality_and_unit(path)
    pixels, scan = ItkPixels(path, shape, dtype), Scan(modality=modality)
    lps = _geometry(reader, fields)
    return transposed(
        scan_image(pixels, axes, lps, path, scan=scan, value_unit=unit, recipe=recipe)
    )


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
    for axis, unit in enumerate([unit for unit in units if unit][:used]):
        lps[axis] *= millimetres(unit)
    return lps


def _header_fields(path: Path) -> tuple[dict[str, str], int]:
    """Return the header's fields, and its length in bytes."""
    fields, length = {}, 0
    with path.open("rb") as file:
        while length < _HEADER_BYTES and (line := file.readline(_HEADER_BYTES)):
            length += len(line)
            if found := _FIELD.fullmatch(line.decode(errors="replace")):
                fields[found[1].lower()] = found[2]
            is_nrrd = "encoding" in fields
            if "elementdatafile" in fields or (is_nrrd and not line.strip()):
                break
    return fields, length


def _check_length(path: Path, fields: dict[str, str], header_length: int, expected: int) -> None:
    """MetaImage's reader returns garbage for the voxels that a short file lacks."""
    name = fields.get("elementdatafile") or fields.get("data file") or fields.get("datafile")
    if name is not None and (name.startswith("LIST") or "%" in name):
        return
    data = path if name is None or name.upper() == "LOCAL" else path.parent / name
    if not data.is_file():
        raise FusionError(f"{data}, which holds the voxels of {path}, is missing; put it back.")
    if fields.get("compresseddata", "").lower() == "true":
        expected = int(fields.get("compresseddatasize") or expected // 1100)
    elif fields.get("encoding", "raw") != "raw" or fields.get("binarydata", "").lower() == "false":
        expected //= 2**16 if fields.get("encoding", "").startswith("bz") else 1100
    if data.stat().st_size - header_length * (data == path) < expected:
        raise truncated(data)
