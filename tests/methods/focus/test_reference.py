"""The streamed, compiled method against its equations, with all planes in memory."""

import numpy as np
import pytest
from scipy import ndimage

import napari_fusion as nf
from tests.methods.focus.lens import defocus, texture

BINOMIAL = np.array([1, 4, 6, 4, 1]) / 16


def filtered(planes, taps):
    for axis in (1, 2):
        planes = ndimage.correlate1d(planes, taps, axis, mode="mirror")
    return planes


def reduce(planes):
    return filtered(planes, BINOMIAL)[:, ::2, ::2]


def expand(planes, like):
    spread = np.zeros((len(planes), *like.shape[1:]))
    spread[:, ::2, ::2] = planes
    return filtered(spread, 2 * BINOMIAL)


def energy(band, sigma):
    squares = np.pad(band**2, [(0, 0), *((0, length % 2) for length in band.shape[1:])], "edge")
    blocks = sum(squares[:, y::2, x::2] for y in (0, 1) for x in (0, 1)) / 4
    return ndimage.gaussian_filter(blocks, (0, sigma, sigma), mode="mirror", truncate=3)


def spread(blocks, like):
    return blocks.repeat(2, 1).repeat(2, 2)[:, : like.shape[1], : like.shape[2]]


def shares(score, power):
    weights = (score / score.max(0)) ** power
    return weights / weights.sum(0)


def plain_focus(planes):
    bands, base = [], planes
    for _ in range(3):
        bands.append(base - expand(reduce(base), base))
        base = reduce(base)
    energies = [energy(band, 1.4) for band in bands]
    scores = list(energies)
    for level in (1, 0):
        scores[level] = energies[level] + 0.3 * expand(scores[level + 1], energies[level])
    for level in (1, 2):
        scores[level] = scores[level] ** 0.75 * reduce(scores[level - 1]) ** 0.25
    weights = [shares(score, 8 * 2**level) for level, score in enumerate(scores)]

    chosen = (spread(weights[0], planes) * bands[0]).sum(0, keepdims=True)
    noise = 1.2 * energies[0].min(0) * ((weights[0] ** 2).sum(0) - 1.001 / len(planes)).clip(0)
    trust = (1 - noise / energy(chosen - bands[0].mean(0), 1)).clip(0)
    weights[0] = trust * weights[0] + (1 - trust) / len(planes)

    triangle = np.bartlett(17)[1:-1] / 8
    wide = expand(filtered(reduce(energy(bands[2], 0)), triangle), base)
    image = (shares(wide, 8) * base).sum(0, keepdims=True)
    for band, weight in zip(bands[::-1], weights[::-1], strict=True):
        image = expand(image, band) + (spread(weight, band) * band).sum(0)
    return image[0], spread(weights[0], planes), spread(scores[0], planes).argmax(0)


@pytest.mark.parametrize("shape", [(150, 187), (129, 160)])
def test_equals_the_plain_equations(shape):
    sharp = texture(shape) * np.linspace(0, 1, shape[0])[:, None] ** 2
    across = np.linspace(0, 4, shape[1])
    planes = np.array(
        [sharp + (defocus(sharp, 3) - sharp) * np.tanh(abs(across - z)) for z in range(5)]
    )
    planes += np.random.default_rng(0).uniform(-0.03, 0.03, planes.shape)
    image, weights, sharpest = plain_focus(planes)
    fusion = nf.fuse(planes)
    np.testing.assert_allclose(fusion.image, image, atol=1e-7)
    np.testing.assert_allclose(fusion.weights, weights, atol=1e-6)
    assert abs(np.asarray(fusion.depth) - sharpest).max() <= 0.5


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"support": 0},
        {"support": 0, "window": 6},
        {"levels": 1},
        {"transparent": True},
        {"dehalo": 1},
    ],
    ids=str,
)
def test_the_halo_is_wide_enough(settings):
    planes = np.array([texture((40, 900), seed) for seed in range(3)])
    whole, tiled = (nf.fuse(planes, tile=tile, **settings) for tile in (1024, 208))
    for name in ("depth", "confidence", "image"):
        np.testing.assert_allclose(getattr(tiled, name), getattr(whole, name), atol=1e-12, rtol=0)
