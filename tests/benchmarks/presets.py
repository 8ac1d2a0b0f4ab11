"""Measure the photographic presets beside their nearest rivals, on the public data.

python -m tests.benchmarks.presets [exposure-bracket] [visible-infrared] [compositing]
"""

import sys

import numpy as np

import napari_fusion as nf
from napari_fusion.quality import metrics
from tests.conftest import data_folder
from tests.quality import data_sets

BRACKET, COMPOSITING = {"preset": "exposure-bracket"}, {"preset": "compositing"}


def exposure_scores(frames, options):
    fused = np.asarray(nf.fuse(frames, **options).image)
    return metrics.mef_ssim(frames, fused), np.isin(fused.max(-1), (0, 255)).mean()


def infrared_scores(pair, options):
    fused = np.asarray(nf.fuse(pair, **options).image)
    return metrics.qabf(pair, fused), metrics.mef_ssim(pair, fused)


def compositing_scores(frames, options):
    """Join the left of one exposure to the right of the next; both scores are in grey levels."""
    first, second = frames[len(frames) // 2 - 1 :][:2]
    width = first.shape[1]
    left = np.broadcast_to(np.arange(width) < width // 2, first.shape[:2])
    fusion = nf.fuse([first, second], guides=nf.Guides(masks=[left, ~left]), **options)
    fused = np.asarray(fusion.image, float)
    profile = (fused - first / 2 - second / 2).mean((0, 2))
    step = abs(profile[width // 2 + 4] - profile[width // 2 - 5])
    changes = (fused - first)[:, : width // 8], (fused - second)[:, -(width // 8) :]
    return step, np.abs(changes).mean()


def _brackets(data):
    return (data_sets.bracket(data, name) for name in data_sets.BRACKETS)


def _methods(*names):
    return {f"`{name}`": {"method": name} for name in names}


JOBS = {
    "exposure-bracket": (
        _brackets,
        exposure_scores,
        ["MEF-SSIM", "Clipped share"],
        {
            "The preset": BRACKET,
            "with `top_size=2`": BRACKET | {"top_size": 2},
            "with `top_size=8`": BRACKET | {"top_size": 8},
            **_methods("multi-scale", "multi-factor", "guided-filter"),
        },
    ),
    "visible-infrared": (
        lambda data: data_sets.pairs(data / data_sets.PAIRS["thermal"]),
        infrared_scores,
        ["Q^AB/F", "MEF-SSIM"],
        {
            "The preset": {"preset": "visible-infrared"},
            "`laplacian rule=energy`": {"method": "laplacian", "rule": "energy"},
            **_methods("laplacian", "guided-filter", "multi-factor", "multi-scale"),
        },
    ),
    "compositing": (
        _brackets,
        compositing_scores,
        ["Step at the seam", "Change far from it"],
        {
            "The preset": COMPOSITING,
            "with `top_size=2`": COMPOSITING | {"top_size": 2},
            "with `top_size=8`": COMPOSITING | {"top_size": 8},
            "`naive`, a hard cut": {"method": "naive", "weighting": "masks"},
        },
    ),
}

if __name__ == "__main__":
    for job in sys.argv[1:] or JOBS:
        scenes, scores, titles, rivals = JOBS[job]
        found = [
            [scores(sources, options) for options in rivals.values()]
            for sources in scenes(data_folder())
        ]
        data_sets.print_table([job, *titles], dict(zip(rivals, np.mean(found, 0), strict=True)))
