"""The series in a folder, and the user's choice among them."""

import math
import re
import unicodedata
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from pydicom.dataset import Dataset

from napari_fusion.core import progress
from napari_fusion.core.errors import FusionError
from napari_fusion.io.medical.dicom.finding import SUFFIXES, files_below, is_dicom
from napari_fusion.io.medical.dicom.frames import (
    Frame,
    frames_of,
    is_complete,
    is_image,
    read_header,
)
from napari_fusion.io.medical.dicom.passes import passes_of
from napari_fusion.io.medical.dicom.values import DAMAGE, number, words
from napari_fusion.io.medical.scan import truncated

_LISTED = 12
_SERIES_UID = 0x0020000E
_NAMES = ("PatientName", "OtherPatientNames", "PatientBirthName")
_NUMBERS = ("PatientID", "OtherPatientIDs", "AccessionNumber")
_UMLAUTS = str.maketrans({"ä": "ae", "ö": "oe", "ü": "ue", "ß": "ss"})
_MONTH = r"(?:jan|feb|m[aä]r|apr|ma[iy]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*"
_DATE = (
    r"(?<!\d)(?:\d{6,}|\d{1,4}([-./_])\d\d?\1\d{2,4}|\d\d? \d\d? \d{4}|\d{4} \d\d? \d\d?"
    rf"|(?:\d\d?[\W_]*{_MONTH}|{_MONTH}[\W_]*\d\d?[\W_])[\W_]*\d{{2,4}})(?!\d)"
)


@dataclass
class DicomSeries:
    """The frames of one series that share a size and an orientation."""

    uid: str
    header: Dataset
    frames: list[Frame] = field(default_factory=list)
    fault: FusionError | None = None  # Raised only if this series is chosen.
    label: str = ""
    full_label: str = field(default="", repr=False)  # With identifiers: matched, but never shown.
    part: str = ""  # Which pass it is, of a series that has several.

    def takes(self, frame: Frame) -> bool:
        first = self.frames[0]
        sizes = [(f.header.Rows, f.header.Columns, f.position is None) for f in (first, frame)]
        return sizes[0] == sizes[1] and all(
            a is b if a is None or b is None else np.allclose(a, b, rtol=0, atol=2e-3)
            for a, b in ((first.orientation, frame.orientation), (first.spacing, frame.spacing))
        )


def find_series(paths: Sequence[Path]) -> list[DicomSeries]:
    """Return the series in files and folders, by series number."""
    by_uid: dict[str, list[DicomSeries]] = {}
    faults: dict[str, DicomSeries] = {}
    with warnings.catch_warnings():
        # pydicom warns of harmless slips, quoting values that can identify the patient.
        warnings.simplefilter("ignore")
        for path, header in _headers(paths):
            uid = str(header.get("SeriesInstanceUID", ""))
            try:
                _add(by_uid.setdefault(uid, []), uid, _checked_frames(header, path))
            except FusionError as error:
                if not uid or max(header.keys()) == _SERIES_UID:  # Its series is unknown.
                    raise
                faults[uid] = DicomSeries(uid, header, fault=error)
        found = [*faults.values()]
        for uid, parts in by_uid.items():
            for stack in [] if uid in faults else _without_localisers(parts):
                found += _by_pass(stack)
        found.sort(key=_rank)
        labels = [_label(s, _without_identifiers(_description(s.header), s.header)) for s in found]
        for series in found:
            series.full_label = _label(series, _description(series.header))
    for index, (series, label) in enumerate(zip(found, labels, strict=True)):
        twins = labels[:index].count(label)
        series.label = f"{label} ({twins + 1})" if twins else label
    return found


def choose_series(
    found: Sequence[DicomSeries], choice: int | str | None, path: Path
) -> DicomSeries:
    if not found:
        raise FusionError(f"{path} holds no DICOM images; choose the folder with the slices.")
    matches = found if choice is None else _matching(found, str(choice).strip())
    if len(matches) != 1:
        listing = "; ".join(f"{n}: {series.label}" for n, series in enumerate(found[:_LISTED]))
        more = "; `napari-fusion info` lists the rest" * (len(found) > _LISTED)
        problem = (
            f"holds {len(found)} series" if choice is None else f"has no one series {choice!r}"
        )
        raise FusionError(f"{path} {problem}; choose one with --series ({listing}{more}).")
    if matches[0].fault:
        raise matches[0].fault
    return matches[0]


def _matching(found: Sequence[DicomSeries], choice: str) -> Sequence[DicomSeries]:
    if choice.isdecimal():
        return found[int(choice) : int(choice) + 1]
    modality = {"PET": "PT", "MRI": "MR", "SPECT": "NM"}.get(choice.upper(), choice.upper())
    return (
        [series for series in found if choice in (series.label, series.uid)]
        or [series for series in found if series.header.get("Modality") == modality]
        or [series for series in found if choice.lower() in series.label.lower()]
        or [series for series in found if choice.lower() in series.full_label.lower()]
    )


def _headers(paths: Sequence[Path]) -> Iterator[tuple[Path, Dataset]]:
    # A DICOMDIR indexes the files below its own folder, which are found without it.
    roots = [path.parent if path.name.upper() == "DICOMDIR" else path for path in paths]
    files = [file for root in roots for file in (files_below(root) if root.is_dir() else [root])]
    for path in files:
        progress.checkpoint()
        if not is_dicom(path):
            # Other strays are harmless, but this would be a slice that is silently left out.
            if path in roots or (path.suffix.lower() in SUFFIXES and path.stat().st_size < 132):
                raise truncated(path)
            continue
        try:
            header = read_header(path)
            wanted = is_image(header) and (header.preamble or "SOPClassUID" in header)
        except DAMAGE as error:
            raise truncated(path) from error
        if wanted:
            yield path, header


def _checked_frames(header: Dataset, path: Path) -> list[Frame]:
    try:
        if is_complete(header, path):
            return frames_of(header, path)
    except DAMAGE as error:
        raise truncated(path) from error
    raise truncated(path)


def _add(parts: list[DicomSeries], uid: str, frames: Sequence[Frame]) -> None:
    for frame in frames:
        part = next((part for part in parts if part.takes(frame)), None)
        if part is None:
            parts.append(part := DicomSeries(uid, frame.header))
        part.frames.append(frame)


def _without_localisers(parts: list[DicomSeries]) -> list[DicomSeries]:
    """Scanners put a scout, or a picture of the slices' positions, among the slices."""
    stacks = [
        part
        for part in parts
        if len(part.frames) > 1 and "LOCALIZER" not in words(part.header, "ImageType")
    ]
    return stacks or parts


def _by_pass(series: DicomSeries) -> list[DicomSeries]:
    passes = passes_of(series.frames)
    if len(passes) == 1:
        return [series]
    return [
        DicomSeries(series.uid, frames[0].header, frames, part=f"pass {index + 1}")
        for index, frames in enumerate(passes)
    ]


def _rank(series: DicomSeries) -> tuple[float, str, float]:
    size = math.inf if series.part else len(series.frames)  # Passes keep their order.
    return number(series.header, "SeriesNumber") or 0, series.uid, -size


def _label(series: DicomSeries, description: str) -> str:
    header = series.header
    # The scanner's series number is left out: it would be taken for the index that chooses one.
    name = " ".join(words(header, "Modality"))
    size = f"{len(series.frames)} × {header.get('Rows')} × {header.get('Columns')}"
    parts = [name, description, series.part, "unreadable" if series.fault else size]
    return ", ".join(filter(None, parts))


def _description(header: Dataset) -> str:
    return "".join(filter(str.isprintable, " ".join(words(header, "SeriesDescription"))))


def _without_identifiers(text: str, header: Dataset) -> str:
    """Hide all dates, and the names and numbers that the header gives for the patient."""
    names = re.findall(r"[^\W\d_]{2,}", " ".join(w for key in _NAMES for w in words(header, key)))
    # Those who type a description leave out the accents, or spell them out.
    names += [name.lower().translate(_UMLAUTS) for name in names]
    names += [re.sub(r"\W", "", unicodedata.normalize("NFD", name)) for name in names]
    numbers = [word for key in _NUMBERS for word in words(header, key) if len(word) > 2]
    patterns = [
        re.escape(word) if len(word) > 2 else rf"(?<![^\W\d_]){word}(?![^\W\d_])"
        for word in sorted({*names, *numbers}, key=len, reverse=True)
    ]
    return re.sub("|".join([*patterns, _DATE]), "…", text, flags=re.IGNORECASE)
