"""Repeat the results of Ancuti et al. and of Fu and Zhu, and print theirs beside ours.

python -m tests.benchmarks.papers [brackets] [pairs] [memorial] [multi-factor]
"""

import sys

import numpy as np

import napari_fusion as nf
from napari_fusion.quality import metrics
from tests.benchmarks.measuring import verdict
from tests.conftest import data_folder
from tests.quality import data_sets
from tests.quality.data_sets import BRACKETS, PAIRS, print_table

SINGLE_SCALE = nf.make_method("single-scale")
FORMS = {
    "`single-scale`": SINGLE_SCALE,
    "As printed": nf.make_method("single-scale", smoothing="gaussian", normalise=False),
    "Eq. 9": nf.make_method("single-scale", detail="weights"),
    "`naive`": nf.make_method("naive"),
}
# Ancuti et al., Table I: Q, S and N.
MEMORIAL = {"multi-scale": (0.9371, 0.8746, 0.7882), "single-scale": (0.9363, 0.8756, 0.7813)}

RIVALS = {
    "laplacian": "laplacian",
    "contrast": "contrast",
    "ratio": "ratio",
    "gradient pyramid": nf.make_method("pattern-selective", match_threshold=1),
    "wavelet": "wavelet",
    "multi-factor": "multi-factor",
}
# Fu and Zhu, Tables 1 and 2, in the order of RIVALS.
SHARES = {
    metrics.entropy: (
        (0.16611, 0.16843, 0.16583, 0.16642, 0.16681, 0.1664),
        (0.16409, 0.16856, 0.1694, 0.16505, 0.16881, 0.16409),
    ),
    metrics.average_gradient: (
        (0.18209, 0.16209, 0.1178, 0.17732, 0.17854, 0.18216),
        (0.18204, 0.14236, 0.13605, 0.17611, 0.17859, 0.18485),
    ),
    metrics.contrast: (
        (0.19256, 0.15186, 0.08938, 0.18318, 0.18132, 0.2017),
        (0.16722, 0.10408, 0.096089, 0.15662, 0.16002, 0.31597),
    ),
}


def fused(sources, method):
    return np.asarray(nf.fuse(sources, method).image)


def likeness(sources, forms=(SINGLE_SCALE,)):
    """Return each form's SSIM against multi-scale fusion."""
    reference = fused(sources, "multi-scale")
    return [metrics.ssim(reference, fused(sources, form)) for form in forms]


def radiance(frames):
    """Return the radiance of exposures that are one stop apart, the longest first."""
    import cv2

    times = np.float32(2) ** -np.arange(len(frames), dtype=np.float32)
    response = cv2.createCalibrateDebevec().process(frames, times)
    return cv2.createMergeDebevec().process(frames, times, response)


def brackets(data):
    ours = np.array([likeness(data_sets.bracket(data, name), FORMS.values()) for name in BRACKETS])
    both = np.column_stack([list(BRACKETS.values()), ours])
    rows = dict(zip(BRACKETS, both, strict=True)) | {"Mean": both.mean(0)}
    print_table(["Bracket", "Paper", *FORMS], rows)
    return [
        verdict("Brackets: mean SSIM", ours[:, 0].mean(), at_least=0.99),
        verdict("Brackets: lowest SSIM", ours[:, 0].min(), at_least=0.97),
    ]


def pairs(data):
    rows = {}
    for name, folder in PAIRS.items():
        ours = np.array([likeness(pair, FORMS.values()) for pair in data_sets.pairs(data / folder)])
        rows[name] = [ours[:, 0].min(), *ours.mean(0)]
    print_table(["Pairs", "Lowest", *FORMS], rows)
    return [verdict(f"Pairs, {name}: mean SSIM", rows[name][1], at_least=0.95) for name in rows]


def memorial(data):
    frames = data_sets.bracket(data, "memorial")
    light = radiance(frames)
    rows = {}
    for method, published in MEMORIAL.items():
        rows[f"`{method}`, paper"] = published
        rows[f"`{method}`, ours"] = metrics.tmqi(light, fused(frames, method))
    print_table(["TMQI of memorial", "Q", "S", "N"], rows)
    return []


def multi_factor(data):
    values = []
    for name in BRACKETS:
        frames = data_sets.bracket(data, name)
        results = [fused(frames, method) for method in RIVALS.values()]
        values.append([[metric(result) for result in results] for metric in SHARES])
    shares = values / np.sum(values, -1, keepdims=True)
    rows = {}
    for ours, (metric, published) in zip(shares.swapaxes(0, 1), SHARES.items(), strict=True):
        name = metric.__name__.replace("_", " ").capitalize()
        rows |= {f"{name}, Table {n}": table for n, table in enumerate(published, 1)}
        rows[f"{name}, ours"] = ours.mean(0)
        rows[f"{name}, brackets won"] = np.bincount(ours.argmax(1), minlength=len(RIVALS))
    print_table(["Share of the six methods' sum", *RIVALS], rows)
    return []


PARTS = {"brackets": brackets, "pairs": pairs, "memorial": memorial, "multi-factor": multi_factor}

if __name__ == "__main__":
    met = [ok for part in sys.argv[1:] or PARTS for ok in PARTS[part](data_folder())]
    sys.exit(not all(met))
