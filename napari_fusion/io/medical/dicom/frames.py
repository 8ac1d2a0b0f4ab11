"""A file's frames, described alike whether its header is a classic or an enhanced one."""

import struct
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom.dataset import Dataset
from pydicom.errors import BytesLengthException, InvalidDicomError
from pydicom.multival import MultiValue

from napari_fusion.core.errors import FusionError
from napari_fusion.io.medical.scan import truncated
from napari_fusion.io.units import all_finite

DAMAGE = (
    *(InvalidDicomError, BytesLengthException, OSError, EOFError, struct.error, zlib.error),
    *(ValueError, TypeError, AttributeError, LookupError, NotImplementedError, RuntimeError),
)

_PIXEL_TAGS = (0x7FE00010, 0x7FE00008, 0x7FE00009)
_UNDEFINED_LENGTH = 0xFFFFFFFF
# What orders the frames that share a position, with the enhanced header's group for each.
_ORDER = (
    ("FrameContentSequence", "TemporalPositionIndex"),
    ("FrameContentSequence", "DimensionIndexValues"),
    ("", "TemporalPositionIdentifier"),
    ("", "TriggerTime"),
    ("", "EchoNumbers"),
    ("", "EchoTime"),
    ("", "FrameReferenceTime"),
    ("", "AcquisitionNumber"),
    ("", "InstanceNumber"),
)


@dataclass(frozen=True, eq=False)
class Frame:
    """One slice. Its vectors are in LPS."""

    path: Path
    index: int
    header: Dataset
    position: np.ndarray | None  # Of the centre of its first pixel.
    orientation: np.ndarray | None  # The directions along a row, and down a column.
    spacing: tuple[float, float] | None  # Between rows, then between columns.
    thickness: float | None
    gap: float | None
    slope: float
    intercept: float
    rescale_type: str
    order: tuple[tuple[float, ...], ...]


def read_header(path: Path) -> Dataset:
    """Read a file, but for its pixels."""
    header = pydicom.dcmread(path, defer_size=256, force=True)
    if "TransferSyntaxUID" not in header.file_meta:
        implicit, little = header.original_encoding
        explicit = pydicom.uid.ExplicitVRLittleEndian if little else pydicom.uid.ExplicitVRBigEndian
        header.file_meta.TransferSyntaxUID = (
            pydicom.uid.ImplicitVRLittleEndian if implicit else explicit
        )
    return header


def is_image(header: Dataset) -> bool:
    """Tell images, even cut ones, from reports, contours and directories."""
    kind = header.file_meta.get("MediaStorageSOPClassUID") or header.get("SOPClassUID")
    return any(tag in header for tag in _PIXEL_TAGS) or kind is None or "Image Storage" in kind.name


def is_complete(header: Dataset, path: Path) -> bool:
    tag = next((tag for tag in _PIXEL_TAGS if tag in header), None)
    if tag is None or not header.get("Rows") or not header.get("Columns"):
        return False
    element: Any = header.get_item(tag, keep_deferred=True)
    size = path.stat().st_size
    if element.length == _UNDEFINED_LENGTH:
        return True  # pydicom drops the element unless it finds its end.
    samples = 2 if header.get("PhotometricInterpretation") == "YBR_FULL_422" else None
    bits = header.Rows * header.Columns * (samples or header.get("SamplesPerPixel", 1))
    bits *= header.BitsAllocated * int(number(header, "NumberOfFrames") or 1)
    is_deflated = header.file_meta.TransferSyntaxUID == pydicom.uid.DeflatedExplicitVRLittleEndian
    return element.length >= bits // 8 and (is_deflated or element.value_tell + bits // 8 <= size)


def frames_of(header: Dataset, path: Path) -> list[Frame]:
    count = int(number(header, "NumberOfFrames") or 1)
    if count > path.stat().st_size:
        raise truncated(path)
    if "MOSAIC" in words(header, "ImageType") or "TotalPixelMatrixRows" in header:
        raise FusionError(
            f"{path} is a mosaic of tiles, not a slice; convert it first, a scan with dcm2niix."
        )
    return [_frame(header, path, index) for index in range(count)]


def numbers(dataset: Dataset, keyword: str) -> tuple[float, ...]:
    """Return an attribute's values; none if it is absent, empty or not numeric."""
    try:
        return all_finite(words(dataset, keyword))
    except ValueError:  # pydicom converts a value only when it is asked for.
        return ()


def number(dataset: Dataset, keyword: str) -> float | None:
    return next(iter(numbers(dataset, keyword)), None)


def words(dataset: Dataset, keyword: str) -> list[str]:
    value = dataset.get(keyword)
    values = value if isinstance(value, list | MultiValue) else [value]
    return [str(item).strip() for item in values if item is not None and item != ""]


def _frame(header: Dataset, path: Path, index: int) -> Frame:
    groups = [
        *header.get("PerFrameFunctionalGroupsSequence", [])[index : index + 1],
        *header.get("SharedFunctionalGroupsSequence", [])[:1],
    ]
    detectors = header.get("DetectorInformationSequence", [])[:1]  # SPECT's geometry is here.

    def holder(group: str, keyword: str) -> Dataset:
        items = [item for found in groups if group in found for item in found[group].value[:1]]
        return next((item for item in (*items, header, *detectors) if keyword in item), header)

    def find(group: str, keyword: str) -> tuple[float, ...]:
        return numbers(holder(group, keyword), keyword)

    position = find("PlanePositionSequence", "ImagePositionPatient")
    cosines = find("PlaneOrientationSequence", "ImageOrientationPatient")
    spacing = find("PixelMeasuresSequence", "PixelSpacing") or numbers(header, "ImagerPixelSpacing")
    measures = holder("PixelMeasuresSequence", "PixelSpacing")
    rescale = holder("PixelValueTransformationSequence", "RescaleSlope")
    gap = number(measures, "SpacingBetweenSlices") or number(header, "SpacingBetweenSlices")
    orientation = np.reshape(cosines, (2, 3)) if len(cosines) == 6 else None
    place = np.array(position) if len(position) == 3 and orientation is not None else None
    if place is not None and orientation is not None and not groups and index:
        # A classic multi-frame file places only its first frame.
        offsets = numbers(header, "GridFrameOffsetVector")
        offset = offsets[index] - offsets[0] if offsets else index * (gap or 0)
        place = place + offset * np.cross(*orientation)
    return Frame(
        path,
        index,
        header,
        place,
        orientation,
        (spacing[0], spacing[1]) if len(spacing) == 2 else None,
        number(measures, "SliceThickness"),
        gap,
        number(rescale, "RescaleSlope") or number(header, "DoseGridScaling") or 1.0,
        number(rescale, "RescaleIntercept") or 0.0,
        "".join(words(rescale, "RescaleType")),
        (*(find(*source) for source in _ORDER), (index,)),
    )
