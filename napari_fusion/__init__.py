"""Fuse many images of one scene into the best single one.

The names in `__init__.pyi` are the public interface; the modules behind them are internal.
"""

from importlib import import_module
from typing import Any

import lazy_loader

_public, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("napari-fusion")
    return _public(name)
