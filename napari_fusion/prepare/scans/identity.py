"""Whether scans belong together, told without the identifiers themselves."""

import re
from collections.abc import Sequence
from dataclasses import replace

from napari_fusion.core import progress
from napari_fusion.core.image import Image
from napari_fusion.io.medical.scan import Scan

ADD_REGISTER = "add --register (in napari, set Register to rigid)"
MRI_CONTRASTS = r"t[12](w|c|ce|gd|n|f|star)?|pdw?|flair|dwi|adc|swi|stir|mprage"


def label(image: Image, index: int) -> str:
    """Name a source for the log. Its file's name could be the patient's."""
    modality = modality_of(image)
    return f"source {index + 1}" + (f" ({modality})" if modality else "")


def modality_of(image: Image) -> str | None:
    """Return the modality if it is known. Converters write "other" where they did not know it."""
    scan = image.metadata.scan
    return scan.modality if scan and scan.modality not in ("OT", "SC") else None


def words_of(image: Image) -> list[str]:
    """Return the words of a source's name and series description, to match and never to show."""
    header = image.metadata.scan and image.metadata.scan.dataset
    description = header.get("SeriesDescription", "") if header else ""
    return re.findall("[a-z0-9]+", f"{image.metadata.name} {description}".lower())


def warn_of_other_patients(images: Sequence[Image]) -> None:
    headers = [image.metadata.scan and image.metadata.scan.dataset for image in images]
    patients = [str(header.get("PatientID") or "").strip() if header else "" for header in headers]
    if pair := _first_difference(images, patients):
        progress.warn(
            f"DIFFERENT PATIENTS: {pair} have different patient IDs. Do not use this result "
            "until you have checked that both scans are of one person."
        )


def frame_of(image: Image) -> str | None:
    return image.metadata.scan.frame_of_reference if image.metadata.scan else None


def warn_of_other_frames(images: Sequence[Image]) -> None:
    scans = [image.metadata.scan for image in images]
    frames = [frame_of(image) for image in images]
    # NIfTI names no frame, but codes above 2 say that a volume was moved to an atlas.
    atlases = [scan and max(scan.nifti_space, 2) for scan in scans]
    if pair := _first_difference(images, frames) or _first_difference(images, atlases):
        progress.warn(
            f"The frames of reference of {pair} differ, so their coordinates may not mean the "
            f"same place in the patient; {ADD_REGISTER}."
        )


def fused_scan(images: Sequence[Image]) -> Scan | None:
    """Return the header of a result in the first image's world, and in its or another's study."""
    scans = [image.metadata.scan for image in images if image.metadata.scan]
    if not scans:
        return None
    dataset = next((scan.dataset for scan in scans if scan.dataset), None)
    return replace(images[0].metadata.scan or Scan(), modality=None, remarks=(), dataset=dataset)


def _first_difference(images: Sequence[Image], values: Sequence[object]) -> str | None:
    known = [index for index, value in enumerate(values) if value]
    for index in known[1:]:
        if values[index] != values[known[0]]:
            return f"{label(images[known[0]], known[0])} and {label(images[index], index)}"
    return None
