"""The folder beside an output in which it grows until it is complete."""

import json
import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from napari_fusion.core.errors import FusionError
from napari_fusion.io.formats import UNFINISHED_SUFFIX
from napari_fusion.io.locations import (
    filesystem,
    is_url,
    join,
    name_of,
    names_in,
    open_binary,
)
from napari_fusion.saving.targets import check_target, make_folder, put, remove, writing

STATE_VERSION = 1
_LOCK, _STATE, _REPLACED, _RUN = "lock", "state.json", "replaced", "run-"
# What a workspace can hold, with the litter of file managers and network disks.
_OURS = re.compile(rf"{_LOCK}|{_STATE}|{_REPLACED}|{_RUN}[0-9a-f]{{12}}|\.(DS_Store|_.*|nfs.*)")


class OutputWorkspace:
    """NAME.partial, owned by one run at a time.

    On a disk, a lock turns a second run away. Object stores have no locks: there each run works
    in a folder of its own, and only the one named in the state may publish.
    """

    def __init__(self, location: str) -> None:
        self.location = location
        self.home = location + UNFINISHED_SUFFIX
        self.run = _RUN + uuid.uuid4().hex[:12]
        self._lock: FileLock | None = None
        with writing(location):
            self._check_ours()
            if not is_url(location):
                self._acquire()
                self._restore_replaced()

    @property
    def folder(self) -> str:
        """Where this run keeps what it likes."""
        return join(self.home, self.run)

    @property
    def draft(self) -> str:
        """Where the output is to be put together."""
        return join(self.folder, name_of(self.location))

    def earlier_state(self) -> dict[str, Any] | None:
        with (
            writing(self.location),
            suppress(FileNotFoundError, ValueError),
            open_binary(join(self.home, _STATE)) as stream,
        ):
            state = json.load(stream)
            return state if isinstance(state, dict) else None
        return None

    def begin(self, state: dict[str, Any]) -> None:
        """Clear what earlier runs have left, and claim the output."""
        with writing(self.location):
            self._clear()
            make_folder(self.folder)
            text = json.dumps({"version": STATE_VERSION, "run": self.run, **state})
            put(join(self.home, _STATE), text.encode())

    def check_owner(self) -> None:
        if not self._is_owner():
            raise self._busy()

    def publish(self, overwrite: bool, location: str | None = None) -> None:
        """Move the output into its place, or the one of its files that goes to `location`."""
        location = location or self.location
        self.check_owner()
        check_target(location, overwrite=overwrite)
        move = self._move_remote if is_url(location) else self._move_local
        with writing(location):
            move(join(self.folder, name_of(location)), location)

    def close(self, *, keep: bool = False) -> None:
        """Give up the output, and unless asked to keep it, remove the workspace."""
        with self._if_possible():
            if not is_url(self.location):
                self._restore_replaced()
            keep = keep and self.earlier_state() is not None
            if not keep and (self._lock is not None or self._is_owner()):
                self._clear()
            elif not keep:
                remove(self.folder)
        if self._lock is not None:
            self._lock.release()
        with self._if_possible():
            if not keep and not is_url(self.location):
                Path(self.home, _LOCK).unlink(missing_ok=True)
                Path(self.home).rmdir()
            elif not keep and not self._entries():
                remove(self.home)

    @contextmanager
    def _if_possible(self) -> Iterator[None]:
        """A failure to tidy up must not hide the failure that ended the run."""
        with suppress(FusionError), writing(self.location):
            yield

    def _check_ours(self) -> None:
        names = self._entries()
        if not all(_OURS.fullmatch(name) for name in names):
            raise FusionError(f"{self.home} is in the way; move it, or choose another output.")

    def _entries(self) -> list[str]:
        try:
            return names_in(self.home)
        except FileNotFoundError:
            return []

    def _acquire(self) -> None:
        Path(self.home).mkdir(exist_ok=True)
        lock = FileLock(join(self.home, _LOCK), timeout=0, thread_local=False)
        try:
            lock.acquire()
        except Timeout:
            raise self._busy() from None
        except NotImplementedError:  # Some network disks have no locks.
            return
        self._lock = lock

    def _is_owner(self) -> bool:
        return (self.earlier_state() or {}).get("run") == self.run

    def _busy(self) -> FusionError:
        return FusionError(
            f"Another run is writing {self.location}; wait for it, or choose another output."
        )

    def _clear(self) -> None:
        # The state goes first: without it, nothing that is half removed can be resumed.
        for name in sorted(self._entries(), key=lambda name: name != _STATE):
            if name != _LOCK:
                remove(join(self.home, name))

    def _restore_replaced(self) -> None:
        """Bring back an earlier output if a run ended between the two renames of a folder."""
        replaced = Path(self.home, _REPLACED)
        if replaced.exists() and not Path(self.location).exists():
            replaced.rename(self.location)

    def _move_local(self, origin: str, location: str) -> None:
        draft, target = Path(origin), Path(location)
        if draft.is_file():
            with draft.open("rb+") as stream:
                os.fsync(stream.fileno())
        elif target.exists():
            target.rename(Path(self.home, _REPLACED))
        draft.replace(target)

    def _move_remote(self, origin: str, location: str) -> None:
        """Copy within the store. A Zarr's root header goes first and comes last."""
        system, target = filesystem(location)
        draft = filesystem(origin)[1]
        if system.isfile(draft):
            system.cp_file(draft, target)
            return
        header = "/zarr.json"
        remove(location + header)
        remove(location)
        names = [path.removeprefix(draft) for path in system.find(draft) if path != draft + header]
        for folder in {name.rpartition("/")[0] for name in names}:
            make_folder(location + folder)
        system.copy([draft + name for name in names], [target + name for name in names])
        system.cp_file(draft + header, target + header)
