"""The scans in a patient's folder, and which of them are fused."""

from __future__ import annotations

import re
import warnings
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

from napari_fusion import io
from napari_fusion.api.cohorts.privacy import (
    MODALITY_WORDS,
    MRI_WORDS,
    PLANE_WORDS,
    harmless_words,
    words_in,
)
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image, derived
from napari_fusion.core.progress import checkpoint, held_messages, note
from napari_fusion.io.locations import has_suffix
from napari_fusion.io.medical.dicom.finding import SUFFIXES, files_below, is_dicom
from napari_fusion.prepare.geometry.grids import Grid

if TYPE_CHECKING:
    from napari_fusion.io.medical.dicom.series import DicomSeries

_VOLUMES = (".nii", ".nii.gz", ".nrrd", ".nhdr", ".mha", ".mhd", ".hdr")
_LABELS = re.compile(r"\w*masks?|seg(mentations?)?|dseg|labels?|labelmap|roi|contours?|rtstruct")
_ORDER = {"CT": 0, "MR": 1, "PT": 3, "NM": 3}
_MOST_UNNAMED = 4
_LISTED = 12


@dataclass(frozen=True, kw_only=True, eq=False)
class FoundScan:
    """A volume or a DICOM series. Its text can identify the patient, and is only matched."""

    files: tuple[Path, ...] = field(repr=False)
    modality: str | None
    own_text: str = field(repr=False)  # Its description, or its file's name.
    text: str = field(repr=False)  # With the names of its folders.
    shape: tuple[int, ...] = ()  # Empty if it cannot be read.
    label: str = field(default="", repr=False)  # Of a DICOM series, among those of its files.
    shares_files: bool = False  # With another series, so that its label must choose it.
    patient: str = field(default="", repr=False)
    personal: tuple[str, ...] = field(default=(), repr=False)  # The name's words; the birth date.
    is_volume: bool = True  # Not a scout, a screenshot or an earlier result.

    @property
    def words(self) -> list[str]:
        """The modality, and what else may be shown."""
        known = [word for word in harmless_words(self.text) if word not in MODALITY_WORDS]
        suffixes = ("nii", "gz", "dcm", "dicom", "image", "nrrd", "nhdr", "mha", "mhd", "hdr")
        return [self.modality or "scan", *(word for word in known if word not in suffixes)]

    @property
    def is_labels(self) -> bool:
        return not self.label and names_labels(self.text)

    def __str__(self) -> str:
        return f"{' '.join(self.words)}, {' × '.join(map(str, self.shape)) or 'unreadable'}"

    def read(self) -> Image:
        if not self.label:
            return io.read(self.files[0])
        from napari_fusion.io.medical.dicom.reading import read_scan

        return read_scan(self.files, self.label if self.shares_files else None)


def names_labels(text: str) -> bool:
    return any(map(_LABELS.fullmatch, words_in(text)))


def scan_files(location: Path, skipped: Collection[Path] = ()) -> Iterator[Path]:
    """Yield the volumes and the DICOM files at or below a place, but none in `skipped`."""
    for file in files_below(location) if location.is_dir() else [location]:
        checkpoint()
        name = str(file)
        if file in skipped or any(parent in skipped for parent in file.parents):
            continue
        if has_suffix(name, (*_VOLUMES, *SUFFIXES)) or (
            not has_suffix(name, io.READ_SUFFIXES) and file.name != "DICOMDIR" and is_dicom(file)
        ):
            yield file


def scans_among(files: Sequence[Path], top: Path) -> list[FoundScan]:
    """Describe the scans that files hold. The names of folders below `top` count as their words."""
    volumes = [file for file in files if has_suffix(str(file), _VOLUMES)]
    slices = [file for file in files if not has_suffix(str(file), _VOLUMES)]
    found = []
    if slices:
        from napari_fusion.io.medical.dicom.series import find_series

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # pydicom quotes the values that it dislikes.
            found = [_of_series(series, slices, top) for series in find_series(slices)]
        uses = Counter(file for scan in found if scan.shape for file in scan.files)
        found = [replace(s, shares_files=not s.shape or uses[s.files[0]] > 1) for s in found]
    return found + [_of_volume(file, top) for file in volumes]


def _of_series(series: DicomSeries, slices: Sequence[Path], top: Path) -> FoundScan:
    from napari_fusion.io.medical.dicom.reading import RECIPE_TAG
    from napari_fusion.io.medical.dicom.values import words

    header, frames = series.header, series.frames
    files = tuple(dict.fromkeys(frame.path for frame in frames)) or tuple(slices)
    own = " ".join([*words(header, "SeriesDescription"), series.part])
    folders = str(files[0].parent.relative_to(top)) if frames else ""
    places = {tuple(frame.position) for frame in frames if frame.position is not None}
    is_scout = "LOCALIZER" in words(header, "ImageType") or "scout" in words_in(own)
    is_result = RECIPE_TAG[1] in header.private_creators(RECIPE_TAG[0])
    names = words_in(" ".join(words(header, "PatientName")))
    modality = "".join(words(header, "Modality"))
    return FoundScan(
        files=files,
        modality=modality if re.fullmatch("[A-Z]{2,8}", modality) else None,
        own_text=own,
        text=" ".join([own, *words(header, "ProtocolName"), folders]),
        shape=(len(frames), header.Rows, header.Columns) if frames else (),
        # Among its own files it has no twin to be numbered after.
        label=re.sub(r" \(\d+\)$", "", series.label) if frames else series.label,
        patient="".join(words(header, "PatientID")),
        personal=(*names, *words(header, "PatientBirthDate")),
        is_volume=not frames or (len(places) > 1 and not is_scout and not is_result),
    )


def _of_volume(file: Path, top: Path) -> FoundScan:
    text, image = str(file.relative_to(top)), None
    try:
        with held_messages():
            image = io.read(file)
    except FusionError:  # If it is chosen, reading it will say why.
        pass
    scan = image.metadata.scan if image is not None else None
    modality = (scan and scan.modality) or _named_modality(file.name) or _named_modality(text)
    if image is None:
        return FoundScan(files=(file,), modality=modality, own_text=file.name, text=text)
    grid = Grid.of(image)
    return FoundScan(
        files=(file,),
        modality=modality,
        own_text=file.name,
        text=text,
        shape=grid.shape,
        is_volume=image.sizes.get("Z", 1) > 1 and image.metadata.recipe is None,
    )


def _named_modality(text: str) -> str | None:
    words = set(words_in(text)) - {"pt", "nm"}  # In a name, a patient and nanometres.
    named = {MODALITY_WORDS[word] for word in words & MODALITY_WORDS.keys()}
    named |= {"MR"} if words & MRI_WORDS else set()
    return named.pop() if len(named) == 1 else None


def usable(scans: Sequence[FoundScan]) -> list[FoundScan]:
    """Leave out masks, scouts, earlier results, and volumes that were converted from a series."""
    kept = [scan for scan in scans if scan.is_volume and not scan.is_labels]
    series = {(s.modality, *sorted(s.shape)) for s in kept if s.label}
    return [s for s in kept if s.label or (s.modality, *sorted(s.shape)) not in series]


def choose(scans: Sequence[FoundScan], wishes: Sequence[str]) -> list[FoundScan]:
    """Return a scan for each wish, all that fit a lone wish, or else all, if they differ."""
    offered = usable(scans)
    if len(wishes) > 1:
        chosen = [pick(scans, wish) for wish in wishes]
        if len(set(chosen)) < len(chosen):
            raise FusionError(f"Two of --series name one scan; give other words{_listed(offered)}.")
        return chosen
    chosen = _matching(offered, wishes[0]) if wishes else offered
    if len(chosen) < 2:
        which = f" that fits {wishes[0]!r}" if wishes else ""
        raise FusionError(
            f"It has {'only one' if chosen else 'no'} scan{which}, and two or more are needed"
            f"{_listed(offered)}."
        )
    modalities = [scan.modality for scan in chosen]
    is_twice = any(modalities.count(modality) > 1 for modality in ("CT", "PT", "NM"))
    if not wishes and (is_twice or has_twins(chosen) or len(chosen) > _MOST_UNNAMED):
        raise FusionError(
            f"It has {len(chosen)} scans; name each that is to be fused with --series, by its "
            f"modality or by words of its description{_listed(offered)}."
        )
    if has_twins(chosen):
        raise FusionError(f"{wishes[0]!r} fits repeated scans; name each one{_listed(offered)}.")
    return sorted(chosen, key=lambda s: (_ORDER.get(s.modality or "", 2), not _is_axial(s)))


def pick(scans: Sequence[FoundScan], wish: str) -> FoundScan:
    offered = usable(scans)
    # What is usually left out can still be asked for.
    fitting = _matching(offered, wish) or _matching(
        [s for s in scans if s.is_volume and s.is_labels == names_labels(wish)], wish
    )
    if len(fitting) != 1:
        count = f"{len(fitting)} scans fit" if fitting else "No scan fits"
        raise FusionError(f"{count} {wish!r}; give words that fit one{_listed(offered)}.")
    return fitting[0]


def has_twins(scans: Sequence[FoundScan]) -> bool:
    """Say whether two scans seem to be of one kind, as those of two visits or two patients are."""
    return len(set(map(kind_of, scans))) < len(scans)


def kind_of(scan: FoundScan) -> tuple[str | None, ...]:
    if scan.label and scan.own_text.strip():
        return scan.modality, scan.own_text
    known = [word for word in harmless_words(scan.text) if word in MRI_WORDS | PLANE_WORDS]
    rest = re.sub(r"\d+", "", scan.own_text.casefold()) if not scan.label else str(scan.files[0])
    return scan.modality, *known, rest


def opened(scans: Sequence[FoundScan]) -> list[Image]:
    """Read the scans, under names that hold no identifier."""
    images = []
    for number, scan in enumerate(scans, 1):
        note(f"Source {number} is {scan}")
        images.append(derived(scan.read(), name="_".join([f"source{number}", *scan.words])))
    return images


def _matching(scans: Sequence[FoundScan], wish: str) -> list[FoundScan]:
    """By number; or else by modality and whole words; or else by parts of words."""
    if wish.strip().isdecimal():
        return list(scans[int(wish) : int(wish) + 1])
    words = words_in(wish)
    modalities = {MODALITY_WORDS[word] for word in words if word in MODALITY_WORDS}
    if len(modalities) == 1 and (same := [s for s in scans if s.modality in modalities]):
        scans, words = same, [word for word in words if word not in MODALITY_WORDS]
    elif len(modalities) == 1:  # A PET's description often mentions its CT.
        scans = [scan for scan in scans if scan.modality is None]
    elif not words:
        return []
    return (
        [s for s in scans if set(words) <= set(words_in(s.own_text))]
        or [s for s in scans if set(words) <= set(words_in(s.text))]
        or [s for s in scans if all(word in s.text.casefold() for word in words)]
    )


def _is_axial(scan: FoundScan) -> bool:
    return bool({"ax", "axial", "tra", "transverse"} & set(scan.words))


def _listed(scans: Sequence[FoundScan]) -> str:
    listing = "; ".join(f"{index}: {scan}" for index, scan in enumerate(scans[:_LISTED]))
    return f" ({listing}{'; …' * (len(scans) > _LISTED)})" if scans else ""
