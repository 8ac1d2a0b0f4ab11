"""Stitching's speed and memory: python -m tests.benchmarks.mosaics [--side 2048] [--only NAME]

At the full size it writes 8.4 GB of fields to a temporary folder. The comparison with
multiview-stitcher needs --peer, the Python of an environment that has it.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import tifffile
from scipy import ndimage

import napari_fusion as nf
from tests.benchmarks.measuring import best_times, run_measured, verdict

_PEER = """
import json, sys, time
from pathlib import Path
import numpy as np, tifffile
from multiview_stitcher import fusion, msi_utils, param_utils, registration
from multiview_stitcher import spatial_image_utils as spatial

folder, times = Path(sys.argv[1]), []
for _ in range(2):
    start, views = time.perf_counter(), []
    for name, (y, x) in json.loads((folder / "stage.json").read_text()).items():
        view = spatial.get_sim_from_array(
            tifffile.imread(folder / name), dims=["y", "x"], scale={"y": 1, "x": 1},
            translation={"y": y, "x": x}, transform_key="stage")
        views.append(msi_utils.get_msim_from_sim(view, scale_factors=[]))
    found = registration.register(
        views, reg_channel_index=0, transform_key="stage", new_transform_key="found")
    fused = fusion.fuse([msi_utils.get_sim_from_msim(v) for v in views], transform_key="found")
    np.asarray(fused.data)
    times.append(time.perf_counter() - start)
moves = [param_utils.translation_from_affine(np.asarray(p)[0]).tolist() for p in found]
(folder / "peer.json").write_text(json.dumps({"seconds": min(times), "moves": moves}))
"""


def write_fields(folder, grid, side, planes, between_pixels=False):
    """Write a scan with 10% overlap and a TileConfiguration.txt; return true and nominal places."""
    random, period = np.random.default_rng(0), max(side, 512) + 200
    noise = np.fft.rfft2(random.standard_normal((period, period), np.float32))
    spectrum = sum(ndimage.fourier_gaussian(noise, s, period) * s for s in (1, 4, 16))
    blurs = [ndimage.fourier_gaussian(spectrum, 0.8 * n, period) for n in range(planes)]
    scale = 2500 / np.fft.irfft2(spectrum).std()
    bands = np.arange(period) * planes // period
    pictures = np.array([np.fft.irfft2(blur) * scale + 20000 for blur in blurs], np.float32)
    scene = np.array([pictures[np.abs(bands - z), np.arange(period)] for z in range(planes)])
    scene += random.standard_normal(scene.shape, np.float32) * 40
    nominal = np.indices(grid).reshape(2, -1).T * round(0.9 * side)
    places = nominal + random.uniform(-5, 5, nominal.shape)
    line = np.linspace(-1, 1, side, dtype=np.float32) ** 2
    light = 1 - (line[:, None] + line) / 8
    folder.mkdir()
    stage = {f"field{n:04}.tif": place for n, place in enumerate(nominal.tolist())}
    for name, place in zip(stage, places, strict=True):
        rows, columns = ((int(start) + np.arange(side + 1)) % period for start in np.floor(place))
        if between_pixels:
            moved = np.fft.irfft2(ndimage.fourier_shift(spectrum, -(place % 1), period))
            field = (moved * scale + 20000)[None, rows[:-1]][..., columns[:-1]]
            field += random.normal(0, 40, field.shape)
        else:  # Linear interpolation is quick, and still makes every field need resampling.
            field = scene[:, rows].take(columns, axis=2)
            down, across = (place % 1).astype(np.float32)
            field = field[:, :-1] * (1 - down) + field[:, 1:] * down
            field = field[..., :-1] * (1 - across) + field[..., 1:] * across
        field *= light * np.float32(random.uniform(0.95, 1.05))
        values = np.squeeze(field.astype(np.uint16))
        tifffile.imwrite(
            folder / name, values, imagej=True, metadata={"axes": "ZYX"[-values.ndim :]}
        )
    lines = [f"{name}; ; ({x}, {y})" for name, (y, x) in stage.items()]
    (folder / "TileConfiguration.txt").write_text("\n".join(["dim = 2", *lines]))
    (folder / "stage.json").write_text(json.dumps(stage))
    return places, nominal


def worst_error(found, true):
    misses = found - true
    return np.hypot(*(misses - misses.mean(axis=0)).T).max()


def slide(root, options):
    """100 stacks within a budget, beside the same fields fused apart."""
    write_fields(root / "slide", (options.rows,) * 2, options.side, 10)
    command = [sys.executable, "-m", "napari_fusion", "fuse", "--memory", "1GB", "--overwrite"]
    write_fields(root / "few", (2, 2), 256, 10)
    idle = 0
    for flag in ("--stitch", "--no-stitch"):  # Compiles, and shows what the libraries take.
        for _ in range(2):
            _, peak = run_measured([*command, root / "few", flag, "-o", root / "o.ome.zarr"])
        idle = max(idle, peak)
    runs = {
        flag: run_measured([*command, root / "slide", flag, "-o", root / "o.ome.zarr"])
        for flag in ("--no-stitch", "--stitch")
    }
    (apart, _), (joined, peak) = runs.values()
    print(f"Apart {apart:.1f} s, stitched {joined:.1f} s; peak {peak / 1e9:.2f} GB in all.")
    return [
        verdict("Stitched time over unstitched", joined / apart, at_most=1.5),
        verdict("Peak memory above a tiny run's, in GB", (peak - idle) / 1e9, at_most=1),
    ]


def many(root, options):
    """The cost of each field must not grow with their number."""
    grids = {100: (10, 10), 1000: (25, 40)}
    for count, grid in grids.items():
        write_fields(root / str(count), grid, 192, 4)
    runs = {n: lambda n=n: np.asarray(nf.fuse(root / str(n)).image) for n in grids}
    times = best_times(runs, repeats=2)
    print(f"100 fields {times[100]:.1f} s, 1,000 fields {times[1000]:.1f} s.")
    return [
        verdict("Cost of a field among 1,000 over 100", times[1000] / times[100] / 10, at_most=1.2)
    ]


def flat(root, options):
    """Registering and fusing flat fields, from files to an array, beside multiview-stitcher."""
    if options.peer is None:
        print("Give --peer to compare with multiview-stitcher.")
        return []
    folder = root / "flat"
    true, nominal = write_fields(folder, (4, 4), options.side // 2, 1, between_pixels=True)
    ours = best_times({"ours": lambda: np.asarray(nf.fuse(folder).image)}, repeats=2)["ours"]
    error = worst_error(nf.fuse(folder).details["transforms"].places, true)
    subprocess.run([options.peer, "-W", "ignore", "-c", _PEER, folder], check=True)
    peer = json.loads((folder / "peer.json").read_text())
    theirs = worst_error(nominal + peer["moves"], true)
    print(f"Ours {ours:.2f} s; multiview-stitcher {peer['seconds']:.2f} s.")
    return [
        verdict("Speed over multiview-stitcher's", peer["seconds"] / ours, at_least=3),
        verdict("Worst error in pixels, against its own", error, at_most=round(theirs, 3)),
    ]


def main():
    parts = {part.__name__: part for part in (slide, many, flat)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=2048, help="of a field, in pixels")
    parser.add_argument("--rows", type=int, default=10, help="and columns, of the slide")
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--peer", help="a Python that has multiview-stitcher")
    options = parser.parse_args()
    warnings.simplefilter("ignore", nf.FusionWarning)
    met = []
    for name in [options.only] if options.only else parts:
        with tempfile.TemporaryDirectory() as root:
            met += parts[name](Path(root), options)
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
