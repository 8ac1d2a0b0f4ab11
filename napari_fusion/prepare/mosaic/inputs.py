"""From opened inputs to one image whose positions are a mosaic's fields."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from napari_fusion import io
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image, Position, cropped, derived, relabelled, transposed
from napari_fusion.core.pixels import Stacked
from napari_fusion.core.progress import held_messages, note, warn
from napari_fusion.io.indexes import field_list_in
from napari_fusion.io.locations import has_suffix, parent_of, stem_of
from napari_fusion.io.missing import Deepened
from napari_fusion.io.series import FIELDS
from napari_fusion.prepare.inputs import check_alike
from napari_fusion.prepare.layout import Layout
from napari_fusion.prepare.mosaic.fields import neighbours, stage_places

_REPEATED = 0.9  # Positions that share more of their area than this are visits to one place.


def describes_mosaic(images: Sequence[Image]) -> bool:
    """Say whether the input is a folder of one mosaic's fields, and so no stack and no plate."""
    image = images[0]
    paths, positions = image.metadata.paths, image.metadata.positions
    if len(images) > 1 or not 1 < image.sizes.get("P", 1) == len(positions) <= len(paths):
        return False
    if any(position.well for position in positions):
        return False
    if all(position.cell for position in positions):
        return True
    if field_list_in(parent_of(paths[0])):
        return stage_places(image) is not None
    # The files of one OME-TIFF or Micro-Manager set are one file, which keeps its positions.
    is_one_set = has_suffix(paths[0], (".ome.tif", ".ome.tiff"))
    return not is_one_set and _overlapping(image) == len(positions)


def suggest_stitching(images: Sequence[Image]) -> None:
    """Say so if positions that are fused apart belong together."""
    remedy = "to join them, use --stitch or stitch=True."
    if describes_mosaic(images):
        warn(f"The files are the fields of a mosaic, and each is fused by itself; {remedy}")
    elif count := _overlapping(images[0]):
        note(f"{count} of the {images[0].sizes['P']} positions overlap; {remedy}")


def _overlapping(image: Image) -> int:
    places = stage_places(image)
    if places is None:
        return 0
    shape = np.array([image.sizes["Y"], image.sizes["X"]])
    wells = np.unique([p.well or "" for p in image.metadata.positions], return_inverse=True)[1]
    pairs = neighbours(places, shape, wells)
    shared = (1 - np.abs(places[pairs[:, 0]] - places[pairs[:, 1]]) / shape).prod(axis=1)
    return len(np.unique(pairs[shared < _REPEATED]))


def as_fields(images: Sequence[Image], layout: Layout) -> list[Image]:
    """Return the inputs with a mosaic's fields along P, wherever they were read to."""
    if all("P" in image.axes for image in images):
        return list(images)
    if len(images) > 1:
        return [_joined(images)]
    image = images[0]
    if layout.field_grid is None:
        return [_unpasted(image)]
    # Files that are merely numbered have been taken for planes, or for times.
    cells = math.prod(layout.field_grid)
    fitting = [axis for axis in "TZ" if 1 < image.sizes.get(axis, 0) <= cells]
    if not fitting:
        raise FusionError(
            f"field_grid has {cells} places, but the input is {image.shape} ({image.axes}); give "
            "a file for each field, or name the fields' axis P with axes or --axes."
        )
    axis = max(fitting, key=image.sizes.__getitem__)
    fields = relabelled(image, image.axes.replace(axis, "P"))
    paths = image.metadata.paths
    names = tuple(map(stem_of, paths)) if len(paths) == image.sizes[axis] else ()
    return [derived(fields, position_names=names)]


def _unpasted(image: Image) -> Image:
    """Return the fields of a CZI scene, which its reader pastes together as the stage says."""
    paths = image.metadata.paths
    if len(paths) != 1 or not has_suffix(paths[0], ".czi"):
        return image
    with held_messages():
        fields = transposed(io.read(paths[0], series=FIELDS))
    places = stage_places(fields)
    if places is None:
        return image
    corner = np.array(fields.metadata.positions[0].origin[1:]) - image.affine[-3:-1, -1]
    places = places + corner / image.spacing[-2:]
    room = [image.sizes[axis] - fields.sizes[axis] + 1 for axis in "YX"]
    inside = np.flatnonzero(((places > -1) & (places <= room)).all(axis=1))
    same = all(fields.sizes.get(axis) == image.sizes.get(axis) for axis in "TCZS")
    if not same or len(inside) < 2:
        return image
    return cropped(fields, {"P": slice(int(inside[0]), int(inside[-1]) + 1)})


def _joined(images: Sequence[Image]) -> Image:
    """Return images that are a field each as one, with the places that their affines state."""
    if any("P" in image.axes for image in images):
        raise FusionError("Only some of the inputs have positions; give one image for each field.")
    images = [transposed(image) for image in images]
    positions = tuple(map(_position_of, images))
    deepest = max(images, key=lambda image: image.sizes.get("Z", 0))
    deepened = [
        derived(m, Deepened(m.pixels, m.axes.index("Z"), deepest.sizes["Z"]))
        if m.sizes.get("Z", 0) not in (0, deepest.sizes.get("Z"))
        else m
        for m in images
    ]
    for what in ("size", "type"):
        check_alike(deepened, what)
    named = all(len(image.metadata.paths) == 1 for image in images)
    return derived(
        deepest,
        Stacked([image.pixels for image in deepened]),
        f"P{deepest.axes}",
        positions=positions,
        position_names=tuple(stem_of(m.metadata.paths[0]) for m in images) if named else (),
        paths=tuple(path for image in images for path in image.metadata.paths),
    )


def _position_of(image: Image) -> Position:
    known = image.metadata.positions[0] if image.metadata.positions else Position()
    z, y, x = (None, *map(float, image.affine[:-1, -1]))[-3:]
    heights = image.metadata.z_positions
    return replace(known, origin=(z, y, x), z_positions=heights, planes=image.sizes.get("Z"))
