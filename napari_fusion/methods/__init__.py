"""The list of methods. Each is imported when it is first used."""

from importlib import import_module
from typing import Any

from napari_fusion.core.errors import unknown_name
from napari_fusion.methods.base import Method

_CLASSES = {
    "focus": "focus.Focus",
    "depth-map": "depth_map.DepthMap",
    "single-scale": "single_scale.SingleScale",
    "multi-scale": "multi_scale.MultiScale",
    "naive": "naive.Naive",
    "pattern-selective": "pattern_selective.PatternSelective",
    "multi-factor": "multi_factor.MultiFactor",
    "variational": "variational.Variational",
    "mean": "projections.Mean",
    "max": "projections.Max",
    "min": "projections.Min",
    "pca": "pca.Pca",
    "laplacian": "laplacian.Laplacian",
    "ratio": "ratio.Ratio",
    "contrast": "contrast.Contrast",
    "wavelet": "wavelet.Wavelet",
    "guided-filter": "guided_filter.GuidedFilter",
}
METHOD_NAMES = tuple(_CLASSES)


def method_class(name: str) -> type[Method]:
    if name not in METHOD_NAMES:
        raise unknown_name("method", name, METHOD_NAMES)
    module, attribute = _CLASSES[name].split(".")
    return getattr(import_module(f"{__name__}.{module}"), attribute)


def make_method(name: str, /, **parameters: Any) -> Method:
    """Return a method object: the named method with these parameters, checked."""
    return method_class(name)().updated(parameters)
