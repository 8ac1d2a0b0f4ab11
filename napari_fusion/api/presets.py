"""Presets by job, so that nobody has to know the papers."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from napari_fusion.core.errors import unknown_name
from napari_fusion.core.settings import describe
from napari_fusion.methods import method_class


@dataclass(frozen=True)
class Preset:
    """A job, with the method and the settings that suit it."""

    name: str
    title: str
    summary: str
    method: str
    # By name, of the method or of `Layout`, `Corrections` or `Volumes`.
    settings: Mapping[str, Any] = field(default_factory=dict)


AUTO = "auto"

_STACKS = (
    Preset(
        AUTO,
        "Automatic",
        "Looks at the sources, chooses the method and the corrections, and says why.",
        "focus",
    ),
    Preset("focus-stack", "Focus stack", "One sharp image from planes focused in turn.", "focus"),
    Preset(
        "macro",
        "Macro photographs",
        "A camera's focus stack: aligned, and with flicker removed.",
        "focus",
        {"align": True, "match_exposure": True},
    ),
    Preset(
        "transparent-cells",
        "Transparent cells",
        "Thin or unstained cells in bright field, without the dark rims that defocus gives them.",
        "focus",
        {"transparent": True},
    ),
    Preset(
        "backlit",
        "Backlit or shiny specimen",
        "Dark parts beside highlights, without the ghost arcs that the highlights' blur leaves.",
        "focus",
        {"dehalo": 1.0},
    ),
    Preset(
        "fluorescence",
        "Fluorescence sections",
        "Every object of a maximum projection, on a quieter background.",
        "fluorescence",
    ),
    Preset(
        "epithelium",
        "Epithelium",
        "A slab around a curved sheet of cells, without debris or a second layer.",
        "epithelium",
        {"channels": "joint"},
    ),
    Preset(
        "surface",
        "Surface and heights",
        "A smooth height map, and an image whose every value is a measured one.",
        "depth-map",
    ),
    Preset(
        "mosaic",
        "Mosaic",
        "Overlapping fields, stitched and focused into one picture.",
        "focus",
        {"stitch": True},
    ),
)

# Chosen with `python -m tests.benchmarks.presets`.
_PHOTOGRAPHS = (
    Preset(
        "exposure-bracket",
        "Exposure bracket",
        "One well-exposed picture from darker and brighter shots.",
        "multi-scale",
        # Mertens's weights. A deeper pyramid clips more, and a shallower one shows halos.
        {"weighting": "product", "saliency": 0.0, "exposure_sigma": 0.2, "top_size": 4},
    ),
    Preset(
        "visible-infrared",
        "Visible + infrared",
        "Warm objects and the visible scene in one picture, in the visible colours.",
        "pattern-selective",
    ),
    Preset(
        "compositing",
        "Compositing",
        "Parts of several pictures, chosen by your masks and joined without seams.",
        "multi-scale",
        {"weighting": "masks", "top_size": 4},
    ),
)

_ANATOMY = {
    "rule": "energy",
    "sigma": 2.0,
    "power": 8.0,
    "levels": 3,
    "brightness": 0.1,
    "windows": ("auto",),
}
_BONE = {"windows": ("auto",), "ct_window": "250/1300"}

_SCANS = (
    Preset(
        "ct-mri",
        "CT + MRI",
        "Bone from the CT and soft tissue from the MRI, with any PET or SPECT in colour.",
        "bone",
        _BONE,
    ),
    Preset(
        "pet-anatomy",
        "PET over anatomy",
        "The last source, a PET or SPECT, in colour over the fused others.",
        "bone",
        {**_BONE, "overlay": "last"},
    ),
    Preset(
        "strongest-edges",
        "Strongest edges",
        "Volumes or scans, each place from the source with the most detail there.",
        "laplacian",
        _ANATOMY,
    ),
    Preset(
        "multi-contrast",
        "MRI contrasts in colour",
        "Several contrasts of one anatomy, each in a colour of its own, with a legend.",
        "mean",
        {"windows": ("auto",), "colours": ("auto",)},
    ),
    Preset(
        "thick-slices",
        "Thick slices in several planes",
        "One sharp, isotropic volume from MRI stacks of one contrast in two or three planes.",
        "thick-slices",
        {"thick_slices": True, "register": True},
    ),
)

_TO_GREY = {"channels": "sources", "dispersion": 0.0}
_EQUALISE = {"equalise": True, "target_brightness": 0.5}

# The uses that Hafner and Weickert show.
_VARIATIONAL = (
    Preset(
        "exposure-variational",
        "Exposure series (variational)",
        "One vivid photograph with strong local contrast from several exposures.",
        "variational",
        # The paper aims at the sources' mean, which leaves a mostly dark series dark.
        {"target_brightness": 0.5, "smoothness": 10.0},
    ),
    Preset(
        "flash-no-flash",
        "Flash and no flash",
        "The detail of a flash photograph with the mood of the ambient light.",
        "variational",
        {"dispersion": 0.5, "saturation": 0.5, "smoothness": 10.0},
    ),
    Preset(
        "multi-light",
        "Multi-light series",
        "The relief that lamps in different places bring out, in one image.",
        "variational",
        # The paper's values stay near the mean, in which the lamps' shadings cancel.
        {"contrast": 0.4, "contrast_scale": 0.05, "dispersion": 0.5, "smoothness": 3.0},
    ),
    Preset(
        "rgb-nir",
        "Colour + near infrared",
        "Infrared detail in a colour photograph, which keeps its colours.",
        "variational",
        {"attachment": "visible"},
    ),
    Preset(
        "many-bands",
        "Many bands or channels",
        "Spectral bands or fluorescence channels, condensed into one image.",
        "variational",
        {"channels": "sources"},
    ),
    Preset(
        "colour-to-grey",
        "Colour to grey",
        "A grey image in which neighbouring colours stay distinct.",
        "variational",
        _TO_GREY,
    ),
    Preset(
        "colour-to-grey-global",
        "Colour to grey (global contrast)",
        "A grey image in which a colour gets about the same grey everywhere.",
        "variational",
        _TO_GREY | {"contrast_term": "global"},
    ),
    Preset(
        "equalise",
        "Histogram equalisation",
        "A single image, with its brightness spread more evenly from black to white.",
        "variational",
        _EQUALISE | {"contrast_term": "global", "contrast": 0.7},
    ),
    Preset(
        "equalise-local",
        "Histogram equalisation (local contrast)",
        "A single image, with more contrast in its shadows and its highlights.",
        "variational",
        # Any more contrast would split flat areas into light and dark patches.
        _EQUALISE | {"contrast": 0.4},
    ),
)

PRESETS = {preset.name: preset for preset in (*_STACKS, *_PHOTOGRAPHS, *_SCANS, *_VARIATIONAL)}


def find_preset(name: str, given: Collection[str] = ()) -> Preset:
    """Return a preset. `given` names the settings that the user gives with it."""
    if name not in PRESETS:
        raise unknown_name("preset", name, PRESETS)
    preset = PRESETS[name]
    # The presets of scans once used laplacian, and its parameters still ask for it.
    if preset.method == "bone" and describe(method_class("laplacian")).keys() & given:
        overlay = {key: value for key, value in preset.settings.items() if key == "overlay"}
        return replace(PRESETS["strongest-edges"], settings=_ANATOMY | overlay)
    return preset
