"""A file's frames, described alike whether its header is a classic or an enhanced one."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pydicom
from pydicom.dataset import Dataset

from napari_fusion.core.errors import FusionError
from napari_fusion.io.medical.dicom.contrasts import Contrast, contrast_of
from napari_fusion.io.medical.dicom.values import number, numbers, words
from napari_fusion.io.medical.scan import truncated

_PIXEL_TAGS = (0x7FE00010, 0x7FE00008, 0x7FE00009)
_UNDEFINED_LENGTH = 0xFFFFFFFF
# What orders the frames that share a position, with the enhanced header's group for each.
_ORDER = (
    ("FrameContentSequence", "TemporalPositionIndex"),
    ("FrameContentSequence", "DimensionIndexValues"),
    ("", "TemporalPositionIdentifier"),
    ("CardiacSynchronizationSequence", "NominalPercentageOfCardiacPhase"),
    ("", "TriggerTime"),
    ("", "EchoNumbers"),
    ("", "EchoTime"),
    ("", "FrameReferenceTime"),
    ("", "AcquisitionNumber"),
    ("", "ImageIndex"),
    ("", "AcquisitionDate"),
    ("", "AcquisitionTime"),
    ("", "InstanceNumber"),
)
# What can number the passes of a series.
_ACQUISITION = (
    ("", "TemporalPositionIdentifier"),
    ("", "AcquisitionNumber"),
    ("FrameContentSequence", "FrameAcquisitionNumber"),
    ("FrameContentSequence", "StackID"),
)
_SLOTS = (
    *("EnergyWindowVector", "DetectorVector", "PhaseVector", "RotationVector"),
    *("RRIntervalVector", "TimeSlotVector", "TimeSliceVector", "AngularViewVector"),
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
    acquisition: tuple[float, ...]
    contrast: Contrast
    is_placed: bool  # False if it is a slice whose orientation had to be assumed.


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
    vectors = _vectors(header, count)
    return [_frame(header, path, index, vectors) for index in range(count)]


class _Vectors(NamedTuple):
    """What a classic header says of each of its frames."""

    offsets: Sequence[float] | None  # Along the normal, in millimetres; None unless slices.
    slots: list[tuple[float, ...]]  # Nuclear medicine's indices other than the slice's.


def _vectors(header: Dataset, count: int) -> _Vectors:
    def vector(keyword: str) -> tuple[float, ...]:
        values = numbers(header, keyword)
        return values if len(values) == count else ()

    if count == 1 or "PerFrameFunctionalGroupsSequence" in header:
        return _Vectors(None, [])
    slots = list(filter(None, map(vector, _SLOTS)))
    if places := vector("GridFrameOffsetVector") or vector("SliceLocationVector"):
        return _Vectors([place - places[0] for place in places], slots)
    gap = number(header, "SpacingBetweenSlices")
    step = gap or number(header, "SliceThickness")
    is_film = any(number(header, name) for name in ("FrameTime", "CineRate", "FrameTimeVector"))
    is_film |= len(set(vector("FrameTimeVector"))) > 1
    is_film |= not gap and header.get("Modality") in ("US", "RF", "ES")
    # Writers of volumes fill in a frame time where their class demands one.
    is_film &= not (gap and "ImagePositionPatient" in header)
    indices = vector("SliceVector") or (() if slots or is_film else range(1, count + 1))
    return _Vectors([(index - 1) * step for index in indices] if step and indices else None, slots)


def _frame(header: Dataset, path: Path, index: int, vectors: _Vectors) -> Frame:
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
    is_placed = vectors.offsets is None or orientation is not None
    if vectors.offsets is not None:  # A classic multi-frame file places only its first frame.
        orientation = np.eye(3)[:2] if orientation is None else orientation
        start = np.array(position) if len(position) == 3 else np.zeros(3)
        place = start + vectors.offsets[index] * np.cross(*orientation)
    slot = tuple(indices[index] for indices in vectors.slots)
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
        (*(find(*source) for source in _ORDER), slot, (index,)),
        tuple(next(iter(find(*source)), 0.0) for source in _ACQUISITION),
        contrast_of(header, holder),
        is_placed,
    )
