"""Progress bars, warnings and Ctrl-C, for the length of one command."""

import logging
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from napari_fusion.cli import terminal
from napari_fusion.core.errors import FusionWarning
from napari_fusion.core.progress import Watcher, watching


class TerminalWatcher(Watcher):
    """Shows a bar for each running stage, on a terminal only, and each message once."""

    def __init__(self) -> None:
        super().__init__()
        self.warnings: list[str] = []
        self._lock = threading.RLock()
        self._bars: Any = None
        self._tasks: dict[str, Any] = {}

    def on_progress(self, label: str, done: int, total: int) -> None:
        if not terminal.err.is_terminal:
            return
        with self._lock:
            self._bars = self._bars or _start_bars()
            if label not in self._tasks:
                self._tasks[label] = self._bars.add_task(terminal.plain(label), total=total)
            self._bars.update(self._tasks[label], completed=done, total=total)
            if done >= total:
                self._bars.remove_task(self._tasks.pop(label))
            if not self._tasks:
                self.clear()

    def on_note(self, message: str) -> None:
        terminal.say(message, to=terminal.err)

    def on_warning(self, message: str) -> None:
        with self._lock:
            if message not in self.warnings:
                self.warnings.append(message)
                terminal.warning(message)

    def clear(self) -> None:
        """Take down the bars, also those of stages that failed."""
        with self._lock:
            if self._bars is not None:
                self._bars.stop()
            self._bars, self._tasks = None, {}


@contextmanager
def watched() -> Iterator[None]:
    """Show the events of the work inside the block, and stop its threads on a signal."""
    watcher = TerminalWatcher()
    with ExitStack() as stack:
        stack.callback(watcher.clear)
        stack.enter_context(watching(watcher))
        stack.enter_context(_only_our_warnings(watcher))
        if threading.current_thread() is threading.main_thread():
            stack.enter_context(_interruptible(watcher))
        yield


@contextmanager
def _only_our_warnings(watcher: Watcher) -> Iterator[None]:
    """Keep libraries' chatter from burying our messages, unless PYTHONWARNINGS asks for it."""
    silence = logging.NullHandler()
    with warnings.catch_warnings():
        if not sys.warnoptions:
            logging.root.addHandler(silence)
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", FusionWarning)
            warnings.showwarning = lambda message, *_: watcher.on_warning(str(message))
        try:
            yield
        finally:
            logging.root.removeHandler(silence)


@contextmanager
def _interruptible(watcher: Watcher) -> Iterator[None]:
    def interrupt(number: int, _: object) -> None:
        # The threads must know first, since cleaning up waits for them.
        watcher.cancelled.set()
        signal.signal(number, signal.SIG_DFL)  # A second signal ends the process at once.
        raise KeyboardInterrupt

    numbers = [n for n in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(n) != signal.SIG_IGN]
    before = {number: signal.signal(number, interrupt) for number in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _start_bars() -> Any:
    from rich import progress

    bars = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(),
        console=terminal.err,
        transient=True,
        redirect_stdout=False,
    )
    bars.start()
    return bars
