"""The record that our files carry: the recipe, and all that their format has no place for."""

import json
import math
from base64 import b64decode, b64encode
from dataclasses import replace
from typing import Any

from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image, Metadata, derived, transposed
from napari_fusion.io.locations import name_of
from napari_fusion.io.medical.scan import Scan
from napari_fusion.io.views import members_along, stacked_as

RECORD_KEY = "napari-fusion"
RECORD_VERSION = 1
RECORD_TIFF_TAG = 65420  # From the range that TIFF leaves to private use.

_FIELDS = (
    "channel_colours",
    "position_names",
    "value_range",
    "value_unit",
    "z_positions",
    "time_step",
    "recipe",
)
_BINARY_FIELDS = ("icc_profile", "exif")

Record = dict[str, Any]


def record_of(image: Image, *, with_binary: bool = False) -> Record:
    """Return the record of an image. It never holds the names or paths of files."""
    record = {
        "version": RECORD_VERSION,
        "axes": image.axes,
        "shape": image.shape,
        "affine": image.affine.tolist(),
        "units": image.units,
        "channel_names": image.channel_names,
    }
    record |= {name: value for name in _FIELDS if (value := getattr(image.metadata, name))}
    if image.metadata.scan is not None:  # Its header can identify the patient, and stays behind.
        record["anatomical"] = "LPS"
    for name in _BINARY_FIELDS if with_binary else ():
        if value := getattr(image.metadata, name):
            record[name] = b64encode(value).decode()
    return json.loads(json.dumps(record, default=float))


def parse_record(stored: Any, location: str) -> Record | None:
    """Return the record in a file's text or attribute; `None` if that holds something else."""
    try:
        record = json.loads(stored) if isinstance(stored, str | bytes) else stored
    except ValueError:
        return None
    if not isinstance(record, dict) or "version" not in record:
        return None
    if record["version"] != RECORD_VERSION:
        raise FusionError(
            f"{name_of(location)} was written by a newer napari-fusion (record version "
            f"{record['version']}); upgrade to read it."
        )
    return record


def restored(image: Image, record: Record) -> Image:
    """Return an image as it was written, given what its format's own metadata made of it."""
    sizes = dict(zip(record["axes"], record["shape"], strict=True))
    edited = any(image.sizes.get(axis, 1) != sizes.get(axis, 1) for axis in "YX")
    if edited or image.pixels.size != math.prod(sizes.values()):
        return derived(image, recipe=record.get("recipe"))
    # Axes that the format lacks were folded into P or C, in this order; those 1 long were dropped.
    lost = [axis for axis in "NPTCZS" if sizes.get(axis, 0) != image.sizes.get(axis, 0)]
    folded = [image.axes.index(axis) for axis in lost if axis in image.axes]
    pixels = stacked_as(
        members_along(image.pixels, folded), [sizes[axis] for axis in lost if axis in sizes]
    )
    axes = [axis for axis in lost if axis in sizes] + [a for a in image.axes if a not in lost]
    whole = Image(
        pixels,
        "".join(axes),
        affine=record["affine"],
        units=record["units"],
        channel_names=record["channel_names"],
        metadata=_recorded_metadata(image.metadata, record),
    )
    return transposed(whole, record["axes"].replace("S", "") + "S")


def _recorded_metadata(metadata: Metadata, record: Record) -> Metadata:
    values = {name: record.get(name, getattr(Metadata, name)) for name in _FIELDS}
    values |= {name: tuple(value) for name, value in values.items() if isinstance(value, list)}
    values |= {name: b64decode(record[name]) for name in _BINARY_FIELDS if name in record}
    return replace(metadata, scan=Scan() if "anatomical" in record else None, **values)
