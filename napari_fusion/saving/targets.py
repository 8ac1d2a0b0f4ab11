"""Where outputs go, on a disk or behind a URL: checked before any work, and changed with care."""

import errno
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from napari_fusion.core.errors import FusionError, listed
from napari_fusion.core.scratch import remove_url
from napari_fusion.engine.resources import format_size
from napari_fusion.io.formats import DICOM, format_to_write, is_zarr
from napari_fusion.io.locations import (
    PathLike,
    exists,
    filesystem,
    has_suffix,
    is_folder,
    is_from_transport,
    is_url,
    is_web,
    join,
    locate,
    name_of,
    names_in,
    reason,
)
from napari_fusion.io.medical.dicom.finding import files_below, is_dicom
from napari_fusion.io.medical.sidecars import sidecars_of
from napari_fusion.saving.plates import written_groups

# These have no folders: asked for one, they would create a bucket of any misspelt name.
_OBJECT_STORES = ("s3://", "s3a://", "gs://", "gcs://", "abfs://", "az://")
# What we put in a store or a series. Anything else there is somebody's work.
_OUR_MEMBER = re.compile(r"\d+|OME|c|zarr\.json|METADATA\.ome\.xml|\..*|Thumbs\.db|desktop\.ini")
_OUR_SLICE = re.compile(r"\d{5,}\.dcm|\..*")


def check_output(
    path: PathLike, inputs: Iterable[PathLike] = (), overwrite: bool = False, resume: bool = False
) -> None:
    """Refuse a path for an image: its format is unknown, or `check_target` refuses it."""
    location = locate(path)
    format_to_write(location)
    check_target(location, inputs, overwrite or resume)
    if resume and not overwrite and exists(location):
        raise FusionError(
            f"{location} is already finished, so there is nothing to resume; add --overwrite "
            "(overwrite=True) to replace it."
        )


def check_target(path: PathLike, inputs: Iterable[PathLike] = (), overwrite: bool = False) -> None:
    """Refuse a path that would harm an input, that is taken, or that cannot be written."""
    location = locate(path)
    if is_web(location):
        raise FusionError(
            f"{location} is on a web server, which can only be read; give a local path, or the "
            "URL of a store such as s3://."
        )
    with writing(location):
        is_there = exists(location)
        for source in map(locate, inputs):
            for file in (source, *(sidecars_of(source) if is_there else ())):
                _check_apart(location, file)
        if is_there:
            _check_replaceable(location, overwrite)
        if not is_url(location):
            _probe(location)


def check_room(location: str, needed: int) -> None:
    """Refuse an uncompressed output that its disk cannot hold."""
    if not is_url(location) and needed > (free := shutil.disk_usage(Path(location).parent).free):
        raise FusionError(
            f"{location} needs {format_size(needed)}, but its disk has {format_size(free)} free; "
            "make room, or use a compressed format such as .ome.zarr."
        )


def _check_apart(location: str, source: str) -> None:
    if is_url(location) or is_url(source):
        is_same, holds = location == source, source.startswith(location + "/")
        is_inside = location.startswith(source + "/")
        is_slices = False
    else:
        output, origin = Path(location).resolve(), Path(source).resolve()
        is_same = output.exists() and origin.exists() and output.samefile(origin)
        holds, is_inside = origin.is_relative_to(output), output.is_relative_to(origin)
        # A result may lie beside slices, but DICOM that is there already may be one of them.
        is_dicom_there = has_suffix(location, DICOM.written) or is_dicom(output)
        if is_dicom_there and output.exists() and origin.is_dir() and not is_inside:
            holds |= any(file.resolve().is_relative_to(output) for file in files_below(origin))
        is_slices = is_inside and is_dicom_there and output.exists()
    if is_same or holds or is_slices or (is_inside and is_zarr(source)):
        relation = "is" if is_same else "holds" if holds else "lies inside"
        raise FusionError(
            f"{location} {relation} an input, and inputs are never changed; choose another output."
        )


def _check_replaceable(location: str, overwrite: bool) -> None:
    if is_folder(location) and not _is_result_folder(location):
        raise FusionError(f"{location} is a folder that holds other things; choose another output.")
    if not overwrite:
        raise FusionError(
            f"{location} exists; choose another name, or replace it with --overwrite "
            "(overwrite=True)."
        )
    if is_folder(location) and (added := _additions(location, written_groups(location))):
        raise FusionError(
            f"{location} holds {listed(added)}, which napari-fusion did not write and "
            "--overwrite would delete; move that away first, or choose another output."
        )


def _additions(location: str, groups: Sequence[str]) -> list[str]:
    """Return what others have put in a result's folder, such as labels, tables or contours.

    `groups` are the paths of the fields that we wrote below it, if it is a plate.
    """
    names = sorted(names_in(location))
    if has_suffix(location, DICOM.written):
        return [name for name in names if not _OUR_SLICE.fullmatch(name)]
    if ".zarray" in names:  # Its members are chunks.
        return []
    added = []
    for name in names:
        below = [group.partition("/")[2] for group in groups if group.split("/")[0] == name]
        if (name.isdecimal() or below) and is_folder(inner := join(location, name)):
            added += [f"{name}/{member}" for member in _additions(inner, below)]
        elif not _OUR_MEMBER.fullmatch(name):
            added.append(name)
    return added


def _is_result_folder(location: str) -> bool:
    names = [name for name in names_in(location) if not name.startswith(".")]
    if has_suffix(location, DICOM.written):
        return all(name.lower().endswith(".dcm") for name in names)
    return has_suffix(location, ".zarr") and (not names or is_zarr(location))


def _probe(location: str) -> None:
    folder = Path(location).parent
    if not folder.is_dir():
        raise FusionError(
            f"{name_of(location)} cannot be written, because there is no folder {folder}; "
            "create it, or choose another."
        )
    with tempfile.TemporaryFile(dir=folder):
        pass


@contextmanager
def writing(location: str) -> Iterator[None]:
    """Explain the failures of the disk or store that holds `location`."""
    try:
        yield
    except Exception as error:
        if not (isinstance(error, OSError | NotImplementedError) or is_from_transport(error)):
            raise
        remedy = "choose a place that is writable and has room"
        if is_url(location) and getattr(error, "errno", None) != errno.ENOSPC:
            remedy = "check the URL, the connection and your access"
        raise FusionError(f"{location} cannot be written ({reason(error)}); {remedy}.") from error


def make_folder(location: str) -> None:
    if not location.startswith(_OBJECT_STORES):
        system, path = filesystem(location)
        system.makedirs(path, exist_ok=True)


def put(location: str, data: bytes) -> None:
    system, path = filesystem(location)
    system.pipe_file(path, data)


def remove(location: str) -> None:
    if is_url(location):
        remove_url(location)
    elif Path(location).is_dir() and not Path(location).is_symlink():
        shutil.rmtree(location, ignore_errors=True)
    else:
        Path(location).unlink(missing_ok=True)
