"""Temporary folders that do not outlive their run, or else the next one."""

import glob
import os
import shutil
import tempfile
import time
import uuid
import weakref
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from napari_fusion.core.errors import FusionError

_PREFIX = ".napari-fusion-scratch-"
_LOCK = "owner.lock"
# A folder that is this young may not have its lock yet.
_GRACE_SECONDS = 60
# Object stores have no locks, so there only age shows that a run is dead.
_ABANDONED_SECONDS = 7 * 24 * 3600


class Scratch:
    """A temporary folder, or prefix of a URL. A pickled copy can use it but does not own it."""

    def __init__(self, parent: str | os.PathLike[str] | None = None) -> None:
        home = _home(parent)
        name = f"{_PREFIX}{int(time.time())}-{uuid.uuid4().hex}"
        try:
            clear_abandoned(home)
            if "://" in home:
                import fsspec

                self.url = f"{home.rstrip('/')}/{name}"
                files, path = fsspec.url_to_fs(self.url)
                files.pipe_file(f"{path}/{_LOCK}", b"")  # Fails here, and not in some task.
                self._remove: Callable[[], Any] = weakref.finalize(self, remove_tree, self.url)
            else:
                folder = Path(home).absolute() / name
                folder.mkdir()
                lock = FileLock(folder / _LOCK, thread_local=False)
                lock.acquire()
                self.url = str(folder)
                self._remove = weakref.finalize(self, _remove_folder, folder, lock, os.getpid())
        except Exception as error:  # Each protocol has errors of its own.
            cause = getattr(error, "strerror", None) or error
            raise FusionError(
                f"Temporary data cannot be kept in {home} ({cause}); choose another scratch folder."
            ) from error

    def close(self) -> None:
        if hasattr(self, "_remove"):
            self._remove()

    def __getstate__(self) -> dict[str, Any]:
        return {"url": self.url}


def clear_abandoned(parent: str | os.PathLike[str] | None = None) -> None:
    """Remove the scratch folders that killed runs have left in `parent`."""
    home = _home(parent)
    if "://" in home:
        import fsspec

        with suppress(Exception):  # A later run may have more luck.
            files, root = fsspec.url_to_fs(home)
            for path in files.glob(f"{glob.escape(root.rstrip('/'))}/{_PREFIX}*"):
                if _age(path) > _ABANDONED_SECONDS:
                    remove_url(f"{home.rstrip('/')}/{path.rpartition('/')[2]}")
        return
    for folder in Path(home).glob(f"{_PREFIX}*"):
        lock = folder / _LOCK
        with suppress(Timeout, OSError):  # In use, or another user's.
            if (lock.exists() and _age(folder.name) > 1) or _age(folder.name) > _GRACE_SECONDS:
                with FileLock(lock, timeout=0):
                    pass
                shutil.rmtree(folder)


def _home(parent: str | os.PathLike[str] | None) -> str:
    return os.fspath(parent or tempfile.gettempdir()).removeprefix("file://")


def _age(path: str) -> float:
    made = path.rpartition(_PREFIX)[2].partition("-")[0]
    return time.time() - int(made) if made.isdecimal() else 0


def _remove_folder(folder: Path, lock: FileLock, owner: int) -> None:
    if os.getpid() == owner:  # A forked child inherits the finalizer.
        lock.release()
        shutil.rmtree(folder, ignore_errors=True)


def remove_tree(url: str) -> None:
    """Remove a folder or a URL's prefix, as far as that is possible."""
    if "://" not in url:
        shutil.rmtree(url, ignore_errors=True)
        return
    with suppress(Exception):
        remove_url(url)


def remove_url(url: str) -> None:
    """Remove a remote file, or all below a prefix."""
    import fsspec

    files, path = fsspec.url_to_fs(url)
    files.invalidate_cache()
    with suppress(FileNotFoundError):
        if glob.has_magic(path):  # `rm` would take a[1].zarr for a pattern, and remove a1.zarr.
            for name in files.find(path):
                files.rm_file(name)
        else:
            files.rm(path, recursive=True)
