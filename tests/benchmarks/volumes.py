"""Medical volumes. Name any of speed, memory, registration and bends to run only those."""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import SimpleITK as sitk
import zarr
from scipy import ndimage

import napari_fusion as nf
from napari_fusion.core.image import derived
from napari_fusion.prepare.geometry.grids import apply
from napari_fusion.samples.phantom import head_phantom
from tests.benchmarks.measuring import best_times, run_measured, verdict
from tests.conftest import data_folder
from tests.scans import registration_error, rigid_motion

DATA = data_folder() / "medical"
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
    mri, errors = nf.read(DATA / THIGH[1]), []
    base = movement(ct, mri)
    for _ in range(3 * trials):
        axis, direction = (v / np.linalg.norm(v) for v in random.normal(size=(2, 3)))
        known = rigid_motion(mri, random.uniform(10, 20) * axis, random.uniform(10, 60) * direction)
        found = movement(ct, derived(mri, affine=known @ mri.affine))
        errors.append(registration_error(found.matrix, known @ base.matrix, ct))
    return [
        *met,
        verdict("sts-001 from other starts: worst difference in mm", max(errors), at_most=2),
    ]


def bent(image, seed, most):
    """Return an image bent at random, and the world's point that each of its voxels shows."""
    knots = np.random.default_rng(seed).normal(size=(3, 6, 6, 6))
    shifts = np.stack([ndimage.zoom(part, np.divide(image.shape, 6), np.float32) for part in knots])
    shifts *= most / np.linalg.norm(shifts, axis=0).max()
    indices = np.indices(image.shape) + shifts / np.reshape(image.spacing, (3, 1, 1, 1))
    values = ndimage.map_coordinates(np.asarray(image, np.float32), indices, order=1)
    return derived(image, values), apply(image.affine, np.moveaxis(indices, 0, -1))


def elastix_defaults(fixed, moving):
    """Return the displacements that elastix's default rigid and B-spline maps find, as ZYX."""
    with tempfile.TemporaryDirectory() as folder:
        fitter, field = sitk.ElastixImageFilter(), sitk.TransformixImageFilter()
        for step in (fitter, field):
            step.LogToConsoleOff()
            step.SetOutputDirectory(folder)
            step.SetMovingImage(sitk.Cast(to_itk(moving), sitk.sitkFloat32))
        fitter.SetFixedImage(sitk.Cast(to_itk(fixed), sitk.sitkFloat32))
        fitter.SetParameterMap(sitk.GetDefaultParameterMap("rigid"))
        fitter.AddParameterMap(sitk.GetDefaultParameterMap("bspline"))
        start = time.process_time()
        fitter.Execute()
        seconds = time.process_time() - start
        field.SetTransformParameterMaps(fitter.GetTransformParameterMaps())
        field.ComputeDeformationFieldOn()
        field.Execute()
        return sitk.GetArrayFromImage(field.GetDeformationField())[..., ::-1], seconds


def bends(cases=((0, 6), (1, 12))):
    """The PD scan is bent by a known field, and the T1 is fitted to it."""
    t1, pd = (derived(i, np.asarray(i)) for i in (nf.read(DATA / name) for name in HEAD))
    unbent = nf.fuse([pd, t1], "mean", register=True).details["transforms"].movements[0]
    met = []
    for seed, most in cases:
        fixed, shown = bent(pd, seed, most)
        head = ndimage.binary_erosion(np.asarray(fixed) > 40, iterations=3)
        points, true = apply(fixed.affine, np.argwhere(head)), unbent(shown[head])
        start = time.process_time()
        found = nf.fuse([fixed, t1], "mean", registration="deformable").details["transforms"]
        seconds = time.process_time() - start
        shifts, peer_seconds = elastix_defaults(fixed, t1)
        ours, peer, rigid = (
            np.linalg.norm(places - true, axis=1).mean()
            for places in (found.movements[0](points), points + shifts[head], unbent(points))
        )
        print(
            f"mean error {ours:.2f} mm in {seconds:.0f} s of CPU; elastix's defaults {peer:.2f} mm"
        )
        print(f"in {peer_seconds:.0f} s; rigid alone {rigid:.2f} mm")
        met.append(verdict(f"bends of {most} mm: error / elastix's", ours / peer, at_most=1))
        met.append(verdict("and time / elastix's", seconds / peer_seconds, at_most=1))
    return met


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, memory, registration, bends)}
    verdicts = [met for name in sys.argv[1:] or parts for met in parts[name]()]
    sys.exit(not all(verdicts))
