"""Presets for the uses that Hafner and Weickert show of variational fusion."""

from napari_fusion.presets.preset import Preset

_TO_GREY = {"channels": "sources", "dispersion": 0.0}

PRESETS = (
    Preset(
        "exposure-variational",
        "Exposure series (variational)",
        "One vivid photograph with strong local contrast from several exposures.",
        "variational",
    ),
    Preset(
        "flash-no-flash",
        "Flash and no flash",
        "The detail of a flash photograph with the mood of the ambient light.",
        "variational",
    ),
    Preset(
        "multi-light",
        "Multi-light series",
        "The relief that lamps in different places bring out, in one image.",
        "variational",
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
        "A grey image in which a colour gets the same grey everywhere.",
        "variational",
        _TO_GREY | {"contrast_term": "global"},
    ),
    Preset(
        "equalise",
        "Histogram equalisation",
        "A single image, spread over the whole range of brightness.",
        "variational",
        {"equalise": True, "contrast": 0.5, "target_brightness": 0.5},
    ),
)
