"""Making valid what a derived series repeats of its source's patient and study."""

from contextlib import suppress

from pydicom import config
from pydicom.dataset import Dataset
from pydicom.valuerep import MAX_VALUE_LEN, validate_value

from napari_fusion.io.medical.dicom.values import words

_TEXTS = {"SH": MAX_VALUE_LEN["SH"], "LO": MAX_VALUE_LEN["LO"], "PN": 64}
_CHOICES = {
    "PatientSex": ("M", "F", "O"),
    "Laterality": ("L", "R"),
    "PatientIdentityRemoved": ("YES", "NO"),
    "SmokingStatus": ("YES", "NO", "UNKNOWN"),
    "PregnancyStatus": ("1", "2", "3", "4"),
}
_OF_ANIMALS = (
    *("PatientBreedDescription", "PatientBreedCodeSequence", "BreedRegistrationSequence"),
    *("ResponsiblePerson", "ResponsibleOrganization", "PatientSexNeutered"),
)
_CODE = ("CodeValue", "CodingSchemeDesignator", "CodeMeaning")
_REFERENCE = ("ReferencedSOPClassUID", "ReferencedSOPInstanceUID")


def valid_copy(source: Dataset) -> Dataset:
    """Leave out what is empty or malformed, and cut text that is too long.

    UIDs stay as they are, since they tie the series to its study.
    """
    copy = Dataset()
    for element in source:
        if element.VR == "SQ":
            items = [item for item in map(valid_copy, element.value) if _is_whole(item)]
            if items:
                copy.add_new(element.tag, "SQ", items)
        elif not element.is_empty:
            with suppress(ValueError):
                copy.add_new(element.tag, element.VR, _valid_value(source, element.tag))
    is_explained = {"DeidentificationMethod", "DeidentificationMethodCodeSequence"} & {*copy.dir()}
    if copy.get("PatientIdentityRemoved") == "YES" and not is_explained:
        copy.DeidentificationMethod = "Not stated by the source"
    return copy


def complete_modules(header: Dataset) -> None:
    """Add, if only empty, the attributes that those of an animal or a trial call for."""
    if header.dir("PatientSpecies", "PatientBreed", "BreedRegistration", "Strain"):
        if not header.dir("PatientSpecies"):
            header.PatientSpeciesDescription = "Unknown"
        for name in _OF_ANIMALS:
            header.setdefault(name, None)
    if header.get("ResponsiblePerson") and "ResponsiblePersonRole" not in header:
        header.ResponsiblePerson = None
    if header.dir("ClinicalTrial"):
        _complete_trial(header)


def _complete_trial(header: Dataset) -> None:
    """Anonymisers leave parts of a trial's description, which is valid only as a whole."""
    is_named = "ClinicalTrialSponsorName" in header and "ClinicalTrialProtocolID" in header
    if is_named and (
        "ClinicalTrialSubjectID" in header or "ClinicalTrialSubjectReadingID" in header
    ):
        for name in ("ProtocolName", "SiteID", "SiteName", "TimePointID"):
            header.setdefault(f"ClinicalTrial{name}", None)
    else:
        for name in header.dir("ClinicalTrial"):
            delattr(header, name)


def _valid_value(source: Dataset, tag: int) -> object:
    element, texts = source[tag], words(source, tag)
    kind = element.VR
    if element.keyword in _CHOICES and "".join(texts) not in _CHOICES[element.keyword]:
        raise ValueError("not one of the standard's values")
    if kind in _TEXTS:
        plain = ("".join(c for c in text if c >= " ") for text in texts)
        return [text.encode()[: _TEXTS[kind]].decode(errors="ignore") for text in plain]
    if kind in ("DA", "TM"):  # The separators of the standard's forerunner.
        texts = [text.replace("." if kind == "DA" else ":", "") for text in texts]
    if kind not in ("AS", "CS", "DA", "DS", "DT", "IS", "TM"):
        return element.value
    for text in texts:
        validate_value(kind, text, config.RAISE)
    return texts


def _is_whole(item: Dataset) -> bool:
    """A code or a reference needs all of its parts."""
    counts = ((sum(name in item for name in names), len(names)) for names in (_CODE, _REFERENCE))
    return len(item) > 0 and all(count in (0, needed) for count, needed in counts)
