"""Local paths and fsspec URLs, both held as text, and what goes wrong when they are read."""

from __future__ import annotations

import logging
import os
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, TYPE_CHECKING

from napari_fusion.errors import FusionError
from napari_fusion.progress import Cancelled

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

PathLike = str | os.PathLike[str]

_filter_lock = threading.Lock()


def locate(path: PathLike) -> str:
    """Return a URL, or an absolute path, which means the same to a cluster's workers."""
    text = os.fspath(path).removeprefix("file://")
    if is_url(text):
        return text.rstrip("/")
    return os.path.normpath(Path(text).expanduser().absolute())


def is_url(location: str) -> bool:
    return re.match(r"[A-Za-z][\w+.-]+(://|::)", location) is not None


def name_of(location: str) -> str:
    return location.split("?")[0].rpartition("/")[2] if is_url(location) else Path(location).name


def parent_of(location: str) -> str:
    return location.rpartition("/")[0] if is_url(location) else str(Path(location).parent)


def join(location: str, name: str) -> str:
    return f"{location}/{name}" if is_url(location) else str(Path(location, name))


def stem_of(location: str) -> str:
    return re.sub(r"(?i)(?<=.)(\.ome)?\.[a-z]\w{1,3}$", "", name_of(location))


def has_suffix(location: str, suffixes: str | tuple[str, ...]) -> bool:
    return name_of(location).lower().endswith(suffixes)


def filesystem(location: str) -> tuple[AbstractFileSystem, str]:
    """Return the file system of a location, and its path there."""
    import fsspec

    if not is_url(location):
        return fsspec.filesystem("file"), Path(location).as_posix()
    try:
        return fsspec.url_to_fs(location)
    except (ImportError, ValueError) as error:
        raise FusionError(
            f"{location} cannot be reached ({reason(error)}); check the URL, or install the "
            "fsspec package for its protocol."
        ) from error


def exists(location: str) -> bool:
    if not is_url(location):
        return Path(location).exists()
    system, path = filesystem(location)
    return bool(system.exists(path))


def is_folder(location: str) -> bool:
    if not is_url(location):
        return Path(location).is_dir()
    system, path = filesystem(location)
    return bool(system.isdir(path)) and not system.isfile(path)


def names_in(folder: str) -> list[str]:
    if not is_url(folder):
        return [entry.name for entry in Path(folder).iterdir()]
    system, path = filesystem(folder)
    return [name_of(entry) for entry in system.ls(path, detail=False)]


def open_binary(location: str) -> IO[bytes]:
    if not is_url(location):
        return Path(location).open("rb")
    system, path = filesystem(location)
    return system.open(path, "rb", block_size=2**18)


class File:
    """A file that is opened for each read, so that no number of them exhausts the handles."""

    def __init__(self, location: str) -> None:
        self.location = location
        with open_binary(location) as stream:
            self.size, self._modified = self._stamp(stream)

    @contextmanager
    def opened(self) -> Iterator[IO[bytes]]:
        """Open the file, and turn whatever goes wrong in the block into a `FusionError`."""
        with reading(self.location), open_binary(self.location) as stream:
            if self._stamp(stream) != (self.size, self._modified):
                raise changed(self.location)
            yield stream

    def _stamp(self, stream: IO[bytes]) -> tuple[int, int]:
        if is_url(self.location):
            size = stream.seek(0, os.SEEK_END)
            stream.seek(0)
            return size, 0
        status = os.fstat(stream.fileno())
        return status.st_size, status.st_mtime_ns


@contextmanager
def reading(location: str) -> Iterator[None]:
    """Explain the failures of a library that reads `location`."""
    try:
        yield
    except (FusionError, Cancelled, Warning):
        raise
    except (FileNotFoundError, NotADirectoryError) as error:
        raise missing(location) from error
    except PermissionError as error:
        raise FusionError(f"{location} may not be read; change its permissions.") from error
    except MemoryError as error:
        raise FusionError(
            f"{name_of(location)} needs more memory than is free; close other programs, or "
            "convert it to a tiled TIFF or OME-Zarr."
        ) from error
    # Decoders raise errors of every kind on damaged data.
    except Exception as error:
        if isinstance(error, OSError) and error.errno is not None:
            raise FusionError(
                f"{location} cannot be read ({reason(error)}); check its disk or connection."
            ) from error
        raise damaged(location, reason(error)) from error


@contextmanager
def unlogged(library: str) -> Iterator[None]:
    """Hold back what a library logs on this thread: we check and raise what matters in it."""
    thread = threading.get_ident()

    def is_from_elsewhere(entry: logging.LogRecord) -> bool:
        return entry.thread != thread

    logger = logging.getLogger(library)
    # A new list each time, as other threads may be going through the old one.
    with _filter_lock:
        logger.filters = [*logger.filters, is_from_elsewhere]
    try:
        yield
    finally:
        with _filter_lock:
            logger.filters = [other for other in logger.filters if other is not is_from_elsewhere]


def reason(error: BaseException) -> str:
    """Return an error's message as a short phrase."""
    text = getattr(error, "strerror", None) or str(error) or type(error).__name__
    return " ".join(text.split())[:120].rstrip(".")


def missing(location: str) -> FusionError:
    return FusionError(f"{location} does not exist; check the path, and that its disk is there.")


def changed(location: str) -> FusionError:
    return FusionError(f"{name_of(location)} changed while it was in use; open it again.")


def damaged(location: str, cause: str) -> FusionError:
    return FusionError(
        f"{name_of(location)} is truncated or damaged ({cause}); copy or export it again."
    )
