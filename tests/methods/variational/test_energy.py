"""The energy and its gradient, against the paper's double sum."""

import numpy as np
import pytest

from napari_fusion.core.boxes import split, whole
from napari_fusion.methods.variational import Variational, energy_on
from napari_fusion.methods.variational.contrast import ContrastTerm, response
from napari_fusion.methods.variational.descent import Cycle
from napari_fusion.methods.variational.model import Model, Problem
from tests.methods.variational.plain import TO_YCBCR, Paper, fitted_response

CASES = {
    "colour": ((7, 9), True, 0.1, (1, 1)),
    "wide": ((3, 26), False, 0.15, (1, 1)),
    "global": ((6, 5), True, None, (1, 1)),
    "volume": ((3, 4, 5), True, 0.2, (2.5, 1, 1)),
}


class Case:
    """Random sources and weights, as the paper and as the product see them."""

    def __init__(self, shape, colour, sigma, spacing):
        random = np.random.default_rng(1)
        sources = random.random((3, *shape, *[3] * colour))
        self.weights = 0.2 + 0.4 * np.moveaxis(random.dirichlet([1] * 3, shape), -1, 0)
        self.paper = paper = Paper(sources, colour, 0.7, 1.3, 0.4, 0.6, sigma, spacing)
        method = Variational(
            smoothness=0.7,
            saturation=1.3,
            contrast=0.4,
            dispersion=0.6,
            contrast_term="local" if sigma else "global",
            contrast_scale=sigma or 1,
        )
        rows = np.float32(TO_YCBCR if colour else [[1]])
        self.model = Model(rows, float(paper.mu), None, False, (0,) * len(shape))
        self.energy = energy_on(method, self.model, spacing, shape, (1,) * len(shape))
        planes = [paper.luma, *paper.chroma, [paper.attachment, np.ones(shape)]]
        self.problem = Problem(np.concatenate(planes, dtype=np.float32), len(rows))

    def run(self, iterations, moments):
        cycle = Cycle(self.model, self.energy, iterations, moments, 1.6, 0.2, None)
        weights, box = np.array(self.weights, np.float32, order="C"), whole(self.paper.shape)
        return cycle, weights, cycle.apply(self.problem, weights, box, box)


@pytest.fixture(params=CASES)
def case(request):
    return Case(*CASES[request.param])


def test_energy_equals_the_double_sum(case):
    *_, outcome = case.run(0, None)
    energy = outcome.local_energy + case.energy.contrast.energy(outcome.moments)
    assert energy == pytest.approx(case.paper.energy(case.weights, directly=True), abs=2e-4)


def test_a_step_follows_finite_differences_of_the_double_sum(case):
    cycle, stepped, _ = case.run(1, case.run(0, None)[2].moments)
    assert stepped.min() > 0  # So the projection has only taken away the mean.
    gradient = (case.weights - stepped) / cycle.steps(case.problem)

    expected = np.empty_like(case.weights)
    for index in np.ndindex(expected.shape):
        nudge = np.zeros_like(expected)
        nudge[index] = 1e-5
        up, down = (case.paper.energy(case.weights + n, directly=True) for n in (nudge, -nudge))
        expected[index] = (up - down) / 2e-5
    np.testing.assert_allclose(gradient, expected - expected.mean(axis=0), atol=5e-5)


def test_the_transcription_agrees_with_its_own_double_sum():
    case = Case(*CASES["wide"])
    paper, weights = case.paper, case.weights
    assert paper.energy(weights) == pytest.approx(paper.energy(weights, directly=True))
    nudge = 1e-6 * np.random.default_rng(0).normal(size=weights.shape)
    rise = paper.energy(weights + nudge) - paper.energy(weights - nudge)
    assert 2 * np.sum(paper.gradient(weights) * nudge) == pytest.approx(rise, rel=1e-5)


@pytest.mark.parametrize(
    ("softness", "worst", "typical"), [(0.03, 0.60, 0.205), (0.1, 0.27, 0.11), (0.3, 0.05, 0.02)]
)
def test_the_polynomial_has_the_documented_error(softness, worst, typical):
    z = np.linspace(-1, 1, 4001)
    fitted = response(softness)(z)
    np.testing.assert_allclose(fitted, fitted_response(softness)(z), atol=1e-5)
    error = fitted - z / np.hypot(z, softness)
    assert np.abs(error).max() == pytest.approx(worst, abs=0.005)
    assert np.sqrt(np.mean(error**2)) == pytest.approx(typical, abs=0.005)


def test_moments_of_tiles_add_up_and_give_each_tile_its_force():
    shape = (23, 31)
    u = np.random.default_rng(2).random(shape, np.float32)
    term, covered = ContrastTerm(1, 0.1, shape, (4, 4)), np.ones_like(u)
    boxes = list(split(whole(shape), (10, 16)))
    moments = sum(term.moments(u[box], covered[box], box) for box in boxes)
    force = term.force(term.moments(u, covered, whole(shape)), u, whole(shape))
    for box in boxes:
        np.testing.assert_allclose(term.force(moments, u[box], box), force[box], atol=1e-5)
