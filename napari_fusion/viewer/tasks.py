"""Work in the background, with its events delivered on the GUI thread."""

import atexit
import sys
import threading
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from contextvars import copy_context
from functools import cache, partial
from typing import TypeVar

import numpy as np
from napari.utils import notifications
from qtpy.QtCore import QCoreApplication, QObject, Qt, QTimer, Signal, Slot

from napari_fusion.core.errors import FusionError
from napari_fusion.core.progress import Cancelled, Watcher, checkpoint, watching

# Work yields steps, which are called on the GUI thread: only there may layers be touched.
Step = Callable[[], object]
Work = Iterable[Step]
Value = TypeVar("Value")

UNSEEN_SECONDS = 1.0  # For work that is usually over before a progress bar could be read.
_TURN_MS = 5
# Drawing gives up the interpreter at each of its many calls to OpenGL, and then waits this many
# seconds for a busy task to give it back. So the wait is short while tasks run.
_USUAL_SWITCH, _QUICK_SWITCH = sys.getswitchinterval(), 2e-4

# A task whose kind starts with one of these writes files, and napari waits for it to end.
_SAVING, _BATCH = "save", "batch"

_running: set["Task"] = set()


class Listener:
    """Shows a task's messages; by default as napari's notifications."""

    def show_note(self, message: str) -> None:
        notifications.show_info(message)

    def show_warning(self, message: str) -> None:
        notifications.show_warning(message)

    def show_error(self, message: str) -> None:
        notifications.show_error(message)


class _Courier(QObject):
    posted = Signal(object)

    def __init__(self) -> None:
        super().__init__()
        self.posted.connect(self._call, Qt.ConnectionType.QueuedConnection)

    @Slot(object)
    def _call(self, step: Step) -> None:
        step()


@cache
def _courier() -> _Courier:
    return _Courier()


def _pace_threads() -> None:
    sys.setswitchinterval(_QUICK_SWITCH if _running else _USUAL_SWITCH)


class Task(Watcher):
    """Runs work on a thread of its own. Once it is cancelled, only `on_end` is still called.

    napari's workers can be stopped only between their steps; a watcher stops them within a tile.
    """

    def __init__(
        self, label: str, work: Work, listener: Listener, on_end: Callable[["Task"], None]
    ) -> None:
        super().__init__()
        self.progress = (label, 0, 0)
        self.shown_from = 0.0  # By `time.monotonic`.
        self.listener, self.writes = listener, False
        self._on_picture: Callable[[np.ndarray], object] | None = None
        self._post = _courier().posted.emit
        self._thread = threading.Thread(target=self._run, args=(work, on_end), daemon=True)
        _running.add(self)
        _pace_threads()
        self._thread.start()

    def cancel(self) -> None:
        self.cancelled.set()

    def show_pictures(self, on_picture: Callable[[np.ndarray], object]) -> None:
        """Hand the unfinished results of iterative methods to a function on the GUI thread."""
        self._on_picture = on_picture
        self.wants_previews = True

    def on_progress(self, label: str, done: int, total: int) -> None:
        self.progress = (label, done, total)

    def on_preview(self, picture: np.ndarray) -> None:
        if self._on_picture is not None:
            self._deliver(partial(self._on_picture, np.array(picture)))

    def on_note(self, message: str) -> None:
        self._deliver(lambda: self.listener.show_note(message))

    def on_warning(self, message: str) -> None:
        self._deliver(lambda: self.listener.show_warning(message))

    def _deliver(self, step: Step) -> None:
        self._post(lambda: self.cancelled.is_set() or step())

    def _run(self, work: Work, on_end: Callable[["Task"], None]) -> None:
        try:
            with watching(self):
                for step in work:
                    self._deliver(step)
                    self._wait_for_window()
        except Cancelled:
            pass
        except Exception as error:
            self._deliver(partial(self._fail, error))
        finally:
            self._post(partial(on_end, self))
            _running.discard(self)
            self._post(_pace_threads)

    def _wait_for_window(self) -> None:
        """A step that must share the interpreter with busy threads takes many times as long."""
        done = threading.Event()
        # By a timer, so that the window is drawn and takes input before the next step.
        self._post(partial(QTimer.singleShot, _TURN_MS, done.set))
        while not done.wait(0.02):
            checkpoint()
        checkpoint()

    def _fail(self, error: Exception) -> None:
        if isinstance(error, FusionError):
            self.listener.show_error(str(error))
            return
        self.listener.show_error(f"The run stopped with {type(error).__name__}: {error}")
        raise error  # For napari to show the traceback.


class Tasks:
    """The tasks of one widget, by kind. A new task replaces the one of its kind."""

    def __init__(self, listener: Listener, on_change: Step) -> None:
        self._listener = listener
        self._on_change = on_change
        self._latest: dict[str, Task] = {}
        self._unfinished: list[Task] = []
        self._waiting: dict[str, list[Step]] = {}
        self.is_closed = False

    @property
    def progress(self) -> tuple[str, int, int] | None:
        """The stage of the newest task, with its done and total steps; `None` when idle."""
        shown = [task for task in self._unfinished if task.shown_from <= time.monotonic()]
        live = [task for task in shown if not task.cancelled.is_set()]
        if live:
            return live[-1].progress
        return ("Stopping", 0, 0) if shown else None

    @property
    def is_busy(self) -> bool:
        return bool(self._unfinished)

    def start(self, kind: str, label: str, work: Work, unseen: float = 0) -> None:
        """Start work, whose progress is not shown for the first `unseen` seconds."""
        if kind in self._latest:
            self._latest[kind].cancel()
        task = self._latest[kind] = Task(label, work, self._listener, partial(self._end, kind))
        task.shown_from = time.monotonic() + unseen
        task.writes = kind.startswith((_SAVING, _BATCH))
        self._unfinished.append(task)
        self._on_change()

    def is_running(self, kind: str) -> bool:
        return kind in self._latest

    def after(self, kind: str, step: Step) -> None:
        """Call `step` now, or when the task of this kind has ended."""
        if self.is_running(kind):
            self._waiting.setdefault(kind, []).append(step)
        else:
            step()

    def cancel(self, *kinds: str) -> None:
        """Cancel the tasks of these kinds, or else all."""
        for kind in kinds or list(self._latest):
            self._waiting.pop(kind, None)
            if kind in self._latest:
                self._latest.pop(kind).cancel()

    def close(self) -> None:
        """Cancel all but saves and the last strokes, whose messages napari then shows."""
        self.is_closed, self._on_change, self._listener = True, lambda: None, Listener()
        for kind, task in list(self._latest.items()):
            task.listener = self._listener
            if not kind.startswith((_SAVING, "retouch")):
                self.cancel(kind)

    def _end(self, kind: str, task: Task) -> None:
        self._unfinished.remove(task)
        if self._latest.get(kind) is task:
            del self._latest[kind]
            for step in self._waiting.pop(kind, []):
                self.after(kind, step)
        self._on_change()


def waited_for(work: Callable[[], Value]) -> Value:
    """Run work in a thread, for a caller that must return its value, while the window goes on."""
    if not QCoreApplication.instance() or threading.current_thread() != threading.main_thread():
        return work()
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(copy_context().run, work)
        while not wait([future], 0.01).done:
            QCoreApplication.processEvents()
    return future.result()


def writing() -> list[Task]:
    """Return the tasks, of any widget, that have yet to finish or remove their files."""
    return [task for task in list(_running) if task.writes]


@atexit.register
def _stop_all() -> None:
    """Let the threads end by themselves, so that they remove their unfinished files."""
    tasks = list(_running)
    for task in tasks:
        task.cancel()
    for task in tasks:
        task._thread.join(timeout=10)
