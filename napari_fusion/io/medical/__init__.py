"""NIfTI, NRRD, MetaImage and DICOM. Their libraries are imported only when a file needs them."""

import os
from collections.abc import Sequence
from pathlib import Path

from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image
from napari_fusion.io.medical.description import describe
from napari_fusion.io.medical.dicom.finding import SUFFIXES as DICOM_SUFFIXES
from napari_fusion.io.medical.dicom.finding import holds_dicom, is_dicom
from napari_fusion.io.medical.scan import Scan

__all__ = [
    "FOLDER_SUFFIXES",
    "READ_SUFFIXES",
    "WRITE_SUFFIXES",
    "Scan",
    "are_slices",
    "check_writable",
    "describe",
    "list_series",
    "read",
    "recognises",
    "write",
]

PathLike = str | os.PathLike[str]

_NIFTI = (".nii", ".nii.gz", ".hdr", ".img")
_ITK = (".nrrd", ".nhdr", ".mha", ".mhd")
READ_SUFFIXES = (*_NIFTI, *_ITK, *DICOM_SUFFIXES)
FOLDER_SUFFIXES = (".dcm", ".dicom")  # A DICOM series is a folder with a file for each slice.
WRITE_SUFFIXES = (".nii", ".nii.gz", ".nrrd", *FOLDER_SUFFIXES)


def recognises(path: PathLike) -> bool:
    """Say whether a local file or folder is one that `read` takes."""
    path = Path(path)
    if path.is_dir():
        return holds_dicom(path)
    if _ends_with(path, (".hdr", ".img")):
        return _is_nifti_pair(path) or is_dicom(path)
    return _ends_with(path, READ_SUFFIXES) or is_dicom(path)


def are_slices(paths: Sequence[PathLike]) -> bool:
    """Say whether the paths are DICOM files, which `read` sorts into one volume."""
    return bool(paths) and all(is_dicom(Path(path)) for path in paths)


def list_series(path: PathLike) -> list[str]:
    """Return a label for each series that `read` can choose from; none if there is no choice."""
    if not _is_dicom_source(Path(path)):
        return []
    from napari_fusion.io.medical.dicom.series import find_series

    found = find_series([Path(path)])
    return [series.label for series in found] if len(found) > 1 else []


def read(path: PathLike | Sequence[PathLike], series: int | str | None = None) -> Image:
    """Open a volume, a DICOM folder or a list of DICOM files. No pixels are read yet."""
    paths = [Path(path)] if isinstance(path, str | os.PathLike) else [Path(p) for p in path]
    if not paths[0].exists():
        raise FusionError(f"{paths[0]} does not exist; check its name.")
    if _is_dicom_source(paths[0]):
        from napari_fusion.io.medical.dicom.reading import read_dicom

        return read_dicom(paths, series)
    if series not in (None, 0, "0"):
        raise FusionError(f"{paths[0]} holds one volume and no series {series!r}; leave it out.")
    if _ends_with(paths[0], _ITK):
        from napari_fusion.io.medical.itk import read_with_itk

        return read_with_itk(paths[0])
    from napari_fusion.io.medical.nifti import read_nifti

    return read_nifti(paths[0])


def check_writable(image: Image, path: PathLike) -> None:
    """Refuse an image that the path's format cannot hold, before any of it is computed."""
    from napari_fusion.io.medical.spooling import check_axes

    path = Path(path)
    # NRRD keeps colour on its one further axis.
    most = 2 if _ends_with(path, _NIFTI) else 1 - (_ends_with(path, _ITK) and "S" in image.axes)
    check_axes(image, path, most)
    if not _ends_with(path, _NIFTI + _ITK):
        from napari_fusion.io.medical.dicom.writing import check_dicom

        check_dicom(image, path)


def write(image: Image, path: PathLike) -> None:
    """Write in the format of the path's suffix, without holding the volume in memory."""
    path = Path(path)
    check_writable(image, path)
    if _ends_with(path, _NIFTI):
        from napari_fusion.io.medical.nifti_writing import write_nifti as write_format
    elif _ends_with(path, _ITK):
        from napari_fusion.io.medical.nrrd_writing import write_nrrd as write_format
    else:
        from napari_fusion.io.medical.dicom.writing import write_dicom as write_format
    write_format(image, path)


def _is_nifti_pair(path: Path) -> bool:
    """Radiance and ENVI files have these suffixes too; NIfTI's header starts with its length."""
    try:
        with path.with_suffix(".hdr" if path.suffix.islower() else ".HDR").open("rb") as file:
            start = file.read(4)
    except OSError:
        return False
    return bool({int.from_bytes(start, "little"), int.from_bytes(start, "big")} & {348, 540})


def _is_dicom_source(path: Path) -> bool:
    return path.is_dir() or is_dicom(path) or not _ends_with(path, _NIFTI + _ITK)


def _ends_with(path: Path, suffixes: tuple[str, ...]) -> bool:
    return path.name.lower().endswith(suffixes)
