import math

import numpy as np
import pytest

from napari_fusion import FusionError
from napari_fusion.quality import exposure, metrics
from tests.quality import references
from tests.quality.scenes import texture


def floats(images):
    return [image.astype(float) for image in images]


@pytest.mark.parametrize("shape", [(16, 16), (4, 8, 8)])
def test_entropy_counts_bits(shape):
    ramp = np.arange(256, dtype=np.uint8).reshape(shape)
    assert metrics.entropy(ramp) == pytest.approx(8)
    assert metrics.entropy(ramp // 64) == pytest.approx(2)
    assert metrics.entropy(ramp < 64) == pytest.approx(2 - 0.75 * math.log2(3))
    assert metrics.entropy(0 * ramp) == 0


def test_gradient_and_contrast_of_ramps():
    y, x = np.indices((5, 7), np.uint8)
    assert metrics.average_gradient(3 * y + 4 * x) == pytest.approx(5 / 2)
    assert metrics.contrast(3 * y + 4 * x) == pytest.approx((28 * 9 + 30 * 16) / 58)
    z, y, x = np.indices((6, 6, 6), np.uint8)
    assert metrics.average_gradient(2 * z + 3 * y + 6 * x) == pytest.approx(7 / 2)
    assert metrics.contrast(2 * z + 3 * y + 6 * x) == pytest.approx(49 / 3)
    assert metrics.average_gradient((3 * y + 4 * x)[:1]) == pytest.approx(5 / 2)


def test_mutual_information_sums_over_the_sources():
    rows, columns = np.indices((8, 16), np.uint8)
    assert metrics.mutual_information([rows], columns) == pytest.approx(0)
    assert metrics.mutual_information([rows, columns], columns) == pytest.approx(4)
    assert metrics.mutual_information([rows, columns], 16 * rows + columns) == pytest.approx(7)


def test_psnr_of_a_constant_error():
    truth = texture((12, 12, 3)) // 2
    assert metrics.psnr(truth, truth + 5) == pytest.approx(20 * math.log10(255 / 5))
    assert metrics.psnr(truth, truth + 1, value_range=(0, 100)) == pytest.approx(40)
    assert metrics.psnr(truth, truth) == math.inf


def test_ssim_follows_its_definition():
    a = texture((20, 24, 3))
    b = a // 2 + texture(a.shape, 1) // 3
    expected = np.mean([references.ssim(*floats([a[..., c], b[..., c]])) for c in range(3)])
    assert metrics.ssim(a, b) == pytest.approx(expected)
    for depth in (2, 12):
        volumes = (np.stack([image] * depth) for image in (a, b))
        assert metrics.ssim(*volumes) == pytest.approx(expected)


def test_qabf_follows_its_definition():
    sources = [texture((14, 17), seed) for seed in range(3)]
    sources[0][:6] = 9
    fused = np.max(sources, 0)
    expected = references.qabf(floats(sources), fused.astype(float))
    assert metrics.qabf(sources, fused) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("shape", [(20, 20), (9, 10, 11)])
def test_qabf_of_equal_and_of_halved_edges(shape):
    source = texture(shape) / 255
    assert metrics.qabf([source, source], source) == pytest.approx(0.9748, abs=5e-5)
    assert metrics.qabf([source], source / 2) == pytest.approx(references.edge_kept(0.5, 0), 1e-4)


def test_the_grey_of_8_bit_colour_is_rounded():
    colour = np.zeros((2, 2, 3), np.uint8)
    colour[0] = (0, 0, 14)  # Its luminance is 1.596.
    assert metrics.contrast(colour) == 2**2 / 2
    assert metrics.contrast(colour / 255 + 1e-3) == pytest.approx(1.596**2 / 2)


def test_qabf_sees_an_edge_turn_out_of_the_plane():
    z, _, x = np.indices((8, 8, 8)) / 16
    turned = math.cos(0.3) * x + math.sin(0.3) * z
    turned[[0, -1]] = turned[..., [0, -1]] = np.nan  # Mirroring bends a ramp at the border.
    assert metrics.qabf([x], turned) == pytest.approx(references.edge_kept(1, 0.3), 1e-4)


def test_mef_ssim_follows_its_definition(monkeypatch):
    scene = texture((64, 48)).astype(float)
    sources = [
        np.clip(gain * scene + texture(scene.shape, seed) / 4, 0, 255)
        for seed, gain in enumerate((0.1, 0.7, 3), 1)
    ]
    sources[2][:20] = 255
    fused = np.mean(sources, 0)
    expected = pytest.approx(references.mef_ssim(sources, fused), abs=1e-5)
    assert metrics.mef_ssim(sources, fused, value_range=(0, 255)) == expected
    monkeypatch.setattr(exposure, "_BAND_VALUES", 1)
    *volumes, result = (np.stack([plane, plane[::-1]]) / 255 for plane in (*sources, fused))
    assert metrics.mef_ssim(volumes, result) == expected


def test_mef_ssim_wants_the_strongest_structure_at_any_brightness():
    strong = texture((48, 48)) / 510
    assert metrics.mef_ssim([strong / 3, strong], strong + 0.3) == pytest.approx(1)
    assert metrics.mef_ssim([strong / 3, strong], strong / 3) < 0.9
    black = np.zeros((48, 48))
    assert metrics.mef_ssim([black, black + 1], black) == pytest.approx(1)


def test_tmqi_follows_its_definition():
    picture = texture((176, 176)).astype(float)
    radiance = np.exp(picture / 30 + texture(picture.shape, 1) / 90)
    radiance[:40, :60], picture[:40, :60] = radiance.max(), 250  # A flat highlight.
    picture[100:] = picture[100:] / 20 + 90
    s, n = references.structural_fidelity(radiance, picture), references.naturalness(picture)
    expected = (0.8012 * s**0.3046 + 0.1988 * n**0.7088, s, n)
    assert metrics.tmqi(radiance, picture / 255) == pytest.approx(expected, 1e-4)


def test_e_score_counts_lost_and_invented_contrast():
    colour = np.zeros((40, 40, 3), np.uint8)
    colour[:, :20], colour[:, 20:] = (200, 60, 60), (60, 130, 60)
    grey = np.full((40, 40), 100, np.uint8)
    assert metrics.e_score(colour, grey) == (0, 0, 1)
    grey[:, 20:] = 200
    assert metrics.e_score(colour, grey) == (1, 1, 1)
    grey[20:, :20] = 0  # 40 true edges, and 20 invented ones.
    assert metrics.e_score(colour, grey) == pytest.approx((0.8, 1, 2 / 3))
    volumes = (np.stack([image] * 2) for image in (colour, grey))
    assert metrics.e_score(*volumes) == pytest.approx((0.8, 1, 2 / 3))


def test_the_sampled_ccpr_is_near_that_of_all_pairs():
    colour = np.dstack([texture((24, 24), seed) for seed in range(3)])
    expected = references.contrast_preserved(colour, colour[..., 1], 8)
    ccpr = metrics.e_score(colour, colour[..., 1], threshold=8).ccpr
    assert ccpr == pytest.approx(expected, abs=0.02)


WITH_SOURCES = [metrics.qabf, metrics.mef_ssim, metrics.mutual_information]


@pytest.mark.parametrize("metric", WITH_SOURCES)
def test_the_type_and_scale_do_not_matter(metric):
    images = [texture((48, 48), seed) for seed in range(2)]
    images.append(np.maximum(*images))
    expected = pytest.approx(metric(images[:2], images[2]), abs=1e-5)
    for convert in (lambda i: i / 255, lambda i: i * np.uint16(257), lambda i: np.dstack([i] * 3)):
        assert metric(map(convert, images[:2]), convert(images[2])) == expected
    *sources, fused = (image * 4.0 - 20 for image in images)
    assert metric(sources, fused, value_range=(-20, 1000)) == expected


@pytest.mark.parametrize("metric", WITH_SOURCES)
def test_missing_pixels_are_left_out(metric):
    source = texture((64, 48))
    fused = source.copy()
    fused[48:] = 0
    transparent = np.dstack([source] * 3 + [np.full_like(source, 255)])
    transparent[48:, :, 3] = 0
    expected = metric([source[:48]], source[:48])
    assert metric([transparent], fused) == pytest.approx(expected, abs=1e-5)


def test_nothing_to_measure_is_nan():
    flat = np.zeros((8, 8))
    values = metrics.qabf([flat], flat), metrics.mef_ssim([flat], flat), metrics.ssim(flat, flat)
    assert np.isnan(values).all()
    missing = flat + np.nan
    assert np.isnan([metrics.entropy(missing), metrics.mutual_information([missing], flat)]).all()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda a: metrics.qabf([a], a[1:]), "one shape"),
        (lambda a: metrics.qabf([], a), "needs the sources"),
        (lambda a: metrics.ssim(a, np.dstack([a] * 3)), "grey and the other is colour"),
        (lambda a: metrics.entropy(a[0]), "an image or a volume"),
        (lambda a: metrics.entropy(a, value_range=(1, 1)), "higher white"),
        (lambda a: metrics.e_score(a, a), "colour image first"),
        (lambda a: metrics.tmqi([a, a], [a, a]), "not volumes"),
    ],
)
def test_bad_input_names_the_cause(call, cause):
    with pytest.raises(FusionError, match=cause):
        call(texture((12, 12)))
