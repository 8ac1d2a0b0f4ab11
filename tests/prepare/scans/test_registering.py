"""Where each scan ends up: starts, followers, guides, bends, bias, and the check without them."""

import numpy as np
import pytest
from scipy import ndimage

import napari_fusion as nf
from napari_fusion.core.image import derived, reduced
from napari_fusion.io.medical import Scan
from napari_fusion.kernels.information import BINS, mutual_information, sample_points
from napari_fusion.prepare.geometry.bends import Bend
from napari_fusion.prepare.geometry.elastix import _unfolded
from napari_fusion.prepare.geometry.grids import Grid, apply, translation
from napari_fusion.prepare.geometry.transforms import Movements, Transform
from napari_fusion.prepare.scans.placement import placements
from napari_fusion.samples.phantom import head_phantom
from tests.io.files import listening
from tests.scans import registration_error, rigid_motion


def fit(sources, **settings):
    with listening() as log:
        fusion = nf.fuse(sources, "mean", **settings)
    return fusion.details.get("transforms"), fusion, log


def moved(image, matrix):
    return derived(image, affine=matrix @ image.affine)


def small(image):
    image = reduced(image, {"Y": 2, "X": 2})
    return derived(image, np.asarray(image))


@pytest.fixture(scope="module")
def head():
    return [small(image) for image in head_phantom()]


@pytest.fixture(scope="module")
def thigh(real_data):
    folder = real_data / "medical" / "sts-001-ct-mr-pet"
    images = [nf.read(folder / f"{name}_dicom") for name in ("CT", "MR_T1", "PET")]
    images = [derived(image, np.asarray(image)) for image in images]
    return images, *fit(images, register=True)


def test_the_information_is_a_plain_histograms_and_its_slope_is_right():
    random = np.random.default_rng(0)
    volume = ndimage.gaussian_filter(random.random((12, 13, 14), np.float32), 1)
    volume = (volume - volume.min()) / np.ptp(volume)
    cover, points = np.pad(np.ones((10, 11, 12), "f4"), 1), random.uniform(0, 11, (5000, 3))
    values = ndimage.map_coordinates(volume, points.T, order=1)
    levels, patches = (values**2 * (BINS - 1)).astype(np.intp), np.zeros(5000, np.intp)

    def information(matrix):
        seen = (sample_points(array, matrix, points) for array in (volume, cover))
        return mutual_information(levels, patches, *seen, points)

    away = np.abs(values[:, None] * (BINS - 1.001) + 1 - np.arange(BINS + 3))
    spline = (np.maximum(2 - away, 0) ** 3 - 4 * np.maximum(1 - away, 0) ** 3) / 6
    weights = ndimage.map_coordinates(cover, points.T, order=1)
    joint = np.eye(BINS)[levels].T @ (spline * weights[:, None]) / weights.sum()
    apart, used = np.outer(joint.sum(axis=1), joint.sum(axis=0)), joint > 0
    expected = joint[used] @ np.log(joint[used] / apart[used]) * np.sqrt(weights.mean())
    assert information(np.eye(4))[0] == pytest.approx(expected, rel=1e-4)
    start, step = translation(np.array([0.3, -0.2, 0.4])), np.zeros((4, 4))
    step[:3] = random.normal(0, 1e-6, (3, 4))
    rise = (information(start + step)[0] - information(start - step)[0]) / 2
    assert (information(start)[1] * step[:3]).sum() == pytest.approx(rise, rel=0.01)


def test_a_real_thigh_is_said_to_slide_along_its_bone(thigh):
    (warning,) = thigh[-1].warnings
    assert "weakly determined from the head and back to the feet and front" in warning


def test_a_real_pet_stays_with_its_ct(thigh):
    (ct, mri, pet), found, *_ = thigh
    assert found.of(2).is_identity and found.of(1).distance > 10
    found = fit([pet, mri, ct], register=True)[0]
    assert np.array_equal(found.of(0).matrix, found.of(2).matrix) and found.of(0).distance > 10


def test_a_real_fit_depends_on_neither_the_start_nor_a_bias_field(thigh):
    (ct, mri, _), found, *_ = thigh
    known = rigid_motion(mri, (12, -9, 10), (-35, 30, 30))
    field = np.exp(np.linspace(-0.6, 0.6, mri.shape[2]), dtype=np.float32)
    other, _, log = fit([ct, moved(derived(mri, np.asarray(mri) * field), known)], register=True)
    assert registration_error(other.of(1).matrix, known @ found.of(1).matrix, ct) < 2
    assert ["weakly determined" in text for text in log.warnings] == [True]


@pytest.mark.parametrize(
    ("kinds", "words", "expected"),
    [
        ("CT:a MR:b PT:a", "", ["fixed", "registered", 0]),
        ("MR:b CT:a NM:a", "", ["fixed", "registered", 1]),
        ("PT:a MR:b CT:a", "", ["fixed", "registered", 0]),
        ("CT:a PT:b", "", ["fixed", "registered"]),
        ("CT: MR: PT:", "", ["fixed", "registered", 0]),
        ("CT: PT:", "", ["fixed", "registered"]),
        ("CT:a MR:b PT:a", "auto fixed registered", ["fixed", "fixed", "registered"]),
        ("CT: MR: MR: MR:", "auto auto follows-4 follows-2", ["fixed", "registered", 1, 1]),
    ],
)
def test_who_follows_whom(head, kinds, words, expected):
    pairs = (kind.split(":") for kind in kinds.split())
    images = [
        derived(head[0], scan=Scan(modality=m, frame_of_reference=f or None)) for m, f in pairs
    ]
    assert placements(words.split(), images, 0, "registered", ()) == expected


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"placement": ("fixed", "sideways")}, "no placement"),
        ({"placement": ("registered", "auto")}, "is the reference"),
        ({"placement": ("auto", "follows-2")}, "circle"),
        ({"placement": ("auto", "follows-3")}, "no source 3"),
        ({"placement": ("fixed",)}, "each of the 2"),
        ({"fit_region": (0, 0, 0, 1)}, "two corners"),
        ({"fit_region": (500, 0, 0, 600, 50, 50)}, "too little"),
        ({"guides": nf.Guides(landmarks={1: (np.eye(3), np.eye(3))})}, "cannot place source 1"),
        ({"guides": nf.Guides(landmarks={2: (np.eye(3), np.eye(3)[:2])})}, "equally long"),
        ({"guides": nf.Guides(landmarks={2: [np.outer(range(4), (1, 2, 3))] * 2})}, "fix a turn"),
    ],
)
def test_what_cannot_be_done_is_refused(head, settings, message):
    with pytest.raises(nf.FusionError, match=message):
        fit(head, register=True, **settings)


def test_landmarks_place_a_scan_and_start_its_fit(head):
    ct, known = head[0], rigid_motion(head[0], (100, 20, 0), (200, 0, 0))
    points = np.array([[40.0, 0, 0], [0, 60, 10], [0, -20, 50], [-30, -40, -40]])
    shaky = apply(known, points) + np.random.default_rng(0).normal(0, 2, points.shape)
    sources, guides = [ct, moved(head[1], known)], nf.Guides(landmarks={2: (points, shaky)})
    assert 1 < registration_error(fit(sources, guides=guides)[0].of(1).matrix, known, ct) < 6
    found, _, log = fit(sources, guides=guides, register=True)
    assert registration_error(found.of(1).matrix, known, ct) < 1 and not log.warnings
    mixed = nf.Guides(landmarks={2: (points, shaky[[1, 0, 2, 3]])})
    assert "same order" in fit(sources, guides=mixed)[2].warnings[0]


def test_a_given_transform_is_refined_only_when_asked(head):
    ct, known = head[0], rigid_motion(head[0], (0, 70, 0), (0, 150, 0))
    sources, nudge = [ct, moved(head[1], known)], rigid_motion(ct, (3, 0, 2), (4, -3, 0))
    hand = nf.Guides(transforms=Movements((Transform(known @ nudge, np.zeros(3)),)))
    assert np.allclose(fit(sources, guides=hand, register=True)[0].of(1).matrix, known @ nudge)
    assert registration_error(fit(sources, guides=hand, refine=True)[0].of(1).matrix, known, ct) < 1


def test_a_region_is_fitted_by_itself():
    values = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(96, 160)), 3)
    other = np.where(np.arange(160) < 110, values, np.roll(values, 3, axis=0))
    for region, shift in ((None, 0), ((10, 118, 85, 155), 3)):
        found = fit([values, -other], register=True, fit_region=region)[0]
        assert np.allclose(
            found.of(1)(np.array([48.0, 136 if shift else 50])),
            (48 + shift, 136 if shift else 50),
            atol=0.5,
        )


def test_a_bend_is_undone_across_contrasts_and_repeats():
    values = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(110, 120)), 2.5)
    values = np.tanh(values / values.std()).astype(np.float32) + 3
    places = np.indices(values.shape)
    shifts = 2.5 * np.sin(places[::-1] / 18)
    fixed = ndimage.map_coordinates(values, places + shifts, mode="nearest")
    found, fusion, log = fit([fixed, 6 - values], registration="deformable")
    points = np.moveaxis(places, 0, -1)[10:-10, 10:-10].astype(float)
    errors = found.of(1)(points) - points - np.moveaxis(shifts, 0, -1)[10:-10, 10:-10]
    assert np.linalg.norm(errors, axis=-1).mean() < 0.3 and not log.warnings
    assert np.abs(np.asarray(fusion.image) - 3)[10:-10, 10:-10].mean() < 0.03
    (none, displacement), jacobian = fusion.details["displacement"], fusion.details["jacobian"][1]
    assert none is None and displacement.axes == "CYX"
    assert np.allclose(
        displacement.pixels[:, 50, 60], found.of(1).bend.at(np.array([50, 60])), atol=1e-4
    )
    true = 1 - (2.5 / 18) ** 2 * np.cos(places / 18).prod(axis=0)
    assert np.abs(np.asarray(jacobian) - true)[10:-10, 10:-10].mean() < 0.05
    again = fit([fixed, 6 - values], registration="deformable")[0]
    assert np.array_equal(again.of(1).bend.shifts, found.of(1).bend.shifts)


def test_a_fold_is_seen_and_smoothed_away():
    shifts, grid = np.zeros((3, 9, 9, 9), np.float32), Grid((9, 9, 9), np.diag([2.0, -2, 2, 1]))
    shifts[2, 4, 4, 4] = 3
    assert Bend(shifts, grid).least_jacobian() == pytest.approx(-0.5)
    with listening() as log:
        assert _unfolded(Bend(shifts, grid), "it").least_jacobian() > 0
    assert "folded" in log.warnings[0]


def test_n4_evens_out_the_mri_and_leaves_the_ct(head):
    ct, mri = head
    values = np.asarray(mri, np.float32)
    biased = values * np.exp(np.linspace(-0.5, 0.5, mri.shape[2]), dtype=np.float32)
    same, even = fit([ct, derived(mri, biased)], bias_correction=True)[1].details["originals"]
    body = values > 200
    before, after = (np.std(np.asarray(v)[body] / values[body]) for v in (biased, even))
    assert after < before / 2 and np.array_equal(same, ct)


@pytest.mark.parametrize(("shift", "warns"), [(0, False), (2, False), (20, True)])
def test_scans_that_are_plainly_out_of_register(head, shift, warns):
    log = fit([head[0], moved(head[1], translation(np.array([0, shift, 0.0])))])[2]
    assert [("about 20 mm" in text or "about 19 mm" in text) for text in log.warnings] == [
        True
    ] * warns


@pytest.mark.parametrize(
    "setting", [{"registration": "affine"}, {"fit_region": (0, 0, 0, 9, 9, 9)}]
)
def test_a_setting_of_the_fit_says_that_none_was_asked_for(head, setting):
    found, _, log = fit(head, **setting)
    assert found is None and [f"{min(setting)} moves nothing" in w for w in log.warnings] == [True]


def test_real_scans_out_of_register_and_in(real_data):
    folder = real_data / "medical"
    assert "out of register" in fit(sorted(folder.glob("head-t1-pd/*.nii.gz")))[2].warnings[0]
    # The marrow of this thigh's MRI lies on the CT's hard bone. Its PET is in register.
    thigh = [folder / "sts-001-ct-mr-pet" / f"{name}.nii.gz" for name in ("CT", "MR_T1", "PET")]
    (warning,) = fit(thigh)[2].warnings
    assert "source 2" in warning and "out of register" in warning
    assert not fit([folder / "prostate-three-planes" / n for n in ("tra", "cor", "sag")])[
        2
    ].warnings
