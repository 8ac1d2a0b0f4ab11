"""What a medical file says beyond its pixels, and the patient's coordinates.

A scan's world is DICOM's LPS in millimetres, with its components reversed like the array's axes:
z runs to the head, y to the back, and x to the patient's left.
"""

import math
import re
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image, Metadata, plane_affine
from napari_fusion.core.pixels import Pixels
from napari_fusion.io.locations import read_text
from napari_fusion.io.medical.sidecars import json_beside, volume_stem
from napari_fusion.io.units import metres

# The names of a NRRD's keys, and the first lines of a NIfTI's comments.
RECIPE_KEY, ACQUISITION_KEY = "napari-fusion recipe", "napari-fusion acquisition"
HOUNSFIELD = "HU"
EMISSION_MODALITIES = ("PT", "NM")

_MAX_VOXELS = 2**40
_WORDS = {"pet": "PT", "suv": "PT", "spect": "NM", "ct": "CT"}
_OTHER_WORDS = {"mr", "mri", "t", "mask", "seg", "fused"}  # "t" is left of T1 and T2.
_MODALITIES = {"CT": "CT", "MR": "MR", "MRI": "MR", "PT": "PT", "PET": "PT", "NM": "NM"}


@dataclass(frozen=True, kw_only=True)
class Scan:
    """The header of a medical volume."""

    modality: str | None = None  # As DICOM names it.
    frame_of_reference: str | None = field(default=None, repr=False)
    nifti_space: int = 1  # NIfTI's code for the kind of coordinates; 1 is the scanner's.
    remarks: tuple[str, ...] = ()  # What reading did to the file's values or slices.
    # A DICOM header, which identifies the patient. Only a derived DICOM series may show it.
    dataset: Any = field(default=None, repr=False, compare=False)


def reverse_axes(affine: np.ndarray) -> np.ndarray:
    """Turn an affine between (x, y, z) orders into one between (z, y, x) orders, or back."""
    order = [*reversed(range(len(affine) - 1)), len(affine) - 1]
    return affine[np.ix_(order, order)]


def is_singular(affine: np.ndarray) -> bool:
    steps = affine[:-1, :-1]
    if not np.isfinite(affine).all():
        return True
    return bool(abs(np.linalg.det(steps)) <= 1e-6 * np.linalg.norm(steps, axis=0).prod())


def shear_degrees(affine: np.ndarray) -> float:
    """Return how far the grid's axes are from right angles."""
    directions = affine[:-1, :-1] / np.linalg.norm(affine[:-1, :-1], axis=0)
    cosines = np.triu(directions.T @ directions, 1)
    return math.degrees(math.asin(min(np.abs(cosines).max(), 1)))


def is_sheared(affine: np.ndarray) -> bool:
    # Headers round their directions, which must not count.
    return shear_degrees(affine) > 0.005


def millimetres(unit: str | None) -> float:
    """Return a unit's length; an unknown one counts as 1 mm."""
    return (metres(unit) or 1e-3) / 1e-3


def patient_affine(image: Image) -> np.ndarray:
    """Return the 4 × 4 matrix from (x, y, z) indices to LPS in millimetres."""
    scales = [millimetres(unit) for unit in image.units]
    affine = np.eye(4)
    affine[-len(image.affine) :, -len(image.affine) :] = np.diag([*scales, 1]) @ image.affine
    return reverse_axes(affine)


def scan_image(pixels: Pixels, axes: str, lps: np.ndarray, path: Path, **metadata: Any) -> Image:
    """Return the image of a file whose `lps` maps (x, y, z) indices to LPS in millimetres."""
    if is_singular(lps):
        raise FusionError(
            f"{path} has a singular affine, which gives its voxels no place in the patient; "
            "mend its header or export it again."
        )
    if not 0 < pixels.size <= _MAX_VOXELS:
        raise FusionError(f"{path} claims a size of {pixels.shape}; export it again.")
    affine = reverse_axes(lps)
    name = path.name if path.is_dir() else volume_stem(path)
    return Image(
        pixels,
        axes,
        affine=affine if "Z" in axes else plane_affine(affine),
        units="mm",
        metadata=Metadata(name=name, paths=(str(path),), **metadata),
    )


def truncated(path: Path | str) -> FusionError:
    return FusionError(f"{path} is truncated or damaged; copy or export it again.")


def describe(image: Image) -> dict[str, str]:
    """Return labelled facts about a scan, and none about any other image."""
    scan = image.metadata.scan
    if scan is None:
        return {}
    affine = patient_affine(image)
    steps = affine[:3, :3]
    spacing = np.linalg.norm(steps, axis=0)
    directions = steps / spacing
    nearest = np.abs(directions).argmax(axis=0)
    cosines = directions[nearest, range(3)]
    letters = [("LPS" if c > 0 else "RAI")[axis] for axis, c in zip(nearest, cosines, strict=True)]
    lengths = [image.sizes.get(axis, 1) for axis in "XYZ"]
    obliquity = math.degrees(math.acos(min(np.abs(cosines).min(), 1)))
    facts = {
        "Modality": scan.modality,
        "Value unit": image.metadata.value_unit,
        "Orientation": f"{''.join(letters)} (where X, Y and Z point)",
        "Oblique by": f"{obliquity:.1f}°" if obliquity >= 0.05 else None,
        "Gantry tilt": f"{shear_degrees(affine):.1f}°" if is_sheared(affine) else None,
        "Field of view": f"{_numbers(spacing * lengths, ' × ', 1)} mm (X, Y, Z)",
        "First voxel": f"{_numbers(affine[:3, 3], ', ', 2)} mm (LPS)",
        "Directions": "; ".join(
            f"{axis} {_numbers(direction, ', ', 4)}"
            for axis, direction in zip("XYZ", directions.T, strict=True)
        ),
        "Remarks": "; ".join(scan.remarks),
    }
    return {label: text for label, text in facts.items() if text}


def _numbers(values: np.ndarray, between: str, digits: int) -> str:
    return between.join(f"{round(float(value), digits) + 0.0:g}" for value in values)


def modality_and_unit(path: Path) -> tuple[str | None, str | None]:
    """Where a format has no field for them: from the JSON of dcm2niix and BIDS, or the name."""
    if modality := _stated_modality(json_beside(path)):
        return modality, HOUNSFIELD if modality == "CT" else None
    # A name such as "pet_ct" or "ct_in_pet_space" proves nothing.
    words = set(re.findall("[a-z]+", volume_stem(path).lower()))
    named = {_WORDS[word] for word in words & _WORDS.keys()}
    if len(named) != 1 or words & _OTHER_WORDS:
        return None, None
    return named.pop(), "SUV" if "suv" in words else None


def _stated_modality(sidecar: Path) -> str | None:
    """Only this entry is looked for, so that a slip of the hand elsewhere does not lose it."""
    with suppress(FusionError):
        if found := re.search(r'"Modality"\s*:\s*"\s*(\w+)', read_text(str(sidecar))):
            return _MODALITIES.get(found[1].upper())
    return None
