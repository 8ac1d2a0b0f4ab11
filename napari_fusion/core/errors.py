"""What users are told when their input is wrong or doubtful."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches


class FusionError(Exception):
    """A mistake that the user can mend. The message is one sentence: cause, then remedy."""


class FusionWarning(UserWarning):
    """The run goes on, but its result deserves a look."""


def unknown_name(kind: str, name: object, known: Iterable[str]) -> FusionError:
    """Return the error for a name that is not among `known`, suggesting the nearest."""
    names = list(known)
    nearest = get_close_matches(str(name), names, n=1, cutoff=0.5)
    if nearest:
        return FusionError(f"There is no {kind} {name!r}; did you mean {nearest[0]!r}?")
    remedy = f"choose from {', '.join(names)}" if names else "leave it out"
    return FusionError(f"There is no {kind} {name!r}; {remedy}.")


def explain(failure: Exception) -> str:
    """Say in one sentence what went wrong."""
    if isinstance(failure, FusionError):
        return str(failure)
    if isinstance(failure, MemoryError):
        return "The memory ran out; give a smaller --memory, or fewer --workers."
    if isinstance(failure, OSError) and failure.strerror:
        place = f" ({failure.filename})" if failure.filename else ""
        return f"{failure.strerror}{place}; check the files and the disk, and try again."
    return f"{type(failure).__name__}: {failure}"


def listed(names: Sequence[str], most: int = 6, *, quoted: bool = False) -> str:
    """Return the first few names for a message, and how many more there are."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(repr if quoted else str, names[:most])) + more
