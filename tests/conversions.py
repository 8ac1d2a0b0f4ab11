"""How the test data that was not kept as published is made from its originals."""

import hashlib

import h5py
import mrc
import numpy as np
import tifffile
from PIL import Image


def png(original, target):
    """The TIFFs are saved as PNG."""
    with Image.open(original) as picture:
        Image.fromarray(np.asarray(picture.convert("RGB"))).save(target)


def grey(original, target):
    """The three equal colours of each field are reduced to one."""
    with Image.open(original) as picture:
        tifffile.imwrite(target, np.asarray(picture.getchannel(0)), compression="zlib")


def imagej(original, target):
    """The DeltaVision file is saved as an ImageJ TIFF."""
    with mrc.DVFile(original) as file:
        values, axes = np.squeeze(file.asarray()), [a for a, n in file.sizes.items() if n > 1]
        x, y, z = (round(size, 5) for size in (file.hdr.dx, file.hdr.dy, file.hdr.dz))
    values = values.transpose([axes.index(axis) for axis in "ZCYX"])
    metadata = {"axes": "ZCYX", "spacing": z, "unit": "um"}
    tifffile.imwrite(target, values, imagej=True, resolution=(1 / x, 1 / y), metadata=metadata)


def coarse_levels(original, target):
    """Only the resolution levels 2 and 3 are kept, as levels 0 and 1."""
    with h5py.File(original) as whole, h5py.File(target, "w") as part:
        part.attrs.update(whole.attrs)
        for name in set(whole) - {"DataSet"}:
            whole.copy(name, part)
        for level in (0, 1):
            name = "DataSet/ResolutionLevel {}"
            whole.copy(name.format(level + 2), part, name.format(level))
        finest = part["DataSet/ResolutionLevel 0/TimePoint 0/Channel 0"].attrs
        for axis in "XYZ":
            part["DataSetInfo/Image"].attrs[axis] = finest[f"ImageSize{axis}"]


CONVERSIONS = {convert.__name__: convert for convert in (png, grey, imagej, coarse_levels)}


def checksum_of_pixels(path):
    """A converted file's bytes depend on the version of its writer, but its pixels do not."""
    if path.suffix == ".ims":
        with h5py.File(path) as file:
            channels = file["DataSet/ResolutionLevel 0/TimePoint 0"].values()
            values = np.stack([channel["Data"] for channel in channels])
    elif path.suffix == ".tif":
        values = tifffile.imread(path)
    else:
        with Image.open(path) as picture:
            values = np.asarray(picture)
    return hashlib.sha256(str(values.shape).encode() + values.tobytes()).hexdigest()[:16]
