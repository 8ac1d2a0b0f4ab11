"""Reading masks, contours and segmentations as labels."""

import json
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from napari_fusion import io
from napari_fusion.core import progress
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image, derived, transposed
from napari_fusion.io.locations import PathLike, locate
from napari_fusion.io.medical.dicom.finding import files_below, is_dicom
from napari_fusion.io.medical.labels import LabelImage
from napari_fusion.prepare.geometry.grids import Grid, has_geometry

NAMES_SUFFIX = ".labels.json"  # Beside a mask, whose format has no place for names.


def read_labels(path: PathLike, like: Image | None = None) -> LabelImage:
    """Read an RTSTRUCT, a SEG or a mask as an image of labels, whose `names` go by number.

    Parameters
    ----------
    path
        A DICOM file of contours or segments, or any image of whole numbers.
    like
        The scan that they belong to. Contours that were drawn in its slices get its grid.
    """
    location = locate(path)
    file = Path(location)
    # Archives keep each such file alone in a folder.
    inner = [f for f in files_below(file) if is_dicom(f)] if file.is_dir() else [file]
    name = re.sub(r"(\.nii\.gz|\.seg\.nrrd|\.ome\.\w+|\.[a-z]\w{1,4})$", "", file.name, flags=re.I)
    if len(inner) == 1 and is_dicom(inner[0]):
        from napari_fusion.io.medical.dicom.structures import read_structures

        if (labels := read_structures(inner[0], like)) is not None:
            labels.metadata = replace(labels.metadata, name=name, paths=(location,))
            return labels
    try:
        names = json.loads(file.with_name(name + NAMES_SUFFIX).read_bytes())
        names = {int(number): str(text) for number, text in names.items()}
    except (OSError, ValueError, AttributeError):
        names = {}
    return as_labels(derived(io.read(path), name=name), like, names)


def as_labels(image: Image, like: Image | None, names: Mapping[int, str]) -> LabelImage:
    """Return a mask as whole numbers. One that states no place takes that of `like`."""
    title = next(iter(image.metadata.paths), "The image of labels")
    values = np.nan_to_num(np.asarray(image := transposed(image)))
    if image.axes == f"{image.space}S" and not np.ptp(values[..., :3], axis=-1).any():
        values = values[..., 0]  # Grey that was saved as colour.
    if values.ndim != len(image.space) or (like and like.space != image.space):
        raise FusionError(
            f"{title} has the axes {image.axes}; give labels as one "
            f"{'picture' if like and like.space == 'YX' else 'volume'} of whole numbers."
        )
    if values.dtype.kind == "f":
        values, exact = np.rint(values), values
        if np.abs(values - exact).max() > 1e-3:
            if values.max() > 1:
                raise FusionError(f"{title} holds fractions; give a mask of whole numbers.")
            progress.note("A mask of fractions is taken to be where they are over a half")
    if values.min() < 0 or values.max() >= 2**24:
        raise FusionError(f"{title} holds values outside 0 to 16 million; give a mask or labels.")
    values = values.astype(np.min_scalar_type(int(values.max())))
    image = derived(image, values, image.space, value_unit=None, value_range=None)
    if like is not None and not has_geometry(image):
        if values.shape != Grid.of(like).shape:
            raise FusionError(f"{title} states no place and differs in size from its source.")
        image = derived(image, affine=like.affine, units=like.units)
    numbers = np.unique(values[values > 0]).tolist()
    return LabelImage.of(image, {number: names.get(number, "") for number in numbers})
