"""Telling DICOM files by their first bytes, since their names say nothing."""

import os
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from napari_fusion.io.locations import ZARR_HEADERS, has_suffix

SUFFIXES = (".dcm", ".dicom", ".ima")

_PICTURES = (".jpg", ".jpeg", ".png", ".tif", ".tiff", ".bmp", ".webp")
_FILES_TO_TRY = 500


def recognises(location: str) -> bool:
    path = Path(location)
    return _holds_dicom(path) if path.is_dir() else has_suffix(location, SUFFIXES) or is_dicom(path)


def is_dicom(path: Path) -> bool:
    if not path.is_file():
        return False
    try:
        with path.open("rb") as file:
            start = file.read(132)
    except OSError:
        return False
    if start[128:] == b"DICM":
        return path.suffix.lower() not in _PICTURES or start[:2] not in (b"II", b"MM")
    # Old exports have no preamble: they begin with a low element of group 2 or 8.
    short = start[4:6].isalpha() or start[5:8] == b"\0\0\0"
    return len(start) == 132 and start[0] in (2, 8) and start[1] == start[3] == 0 and short


def _holds_dicom(folder: Path) -> bool:
    """Say whether a folder has DICOM files in it or, unless it is one of pictures, below it."""
    pictures = 0
    for path in islice(files_below(folder), _FILES_TO_TRY):
        if path.parent != folder and pictures > 1:
            return False
        if path.suffix.lower() in _PICTURES:
            pictures += path.parent == folder
        elif is_dicom(path):
            return True
    return False


def files_below(folder: Path) -> Iterator[Path]:
    """Yield the files that are not hidden, those of the folder itself first."""
    for parent, folders, names in os.walk(folder):
        if any(header in names for header in ZARR_HEADERS):
            folders.clear()
            continue
        folders[:] = sorted(name for name in folders if not name.startswith((".", "__MACOSX")))
        yield from (Path(parent, name) for name in sorted(names) if not name.startswith("."))
