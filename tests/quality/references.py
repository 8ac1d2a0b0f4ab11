"""The metrics' definitions, one pixel or one window at a time, on grey levels 0..255."""

import math
from itertools import combinations, product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import stats
from skimage.color import rgb2lab

_LINE = np.exp(-((np.arange(11) - 5) ** 2) / 4.5)
WINDOW = np.outer(_LINE, _LINE) / _LINE.sum() ** 2


def patches(*planes):
    rows, columns = planes[0].shape
    for y, x in product(range(rows - 10), range(columns - 10)):
        yield [plane[y : y + 11, x : x + 11] for plane in planes]


def covariance(a, b):
    a, b = (patch - np.tensordot(patch, WINDOW)[..., None, None] for patch in (a, b))
    return np.tensordot(a * b, WINDOW)


def halved(plane):
    return ((plane[:-1, :-1] + plane[1:, :-1] + plane[:-1, 1:] + plane[1:, 1:]) / 4)[::2, ::2]


def ssim(first, second):
    c1, c2 = 2.55**2, 7.65**2
    scores = []
    for a, b in patches(first, second):
        u, v = np.sum(WINDOW * a), np.sum(WINDOW * b)
        structure = (2 * covariance(a, b) + c2) / (covariance(a, a) + covariance(b, b) + c2)
        scores.append((2 * u * v + c1) / (u * u + v * v + c1) * structure)
    return np.mean(scores)


def edge_kept(strength_ratio, turn):
    strength = 0.9994 / (1 + math.exp(-15 * (strength_ratio - 0.5)))
    return strength * 0.9879 / (1 + math.exp(-22 * (1 - turn / (math.pi / 2) - 0.8)))


def qabf(sources, fused):
    def edge(plane, y, x):
        near = np.pad(plane, 1)[y : y + 3, x : x + 3]
        sx, sy = (near[:, 2] - near[:, 0]) @ [1, 2, 1], (near[2] - near[0]) @ [1, 2, 1]
        return math.hypot(sx, sy), math.atan(sy / sx) if sx else math.pi / 2

    kept = total = 0
    for source, (y, x) in product(sources, np.ndindex(fused.shape)):
        (g, a), (h, b) = edge(source, y, x), edge(fused, y, x)
        kept += g * edge_kept(1 if g == h else min(g, h) / max(g, h), abs(a - b))
        total += g
    return kept / total


def mef_ssim(sources, fused):
    scales = []
    for _ in range(3):
        scores = []
        for result, *parts in patches(fused, *sources):
            parts = [part - part.mean() for part in parts]
            norms = np.array([np.linalg.norm(part) for part in parts])
            consistency = np.linalg.norm(sum(parts)) / norms.sum()
            weights = (norms / 11) ** min(math.tan(math.pi * min(consistency, 1) / 2), 10)
            target = sum(w * p / n for w, p, n in zip(weights, parts, norms, strict=True) if n)
            target *= norms.max() / np.linalg.norm(target)
            spread = covariance(target, target) + covariance(result, result)
            scores.append((2 * covariance(target, result) + 7.65**2) / (spread + 7.65**2))
        scales.append(np.mean(scores))
        sources, fused = [halved(source) for source in sources], halved(fused)
    return np.prod(np.power(scales, np.array([0.0448, 0.2856, 0.3001]) / 0.6305))


def structural_fidelity(radiance, picture):
    radiance = (radiance - radiance.min()) / np.ptp(radiance) * (2**32 - 1)
    score = 1
    for f, exponent in zip((16, 8, 4, 2, 1), (0.0448, 0.2856, 0.3001, 0.2363, 0.1333), strict=True):
        threshold = 128 / (1.4 * 260 * (0.0192 + 0.114 * f) * math.exp(-((0.114 * f) ** 1.1)))
        a, b = (sliding_window_view(plane, (11, 11)) for plane in (radiance, picture))
        xx, yy, xy = covariance(a, a), covariance(b, b), covariance(a, b)
        x, y = stats.norm.cdf(np.sqrt([xx, yy]), threshold, threshold / 3)
        local = (2 * x * y + 0.01) / (x * x + y * y + 0.01) * (xy + 10) / (np.sqrt(xx * yy) + 10)
        score *= local.mean() ** exponent
        radiance, picture = halved(radiance), halved(picture)
    return score


def naturalness(picture):
    corners = product(*(range(0, length, 11) for length in picture.shape))
    deviation = np.mean([picture[y : y + 11, x : x + 11].std(ddof=1) for y, x in corners])
    brightness, contrast = stats.norm(115.94, 27.99).pdf, stats.beta(4.4, 10.1).pdf
    peaks = brightness(115.94) * contrast(np.linspace(0, 1, 100001)).max()
    return brightness(picture.mean()) * contrast(deviation / 64.29) / peaks


def contrast_preserved(colour, grey, threshold):
    """CCPR over every pair of pixels."""
    lab = rgb2lab(colour).reshape(-1, 3)
    lightness = rgb2lab(np.dstack([grey] * 3))[..., 0].ravel()
    return np.mean(
        [
            abs(lightness[i] - lightness[j]) >= threshold
            for i, j in combinations(range(len(lab)), 2)
            if math.dist(lab[i], lab[j]) >= threshold
        ]
    )
