"""Writing a derived series: a file for each slice, in the source's study and frame."""

import math
import tempfile
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from pydicom import uid
from pydicom.dataset import Dataset
from pydicom.valuerep import DA, TM, format_number_as_ds

from napari_fusion.core import progress
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image, transposed
from napari_fusion.io.locations import has_suffix
from napari_fusion.io.medical.dicom.reading import ACQUISITION_TAG, RECIPE_TAG
from napari_fusion.io.medical.scan import HOUNSFIELD, Scan, patient_affine
from napari_fusion.io.record import acquisition_text, software
from napari_fusion.saving.dicom_study import complete_modules, valid_copy
from napari_fusion.saving.origins import images_behind
from napari_fusion.saving.targets import remove
from napari_fusion.saving.volumes import EightBit, VolumeWriter, notice_for, outer_axes

_LEVELS = 2**16 - 1
# More viewers stack these classes by position than secondary captures. Each has attributes
# that must be present, if only empty.
_CLASSES: dict[str, tuple[uid.UID, dict[Any, Any]]] = {
    "CT": (uid.CTImageStorage, {"KVP": None, "AcquisitionNumber": None}),
    "MR": (
        uid.MRImageStorage,
        {"ScanningSequence": "RM", "SequenceVariant": "NONE"}
        | dict.fromkeys(
            ("ScanOptions", "MRAcquisitionType", "RepetitionTime", "EchoTime", "EchoTrainLength")
        ),
    ),
    "OT": (uid.SecondaryCaptureImageStorage, {"ConversionType": "WSD", "PatientOrientation": None}),
}
_LASTING = {
    "LossyImageCompression": "01",
    "BurnedInAnnotation": "YES",
    "RecognizableVisualFeatures": "YES",
}


@dataclass
class _Range:
    """The values that were written, and their form in 16 bits."""

    low: float = math.inf
    high: float = -math.inf
    whole: bool = True
    has_gaps: bool = False

    def include(self, values: np.ndarray) -> None:
        finite = values[np.isfinite(values)]
        self.has_gaps |= finite.size < values.size
        if finite.size:
            self.low = min(self.low, float(finite.min()))
            self.high = max(self.high, float(finite.max()))
            self.whole = self.whole and np.array_equal(finite, np.rint(finite))

    def rescale(self) -> tuple[float, float]:
        """Return a slope and an intercept that leave the stored number 0 free for any gaps."""
        if self.low > self.high:
            return 1.0, 0.0
        levels, span = _LEVELS - self.has_gaps, self.high - self.low
        slope = 1.0 if (self.whole and span <= levels) or not span else span / levels
        return slope, self.low - slope * self.has_gaps


class DicomWriter(VolumeWriter):
    def __init__(self, image: Image, location: str, memory: int) -> None:
        super().__init__(image, location, memory, most_outer_axes=1)
        if find_spec("highdicom") is None:
            raise FusionError(
                f"{location} needs the package highdicom, which is left out from Python 3.14 on; "
                "install it with pip install highdicom, or write NIfTI or NRRD."
            )
        self.history = _history(images_behind(image))
        along_row, along_column = _directions(patient_affine(image))
        is_too_wide = max(image.sizes["Y"], image.sizes["X"]) > _LEVELS
        if is_too_wide or abs(along_row @ along_column) > 1e-3:
            raise FusionError(
                f"{location} cannot hold slices that are sheared or over {_LEVELS} pixels wide; "
                "write NIfTI or NRRD."
            )

    def encode(self, levels: Sequence[Image]) -> None:
        image = transposed(levels[0])
        colour = "S" in image.axes
        pixels = EightBit(image) if colour else image.pixels
        dtype = pixels.dtype if colour else np.result_type(pixels.dtype, np.float32)
        plane = pixels.shape[image.axes.index("Y") :]
        count, depth = pixels.size // math.prod(plane), image.sizes.get("Z", 1)
        affine, found = patient_affine(image), _Range()
        remove(self.path)  # What a killed run began.
        (path := Path(self.path)).mkdir(exist_ok=True)
        # The scale of the first slice depends on the values of the last.
        with tempfile.TemporaryFile(dir=path) as draft, warnings.catch_warnings():
            self.spool(image, pixels, dtype, draft, None if colour else found.include)
            draft.seek(0)
            warnings.filterwarnings("ignore", module="pydicom|highdicom")  # They quote the source.
            header = _series_header(image)
            header.update(self.history)
            _add_plane(header, affine)
            if not colour:
                _add_scale(header, image, found)
            for number in range(count):
                progress.report("Writing slices", number + 1, count)
                values = np.frombuffer(draft.read(math.prod(plane) * dtype.itemsize), dtype)
                values = values.reshape(plane) if colour else _stored(values.reshape(plane), header)
                header.set_pixel_data(
                    values, "RGB" if colour else "MONOCHROME2", 8 * values.itemsize
                )
                header.InstanceNumber = number + 1
                header.ImagePositionPatient = _decimals(
                    affine[:3, 3] + number % depth * affine[:3, 2]
                )
                if outer_axes(image):
                    header.TemporalPositionIdentifier = number // depth + 1
                    header.NumberOfTemporalPositions = count // depth
                header.save_as(path / f"{number + 1:05d}.dcm", enforce_file_format=True)


def _history(sources: Sequence[Image]) -> dict[Any, Any]:
    """Return the marks that pass from any source to what is derived from it."""
    marks: dict[str, str] = {}
    for source in sources:
        dataset = getattr(source.metadata.scan, "dataset", None) or {}
        marks |= {name: value for name, value in _LASTING.items() if dataset.get(name) == value}
        if any(has_suffix(path, (".jpg", ".jpeg")) for path in source.metadata.paths):
            marks["LossyImageCompression"] = "01"
    return marks


def _series_header(image: Image) -> Dataset:
    from highdicom import SOPClass

    scan = image.metadata.scan or Scan()
    source = valid_copy(scan.dataset) if scan.dataset else Dataset()
    is_typical = source.get("Modality") in ("CT", "MR") and "S" not in image.axes
    modality = source.Modality if is_typical else "OT"
    kind, required = _CLASSES[modality]
    now = datetime.now()
    header = SOPClass(
        study_instance_uid=uid.generate_uid(),
        series_instance_uid=uid.generate_uid(),
        series_number=9000,
        sop_instance_uid=uid.generate_uid(),
        sop_class_uid=kind,
        instance_number=1,
        modality=modality,
        manufacturer="napari-fusion",
        transfer_syntax_uid=uid.ExplicitVRLittleEndian,
        specific_character_set="ISO_IR 192",
        series_description=notice_for(image),
        software_versions=software(),
    )
    if scan.dataset:
        # The class only tells highdicom which modules to copy, and it knows no private ones.
        source.add_new("SOPClassUID", "UI", kind)
        source.add_new("SOPInstanceUID", "UI", header.SOPInstanceUID)
        header.copy_patient_and_study_information(source)
        complete_modules(header)
    header.update(required)
    header.ImageType = ["DERIVED", "SECONDARY", "AXIAL" if modality == "CT" else "OTHER"]
    header.DerivationDescription = header.SeriesDescription
    header.SeriesDate, header.SeriesTime = DA(now.date()), TM(now.time())
    header.FrameOfReferenceUID = scan.frame_of_reference or uid.generate_uid()
    for keyword in ("PositionReferenceIndicator", "PatientPosition", "Laterality"):
        setattr(header, keyword, source.get(keyword))
    texts = {RECIPE_TAG: image.metadata.recipe, ACQUISITION_TAG: acquisition_text(image)}
    for (group, creator, element), text in texts.items():
        if text:
            header.private_block(group, creator, create=True).add_new(element, "UT", text)
    return header


def _add_plane(header: Dataset, affine: np.ndarray) -> None:
    directions = _directions(affine)
    header.ImageOrientationPatient = _decimals(directions.ravel())
    header.PixelSpacing = _decimals(np.linalg.norm(affine[:3, 1::-1], axis=0))
    thickness = _decimals([abs(np.cross(*directions) @ affine[:3, 2])])[0]
    header.SliceThickness = header.SpacingBetweenSlices = thickness


def _add_scale(header: Dataset, image: Image, found: _Range) -> None:
    header.RescaleSlope, header.RescaleIntercept = _decimals(found.rescale())
    header.RescaleType = HOUNSFIELD if image.metadata.value_unit == HOUNSFIELD else "US"
    low, high = image.metadata.value_range or (found.low, found.high)
    if low < high:
        header.WindowCenter, header.WindowWidth = _decimals([(low + high) / 2, high - low])
        header.VOILUTFunction = "LINEAR_EXACT"  # The usual one takes a width of 1 for a threshold.
    if found.has_gaps:
        header.add_new("PixelPaddingValue", "US", 0)


def _stored(values: np.ndarray, header: Dataset) -> np.ndarray:
    numbers = (values.astype(float) - float(header.RescaleIntercept)) / float(header.RescaleSlope)
    return np.where(np.isfinite(numbers), np.clip(np.rint(numbers), 0, _LEVELS), 0).astype("<u2")


def _directions(affine: np.ndarray) -> np.ndarray:
    steps = affine[:3, :2]
    return (steps / np.linalg.norm(steps, axis=0)).T


def _decimals(values: Iterable[float]) -> list[str]:
    return [format_number_as_ds(float(value)) for value in values]
