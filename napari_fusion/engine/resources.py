"""What a run may use. None of it changes the result."""

import os
import re
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from napari_fusion.core.errors import FusionError

_SIZE = re.compile(r"\s*(\d{1,15}(?:\.\d{0,15})?|\.\d{1,15})\s*(?:([kmgt])(i?))?b?\s*", re.I | re.A)
_MOST_WORKERS = 1024


@dataclass(frozen=True, kw_only=True)
class Resources:
    """What a run may use. None of it changes the result.

    Parameters
    ----------
    memory
        The budget for working memory, as bytes or as text such as "2GB". By default a third
        of the machine's memory, at most 8 GB. On a cluster it holds for each worker process.
    workers
        The number of threads; by default one for each core.
    scheduler
        The address of a `dask.distributed` scheduler, or a client. By default an active client
        is used if there is one.
    scratch
        A folder or URL for temporary data that exceeds the budget; by default the system's. On
        a cluster it must be a place that all workers reach.
    """

    memory: int | str | None = None
    workers: int | None = None
    scheduler: Any = None
    scratch: str | os.PathLike[str] | None = None

    def __post_init__(self) -> None:
        if self.memory is not None:
            parse_size(self.memory)
        if self.workers is not None and not (
            isinstance(self.workers, Integral) and 1 <= self.workers <= _MOST_WORKERS
        ):
            raise FusionError(f"workers must be from 1 to {_MOST_WORKERS}, not {self.workers!r}.")


def parse_size(size: int | float | str) -> int:
    """Return the bytes in a size such as "2GB" (2·10⁹) or "512 MiB" (512·2²⁰)."""
    match = _SIZE.fullmatch(str(size))
    if match:
        number, prefix, binary = match.groups()
        power = "kmgt".index(prefix.lower()) + 1 if prefix else 0
        count = int(float(number) * (1024 if binary else 1000) ** power)
        if count > 0:
            return count
    raise FusionError(f"{size!r:.60} is not an amount of memory; write it like 2GB or 500MB.")


def format_size(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} PB"
