"""What must be the same for a run to carry on with another's tiles."""

import hashlib
import json
import os
from collections.abc import Iterable, Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any

from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image
from napari_fusion.io.formats import DICOM, UNFINISHED_SUFFIX, WRITE_SUFFIXES, is_zarr
from napari_fusion.io.locations import filesystem, is_url, is_web, name_of, reading
from napari_fusion.io.medical.sidecars import sidecars_of
from napari_fusion.io.record import record_of
from napari_fusion.saving.origins import files_behind, held_digests
from napari_fusion.saving.workspace import STATE_VERSION

_LITTER = (".ds_store", "thumbs.db", UNFINISHED_SUFFIX)
_RESULTS = (*set(WRITE_SUFFIXES) - set(DICOM.written), ".json", ".txt", ".log")
_REMOTE_STAMPS = ("size", "ETag", "etag", "mtime", "LastModified", "last_modified", "created")


class Inputs:
    """The sizes and modification times of the files behind some images, as they are now."""

    def __init__(self, images: Iterable[Image]) -> None:
        paths = dict.fromkeys(path for image in images for path in _read_for(image))
        self.stamps = {path: _stamp(path) for path in paths}

    def state_of(self, image: Image) -> dict[str, str]:
        """Return digests, so that no path or name is left on the disk."""
        inputs = [(name_of(path), self.stamps[path]) for path in _read_for(image)]
        return {
            "release": version("napari-fusion"),
            "inputs": _digest([*inputs, *held_digests(image)]),
            "recipe": _digest([record_of(image), image.dtype.str]),
        }

    def changed(self) -> str | None:
        """Return an input that is no longer as it was."""
        return next((path for path, stamp in self.stamps.items() if _stamp(path) != stamp), None)


def _read_for(image: Image) -> list[str]:
    return [file for path in files_behind(image) for file in (path, *sidecars_of(path))]


def check_resumable(earlier: dict[str, Any], state: dict[str, Any], location: str) -> None:
    if (earlier.get("version"), earlier.get("release")) != (STATE_VERSION, state["release"]):
        raise cannot_resume(location, "another version of napari-fusion began it")
    if earlier.get("inputs") != state["inputs"]:
        raise cannot_resume(location, "its inputs have changed")
    if earlier.get("recipe") != state["recipe"]:
        raise cannot_resume(location, "its recipe has changed")


def cannot_resume(location: str, cause: str) -> FusionError:
    return FusionError(
        f"{name_of(location)} cannot be resumed, because {cause}; run without --resume to "
        "start again."
    )


def _digest(parts: Iterable[object]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(json.dumps(part, sort_keys=True, default=str).encode())
    return digest.hexdigest()


def _stamp(location: str) -> str:
    if is_url(location):
        with reading(location):
            return _digest(_remote_files(location))
    try:
        return _digest(_files(Path(location)))
    except OSError:
        return "absent"


def _files(path: Path) -> Iterator[tuple[str, int, int]]:
    if not path.is_dir():
        yield "", path.stat().st_size, path.stat().st_mtime_ns
    # Results and notes come and go beside the slices of a DICOM folder.
    unrelated = _LITTER if is_zarr(str(path)) else _LITTER + _RESULTS
    for folder, inner, names in os.walk(path):
        inner[:] = sorted(name for name in inner if not name.lower().endswith(unrelated))
        for name in sorted(name for name in names if not name.lower().endswith(unrelated)):
            status = Path(folder, name).stat()
            yield name, status.st_size, status.st_mtime_ns


def _remote_files(location: str) -> Iterator[list[object]]:
    if is_web(location):  # Web servers cannot be listed.
        return
    system, path = filesystem(location)
    for name, details in sorted(system.find(path, detail=True).items()):
        yield [name, *(details.get(key) for key in _REMOTE_STAMPS)]
