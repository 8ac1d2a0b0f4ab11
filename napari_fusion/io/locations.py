"""Local paths and fsspec URLs, both held as text, and what goes wrong when they are read."""

from __future__ import annotations

import logging
import os
import re
import threading
import unicodedata
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, TYPE_CHECKING
from urllib.parse import quote, unquote

from napari_fusion.core.errors import FusionError
from napari_fusion.core.progress import Cancelled, warn

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

PathLike = str | os.PathLike[str]
ZARR_HEADERS = ("zarr.json", ".zarray", ".zgroup")

# The packages behind fsspec's protocols, whose errors are not all `OSError`.
_TRANSPORTS = {"aiobotocore", "aiohttp", "azure", "botocore", "gcsfs", "google", "paramiko"}

_UNSUPPORTED = re.compile(
    r"(?i)not (yet )?(supported|implemented|available)|unsupported|requires the|not a known"
)

_LARGEST_TEXT = 2**28
_filter_lock = threading.Lock()


def locate(path: PathLike) -> str:
    """Return a URL, or an absolute path, which means the same to a cluster's workers."""
    text = os.fspath(path).removeprefix("file://")
    if is_url(text):
        return text.rstrip("/")
    return os.path.normpath(Path(text).expanduser().absolute())


def is_url(location: str) -> bool:
    return re.match(r"[A-Za-z][\w+.-]+(://|::)", location) is not None


def is_web(location: str) -> bool:
    return re.match(r"(\w+::)*https?://", location) is not None


def has_query(location: str) -> bool:
    return is_web(location) and "?" in location


def name_of(location: str) -> str:
    if is_web(location):
        return unquote(location.partition("?")[0].rpartition("/")[2])
    return location.rpartition("/")[2] if is_url(location) else Path(location).name


def parent_of(location: str) -> str:
    return location.rpartition("/")[0] if is_url(location) else str(Path(location).parent)


def join(location: str, name: str) -> str:
    if is_url(location):
        return f"{location}/{quote(name) if is_web(location) else name}"
    return str(Path(location, name))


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
        system, path = fsspec.url_to_fs(location)
    except (ImportError, ValueError) as error:
        raise FusionError(
            f"{location} cannot be reached ({reason(error)}); check the URL, or install the "
            "fsspec package for its protocol."
        ) from error
    system.invalidate_cache(path)  # Zarr, workers and other runs write without telling it.
    return system, path


def exists(location: str) -> bool:
    if not is_url(location):
        return Path(location).exists()
    system, path = filesystem(location)
    return bool(system.exists(path))


def is_folder(location: str) -> bool:
    if not is_url(location):
        return Path(location).is_dir()
    system, path = filesystem(location)
    if is_web(location):  # A server shows a folder as a page of links.
        return system.exists(path) and system.info(path).get("mimetype") == "text/html"
    return bool(system.isdir(path)) and not system.isfile(path)


def names_in(folder: str) -> list[str]:
    if not is_url(folder):
        return [entry.name for entry in Path(folder).iterdir()]
    system, path = filesystem(folder)
    return [name for entry in system.ls(path, detail=False) if (name := name_of(entry))]


def spelling_free(name: str) -> str:
    """Return what a file's name keeps on any system: macOS splits accents, Windows ignores case."""
    return unicodedata.normalize("NFC", name).casefold()


def find_in(folder: str, *names: str) -> str | None:
    """Return the first of some files that a folder holds; on a disk, in any spelling."""
    spelt: dict[str, str] = {}
    if not is_url(folder):
        with suppress(OSError):
            spelt = {spelling_free(name): name for name in names_in(folder)}
    paths = (join(folder, own) for n in names for own in (n, spelt.get(spelling_free(n))) if own)
    return next(filter(exists, paths), None)


def read_text(location: str) -> str:
    """Return a small text file as editors save it: in Unicode, or in Windows' western code page."""
    with reading(location), open_binary(location) as stream:
        data = stream.read(_LARGEST_TEXT)
    try:
        return data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")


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
        remedy = "check your credentials" if is_url(location) else "change its permissions"
        raise FusionError(f"{location} may not be read; {remedy}.") from error
    except MemoryError as error:
        raise FusionError(
            f"{name_of(location)} needs more memory than is free; close other programs, or "
            "convert it to a tiled TIFF or OME-Zarr."
        ) from error
    except ImportError as error:
        raise FusionError(
            f"{name_of(location)} needs a package that cannot be loaded ({reason(error)}); "
            "install it, or repair its installation."
        ) from error
    # Decoders raise errors of every kind on damaged data.
    except Exception as error:
        if is_web(location) and re.search("range request|byte range", str(error)):
            raise FusionError(
                f"The server of {location} does not send parts of files; download it first."
            ) from error
        if is_from_transport(error) or (isinstance(error, OSError) and error.errno is not None):
            remedy = "the connection and your access" if is_url(location) else "its disk"
            raise FusionError(
                f"{location} cannot be read ({reason(error)}); check {remedy}."
            ) from error
        if isinstance(error, NotImplementedError) or _UNSUPPORTED.search(str(error)):
            raise unsupported(location, reason(error)) from error
        if isinstance(error, AttributeError | AssertionError | KeyError | TypeError):
            raise FusionError(
                f"{name_of(location)} is damaged, or laid out in a way that its reader does not "
                f"know ({reason(error)}); if another program opens it, export it as OME-TIFF."
            ) from error
        raise damaged(location, reason(error)) from error


@contextmanager
def optional(kind: str, location: str) -> Iterator[None]:
    """Go on with a warning if a kind of metadata makes no sense: the pixels can still be sound."""
    try:
        yield
    except (ArithmeticError, AttributeError, LookupError, SyntaxError, TypeError, ValueError):
        warn(f"The {kind} metadata of {name_of(location)} is unusable; check its calibration.")


def is_from_transport(error: BaseException) -> bool:
    """Say whether an error is that of a connection or a server."""
    package = type(error).__module__.partition(".")[0]
    return package in _TRANSPORTS or isinstance(error, TimeoutError | ConnectionError)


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
    if isinstance(error, OSError) and not error.errno and isinstance(error.__cause__, OSError):
        return reason(error.__cause__)  # pydicom wraps it in a traceback.
    if isinstance(status := getattr(error, "status", None), int):
        return f"HTTP status {status}"
    text = getattr(error, "strerror", None) or str(error) or type(error).__name__
    return " ".join(text.split())[:120].rstrip(".")


def missing(location: str) -> FusionError:
    if is_url(location):  # fsspec reports a server that is down, or that refuses, in this way too.
        return FusionError(
            f"{location} was not found; check the URL, the connection and your access."
        )
    return FusionError(f"{location} does not exist; check the path, and that its disk is there.")


def needs_disk(location: str) -> FusionError:
    return FusionError(f"{name_of(location)} can only be read from a disk; download it first.")


def changed(location: str) -> FusionError:
    return FusionError(f"{name_of(location)} changed while it was in use; open it again.")


def unsupported(location: str, cause: str) -> FusionError:
    return FusionError(
        f"{name_of(location)} uses a feature that its reader lacks ({cause}); export it as "
        "OME-TIFF or uncompressed TIFF."
    )


def damaged(location: str, cause: str) -> FusionError:
    # A server that ignores ranges sends the wrong bytes.
    remedy = "try a downloaded copy" if is_web(location) else "copy or export it again"
    return FusionError(f"{name_of(location)} is truncated or damaged ({cause}); {remedy}.")


def replace_file(path: PathLike, content: bytes) -> None:
    """Write a small file, which is complete or as it was."""
    system, target = filesystem(locate(path))
    draft = f"{target}.{uuid.uuid4().hex[:8]}.part"
    try:
        if system.isdir(target):
            raise IsADirectoryError(target)
        system.pipe_file(draft, content)
        system.mv(draft, target)
    except OSError as error:
        with suppress(OSError):
            system.rm_file(draft)
        raise FusionError(f"{path} cannot be written; check its name and folder.") from error
