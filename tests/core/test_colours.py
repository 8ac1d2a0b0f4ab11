"""Channels' colours, where the file has none."""

import numpy as np
import pytest

import napari_fusion as nf
from napari_fusion.core.colours import BLUE, GREEN, GREY, MAGENTA, RED, channel_colours
from napari_fusion.core.image import Acquisition, Metadata


@pytest.mark.parametrize(
    ("names", "known", "expected"),
    [
        (["w1_DAPI", "mCherry", "EGFP", "BF"], {}, (BLUE, RED, GREEN, GREY)),
        (["Alexa Fluor 647", "AF488", "Far Red"], {}, (MAGENTA, GREEN, "#00ffff")),
        (["filtered", "Hoechst 33342"], {}, (GREEN, BLUE)),
        (["", ""], {"acquisition": Acquisition(emissions=(610, 450))}, (RED, BLUE)),
        (["DAPI", "GFP"], {"channel_colours": ("#123456", None)}, ("#123456", GREEN)),
        (["DAPI", "GFP"], {"channel_colours": (GREY, GREY)}, (BLUE, GREEN)),
        (["DAPI"], {}, (GREY,)),
    ],
)
def test_colours_follow_names_and_wavelengths(names, known, expected):
    data = np.zeros((len(names), 2, 2))
    image = nf.Image(data, "CYX", channel_names=names, metadata=Metadata(**known))
    assert channel_colours(image) == expected
