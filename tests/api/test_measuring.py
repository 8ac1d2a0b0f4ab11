"""Profiles, levelling and steps, on surfaces whose heights are known."""

import csv

import numpy as np
import pytest
from scipy import ndimage

import napari_fusion as nf
from napari_fusion.api.measuring.height_map import HeightMap
from napari_fusion.api.measuring.uncertainty import RegionSample, scatter
from napari_fusion.core.pixels import Pixels
from tests.terraces import stack_of, terrace

LEFT, RIGHT = (16, 12, 80, 76), (16, 116, 80, 180)
SLOPES = (0.004, 0.008)
TILTED = stack_of(terrace(3.0, 3.4, SLOPES))


def measured(stack, method="focus", **settings):
    image = nf.Image(stack, affine=np.diag([2.0, 0.5, 0.5, 1]), units="µm")
    return HeightMap(nf.fuse(image, method, **settings))


@pytest.mark.parametrize("method", ["focus", "depth-map"])
def test_levelling_recovers_a_step_on_a_tilted_surface(method):
    heights = measured(TILTED, method)
    tilt = heights.level(LEFT)
    assert (
        abs(tilt.degrees - np.degrees(np.arctan(4 * np.hypot(*SLOPES)))) < tilt.doubt < tilt.degrees
    )
    step, plain = heights.step(LEFT, RIGHT, tilt), heights.step(LEFT, RIGHT)
    assert abs(step.height - 6.8) < step.uncertainty < 1.5
    assert (step.unit, step.remarks) == ("µm", ())
    assert step.uncertainty > plain.uncertainty and step.from_levelling > 0
    assert plain.height == pytest.approx(6.8 + 2 * 104 * SLOPES[1], abs=plain.uncertainty)
    assert "slope" in plain.remarks[0]
    assert heights.step(RIGHT, LEFT, tilt).height == pytest.approx(-step.height)


def test_many_quiet_pixels_do_not_hide_the_pull_of_the_planes():
    step = measured(stack_of(terrace(4.3, 1.4), blur=3, noise=0.001)).step(LEFT, RIGHT)
    assert 5 * step.from_scatter < abs(step.height - 2.8) < step.uncertainty


@pytest.mark.parametrize("sigma", [0.1, 1.5])
def test_the_scatter_holds_for_cells_that_err_alike(sigma):
    rng, places = np.random.default_rng(0), 20.0 * np.indices((6, 6)).reshape(2, -1).T
    ones, covered = np.ones(36), 0
    for _ in range(200):
        errors = ndimage.gaussian_filter(rng.normal(size=(20, 20)), sigma)[7:13, 7:13].ravel()
        sample = RegionSample(places, errors, ones, ones, 20 * ones, 1.0)
        covered += abs(errors.mean()) < 2.03 * scatter([sample], [ones / 36])
    assert 170 <= covered < 200


def test_a_profile_leaves_out_what_has_no_detail(tmp_path):
    stack = TILTED.copy()
    stack[:, :, 130:170] = np.random.default_rng(1).normal(0.5, 0.005, (12, 96, 40))
    heights = measured(stack)
    profile = heights.profile([(48, 10), (48, 250)], heights.level(LEFT))
    assert profile.distances[[0, -1]].tolist() == [0, 90.5]
    assert np.abs(profile.heights[:70]).max() < 0.4
    assert np.isnan(profile.heights[135:145]).all() and "low confidence" in str(profile)
    assert np.array_equal(np.asarray(heights.image())[48, 10:] > 0, profile.states == 0)
    profile.save(path := tmp_path / "profile.csv")
    rows = list(csv.DictReader(path.open(encoding="utf-8-sig")))
    assert float(rows[100]["levelled height (µm)"]) == pytest.approx(6.8, abs=0.6)
    assert (rows[140]["levelled height (µm)"], rows[140]["state"]) == ("", "low confidence")
    with pytest.raises(nf.FusionError, match="exists"):
        profile.save(path)
    with pytest.raises(nf.FusionError, match="too little detail"):
        heights.step(LEFT, (20, 144, 70, 156))


def test_a_surface_beyond_the_stack_is_not_measured():
    heights = measured(stack_of(terrace(4, 8.2)))
    assert np.isnan(heights.profile([(48, 120), (48, 180)]).heights).all()
    with pytest.raises(nf.FusionError, match="beyond the stack"):
        heights.step(LEFT, RIGHT)


def test_a_region_across_an_edge_is_doubted():
    step = measured(TILTED).step(LEFT, [(16, 70), (16, 150), (80, 150), (80, 70)])
    assert "not flat" in step.remarks[0]


def test_skipped_planes_leave_a_step_true():
    heights = measured(TILTED, skip_frames=(0, 5, 6))
    step = heights.step(LEFT, RIGHT)
    assert step.height == pytest.approx(6.8 + 2 * 104 * SLOPES[1], abs=min(step.uncertainty, 1))


@pytest.mark.parametrize(
    ("region", "cause"),
    [((200, 0, 300, 50), "outside"), ((5, 5, 8, 8), "too small"), ((1, 2, 3), "corners"),
     ((0, 0, np.nan, 5), "numbers"), ((40, 0, 41, 90), "narrow")],
)  # fmt: skip
def test_a_region_that_cannot_serve_is_refused(region, cause):
    with pytest.raises(nf.FusionError, match=cause):
        measured(TILTED).level(region)


class Repeated(Pixels):
    """A stack of 12 × 60,000 × 60,000 pixels, which counts those that are read."""

    def __init__(self):
        super().__init__((12, 60_000, 60_000), np.uint16, (1, 256, 256))
        self.tile = (4000 * stack_of(terrace(4, 0, shape=(64, 64)))).astype(np.uint16)
        self.counts = []

    def read(self, box):
        z, y, x = np.ogrid[box]
        self.counts.append(z.size * y.size * x.size)
        return self.tile[(z - 2 * (x >= 30_000)) % 12, y % 64, x % 64]


def test_a_huge_result_is_read_only_where_it_is_measured():
    heights = HeightMap(nf.fuse(nf.Image(pixels := Repeated()), "focus"))
    step = heights.step((0, 0, 60_000, 29_000), (0, 31_000, 60_000, 60_000))
    assert (step.height, step.unit) == (pytest.approx(2, abs=0.05), "planes")
    assert sum(pixels.counts) < pixels.size / 50
