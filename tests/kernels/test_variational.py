import numpy as np
import pytest
from scipy import ndimage, optimize

from napari_fusion.kernels.variational import descend, find_thresholds
from tests.methods.variational.plain import project


def nearest_on_simplex(point):
    return optimize.minimize(
        lambda w: np.sum((w - point) ** 2) / 2,
        np.full(len(point), 1 / len(point)),
        jac=lambda w: w - point,
        method="SLSQP",
        bounds=[(0, None)] * len(point),
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
        options={"ftol": 1e-12},
    ).x


@pytest.mark.parametrize("count", [2, 3, 5, 16])
def test_projection_matches_a_general_solver_whatever_the_first_guess(count):
    random = np.random.default_rng(count)
    points = np.float32(random.normal(size=(count, 40)) * np.geomspace(0.01, 5, 40))
    points[:, 0] = 0.25  # All tied.
    points[:, 1] = np.eye(count)[0]  # Already on a corner.
    guess = np.float32(project(random.normal(size=(count, 1, 1, 40))))
    work = np.empty((2, 40), np.float32)
    find_thresholds(points, guess, 0, 0, work)
    expected = np.transpose([nearest_on_simplex(point) for point in points.T.astype(float)])
    np.testing.assert_allclose(np.maximum(points - work[0], 0), expected, atol=3e-6)


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("space", [(1, 29, 37), (5, 4, 11), (1, 1, 9), (1, 9, 1), (3, 1, 1)])
def test_descent_matches_nesterovs_steps_taken_one_by_one(space, channels):
    random = np.random.default_rng(0)
    features = random.random((channels, 4, *space), np.float32)
    pull = 2 * random.random(space, np.float32)
    steps = 0.05 + 0.03 * random.random(space, np.float32)
    curvatures, smoothness = np.float32([2, -0.5]), np.float32([0.3, 0.6, 0.9])
    momenta = np.linspace(0, 0.9, 23, dtype=np.float32)
    weights = np.float32(project(random.normal(size=(4, *space))))

    expected = extrapolated = weights.astype(float)
    for momentum in momenta:
        forces = np.sum(features * extrapolated, axis=1)
        forces[0], forces[1:] = curvatures[0] * forces[0] - pull, curvatures[1] * forces[1:]
        gradient = np.sum(features * forces[:, None], axis=0)
        for axis, strength in enumerate(smoothness, 1):
            gradient -= strength * ndimage.correlate1d(extrapolated, [1, -2, 1], axis)
        before, expected = expected, project(extrapolated - steps * gradient)
        extrapolated = expected + momentum * (expected - before)

    ahead = np.stack([np.pad(weights, [(0, 0)] * 3 + [(1, 1)], "edge")] * 2)
    descend(weights, features, pull, steps, curvatures, smoothness, momenta, ahead)
    np.testing.assert_allclose(weights, expected, atol=2e-5)
