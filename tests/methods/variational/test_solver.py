"""The solver as a whole: what it reaches, in tiles too, and what it tells its watcher."""

import numpy as np
import pytest

import napari_fusion as nf
from napari_fusion.core import progress
from tests.methods.variational.plain import Paper
from tests.methods.variational.scenes import bracket

COLOURS = list(np.moveaxis(bracket((24, 30))[1], -1, 0))
PROBLEMS = {
    "exposures": (bracket((24, 30)), True, {}, {}),
    "two levels": (bracket((60, 70), 2, colour=False), False, {}, {}),
    "volume": (bracket((6, 8, 10), colour=False), False, {"sigma": 0.2}, {"contrast_scale": 0.2}),
    "to grey": (
        COLOURS,
        False,
        {"delta": 0, "sigma": None},
        {"dispersion": 0, "contrast_term": "global"},
    ),
}


class Recorder(progress.Watcher):
    wants_previews = True

    def __init__(self, cancel_at=None):
        super().__init__()
        self.steps, self.pictures, self.cancel_at = [], [], cancel_at

    def on_progress(self, label, done, total):
        if label.startswith("Optimising"):
            self.steps.append((label, done, total))
            if done == self.cancel_at:
                self.cancelled.set()

    def on_preview(self, picture):
        self.pictures.append(picture)


def tight(memory):
    """Resources that do not let the solver hold its finest level."""
    return nf.Resources(memory=memory, workers=1)


@pytest.mark.parametrize("name", PROBLEMS)
def test_reaches_what_the_transcription_converges_to(name):
    sources, colour, symbols, settings = PROBLEMS[name]
    paper = Paper(sources, colour, **symbols)
    plain = paper.converge()
    fusion = nf.fuse(sources, "variational", value_range=(0, 1), **settings)
    weights = np.asarray(fusion.weights)

    start, reached, wanted = (paper.energy(w) for w in (paper.uniform(), weights, plain))
    assert reached - wanted <= 0.005 * (start - wanted)
    error = np.mean((np.asarray(fusion.image) - paper.image(plain)) ** 2)
    assert -10 * np.log10(error) >= 40
    assert paper.change(weights, paper.descend(weights, 100)) < 1e-4  # The paper's rule.
    assert fusion.details["energy"][-1] == pytest.approx(reached / weights[0].size, abs=2e-6)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"contrast": 3, "dispersion": 0, "contrast_term": "global"},
        {"contrast": 100, "saturation": 100, "contrast_softness": 0.001},
        {"smoothness": 0},
        {"smoothness": 1e4, "dispersion": 100},
    ],
)
def test_settles_at_a_lower_energy_whatever_the_settings(settings):
    fusion = nf.fuse(bracket((24, 30)), "variational", **settings)
    energy = fusion.details["energy"]
    assert fusion.details["converged"]
    assert energy[-1] == pytest.approx(min(energy), rel=1e-4)
    assert energy[-1] < energy[0]
    np.testing.assert_allclose(np.asarray(fusion.weights).sum(axis=0), 1, atol=1e-6)


def test_cycles_that_swing_to_and_fro_are_damped():
    # Between black and white the polynomial falls steeply, so a fixed force overshoots.
    image = bracket((12, 14), colour=False)[1]
    details = nf.fuse(image, preset="equalise", contrast=2, dispersion=0).details
    assert np.diff(details["energy"]).max() > 1e-6
    assert details["converged"]


@pytest.mark.parametrize("kind", ["colour", "missing", "volume"])
def test_tiles_follow_the_whole(kind):
    shape = (12, 14, 150) if kind == "volume" else (40, 400)
    sources = bracket(shape, colour=kind == "colour")
    if kind == "missing":
        sources[0][10:30, 110:150] = np.nan
    whole = nf.fuse(sources, "variational")
    with progress.watching(watcher := Recorder()):
        tiled = nf.fuse(sources, "variational", tile=64, resources=tight("2MB"))
        difference = np.asarray(tiled.image) - np.asarray(whole.image)
    assert any(done % 100 for _, done, _ in watcher.steps)  # The cycles did run in tiles.
    assert np.abs(difference).max() < 0.1 / 255  # Which leaves no room for a step at a border.
    assert tiled.details["energy"] == pytest.approx(whole.details["energy"], abs=1e-6)
    assert watcher.pictures[-1].shape[1:] == shape


def test_the_watcher_sees_iterations_and_a_picture_that_improves():
    with progress.watching(watcher := Recorder()):
        fusion = nf.fuse(bracket((60, 70)), "variational", value_range=(0, 1))
        image = np.moveaxis(np.asarray(fusion.image), -1, 0)
    last = [(done, total) for label, done, total in watcher.steps if "2 of 2" in label]
    assert tuple(done for done, _ in last) == fusion.details["iterations"]
    assert all(done < total for done, total in last[:-1])
    assert last[-1][0] == last[-1][1]
    errors = [np.abs(p - image).mean() for p in watcher.pictures if p.shape == image.shape]
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] < 1e-6 < errors[0]
    assert watcher.pictures[0].shape == (3, 30, 35)
    assert np.all(np.diff(fusion.details["energy"]) < 1e-7)


def test_cancelling_stops_the_descent():
    with progress.watching(watcher := Recorder(cancel_at=100)), pytest.raises(progress.Cancelled):
        np.asarray(nf.fuse(bracket((24, 30)), "variational").image)
    assert watcher.steps[-1][1] == 100


def test_says_so_when_it_stops_early():
    fusion = nf.fuse(bracket((24, 30)), "variational", max_iterations=101)
    with pytest.warns(nf.FusionWarning, match="after 101 iterations without converging"):
        np.asarray(fusion.image)
    assert not fusion.details["converged"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"step": 1.5}, "can diverge"),
        ({"smoothness": -1}, "smoothness must be at least 0"),
        ({"contrast_softness": 0}, "contrast_softness must be at least"),
        ({"equalise": True}, "takes one image, not 3"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(nf.FusionError, match=message):
        nf.fuse(bracket((8, 8)), "variational", **settings)


@pytest.mark.parametrize("preset", ["exposure-variational", "colour-to-grey", "many-bands"])
def test_a_single_grey_image_is_refused(preset):
    with pytest.raises(nf.FusionError, match=r"single|one image|two|several"):
        nf.fuse(np.zeros((8, 8), np.uint8), preset=preset)


def test_a_scale_whose_moments_would_not_fit_is_refused():
    volume = np.broadcast_to(np.uint8(0), (512, 512, 512))
    with pytest.raises(nf.FusionError, match=r"contrast_scale=0\.01 needs more memory"):
        nf.fuse([volume] * 2, "variational", contrast_scale=0.01, resources=tight("2GB"))
