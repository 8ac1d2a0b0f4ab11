"""Progress, messages and cancelling, for whoever is watching the current run.

The watcher travels in a context variable, which the engine hands on to its threads.
"""

import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from napari_fusion.core.errors import FusionWarning


class Cancelled(Exception):
    """Raised inside a run whose watcher has cancelled it."""


class Watcher:
    """Receives a run's events, from any thread. Subclasses override what they show."""

    wants_previews = False

    def __init__(self) -> None:
        self.cancelled = threading.Event()

    def on_progress(self, label: str, done: int, total: int) -> None:
        """`done` of the `total` steps of the stage `label` are finished."""

    def on_preview(self, picture: np.ndarray) -> None:
        """An unfinished result: the whole scene at any resolution, channels first, in 0..1."""

    def on_note(self, message: str) -> None:
        """A finding worth showing, such as the movement that registration found."""

    def on_warning(self, message: str) -> None:
        warnings.warn(message, FusionWarning, stacklevel=3)


_UNWATCHED = Watcher()
_current: ContextVar[Watcher] = ContextVar("watcher", default=_UNWATCHED)


@contextmanager
def watching(watcher: Watcher) -> Iterator[None]:
    """Send the events of all work started inside the block to `watcher`."""
    token = _current.set(watcher)
    try:
        yield
    finally:
        _current.reset(token)


def current_watcher() -> Watcher:
    return _current.get()


def checkpoint() -> None:
    """Stop here if the run has been cancelled."""
    if _current.get().cancelled.is_set():
        raise Cancelled


def report(label: str, done: int, total: int) -> None:
    checkpoint()
    _current.get().on_progress(label, done, total)


def note(message: str) -> None:
    _current.get().on_note(message)


def warn(message: str) -> None:
    _current.get().on_warning(message)


Message = tuple[Callable[[str], None], str]  # `note` or `warn`, and the text.


@contextmanager
def held_messages() -> Iterator[list[Message]]:
    """Keep the notes and warnings of the block, to `tell` later or never. Progress still shows."""
    holder = _Holder(_current.get())
    with watching(holder):
        yield holder.messages


def tell(messages: Iterable[Message]) -> None:
    for say, text in messages:
        say(text)


@contextmanager
def logging_to(log: list[Message]) -> Iterator[None]:
    """Add the notes and warnings of the block to a log, as they are told."""
    with watching(_Logger(_current.get(), log)):
        yield


class _Holder(Watcher):
    def __init__(self, outer: Watcher) -> None:
        self.outer, self.cancelled = outer, outer.cancelled
        self.messages: list[Message] = []

    def on_progress(self, label: str, done: int, total: int) -> None:
        self.outer.on_progress(label, done, total)

    def on_note(self, message: str) -> None:
        self.messages.append((note, message))

    def on_warning(self, message: str) -> None:
        self.messages.append((warn, message))


class _Logger(_Holder):
    def __init__(self, outer: Watcher, log: list[Message]) -> None:
        super().__init__(outer)
        self.messages, self.wants_previews = log, outer.wants_previews

    def on_preview(self, picture: np.ndarray) -> None:
        self.outer.on_preview(picture)

    def on_note(self, message: str) -> None:
        self._keep((note, message))
        self.outer.on_note(message)

    def on_warning(self, message: str) -> None:
        self._keep((warn, message))
        self.outer.on_warning(message)

    def _keep(self, message: Message) -> None:
        if message not in self.messages:
            self.messages.append(message)
