"""The paper's claims, and each of its uses through its preset."""

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

import napari_fusion as nf
from napari_fusion.quality import metrics
from tests.methods.variational.plain import TO_YCBCR
from tests.methods.variational.scenes import bracket, texture

LUMA = TO_YCBCR[0]


def fused(sources, preset, **settings):
    return np.asarray(nf.fuse(sources, preset=preset, **settings).image)


def local_contrast(image):
    grey = image @ LUMA if image.ndim == 3 else image.astype(float)
    return np.std(grey - ndimage.gaussian_filter(grey, 1.5))


def opened(path, side):
    with Image.open(path) as picture:
        picture.thumbnail((side, side))
        return np.asarray(picture)


MEASURES = {
    "contrast": lambda image, weights: local_contrast(image),
    "saturation": lambda image, weights: np.linalg.norm(image @ TO_YCBCR[1:].T, axis=-1).mean(),
    "smoothness": lambda image, weights: 1 / np.abs(np.diff(weights)).mean(),
    "target_brightness": lambda image, weights: image.mean(),
    "dispersion": lambda image, weights: 1 / (image @ LUMA).std(),
}


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("contrast", (0, 0.25, 0.5)),
        ("saturation", (0, 1, 2)),
        ("smoothness", (0.1, 1, 10)),
        ("target_brightness", (0.1, 0.5, 0.9)),
        ("dispersion", (0, 1, 4)),
    ],
)
def test_each_parameter_does_what_the_paper_claims(name, values):
    fusions = [nf.fuse(bracket((40, 48)), "variational", **{name: value}) for value in values]
    low, middle, high = (
        MEASURES[name](np.asarray(f.image), np.asarray(f.weights)) for f in fusions
    )
    assert 1.01 * low < middle < high / 1.01


def test_the_local_term_gives_more_local_contrast_than_the_global_one():
    local, overall = (
        np.asarray(nf.fuse(bracket((40, 48)), "variational", contrast_term=term).image)
        for term in ("local", "global")
    )
    assert local_contrast(local) > 1.01 * local_contrast(overall)


@pytest.mark.parametrize("preset", ["colour-to-grey", "colour-to-grey-global"])
def test_colours_of_equal_luminance_stay_distinct(preset):
    colours = np.uint8([[255, 48, 48], [0, 187, 0], [96, 90, 249]])
    assert np.ptp(colours @ LUMA) < 1
    grey = fused(np.broadcast_to(colours.repeat(20, axis=0), (30, 60, 3)), preset)
    assert (grey.shape, grey.dtype) == ((30, 60), np.uint8)
    assert np.diff(np.sort(grey[15, 10::20])).min() >= 25


def test_global_contrast_beats_luminance_on_cadiks_images(real_data):
    pictures = [opened(path, 64) for path in sorted(real_data.glob("spectral/cadik-24/*.jpg"))]
    assert len(pictures) == 24
    ours = [metrics.e_score(rgb, fused(rgb, "colour-to-grey-global"))[0] for rgb in pictures]
    plain = [metrics.e_score(rgb, np.rint(rgb @ LUMA).astype(np.uint8))[0] for rgb in pictures]
    assert np.mean(ours) > np.mean(plain)


def test_an_exposure_series_shows_its_shadows():
    sources = bracket((40, 90))
    image, mean = fused(sources, "exposure-variational"), np.mean(sources, axis=0)
    assert mean[:, :20].mean() < image[:, :20].mean() < 0.5
    assert local_contrast(image[:, :20]) > 1.1 * local_contrast(mean[:, :20])


def test_a_flash_pair_has_the_detail_of_one_and_the_warmth_of_the_other(real_data):
    folder = real_data / "exposure/flash-no-flash"
    flash, ambient = (opened(folder / f"{name}.jpeg", 120) for name in ("flash", "noflash"))
    image = fused([flash, ambient], "flash-no-flash")
    assert local_contrast(image) > 2 * local_contrast(ambient)
    assert np.mean(image @ TO_YCBCR[2]) > 2 * np.mean(flash @ TO_YCBCR[2]) > 0


def test_lamps_all_around_keep_the_relief_that_their_mean_cancels():
    down, across = np.gradient(2 * texture((50, 60), 0, 3))
    facing = [0.6 + 0.8 * (np.cos(lamp) * across + np.sin(lamp) * down) for lamp in (0, 2, 4)]
    sources = [np.float32(lit.clip(0) / np.sqrt(1 + down**2 + across**2)) for lit in facing]
    image = fused(sources, "multi-light", value_range=(0, 1))
    assert local_contrast(image) > 1.2 * local_contrast(np.mean(sources, axis=0))
    assert image.min() > 0.2 > np.min(sources)


@pytest.mark.parametrize("saved_as_rgb", [False, True])
def test_infrared_adds_detail_and_leaves_the_colours(real_data, saved_as_rgb):
    rgb, nir = (
        opened(real_data / f"spectral/rgb-nir/haze001_{n}.png", 128) for n in ("rgb", "nir")
    )
    nir = np.dstack([nir] * 3) if saved_as_rgb else nir
    image = fused([nir, rgb], "rgb-nir")
    assert np.abs(image.astype(int) - fused([rgb, nir], "rgb-nir")).max() <= 1
    assert np.percentile(np.abs((image - rgb.astype(float)) @ TO_YCBCR[1:].T), 99) < 1
    hazy = np.s_[50:, 40:110]
    assert local_contrast(image[hazy]) > local_contrast(rgb[hazy])
    assert metrics.qabf([nir, nir], image) > 1.2 * metrics.qabf([nir, nir], rgb)


@pytest.mark.parametrize(("axes", "depth"), [("CYX", ()), ("CZYX", (4,))])
def test_every_band_shows_in_the_one_image(axes, depth):
    bands = np.full((5, *depth, 20, 100), 200, np.uint16)
    for index, band in enumerate(bands):
        band[..., 6:14, 20 * index + 6 : 20 * index + 14] = 4000
    image = fused(bands, "many-bands", axes=axes)
    assert image.shape == bands.shape[1:]
    assert image[..., 10, 10::20].min() > 3 * image[..., 0, :].max()
    np.testing.assert_array_equal(fused(list(bands), "many-bands"), image)


@pytest.mark.parametrize("shape", [(40, 50), (8, 16, 20)])
def test_equalising_flattens_the_histogram_and_keeps_the_order(shape):
    dull = np.uint8(np.rint(90 + 15 * texture(shape, 3)))
    image = fused(dull, "equalise")

    def unevenness(values):
        return np.abs(np.sort(values, axis=None) - np.linspace(0, 255, values.size)).mean()

    assert image.shape == shape
    assert unevenness(image) < unevenness(dull) / 2
    assert np.all(np.diff(image.ravel()[np.argsort(dull, axis=None)].astype(int)) >= 0)


def test_local_equalising_makes_a_cornsweet_edge():
    step = np.tile(np.uint8([100, 150]).repeat(50), (10, 1))
    local, overall = (
        fused(step, preset)[5].astype(int) for preset in ("equalise-local", "equalise")
    )
    assert local[49] < local[0] - 10
    assert local[50] > local[-1] + 10
    assert len(set(overall)) == 2


def test_equalising_keeps_hues():
    photograph = bracket((30, 40))[0]
    image = fused(photograph, "equalise", value_range=(0, 1))
    before, after = ((picture @ TO_YCBCR[1:].T) @ [1, 1j] for picture in (photograph, image))
    tinted = np.abs(after) > 0.01
    assert tinted.mean() > 0.5
    assert np.abs(np.angle(after / before))[tinted].max() < 1e-3
    assert (image @ LUMA).std() > 1.5 * (photograph @ LUMA).std()


def test_a_darker_source_that_ends_leaves_no_edge():
    sources = [np.full((20, 160), level, np.float32) for level in (0.2, 0.6, 0.7)]
    sources[0][:, 100:] = np.nan
    fusion = nf.fuse(sources, "variational", value_range=(0, 1))
    assert not np.asarray(fusion.weights)[0, :, 100:].any()
    row = np.asarray(fusion.image)[10]
    assert np.abs(np.diff(row)).max() < np.ptp(row) / 10


def test_strengths_scale_a_sources_part_down_to_nothing():
    sources = bracket((20, 24))
    parts = [
        np.asarray(nf.fuse(sources, "variational", strengths=(1, s, 1)).weights)[1].mean()
        for s in (0, 0.3, 1, 3)
    ]
    assert parts[0] == 0
    assert np.all(np.diff(parts) > 0.03)
