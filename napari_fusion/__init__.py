"""Fuse many images of one scene into the best single one.

The names in `__all__` are the public interface; the modules behind them are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from napari_fusion.api.fusion import Fusion
    from napari_fusion.api.plan import fuse
    from napari_fusion.api.recipe import Recipe
    from napari_fusion.core.errors import FusionError, FusionWarning
    from napari_fusion.core.image import Image
    from napari_fusion.engine.resources import Resources
    from napari_fusion.io import read
    from napari_fusion.methods import make_method
    from napari_fusion.methods.base import Method
    from napari_fusion.methods.from_score import method_from_score
    from napari_fusion.prepare.corrections import Corrections
    from napari_fusion.prepare.guides import Guides
    from napari_fusion.prepare.layout import Layout
    from napari_fusion.prepare.volumes import Volumes
    from napari_fusion.quality.comparison import compare
    from napari_fusion.saving import write

__all__ = [
    "Corrections",
    "Fusion",
    "FusionError",
    "FusionWarning",
    "Guides",
    "Image",
    "Layout",
    "Method",
    "Recipe",
    "Resources",
    "Volumes",
    "compare",
    "fuse",
    "make_method",
    "method_from_score",
    "read",
    "write",
]

_HOMES = {
    "Corrections": "prepare.corrections",
    "Fusion": "api.fusion",
    "FusionError": "core.errors",
    "FusionWarning": "core.errors",
    "Guides": "prepare.guides",
    "Image": "core.image",
    "Layout": "prepare.layout",
    "Method": "methods.base",
    "Recipe": "api.recipe",
    "Resources": "engine.resources",
    "Volumes": "prepare.volumes",
    "compare": "quality.comparison",
    "fuse": "api.plan",
    "make_method": "methods",
    "method_from_score": "methods.from_score",
    "read": "io",
    "write": "saving",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("napari-fusion")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
