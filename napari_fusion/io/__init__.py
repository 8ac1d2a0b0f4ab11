"""Files as images. Nothing here reads pixels before they are asked for."""

import os
import re
from collections.abc import Sequence

from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image
from napari_fusion.io import formats, frames, medical, patterns
from napari_fusion.io.locations import (
    PathLike,
    exists,
    has_query,
    has_suffix,
    is_folder,
    is_url,
    locate,
    missing,
    name_of,
    needs_disk,
    parent_of,
    reading,
)
from napari_fusion.io.series import relabelled, series_names

READ_SUFFIXES = (*formats.FILE_SUFFIXES, ".zarr", *medical.READ_SUFFIXES)
WRITE_SUFFIXES = (
    *(".ome.tif", ".ome.tiff", ".ome.zarr", ".zarr", ".tif", ".tiff", ".png", ".jpg", ".jpeg"),
    *medical.WRITE_SUFFIXES,
)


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
        locations = [locate(path) for path in source]
        if locations and _is_medical(locations[0]) and medical.are_slices(locations):
            return _with_axes(medical.read(locations, series), axes)
        return frames.read_list(locations, axes, series, pattern)
    location = locate(source)
    with reading(location):
        if pattern is None and patterns.is_pattern(name_of(location)) and not exists(location):
            location, pattern = parent_of(location), name_of(location)
        _check_present(location)
        if _is_medical(location):
            return _with_axes(medical.read(location, series), axes)
        if _is_plain_folder(location):
            return frames.read_folder(location, axes, series, pattern)
    if pattern is not None:
        raise FusionError(f"{name_of(location)} is one image; give a pattern with its folder.")
    return formats.read_file(location, axes, series)


def list_series(path: PathLike) -> list[str]:
    """Return the names of the images in a file, for `read`; none if it holds one."""
    location = locate(path)
    with reading(location):
        _check_present(location)
        if _is_medical(location):
            return medical.list_series(location)
        if _is_plain_folder(location):
            return []
    names = series_names(formats.open_series(location))
    return names if len(names) > 1 else []


def can_read(path: PathLike) -> bool:
    """Say quickly whether `read` is meant for a path; it can still prove damaged."""
    location = locate(path)
    try:
        with reading(location):
            if _is_plain_folder(location):
                return bool(frames.frames_in(location)) or _is_medical(location)
            return (
                has_suffix(location, READ_SUFFIXES)
                or formats.is_zarr(location)
                or _is_medical(location)
            )
    except FusionError:
        return False


def _with_axes(image: Image, axes: str | None) -> Image:
    return image if axes is None else relabelled(image, axes)


def _check_present(location: str) -> None:
    if is_url(location) and has_suffix(location, medical.READ_SUFFIXES):
        raise needs_disk(location)
    if has_query(location) and has_suffix(location, ".zarr"):
        raise FusionError(
            f"{name_of(location)} is a store of many files, so its URL cannot have a query; leave "
            "out the ? and what follows it."
        )
    is_there = exists(location) or formats.is_zarr(location)
    suffix = formats.UNFINISHED_SUFFIX
    is_draft = re.search(rf"\{suffix}($|[/\\]run-)", location)
    if is_draft or (not is_there and exists(location + suffix)):
        raise FusionError(
            f"{name_of(location)} is unfinished; wait for the run that writes it, or repeat that "
            "run with --resume."
        )
    if not is_there:
        raise missing(location)


def _is_plain_folder(location: str) -> bool:
    if is_url(location) and has_suffix(location, formats.FILE_SUFFIXES):
        return False
    return not formats.is_zarr(location) and is_folder(location)


def _is_medical(location: str) -> bool:
    if is_url(location) or formats.is_zarr(location):
        return False
    if not is_folder(location) and has_suffix(location, formats.FILE_SUFFIXES):
        return False
    return medical.recognises(location)
