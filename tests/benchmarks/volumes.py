"""Medical volumes. Name any of speed, memory, quality and registration to run only those."""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import SimpleITK as sitk
import zarr

import napari_fusion as nf
from napari_fusion.core.image import derived
from napari_fusion.quality import metrics
from napari_fusion.samples.phantom import head_phantom
from tests.benchmarks.measuring import best_times, run_measured, verdict
from tests.conftest import SHARED_DATA
from tests.scans import registration_error, rigid_motion

DATA = Path(os.environ.get("FUSION_TEST_DATA", SHARED_DATA)) / "medical"
HEAD = ("head-t1-pd/t1.nii.gz", "head-t1-pd/pd.nii.gz")
THIGH = ("sts-001-ct-mr-pet/CT.nii.gz", "sts-001-ct-mr-pet/MR_T1.nii.gz")


def enlarged(image, shape):
    values = np.asarray(image)
    zoom = np.divide(values.shape, shape)
    for axis, length in enumerate(shape):
        values = values.take((np.arange(length) * zoom[axis]).astype(int), axis)
    return derived(image, values, affine=image.affine @ np.diag([*zoom, 1]))


def to_itk(image):
    volume = sitk.GetImageFromArray(np.asarray(image))
    volume.SetSpacing(image.spacing[::-1])
    volume.SetDirection((image.affine[:3, :3] / image.spacing)[::-1, ::-1].ravel().tolist())
    volume.SetOrigin(image.affine[2::-1, 3].tolist())
    return volume


def speed(repeats=2):
    phantom = head_phantom()
    np.asarray(nf.fuse(phantom).image)  # Loads the compiled kernels.
    sources = [enlarged(image, (300, 512, 512)) for image in phantom]
    ct, mri = map(to_itk, sources)

    def peer():
        moved = sitk.Resample(mri, ct, sitk.Transform(), sitk.sitkLinear, 0, sitk.sitkFloat32)
        for volume in (ct, moved):
            sitk.SmoothingRecursiveGaussian(volume, 2.0)

    times = best_times({"ours": lambda: np.asarray(nf.fuse(sources).image), "peer": peer}, repeats)
    print(f"fusion {times['ours']:.2f} s, SimpleITK {times['peer']:.2f} s")
    return [
        verdict("512 × 512 × 300: time / SimpleITK's", times["ours"] / times["peer"], at_most=3)
    ]


def memory():
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, name) for name in ("ct.zarr", "mri.zarr", "fused.ome.zarr")]
        for path, image in zip(paths, head_phantom(), strict=False):
            block = np.asarray(enlarged(image, (128, 128, 128)))
            store = zarr.create_array(
                path, shape=(1024,) * 3, chunks=block.shape, dtype=block.dtype
            )
            store.blocks[0, 0, 0] = block
            for corner in list(np.ndindex(8, 8, 8))[1:]:  # Links spare the time and the disk.
                chunk = path.joinpath("c", *map(str, corner))
                chunk.parent.mkdir(parents=True, exist_ok=True)
                chunk.hardlink_to(path / "c/0/0/0")
        command = [Path(sys.executable).with_name("napari-fusion"), "fuse", *paths[:2]]
        options = ["--preset", "ct-mri", "--memory", "2GB", "-o", paths[2]]
        seconds, peak = run_measured(command + options)
    print(f"{seconds:.0f} s")
    return [verdict("two 1024³ Zarr volumes, --memory 2GB: peak GB", peak / 1e9, at_most=2.5)]


def quality():
    pairs = [
        [np.asarray(nf.read(str(path)[:-6] + end)) for end in ("ct.png", "mri.png")]
        for path in sorted((DATA / "harvard-ct-mri").glob("*_ct.png"))
    ]
    scores = {}
    for name in ("mean", "max", "laplacian", "guided-filter", "ct-mri"):
        choice = {"preset" if name == "ct-mri" else "method": name}
        fused = [np.asarray(nf.fuse(pair, **choice).image) for pair in pairs]
        scores[name] = np.mean([metrics.qabf(p, f) for p, f in zip(pairs, fused, strict=True)])
        print(f"Q^AB/F of {name}: {scores[name]:.3f}")
    met = [verdict("harvard-ct-mri: Q^AB/F of the preset", scores["ct-mri"], at_least=0.62)]
    for label, sources in (("phantom", head_phantom()), ("sts-001", [DATA / n for n in THIGH])):
        whole, sliced = (nf.fuse(sources, slice_axis=axis) for axis in (None, "Z"))
        for output in ("image", "weights"):
            ratio = slice_variation(getattr(whole, output)) / slice_variation(
                getattr(sliced, output)
            )
            met.append(verdict(f"{label}: {output} variation, 3-D / by slice", ratio, at_most=1))
    return met


def slice_variation(image):
    """The mean absolute difference between neighbouring slices."""
    return np.abs(np.diff(np.asarray(image), axis=-3)).mean()


def registration(trials=3):
    t1, pd, ct = (derived(i, np.asarray(i)) for i in (nf.read(DATA / n) for n in (*HEAD, THIGH[0])))

    def movement(*sources):
        return nf.fuse(sources, "mean", register=True).details["transforms"].movements[0]

    base = movement(t1, pd)
    print(f"head-t1-pd: {base.describe('mm')}")
    random, met = np.random.default_rng(0), []
    cases = (("PD on T1", t1, pd, base.matrix), ("CT on itself", ct, ct, np.eye(4)))
    for label, fixed, moving, start in cases:
        errors = []
        for _ in range(trials):
            axis, direction = (v / np.linalg.norm(v) for v in random.normal(size=(2, 3)))
            known = rigid_motion(fixed, 15 * axis, 20 * direction)
            found = movement(fixed, derived(moving, affine=known @ moving.affine))
            errors.append(registration_error(found.matrix, known @ start, fixed))
        met.append(verdict(f"{label}, 15° and 20 mm: worst error in mm", max(errors), at_most=0.5))
    return met


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, memory, quality, registration)}
    verdicts = [met for name in sys.argv[1:] or parts for met in parts[name]()]
    sys.exit(not all(verdicts))
