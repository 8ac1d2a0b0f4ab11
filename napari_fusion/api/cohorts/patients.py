"""Telling a cohort's folder from a patient's, and opening a patient's scans."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path

from natsort import natsorted

from napari_fusion.api.cohorts import choosing
from napari_fusion.api.cohorts.choosing import FoundScan, scan_files, scans_among, usable
from napari_fusion.api.cohorts.privacy import Redaction, harmless_words, words_in
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image
from napari_fusion.core.progress import warn
from napari_fusion.io.formats import READ_SUFFIXES, is_zarr
from napari_fusion.io.locations import has_suffix
from napari_fusion.io.medical.dicom.finding import files_below

_LOOKED_AT = 6  # The headers of so many subfolders tell what a folder is.


@dataclass(frozen=True, kw_only=True)
class Patient:
    """Where one patient's scans are."""

    places: tuple[Path, ...]  # A folder to choose from, or a place for each source.
    titles: tuple[str, ...] = ()  # Of the manifest's columns that name the places.
    wishes: tuple[str, ...] = ()  # The patient's own, in place of --series.
    name: str | None = None  # By default, the folder's.
    fault: str | None = None
    is_presumed: bool = False  # Only their being in one folder says that they belong together.

    def files(self, skipped: Collection[Path]) -> list[Path]:
        return list(dict.fromkeys(f for place in self.places for f in scan_files(place, skipped)))

    def open(
        self, series: Sequence[str], skipped: Collection[Path], hide: Redaction
    ) -> list[Image]:
        """Choose and read the scans, and teach `hide` what no message may repeat."""
        if self.fault:
            raise FusionError(self.fault)
        groups = [survey_scans(place, skipped, hide) for place in self.places]
        chosen = self.chosen(groups, self.wishes or series)
        if _is_personal(self.name or self.places[0].name, chosen):
            warn(
                "The name of its results, which is that of its folder or row, repeats the "
                "patient's name or birth date; give a manifest with other names before you share."
            )
        return choosing.opened(chosen)

    def chosen(
        self, groups: Sequence[Sequence[FoundScan]], wishes: Sequence[str]
    ) -> list[FoundScan]:
        if len(groups) > 1 and not wishes:
            chosen = list(map(_only_scan, groups, self.titles))
            if len({(scan.files, scan.label) for scan in chosen}) < len(chosen):
                raise FusionError("Its row names one scan twice; correct the manifest.")
            return chosen
        every = {(scan.files, scan.label): scan for group in groups for scan in group}
        chosen = choosing.choose(list(every.values()), wishes)
        kinds = [(scan.modality, *harmless_words(scan.text)) for scan in chosen if not scan.label]
        is_vague = len(set(kinds)) < len(kinds) or any(
            len(s.words) == 1 and not s.modality for s in chosen
        )
        if self.is_presumed and len(wishes) < 2 and is_vague:
            raise FusionError(
                "Its volumes may be of several patients; give each patient a folder, or list them "
                "in a manifest, or name each scan with --series."
            )
        return chosen


def _only_scan(scans: Sequence[FoundScan], title: str) -> FoundScan:
    """Return the scan that a manifest's cell means. Its column's title tells several apart."""
    offered = scans if len(scans) == 1 else usable(scans)
    if len(offered) == 1:
        return offered[0]
    try:
        return choosing.pick(scans, " ".join(harmless_words(title)) or title)
    except FusionError as error:
        raise FusionError(f"Its cell under {title!r} holds {len(offered)} scans. {error}") from None


def survey_scans(place: Path, skipped: Collection[Path], hide: Redaction) -> list[FoundScan]:
    files, top = list(scan_files(place, skipped)), place if place.is_dir() else place.parent
    hide.add_files(top, files)
    scans = scans_among(files, top)
    hide.add({scan.label: str(scan) for scan in scans if scan.label})
    return scans


def _is_personal(name: str, scans: Sequence[FoundScan]) -> bool:
    """A study's code is often both the ID and the name in the headers, and is meant to be used."""
    words, digits = set(words_in(name)), "".join(filter(str.isdigit, name))
    return any(
        word not in words_in(scan.patient)
        and (
            word in digits and len(word) == 8
            if word.isdigit()
            else word in words and word.isalpha()
        )
        for scan in scans
        for word in scan.personal
        if len(word) > 2 and word not in ("patient", "anonymous", "anon", "subject", "case")
    )


class PatientFinder:
    """Finds the patients in folders, again and again if need be."""

    def __init__(self, series: Sequence[str], is_asked: bool) -> None:
        """`is_asked` says that the options are those for scans, whatever the folders hold."""
        self._series, self._is_asked = series, is_asked
        self._scans: dict[Path, tuple[list[Path], list[FoundScan]]] = {}

    def find(
        self, folder: Path, is_alone: bool, skipped: Collection[Path]
    ) -> tuple[dict[str, Patient], dict[str, str]] | None:
        """Return the patients and what is left out; None if the folder is one of stacks."""
        entries = [p for p in natsorted(folder.iterdir()) if not p.name.startswith((".", "__MAC"))]
        entries = [path for path in entries if path not in skipped]
        holders = [path for path in entries if any(scan_files(path, skipped))]
        subfolders = [path for path in holders if path.is_dir()]
        stacks = [path for path in entries if path not in holders and _may_be_stack(path)]
        if not holders or (not self._is_asked and len(stacks) >= len(holders)):
            return None
        groups = [self._scans_in(path, skipped) for path in subfolders[:_LOOKED_AT]]
        if _are_patients(groups, is_alone):
            patients = {str(path): Patient(places=(path,)) for path in subfolders}
            empty = Patient(places=(), fault="It holds no DICOM, NIfTI, NRRD or MetaImage scan.")
            rest = [path for path in entries if path not in subfolders]
            patients |= {str(path): empty for path in rest if path.is_dir()}
            loose = any(path.is_file() for path in (*holders, *stacks))
            left_out = {str(folder): "Its own files are in no patient's folder."} if loose else {}
            return dict(natsorted(patients.items())), left_out
        patient = Patient(places=(folder,), is_presumed=is_alone)
        if not self._is_asked:
            scans = self._scans_in(folder, skipped)
            try:
                patient.chosen([scans], self._series)
            except FusionError:  # Loose volumes may be a microscope's stacks.
                if stacks or not (subfolders or any(scan.label for scan in scans)):
                    return None
        return {str(folder): patient}, {}

    def _scans_in(self, folder: Path, skipped: Collection[Path]) -> list[FoundScan]:
        files = list(scan_files(folder, skipped))
        if folder not in self._scans or self._scans[folder][0] != files:
            self._scans[folder] = files, []
            with suppress(FusionError):  # It is said when that patient's turn comes.
                self._scans[folder] = files, usable(scans_among(files, folder.parent))
        return self._scans[folder][1]


def _may_be_stack(path: Path) -> bool:
    is_picture = has_suffix(str(path), (".png", ".jpg", ".jpeg"))
    if path.is_dir():
        files = map(str, files_below(path))
        return is_zarr(str(path)) or any(has_suffix(file, READ_SUFFIXES) for file in files)
    return has_suffix(str(path), READ_SUFFIXES) and not is_picture and path.suffix != ".img"


def _are_patients(groups: Sequence[Sequence[FoundScan]], is_alone: bool) -> bool:
    """Say whether subfolders with these scans are patients, and not one's series or studies."""
    rich = sum(len(group) > 1 for group in groups)
    patients = {scan.patient for group in groups for scan in group}
    kinds = [set(map(choosing.kind_of, group)) for group in groups]
    repeat = any(one & other for one, other in combinations(kinds, 2))
    if not rich:
        return is_alone and (repeat or len(patients - {""}) > 1)
    # Anonymisers can give everyone one ID, so that alone does not make subfolders one's studies.
    modalities = [{scan.modality for scan in group} for group in groups]
    are_apart = not any(one & other for one, other in combinations(modalities, 2))
    if len(groups) > 1 and len(patients) == 1 and "" not in patients and are_apart:
        return False
    return is_alone or (rich > 1 and (repeat or len(patients) > 1))
