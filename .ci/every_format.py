"""A short real job in each format, for an installation that has no test tools.

python .ci/every_format.py FOLDER_OF_TEST_DATA
"""

import sys
import tempfile
import warnings
from importlib import import_module
from pathlib import Path

import mrcfile
import numpy as np
from distributed import Client, LocalCluster
from PIL import Image as Picture

import napari_fusion as nf
from napari_fusion.cli import main
from napari_fusion.io.formats import FORMATS
from napari_fusion.samples import focus_stack

INSTRUMENTS = (
    "formats/czi/*.czi",
    "formats/nd2/*.nd2",
    "formats/lif/*.lif",
    "formats/imaris/*.ims",
    "formats/ome-tiff/z-series.ome.tif",
    "formats/ome-zarr/image-03.zarr",
    "medical/dicom-enhanced-ct/*.dcm",
)


def check_mean(source: Path, folder: Path) -> None:
    stack = nf.read(source)
    nf.write(nf.fuse(stack, "mean").image, path := folder / "mean.ome.tif", overwrite=True)
    expected = np.asarray(stack).mean(stack.axes.index("Z"))
    np.testing.assert_allclose(np.asarray(nf.read(path)), expected, atol=1)
    print("read", source.name)


def check_written(image: nf.Image, path: Path, tolerance: float = 0) -> None:
    nf.write(image, path)
    difference = np.asarray(nf.read(path), float) - np.asarray(image)
    assert np.abs(difference).mean() <= tolerance, path
    print("wrote", path.name)


def run(data: Path, folder: Path) -> None:
    for row in FORMATS:  # A few have no sample; they must import, at least.
        if row.reader:
            import_module(f"napari_fusion.io.{row.reader}")
    import_module("napari_fusion.viewer.hooks")

    nf.write(focus_stack((128, 192), 6), source := folder / "stack.ome.tif")
    assert main(["fuse", str(source), "-o", str(folder / "sharp.tif")]) == 0
    sharp = nf.read(folder / "sharp.tif")
    for suffix in ("ome.tif", "ome.zarr", "png", "jpg"):
        check_written(sharp, folder / f"a.{suffix}", tolerance=4 * (suffix == "jpg"))
    for suffix in ("bmp", "webp"):
        Picture.fromarray(np.asarray(sharp)).save(path := folder / f"a.{suffix}", lossless=True)
        np.testing.assert_array_equal(np.asarray(nf.read(path)), np.asarray(Picture.open(path)))

    series = data / "medical/sts-001-ct-mr-pet/PET_dicom"
    scan = nf.fuse([series, series], "mean").image
    for suffix in ("nii.gz", "nrrd", "dcm"):
        check_written(scan, folder / f"scan.{suffix}", tolerance=0.01)

    mrcfile.write(folder / "stack.mrc", np.arange(240, dtype="i2").reshape(4, 6, 10))
    check_mean(folder / "stack.mrc", folder)
    for pattern in INSTRUMENTS:
        check_mean(min(data.glob(pattern)), folder)
    assert np.asarray(nf.read(data / "formats/dng/colorchart.dng")).any()

    plate = nf.fuse(data / "plates/imagexpress", "mean").image
    options = {"n_workers": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster, set_as_default=False) as client:
        nf.write(plate, folder / "plate.zarr", resources=nf.Resources(scheduler=client))
    np.testing.assert_array_equal(np.asarray(nf.read(folder / "plate.zarr")), np.asarray(plate))
    print("wrote a plate on a cluster")


if __name__ == "__main__":
    warnings.simplefilter("ignore", nf.FusionWarning)
    with tempfile.TemporaryDirectory() as scratch:
        run(Path(sys.argv[1]), Path(scratch))
