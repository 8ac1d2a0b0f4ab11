"""Which methods there are, and what another's method must satisfy to join them."""

import inspect
import re
from collections.abc import Callable
from dataclasses import MISSING, fields
from typing import Any

from napari_fusion.core.errors import FusionError
from napari_fusion.core.settings import describe

BUILT_IN = {
    "focus": "focus.Focus",
    "depth-map": "depth_map.DepthMap",
    "fluorescence": "fluorescence.Fluorescence",
    "epithelium": "epithelium.Epithelium",
    "single-scale": "single_scale.SingleScale",
    "multi-scale": "multi_scale.MultiScale",
    "naive": "multi_scale.Naive",
    "pattern-selective": "pattern_selective.PatternSelective",
    "multi-factor": "multi_factor.MultiFactor",
    "variational": "variational.Variational",
    "mean": "projections.Mean",
    "max": "projections.Max",
    "min": "projections.Min",
    "pca": "pca.Pca",
    "laplacian": "laplacian.Laplacian",
    "ratio": "contrast.Ratio",
    "contrast": "contrast.Contrast",
    "wavelet": "wavelet.Wavelet",
    "guided-filter": "guided_filter.GuidedFilter",
    "bone": "bone.Bone",
    "thick-slices": "thick_slices.ThickSlices",
}

# A method's settings share one set of names with the other settings and the arguments of a run.
# This list never grows, which would refuse methods that worked: where a run's newer setting has
# the name of a method's own, `Recipe` gives the value to the method.
_TAKEN = """
    align axes borders channels corrections grid guides hot_pixels layout match_exposure
    method methods motion overlay overlay_colours overlay_opacity preset radiance recipe
    reference_channel reference_frame region register registration resources slice_axis
    sources spacing strengths tile truth value_range volumes windows z_range
"""
TAKEN_NAMES = frozenset(_TAKEN.split())

added: dict[str, Any] = {}  # Other people's classes, by name.
watchers: list[Callable[[], None]] = []  # Called, on any thread, when a method has been added.


def add(method: Any, contract: type) -> None:
    """Check a subclass of `contract` and list it, in place of any earlier one of its name."""
    title, name = method.__name__, getattr(method, "name", None)
    if not isinstance(name, str) or not re.fullmatch(r"\w[\w-]*", name):
        raise FusionError(f"{title} needs a name of letters, digits and hyphens, not {name!r}.")
    if name in BUILT_IN:
        raise FusionError(f"{title} has the name of the built-in method {name!r}; rename it.")
    if inspect.isabstract(method):
        raise FusionError(f"{title} must define {', '.join(sorted(method.__abstractmethods__))}.")
    for field in fields(method):
        check_setting_name(title, field.name, contract)
        if field.default is MISSING:
            raise FusionError(f"The setting {field.name} of {title} needs a default.")
    _check_settings(title, method)
    added[name] = method
    for watcher in watchers:
        watcher()


def check_setting_name(title: str, name: str, contract: type) -> None:
    if name in TAKEN_NAMES or name == "name" or hasattr(contract, name):
        raise FusionError(
            f"The setting {name} of {title} has a name that napari-fusion uses itself; rename it."
        )


def _check_settings(title: str, method: Any) -> None:
    try:
        for name, setting in describe(method).items():
            words = all(isinstance(choice, str) for choice in setting.choices)
            if setting.kind not in (bool, int, float, str) or not words:
                raise FusionError(f"{name} must be a bool, int, float, str or Literal of strings.")
        method()
    except (FusionError, NameError) as error:
        raise FusionError(f"A setting of {title} is wrong: {error}") from None
