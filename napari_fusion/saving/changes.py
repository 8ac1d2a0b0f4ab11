"""Making, writing and removing things, on a disk and behind a URL alike."""

import shutil
from pathlib import Path

from napari_fusion.core.scratch import remove_url
from napari_fusion.io.locations import filesystem, is_url

# These have no folders: asked for one, they would create a bucket of any misspelt name.
_OBJECT_STORES = ("s3://", "s3a://", "gs://", "gcs://", "abfs://", "az://")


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
