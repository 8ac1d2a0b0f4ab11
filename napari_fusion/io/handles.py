"""A few open readers, kept between reads for formats whose index is slow to parse."""

import atexit
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from napari_fusion.io.locations import File

_MOST_IDLE = 8


@dataclass
class Handle:
    file: File
    reader: Any
    is_spent: bool = False  # Set by the borrower to have the reader closed.
    bytes_read: int = 0


_idle: list[Handle] = []
_lock = threading.Lock()


@contextmanager
def borrowed(file: File, opener: Callable[[str], Any]) -> Iterator[Handle]:
    """Lend a reader of `file` to one thread, and explain its failures."""
    with file.opened():
        with _lock:
            place = next((n for n, idle in enumerate(_idle) if idle.file is file), None)
            handle = None if place is None else _idle.pop(place)
        handle = handle or Handle(file, opener(file.location))
        try:
            yield handle
        except BaseException:
            handle.is_spent = True
            raise
        finally:
            _give_back(handle)


def _give_back(handle: Handle) -> None:
    if handle.is_spent:
        handle.reader.close()
        return
    with _lock:
        _idle.append(handle)
        if len(_idle) > _MOST_IDLE:
            _idle.pop(0).reader.close()


@atexit.register
def _close_all() -> None:
    with _lock:
        while _idle:
            _idle.pop().reader.close()
