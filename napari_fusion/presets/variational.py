"""Presets for the uses that Hafner and Weickert show of variational fusion."""

from napari_fusion.presets.preset import Preset

_TO_GREY = {"channels": "sources", "dispersion": 0.0}
_EQUALISE = {"equalise": True, "target_brightness": 0.5}

PRESETS = (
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
