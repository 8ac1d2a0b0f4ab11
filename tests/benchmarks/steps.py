"""How often the uncertainty of a step covers the truth: `python -m tests.benchmarks.steps`."""

import sys
import warnings

import numpy as np

import napari_fusion as nf
from napari_fusion.api.measuring.height_map import HeightMap
from tests.terraces import stack_of, terrace


def trial(seed):
    """Yield each case's name, error and uncertainty, in planes, for one random step."""
    rng = np.random.default_rng(seed)
    true, slopes = rng.uniform(0, 3), rng.normal(0, 0.003, 2)
    depth = terrace(rng.uniform(3.5, 4.5), true, slopes)
    optics = {"blur": np.exp(rng.uniform(-0.9, 1.2)), "grain": rng.uniform(0.5, 1.5)}
    stack = stack_of(depth, noise=np.exp(rng.uniform(-6, -4.2)), seed=seed, **optics)
    for method in ("focus", "depth-map"):
        heights = HeightMap(nf.fuse(stack, method))
        for size, half in (("large", 32), ("small", 10)):
            first, second = ((48 - half, x - half, 48 + half, x + half) for x in (44, 148))
            try:
                plain, levelled = (
                    heights.step(first, second, t) for t in (None, heights.level(first))
                )
            except nf.FusionError:
                continue
            unlevelled = true + 104 * slopes[1]
            yield f"{method}, {size}", plain.height - unlevelled, plain.uncertainty
            yield f"{method}, {size}, levelled", levelled.height - true, levelled.uncertainty


def main(count=200):
    warnings.simplefilter("ignore", nf.FusionWarning)
    cases = {}
    for seed in range(count):
        for name, *found in trial(seed):
            cases.setdefault(name, []).append(found)
    print("| Case | Steps | Covered | RMS error | Median uncertainty |\n|---|---|---|---|---|")
    for name, found in sorted(cases.items()):
        errors, widths = np.transpose(found)
        covered, rms = np.mean(np.abs(errors) <= widths), np.sqrt(np.mean(errors**2))
        print(f"| {name} | {len(errors)} | {covered:.0%} | {rms:.2f} | {np.median(widths):.2f} |")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
