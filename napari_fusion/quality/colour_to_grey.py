"""The E-score (Lu, Xu and Jia 2014): how well a grey image keeps a colour image's contrast."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from napari_fusion.quality.levels import WHITE

THRESHOLDS = tuple(range(1, 16))

_PARTNERS = 10
_MOST_PAIRS = 2**20


class EScore(NamedTuple):
    score: float
    ccpr: float
    ccfr: float


def tally_pairs(
    colour: np.ndarray, grey: np.ndarray, thresholds: Sequence[float] = THRESHOLDS
) -> np.ndarray:
    """Count, for each threshold: contrasts kept, contrasts, edges invented and edges.

    As in the authors' program, contrasts are between random pixels and edges between neighbours.
    """
    from skimage.color import rgb2lab

    lab = rgb2lab(np.clip(colour / WHITE, 0, 1).astype(np.float32))
    greys = np.repeat(np.clip(grey / WHITE, 0, 1).astype(np.float32)[..., np.newaxis], 3, -1)
    both = np.concatenate([lab, rgb2lab(greys)[..., :1]], -1)
    pairs = min(_PARTNERS * grey.size, _MOST_PAIRS)
    first, second = np.random.default_rng(0).integers(grey.size, size=(2, pairs))
    pixels = both.reshape(-1, 4)
    far_colour, far_grey = _distances(pixels[first] - pixels[second])
    steps = [np.diff(both, axis=axis).reshape(-1, 4) for axis in range(grey.ndim)]
    near_colour, near_grey = _distances(np.concatenate(steps))
    counts = []
    for threshold in thresholds:
        contrasts, edges = far_colour >= threshold, near_grey > threshold
        kept, invented = contrasts & (far_grey >= threshold), edges & (near_colour <= threshold)
        counts.append([np.count_nonzero(chosen) for chosen in (kept, contrasts, invented, edges)])
    return np.array(counts)


def pair_scores(tally: np.ndarray) -> EScore:
    """Return the means over the thresholds. Where there is nothing to lose, nothing is lost."""
    kept, contrasts, invented, edges = tally.T
    ccpr = 1 - (contrasts - kept) / np.maximum(contrasts, 1)
    ccfr = 1 - invented / np.maximum(edges, 1)
    score = 2 * ccpr * ccfr / np.maximum(ccpr + ccfr, np.finfo(float).tiny)
    return EScore(float(score.mean()), float(ccpr.mean()), float(ccfr.mean()))


def _distances(differences: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    present = differences[~np.isnan(differences.sum(1))]
    return np.linalg.norm(present[:, :3], axis=1), np.abs(present[:, 3])
