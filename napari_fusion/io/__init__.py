"""Files as images. Nothing here reads pixels before they are asked for."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image
from napari_fusion.io import folders, formats, frames, indexes, locations, patterns
from napari_fusion.io.formats import READ_SUFFIXES, WRITE_SUFFIXES
from napari_fusion.io.locations import (
    PathLike,
    exists,
    has_suffix,
    is_folder,
    is_url,
    locate,
    name_of,
    parent_of,
    reading,
)
from napari_fusion.io.medical.dicom.finding import is_dicom
from napari_fusion.io.series import series_names

__all__ = ["READ_SUFFIXES", "WRITE_SUFFIXES", "can_read", "list_series", "read"]


def read(
    source: PathLike | Sequence[PathLike],
    *,
    axes: str | None = None,
    series: int | str | None = None,
    pattern: str | None = None,
) -> Image:
    """Open an image lazily.

    Parameters
    ----------
    source
        A file, a Zarr store, an fsspec URL of either, or a folder or list of frames.
    axes
        A letter for each axis, where the file names none or the wrong ones.
    series
        Which of a file's images to read, by name or 0-based index. By default, images that are
        alike become positions.
    pattern
        How the frames' names give their place, such as "A1_t{t}_z{z}_c{c}.tif". It can also be
        the last part of `source`.
    """
    if not isinstance(source, str | os.PathLike):
        files = [locate(path) for path in source]
        are_slices = files and all(is_dicom(Path(file)) for file in files)
        if are_slices and formats.recognised(files[0]) is formats.DICOM:
            return formats.read_scan(formats.DICOM, files, axes, series)
        return frames.read_list(files, axes, series, pattern)
    location = locate(source)
    with reading(location):
        if pattern is None and patterns.is_pattern(name_of(location)) and not exists(location):
            location, pattern = parent_of(location), name_of(location)
        _check_present(location)
        if indexes.is_field_list(location):
            return frames.read_fields(location, axes, series)
        row = formats.recognised(location)
        if row and row.is_scan:
            return formats.read_scan(row, [location], axes, series)
        if not row and _is_folder(location):
            return frames.read_folder(location, axes, series, pattern)
    if pattern is not None:
        raise FusionError(f"{name_of(location)} is one image; give a pattern with its folder.")
    return formats.read_file(location, axes, series)


def list_series(path: PathLike) -> list[str]:
    """Return the names of the images in a file, for `read`; none if it holds one."""
    location = locate(path)
    with reading(location):
        _check_present(location)
        row = formats.recognised(location)
        if row and row.is_scan:
            reader = formats.reader_of(row, location)
            names = reader.series_labels(Path(location)) if row.is_folder else []
        elif row or not (_is_folder(location) or indexes.is_field_list(location)):
            names = series_names(formats.open_series(location))
        else:
            names = []
    return names if len(names) > 1 else []


def can_read(path: PathLike) -> bool:
    """Say quickly whether `read` is meant for a path; it can still prove damaged."""
    location = locate(path)
    try:
        with reading(location):
            if indexes.is_field_list(location) or formats.recognised(location):
                return True
            if _is_folder(location):
                return bool(folders.frames_in(location))
            return has_suffix(location, READ_SUFFIXES)
    except FusionError:
        return False


def _check_present(location: str) -> None:
    formats.check_reachable(location)
    is_there = exists(location) or formats.is_zarr(location)
    suffix = formats.UNFINISHED_SUFFIX
    is_draft = re.search(rf"\{suffix}($|[/\\]run-)", location)
    if is_draft or (not is_there and exists(location + suffix)):
        raise FusionError(
            f"{name_of(location)} is unfinished; wait for the run that writes it, or repeat that "
            "run with --resume."
        )
    if not is_there:
        raise locations.missing(location)


def _is_folder(location: str) -> bool:
    is_remote_file = is_url(location) and has_suffix(location, formats.FILE_SUFFIXES)
    return not is_remote_file and is_folder(location)
