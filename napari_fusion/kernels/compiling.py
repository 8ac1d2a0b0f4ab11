"""How every kernel is compiled, and where the result is kept."""

import atexit
import os
import stat
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

from napari_fusion.kernels.shortcuts import load_without_compiler

F = TypeVar("F", bound=Callable[..., Any])

# An unsigned index needs no check for a negative one, which can keep a loop from vectorising.
at = np.uintp

# Dask supplies the threads. Sums keep their order, so a pixel's value does not depend on
# whether it falls in a loop's vector body or in its remainder, and so not on the tiling.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"contract"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}
_FIRST_OF_FOCUS = "_split"


def kernel(function: F) -> F:
    compiled = numba.njit(**_OPTIONS)(function)
    if not numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        _enable_caching(compiled)
        load_without_compiler(compiled)
    return cast(F, compiled)


def _enable_caching(compiled: Any) -> None:
    config: Any = numba.config
    usual = config.CACHE_DIR
    try:
        compiled.enable_caching()
    except RuntimeError:  # Neither the installation nor the home folder can be written.
        config.CACHE_DIR = _private_folder()
        try:
            compiled.enable_caching()
        except RuntimeError:
            _Announcer.is_kept = False
    finally:
        config.CACHE_DIR = usual


@cache
def _private_folder() -> str:
    """Return a temporary folder that nobody else can write to, as what it holds is run; or ""."""
    user = os.getuid() if hasattr(os, "getuid") else None  # Windows gives each user their own.
    try:
        folder = f"{tempfile.gettempdir()}{os.sep}napari-fusion-kernels-{user or 0}"
        os.makedirs(folder, mode=0o700, exist_ok=True)  # noqa: PTH103 - kernels import no pathlib
        status = os.lstat(folder)
    except OSError:
        return ""
    is_private = user is None or (status.st_uid == user and not status.st_mode & 0o077)
    return folder if is_private and stat.S_ISDIR(status.st_mode) else ""


@cache
def compile_elsewhere(module: str) -> subprocess.Popen[bytes] | None:
    """Run a module that fills the cache, once, in a process that ends with this one.

    A thread would gain nothing, as the compiler holds Python's lock.
    """
    if getattr(sys, "frozen", False) or not _Announcer.is_kept:
        return None
    try:
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", module],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
    except OSError:
        return None
    atexit.register(process.terminate)
    return process


class _Announcer(event.Listener):
    """Explains the wait, and starts help. It gives no note: it says nothing about the result."""

    is_kept = True
    has_spoken = False

    def on_start(self, happening: Any) -> None:
        function = happening.data["dispatcher"].py_func
        if not str(function.__module__).startswith("napari_fusion."):
            return
        has_idle_core = numba.config.NUMBA_DEFAULT_NUM_THREADS > 1  # type: ignore[attr-defined]
        if function.__name__ == _FIRST_OF_FOCUS and has_idle_core:
            compile_elsewhere("napari_fusion.kernels.ahead")
        if not self.has_spoken:
            self.has_spoken = True
            advice = "To keep the result, set NUMBA_CACHE_DIR to a folder that can be written."
            outlook = "Later runs start at once." if self.is_kept else advice
            # A program that captures the run's messages gets the same ones every time.
            with suppress(AttributeError, OSError, ValueError):  # There may be no stream.
                stream: Any = sys.stderr if sys.stderr.isatty() else sys.__stderr__
                stream.write(f"Compiling for this processor takes some seconds. {outlook}\n")

    def on_end(self, happening: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
