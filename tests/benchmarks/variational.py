"""Variational fusion: its speed, its memory, and what it reaches on real images.

python -m tests.benchmarks.variational [PART]...

The parts are once, speed, depth, scaling, memory, tiles, brackets and grey.
"""

import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image

import napari_fusion as nf
from napari_fusion.quality import metrics
from tests.benchmarks.measuring import run_measured, verdict
from tests.conftest import data_folder
from tests.methods.variational.plain import TO_YCBCR, Paper
from tests.quality import data_sets
from tests.quality.data_sets import print_table

# Hafner and Weickert's table 2: sources, width and height, and seconds on a GTX 970.
PAPER_SECONDS = {(3, 640, 480): 4, (3, 1024, 768): 7, (5, 640, 480): 8, (5, 1024, 768): 18}
PLAIN_STEPS = 100
ONE_THREAD = nf.Resources(workers=1)


def chateau(count, width, height):
    folder = data_folder() / "exposure/chateau"
    paths = [folder / f"chateau{stop}.jpg" for stop in np.linspace(-4, 4, count, dtype=int)]
    return [np.asarray(Image.open(path).resize((width, height), Image.LANCZOS)) for path in paths]


def mosaic(side):
    """Mirrored copies of one bracket, so that every size has the same kind of detail."""
    return [np.pad(f, [(0, side - 512)] * 2 + [(0, 0)], "symmetric") for f in chateau(3, 512, 512)]


def cpu_time(function, *arguments, **settings):
    start = time.process_time()
    return function(*arguments, **settings), time.process_time() - start


def solved(sources, resources=ONE_THREAD, **settings):
    fusion = nf.fuse(sources, "variational", resources=resources, **settings)
    np.asarray(fusion.image)
    return fusion


def seconds_to_reach(sources, paper, energy):
    """Time the first run, of ever longer ones, whose weights the transcription rates as low."""
    for limit in (10, 20, 50, 100, 200, 400, 800, 1600, 10_000):
        with warnings.catch_warnings(action="ignore", category=nf.FusionWarning):
            fusion, seconds = cpu_time(solved, sources, max_iterations=limit)
        if paper.energy(np.asarray(fusion.weights)) <= energy:
            return seconds
    return np.inf


def once():
    sources = chateau(3, 1024, 768)
    print(f"Three exposures of 1024 × 768: {cpu_time(solved, sources)[1]:.1f} s of one core")
    return True


def speed():
    rows, met = {}, True
    for size, gpu_seconds in PAPER_SECONDS.items():
        sources, label = chateau(*size), "{} × {} × {}".format(*size)
        fusion, converging = cpu_time(solved, sources)
        paper = Paper(np.array(sources) / 255, colour=True)
        weights, plain = cpu_time(paper.descend, paper.uniform(), PLAIN_STEPS)
        start, energy, best = map(paper.energy, (paper.uniform(), weights, fusion.weights))
        fast = seconds_to_reach(sources, paper, energy)
        met &= verdict(f"{label}: times as fast at equal energy", plain / fast, at_least=30)
        share = f"{(start - energy) / (start - best):.1%}"
        rows[label] = (f"{converging:.1f}", gpu_seconds, f"{plain:.1f}", share, f"{fast:.2f}")
    titles = ("Converged, s", "Paper's GPU, s", "Plain, s", "Its share of the drop", "Equal, s")
    print_table(("Sources", *titles), rows)
    return met


def depth():
    """Run the transcription until the paper's rule stops it, on a size at which that is quick."""
    sources = chateau(3, 240, 180)
    paper = Paper(np.array(sources) / 255, colour=True)
    weights, plain = cpu_time(paper.converge)
    ours = np.asarray(solved(sources).weights)
    start, wanted, reached = map(paper.energy, (paper.uniform(), weights, ours))
    shortfall = 100 * (reached - wanted) / (start - wanted)
    psnr = metrics.psnr(paper.image(weights), paper.image(ours))
    ratio = plain / seconds_to_reach(sources, paper, wanted)
    return all(
        [
            verdict("Energy above the transcription's, % of its drop", shortfall, at_most=0.5),
            verdict("PSNR against the transcription, dB", psnr, at_least=40) or shortfall < 0,
            verdict("Times as fast to its converged energy", ratio, at_least=30),
        ]
    )


def scaling():
    rows, rates = {}, []
    for side in (512, 1024, 2048):
        fusion, seconds = cpu_time(solved, mosaic(side))
        rates.append(seconds / side**2 * 1e6)
        rows[f"3 × {side}²"] = (
            f"{seconds:.1f}",
            f"{rates[-1]:.1f}",
            fusion.details["iterations"][-1],
        )
    print_table(("Sources", "Seconds", "Per megapixel", "Iterations"), rows)
    return verdict("Time per pixel, 2048² over 512²", rates[-1] / rates[0], at_most=1.5)


def memory():
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{index}.tif") for index in range(3)]
        for path, frame in zip(paths, mosaic(8192), strict=True):
            tifffile.imwrite(path, frame, tile=(512, 512), photometric="rgb")
        command = [Path(sys.executable).with_name("napari-fusion"), "fuse", *paths]
        options = ["-o", Path(folder, "fused.tif"), "--method", "variational", "--memory", "2GB"]
        seconds, peak = run_measured(command + options)
    print(f"3 × 8192² took {seconds:.0f} s")
    return verdict("Peak memory with --memory 2GB, GB", peak / 1e9, at_most=2)


def tiles():
    data, met = data_folder(), True
    colours = np.asarray(Image.open(data / "spectral/cadik-24/img2.jpg"))
    jobs = {"exposure-variational": data_sets.bracket(data, "kluki"), "colour-to-grey": colours}
    tight = {"tile": 128, "resources": nf.Resources(memory="20MB", workers=1)}
    for preset, sources in jobs.items():
        floats = np.float32(sources) / 255
        whole, tiled = (
            np.asarray(
                nf.fuse(list(floats) if floats.ndim > 3 else floats, preset=preset, **how).image
            )
            for how in ({}, tight)
        )
        worst = 255 * np.abs(tiled - whole).max()
        met &= verdict(f"{preset}: largest change by tiling, of 255", worst, at_most=1)
    return met


def brackets():
    ways = {
        "`variational`": {"method": "variational"},
        "`exposure-variational`": {"preset": "exposure-variational"},
        "`multi-scale`": {"method": "multi-scale"},
    }
    rows = {}
    for name in data_sets.BRACKETS:
        frames = data_sets.bracket(data_folder(), name)
        rows[name] = [
            metrics.mef_ssim(frames, nf.fuse(frames, **way).image) for way in ways.values()
        ]
    print_table(("MEF-SSIM", *ways), rows | {"Mean": np.mean(list(rows.values()), axis=0)})
    return True


def grey():
    pictures = data_sets.pictures(data_folder() / "spectral/cadik-24")
    greys = {"Luminance": [np.rint(rgb @ TO_YCBCR[0]).astype(np.uint8) for rgb in pictures]}
    for preset in ("colour-to-grey", "colour-to-grey-global"):
        greys[f"`{preset}`"] = [nf.fuse(rgb, preset=preset).image for rgb in pictures]
    rows = {
        name: np.mean(list(map(metrics.e_score, pictures, images)), axis=0)
        for name, images in greys.items()
    }
    print_table(("Conversion", "E-score", "CCPR", "CCFR"), rows)
    lead = rows["`colour-to-grey-global`"][0] - rows["Luminance"][0]
    return verdict("E-score of the global term, above luminance", lead, at_least=0)


if __name__ == "__main__":
    parts = {f.__name__: f for f in (once, speed, depth, scaling, memory, tiles, brackets, grey)}
    solved(chateau(3, 96, 64))  # Compiling is not timed.
    results = [parts[name]() for name in sys.argv[1:] or parts]
    sys.exit(not all(results))
