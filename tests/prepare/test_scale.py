import numpy as np
import pytest

import napari_fusion as nf
from napari_fusion.core.image import Metadata, Position
from napari_fusion.prepare.scale import parse_length, with_scale

STACK = np.random.default_rng(0).integers(0, 255, (2, 4, 20, 30), np.uint8)


@pytest.mark.parametrize("text", ["0.25um", "0,25 µm", " 2.5e-1 μm/px", "0.25 microns", ".25UM"])
def test_lengths_as_people_type_them(text):
    assert parse_length(text, "pixel_size") == (0.25, "µm")


@pytest.mark.parametrize("text", ["0.25", "um", "0um", "-1um", "1 furlong", "1e999um", "1.2.3mm"])
def test_other_text_is_refused(text):
    with pytest.raises(nf.FusionError, match="pixel_size must be"):
        parse_length(text, "pixel_size")


@pytest.mark.parametrize(("units", "origin"), [("µm", 100), (None, 50)])
def test_a_stage_position_stays_and_a_place_in_pixels_is_scaled(units, origin):
    places = (Position(origin=(0, 0, 0)), Position(origin=(0, 0, 100)))
    image = nf.Image(STACK, "PZYX", units=units, metadata=Metadata(positions=places))
    scaled = with_scale(image, "0.5um", "-0.002mm")
    assert (scaled.spacing, scaled.units) == (pytest.approx((2, 0.5, 0.5)), ("µm",) * 3)
    assert scaled.affine[0, 0] < 0 and scaled.metadata.positions[1].origin[2] == origin


@pytest.mark.parametrize("sources", [STACK[0], list(STACK[0])], ids=["stack", "list"])
def test_the_settings_calibrate_the_result_and_its_heights(sources):
    fusion = nf.fuse(sources, "focus", pixel_size="500nm", z_step="2um")
    assert (fusion.image.spacing, fusion.image.units) == ((500, 500), ("nm", "nm"))
    np.testing.assert_allclose(fusion.heights(), 2000 * np.asarray(fusion.depth), rtol=1e-5)
    assert nf.fuse(sources, recipe=fusion.recipe).image.spacing == (500, 500)
