import csv
import io
import time
from dataclasses import dataclass

import numpy as np
import pytest
from numba.core.compiler_lock import global_compiler_lock

import napari_fusion as nf
from napari_fusion.core.progress import Cancelled, Watcher, watching
from napari_fusion.methods.projections import Max
from napari_fusion.quality import metrics
from tests.quality.scenes import texture

OF_SOURCES = ("qabf", "mef_ssim", "mutual_information")
OF_RESULT = ("entropy", "average_gradient", "contrast")


def pair(shape=(48, 56)):
    return [texture(shape, seed) for seed in range(2)]


@pytest.mark.parametrize("shape", [(48, 56), (48, 56, 3), (12, 24, 28)])
def test_each_row_has_the_metrics_of_its_own_fusion(shape):
    sources = pair(shape)
    truth = np.maximum(*sources)
    comparison = nf.compare(sources, ["mean", "max"], truth=truth, tile=16)
    assert [row.label for row in comparison.rows] == ["mean", "max"]
    for row in comparison.rows:
        fused = np.asarray(nf.fuse(sources, row.label).image)
        np.testing.assert_array_equal(row.fusion.image, fused)
        expected = {name: getattr(metrics, name)(truth, fused) for name in ("psnr", "ssim")}
        expected |= {name: getattr(metrics, name)(sources, fused) for name in OF_SOURCES}
        expected |= {name: getattr(metrics, name)(fused) for name in OF_RESULT}
        assert row.metrics == pytest.approx(expected, 1e-4)
    assert comparison.best("psnr") is comparison["max"]
    assert comparison.sample == "Measured on every pixel."


def test_time_points_and_channels_are_pooled_in_any_order_of_axes():
    stack = texture((2, 24, 2, 28, 3))
    truth = stack.max(2) // 2
    row = nf.compare(stack, "max", axes="TYZXC", truth=truth)["max"]
    error = np.mean((stack.max(2) - truth.astype(float)) ** 2)
    assert row.metrics["psnr"] == pytest.approx(10 * np.log10(255**2 / error))


def test_a_large_image_is_scored_on_a_stated_sample():
    sources = pair((1000, 1100))
    comparison = nf.compare(sources, "max", resources=nf.Resources(memory="200MB"))
    assert comparison.sample == "Measured on 5 windows of 250 × 220 pixels (25% of the image)."
    fused = np.maximum(*sources)
    assert comparison["max"].metrics["qabf"] == pytest.approx(metrics.qabf(sources, fused), 0.01)
    assert comparison["max"].metrics["contrast"] == pytest.approx(metrics.contrast(fused), 0.02)
    np.testing.assert_array_equal(comparison["max"].picture[-192:, :, 0], fused[404:596, 358:742])


@pytest.mark.parametrize(
    "convert", [lambda t: t / 255, lambda t: t * 1.0, lambda t: t * np.uint16(257), np.uint16]
)
def test_a_truth_of_another_type_is_put_on_the_results_scale(convert):
    sources = pair()
    expected = metrics.psnr(sources[0], np.maximum(*sources))
    row = nf.compare(sources, "max", truth=convert(sources[0]))["max"]
    assert row.metrics["psnr"] == pytest.approx(expected)


def test_the_truth_is_cut_to_the_region():
    sources = pair()
    row = nf.compare(sources, "max", truth=np.maximum(*sources), region=(4, 6, 30, 40))["max"]
    assert row.metrics["psnr"] == np.inf


def test_twelve_bit_data_is_not_taken_for_black():
    sources = pair()
    deep = [np.rint(source * (4095 / 255)).astype(np.uint16) for source in sources]
    expected = nf.compare(sources, "max")["max"].metrics
    assert nf.compare(deep, "max")["max"].metrics == pytest.approx(expected, 0.01)


def test_colour_to_grey_gets_the_e_score_and_a_radiance_map_gets_tmqi():
    colour = np.dstack([texture((48, 56), seed) for seed in range(3)])
    light = np.exp(colour / 40)
    found = nf.compare(colour, "max", channels="sources", radiance=light)["max"].metrics
    expected = metrics.e_score(colour, colour.max(-1))
    assert (found["e_score"], found["ccpr"], found["ccfr"]) == pytest.approx(expected, 1e-4)
    assert found["tmqi"] == pytest.approx(metrics.tmqi(light, colour.max(-1)).quality)


def test_parameters_go_to_the_methods_that_have_them():
    comparison = nf.compare(pair(), ["mean", "laplacian"], levels=2)
    assert [row.label for row in comparison.rows] == ["mean", "laplacian levels=2"]
    assert comparison.rows[1].fusion.recipe.method.levels == 2


def test_a_preset_is_the_first_row():
    comparison = nf.compare(pair(), ["mean"], preset="exposure-bracket")
    assert [row.label for row in comparison.rows] == ["exposure-bracket", "mean"]
    assert (
        comparison.rows[0].fusion.recipe.method
        == nf.fuse(pair(), preset="exposure-bracket").recipe.method
    )


def test_a_method_that_refuses_does_not_stop_the_others():
    comparison = nf.compare(pair(), ["laplacian", "mean"], levels=30)
    assert "no room for 30 levels" in comparison.rows[0].error
    assert "no room for 30 levels" in str(comparison)
    assert comparison.best("qabf").label == "mean"
    with pytest.raises(nf.FusionError, match="no room"):
        nf.compare(pair(), ["laplacian"], levels=30)


@pytest.mark.parametrize("least_width", [1, 100])
def test_times_leave_out_compilation(least_width):
    compiled = []

    @dataclass(frozen=True, kw_only=True)
    class SlowAtFirst(Max):
        def plan(self, scene):
            if scene.shape[1] >= least_width and not compiled:
                with global_compiler_lock:
                    compiled.append(time.sleep(1))
            time.sleep(0.02)
            return super().plan(scene)

    seconds = nf.compare(pair((16, 128)), SlowAtFirst())["max"].seconds
    assert compiled
    assert 0.02 <= seconds < 1


def test_labels_stay_text_in_the_csv():
    labels = ["=1+1", "-2", " @A1", 'a, "b"\nc', "µ"]
    comparison = nf.compare(pair(), dict.fromkeys(labels, "max"))
    rows = list(csv.DictReader(io.StringIO(comparison.to_csv(), newline="")))
    assert [row["method"] for row in rows] == ["'=1+1", "'-2", "' @A1", *labels[3:]]
    assert float(rows[0]["qabf"]) == pytest.approx(comparison["=1+1"].metrics["qabf"])


def test_the_contact_sheet_shows_the_sources_the_truth_and_the_results():
    sources = [np.full((20, 30, 3), colour, np.uint8) for colour in [(200, 0, 0), (0, 0, 100)]]
    truth = np.full((20, 30, 3), (0, 90, 0), np.uint8)
    sheet = np.asarray(nf.compare(sources, "mean", truth=truth).contact_sheet())
    for colour in [(200, 0, 0), (0, 0, 100), (0, 90, 0), (100, 0, 50)]:
        assert (sheet == colour).all(-1).sum() == 384 * 256


def test_it_can_be_cancelled_between_methods():
    class Impatient(Watcher):
        def on_progress(self, label, done, total):
            if (label, done) == ("Comparing", 1):
                self.cancelled.set()

    with watching(Impatient()), pytest.raises(Cancelled):
        nf.compare(pair(), ["mean", "max"])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"methods": ["maen"]}, "did you mean 'mean'"),
        ({"methods": []}, "nothing to compare"),
        ({"method": "max"}, "did you mean 'methods'"),
        ({"methods": "laplacian", "level": 2}, "did you mean 'levels'"),
        ({"truth": np.zeros((48, 50))}, r"ground truth has \(48, 50\)"),
        ({"truth": np.zeros((48, 56, 3))}, "result is grey"),
    ],
)
def test_bad_input_names_the_cause(options, cause):
    with pytest.raises(nf.FusionError, match=cause):
        nf.compare(pair(), **options)
