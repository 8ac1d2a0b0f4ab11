"""Presets for medical volumes."""

from napari_fusion.presets.preset import Preset

_ANATOMY = {
    "rule": "energy",
    "sigma": 2.0,
    "power": 8.0,
    "levels": 3,
    "brightness": 0.1,
    "windows": ("auto",),
}

PRESETS = (
    Preset(
        "ct-mri",
        "CT + MRI",
        "Bone from the CT and soft tissue from the MRI, with any PET or SPECT in colour.",
        "laplacian",
        _ANATOMY,
    ),
    Preset(
        "pet-anatomy",
        "PET over anatomy",
        "The last source, a PET or SPECT, in colour over the fused others.",
        "laplacian",
        {**_ANATOMY, "overlay": "last"},
    ),
)
