"""Keeping identifiers out of what a batch writes.

A series' description or a file's name can hold a name or a birth date in any spelling, so none is
searched for. Only words that are known to be harmless are ever repeated.
"""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path

MODALITY_WORDS = {"ct": "CT", "cbct": "CT", "mr": "MR", "mri": "MR"}
MODALITY_WORDS |= {"pet": "PT", "pt": "PT", "suv": "PT", "spect": "NM", "nm": "NM"}
_MRI = """
    t1 t2 t1w t2w t1c t1ce t1gd pd pdw flair stir dwi adc dti swi tof mprage tse fse gre epi bold
"""
_PLANES = "ax axial tra transverse cor coronal sag sagittal"
_OTHERS = """
    pre post contrast native fs fat water bone soft lung thin thick arterial venous delayed ac nac
    fdg psma wb head brain neck chest abdomen pelvis localizer scout 2d 3d pass unreadable
    dicom dcm ima nii gz nrrd nhdr mha mhd hdr img image anat
"""
MRI_WORDS, PLANE_WORDS = frozenset(_MRI.split()), frozenset(_PLANES.split())
_HARMLESS = {*MODALITY_WORDS, *MRI_WORDS, *PLANE_WORDS, *_OTHERS.split()}
_WORD = re.compile(r"[^\W_]+")


def words_in(text: str) -> list[str]:
    return _WORD.findall(text.casefold())


def harmless_words(text: str) -> list[str]:
    return [word for word in dict.fromkeys(words_in(text)) if word in _HARMLESS]


def masked(name: str) -> str:
    """Return a file's name with "…" for each run of words that are not known to be harmless."""
    shown = _WORD.sub(lambda word: word[0] if word[0].casefold() in _HARMLESS else "…", name)
    return re.sub(r"…([^\w/\\]*_*…)+", "…", shown)


class Redaction:
    """Takes the names of a patient's files and series out of messages."""

    def __init__(self) -> None:
        self._instead: dict[str, str] = {}

    def add(self, replacements: Mapping[str, str]) -> None:
        self._instead |= replacements

    def add_files(self, folder: Path, files: Iterable[Path]) -> None:
        """Hide the names below a folder, which exporting programs take from the headers."""
        for file in files:
            inner = file.relative_to(folder)
            for path in (inner, *inner.parents[:-1]):
                self._instead[str(folder / path)] = str(folder / masked(str(path)))
            if len(file.name) >= 8:  # A shorter one could be a part of any word.
                self._instead[file.name] = masked(file.name)

    def __call__(self, message: str) -> str:
        for text in sorted((t for t in self._instead if t in message), key=len, reverse=True):
            message = message.replace(text, self._instead[text])
        return message
