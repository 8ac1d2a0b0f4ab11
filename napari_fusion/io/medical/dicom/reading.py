"""A DICOM series as an image."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
from pydicom import uid
from pydicom.dataset import Dataset
from pydicom.pixels.utils import pixel_dtype

from napari_fusion.core import progress
from napari_fusion.core.image import Image
from napari_fusion.core.pixels import Pixels
from napari_fusion.io.medical.dicom.frames import Frame
from napari_fusion.io.medical.dicom.pixels import (
    DicomPixels,
    EvenSlices,
    Slice,
    check_decodable,
    has_table,
    needs_header,
)
from napari_fusion.io.medical.dicom.series import choose_series, find_series
from napari_fusion.io.medical.dicom.stacking import Stack, stack_frames, varying_contrasts
from napari_fusion.io.medical.dicom.suv import suv_factors
from napari_fusion.io.medical.dicom.values import DAMAGE, number, words
from napari_fusion.io.medical.scan import (
    EMISSION_MODALITIES,
    HOUNSFIELD,
    Scan,
    scan_image,
    truncated,
)
from napari_fusion.io.record import parse_acquisition

# What a result keeps in a private block: group, creator and element.
RECIPE_TAG, ACQUISITION_TAG = (0x0071, "napari-fusion", 0x01), (0x0071, "napari-fusion", 0x02)

_PET_UNITS = {"BQML": "Bq/ml", "CNTS": "counts", "GML": "g/ml"}
# Patients and studies are described in these groups, which a derived series repeats.
_STUDY_GROUPS = (0x0008, 0x0010, 0x0012, 0x0018, 0x0020, 0x0032, 0x0038)
_CHARACTER_SET = 0x00080005
_LOSSY_SYNTAXES = (uid.JPEGBaseline8Bit, uid.JPEGExtended12Bit)


def series_labels(path: Path) -> list[str]:
    return [series.label for series in find_series([path])]


def read_scan(paths: Sequence[Path], choice: int | str | None) -> Image:
    series = choose_series(find_series(paths), choice, paths[0])
    stack = stack_frames(series.frames)
    if not series.frames[0].is_placed:
        progress.warn(
            "A DICOM volume states no orientation, so its slices are taken as axial, from the "
            "feet up; check that it is not mirrored."
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            image = _image(stack, paths)
        except DAMAGE as error:
            raise truncated(series.frames[0].path) from error
    for remark in image.metadata.scan.remarks:
        progress.note(f"{image.metadata.scan.modality or 'DICOM'}: {remark}")
    return image


def _image(stack: Stack, paths: Sequence[Path]) -> Image:
    frames = [frame for volume in zip(*stack.slices, strict=True) for frame in volume]
    header = frames[0].header
    modality = "".join(words(header, "Modality")) or None
    remarks = []
    factors = suv_factors([frame.header for frame in frames]) if modality == "PT" else None
    if modality == "PT" and factors is None:
        remarks.append("the headers do not allow SUV")
    if contrasts := varying_contrasts(stack.slices[0]):
        remarks.append(f"its images along T have different {' and '.join(contrasts)}")
    if stack.samples is not None:
        remarks.append(
            f"{len(stack.slices)} unevenly spaced slices are interpolated to {len(stack.samples)}"
        )
    axes, pixels = _pixels(stack, frames, factors or [1.0] * len(frames))
    scan = Scan(
        modality=modality,
        frame_of_reference=str(header.get("FrameOfReferenceUID") or "") or None,
        remarks=tuple(remarks),
        dataset=_study_header([frame.header for frame in frames]),
    )
    is_one_file = len(paths) == 1 and paths[0].name.upper() != "DICOMDIR"
    return scan_image(
        pixels,
        axes,
        stack.lps,
        paths[0] if is_one_file else paths[0].parent,
        scan=scan,
        value_unit="SUV" if factors else _unit(frames[0]),
        recipe=_private_text(header, *RECIPE_TAG),
        acquisition=parse_acquisition(_private_text(header, *ACQUISITION_TAG)),
    )


def _pixels(stack: Stack, frames: Sequence[Frame], factors: Sequence[float]) -> tuple[str, Pixels]:
    first, header = frames[0], frames[0].header
    sizes = {"T": len(stack.slices[0])} if len(stack.slices[0]) > 1 else {}
    if first.position is not None:
        sizes["Z"] = len(stack.slices)
    outer = len(sizes)
    sizes |= {"Y": header.Rows, "X": header.Columns}
    if header.get("SamplesPerPixel") == 3 or header.PhotometricInterpretation == "PALETTE COLOR":
        sizes["S"] = 3
    slices = [_slice(frame, factor) for frame, factor in zip(frames, factors, strict=True)]
    dtype = _dtype(frames, slices, interpolated=stack.samples is not None and "S" not in sizes)
    pixels: Pixels = DicomPixels(slices, list(sizes.values()), outer, dtype)
    if stack.samples is not None:
        pixels = EvenSlices(pixels, outer - 1, stack.samples)
    return "".join(sizes), pixels


def _slice(frame: Frame, factor: float) -> Slice:
    header = frame.header
    check_decodable(header, frame.path)
    slope, intercept = (1.0, 0.0) if has_table(header) else (frame.slope, frame.intercept)
    if _is_negative(header):
        slope, intercept = -slope, intercept + slope * sum(_stored_range(header))
    return Slice(
        frame.path,
        frame.index,
        slope * factor,
        intercept * factor,
        _padding(header),
        needs_header(header),
    )


def _is_negative(header: Dataset) -> bool:
    """PET and SPECT are often shown dark on white, but their values are measurements."""
    inverse = header.PhotometricInterpretation == "MONOCHROME1"
    return inverse and header.get("Modality") not in EMISSION_MODALITIES


def _stored_range(header: Dataset) -> tuple[int, int]:
    count = 2 ** int(header.get("BitsStored") or header.BitsAllocated)
    return (-count // 2, count // 2 - 1) if header.get("PixelRepresentation") else (0, count - 1)


def _padding(header: Dataset) -> tuple[int, int] | None:
    ends = [number(header, name) for name in ("PixelPaddingValue", "PixelPaddingRangeLimit")]
    if ends[0] is None or header.get("SamplesPerPixel", 1) > 1 or has_table(header):
        return None
    # Many writers give it the wrong signedness.
    half = 2**15 if header.get("PixelRepresentation") else 0
    stated = [(int(end) + half) % 2**16 - half for end in ends if end is not None]
    return min(stated), max(stated)


def _dtype(frames: Sequence[Frame], slices: Sequence[Slice], interpolated: bool) -> np.dtype:
    """Return an integer type where one holds every value exactly."""
    header = frames[0].header
    if header.PhotometricInterpretation == "PALETTE COLOR":
        return np.dtype(f"uint{header.RedPaletteColorLookupTableDescriptor[2]}")
    if "PixelData" not in header:
        return np.dtype(f"float{header.BitsAllocated}")
    stored = np.result_type(*{pixel_dtype(frame.header) for frame in frames})
    scales = np.array([(each.slope, each.intercept) for each in slices])
    if interpolated or has_table(header) or any(each.padding for each in slices):
        return np.dtype(np.float32)
    if np.any(scales % 1):
        return np.dtype(np.float32)
    ends = np.array([_stored_range(frame.header) for frame in frames]) * scales[:, :1]
    ends += scales[:, 1:]
    for dtype in (stored, np.dtype(np.int16)):
        if np.iinfo(dtype).min <= ends.min() and ends.max() <= np.iinfo(dtype).max:
            return dtype
    return np.dtype(np.float32)


def _unit(frame: Frame) -> str | None:
    header = frame.header
    if header.get("Modality") == "PT":
        return _PET_UNITS.get(str(header.get("Units")))
    is_ct = header.get("Modality") == "CT" and header.get("SamplesPerPixel", 1) == 1
    in_hounsfield = is_ct and frame.rescale_type in ("", HOUNSFIELD) and not _is_negative(header)
    return HOUNSFIELD if in_hounsfield else None


def _study_header(headers: Sequence[Dataset]) -> Dataset:
    """Copy what a derived series needs, so that nothing has to be read from the file later."""
    copy = _decoded(headers[0], _STUDY_GROUPS)
    for header in headers:
        syntax = header.file_meta.TransferSyntaxUID
        if header.get("LossyImageCompression") == "01" or syntax in _LOSSY_SYNTAXES:
            copy.LossyImageCompression = "01"
        for keyword in ("BurnedInAnnotation", "RecognizableVisualFeatures"):
            if header.get(keyword) == "YES":
                setattr(copy, keyword, "YES")
    return copy


def _decoded(dataset: Dataset, groups: Sequence[int] | None = None) -> Dataset:
    """Copy the public attributes, with their text freed from the file's character set."""
    copy = Dataset()
    for tag in dataset.keys():  # noqa: SIM118 - iterating a dataset would read every value
        if tag.is_private or tag == _CHARACTER_SET or (groups and tag.group not in groups):
            continue
        with suppress(*DAMAGE):
            kind, value = dataset[tag].VR, dataset[tag].value
            if kind == "SQ":
                value = [_decoded(item) for item in value]
            elif kind == "PN":
                value = words(dataset, tag)
            copy.add_new(tag, kind, value)
    return copy


def _private_text(header: Dataset, group: int, creator: str, element: int) -> str | None:
    try:
        return str(header.get_private_item(group, element, creator).value)
    except KeyError:
        return None
