"""The papers' claims and the presets' promises, on the smaller of the public data sets."""

import numpy as np
import pytest

from napari_fusion.quality import metrics
from tests.benchmarks import papers, presets
from tests.quality import data_sets


def test_single_scale_is_close_to_multi_scale_on_brackets(real_data):
    # The three large brackets and the deep ones are left to the benchmark.
    names = ["arno", "cave", "chairs", "chinese-garden", "kluki", "laurentian-library", "ostrow"]
    scores = [papers.likeness(data_sets.bracket(real_data, name)) for name in names]
    assert np.mean(scores) >= 0.99
    assert np.min(scores) >= 0.97


@pytest.mark.parametrize("folder", data_sets.PAIRS.values())
def test_single_scale_is_close_to_multi_scale_on_pairs(real_data, folder):
    pairs = data_sets.pairs(real_data / folder)[:3]
    assert np.mean([papers.likeness(pair) for pair in pairs]) >= 0.95


def test_the_structural_fidelity_on_memorial_is_near_the_papers(real_data):
    frames = data_sets.bracket(real_data, "memorial")
    light = papers.radiance(frames)
    for method, (quality, structure, _) in papers.MEMORIAL.items():
        ours = metrics.tmqi(light, papers.fused(frames, method))
        assert ours.structure == pytest.approx(structure, abs=0.02)
        assert ours.quality == pytest.approx(quality, abs=0.04)


def test_the_bracket_preset_beats_the_papers_weights_in_colour_and_in_black_and_white(real_data):
    colour = data_sets.bracket(real_data, "cave")
    for frames in (colour, [frame[..., [1, 1, 1]] for frame in colour]):
        score, clipped = presets.exposure_scores(frames, presets.BRACKET)
        assert score > presets.exposure_scores(frames, {"method": "multi-scale"})[0] + 0.02
        assert clipped < 0.05


def test_the_infrared_preset_keeps_more_than_the_laplacian_baseline(real_data):
    pair = data_sets.pairs(real_data / data_sets.PAIRS["thermal"])[0]
    ours = presets.infrared_scores(pair, {"preset": "visible-infrared"})
    assert ours[0] > presets.infrared_scores(pair, {"method": "laplacian"})[0] + 0.03


def test_the_compositing_preset_hides_the_seam_and_keeps_the_far_sides():
    frames = [np.full((128, 192, 3), level, np.uint8) for level in (60, 180)]
    step, change = presets.compositing_scores(frames, presets.COMPOSITING)
    assert step < 120 / 4
    assert change < 1
