"""The record that our files carry: the recipe, and all that their format has no place for."""

import json
import math
from base64 import b64decode, b64encode
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, replace
from functools import cache
from importlib.metadata import version
from itertools import zip_longest
from typing import Any

import numpy as np

from napari_fusion.core.axes import check_axes
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import (
    Acquisition,
    Image,
    Metadata,
    Position,
    affine_at,
    derived,
    transposed,
)
from napari_fusion.core.progress import warn
from napari_fusion.io.locations import name_of
from napari_fusion.io.medical.scan import Scan
from napari_fusion.io.units import factor_between
from napari_fusion.io.views import members_along, stacked_as

RECORD_KEY = "napari-fusion"
RECORD_VERSION = 1
RECORD_TIFF_TAG = 65420  # From the range that TIFF leaves to private use.

_BINARY_FIELDS = ("icc_profile", "exif")
_ROUNDING = 1e-3  # TIFF holds a pixel size as a fraction.

Record = dict[str, Any]
Check = Callable[[Any], Any]  # Returns a stored value as we hold it, or raises.


def _plain(*kinds: type) -> Check:
    def check(value: Any) -> Any:
        if type(value) not in kinds:
            raise TypeError(value)
        return value

    return check


def _row(check: Check, length: int | None = None) -> Check:
    def check_all(values: Any) -> tuple:
        if not isinstance(values, list) or length not in (None, len(values)):
            raise TypeError(values)
        return tuple(map(check, values))

    return check_all


def _maybe(check: Check) -> Check:
    return lambda value: None if value is None else check(value)


def _made(kind: type, **checks: Check) -> Check:
    """Keys that a later version adds are passed over."""
    return lambda entry: kind(**{k: checks[k](v) for k, v in dict(entry).items() if k in checks})


def _number(value: Any) -> float:
    return float(_plain(int, float)(value))


_text, _whole = _plain(str), _plain(int)
_FIELDS = {
    "channel_colours": _row(_maybe(_text)),
    "channel_modes": _row(_maybe(_text)),
    "position_names": _row(_text),
    "value_range": _maybe(_row(_number, 2)),
    "value_unit": _maybe(_text),
    "z_positions": _row(_number),
    "time_step": _number,
    "recipe": _text,
}
_PARTS = {
    "positions": _row(
        _made(
            Position,
            origin=_row(_maybe(_number), 3),
            z_positions=_row(_number),
            planes=_whole,
            cell=_row(_whole, 2),
            well=_text,
            field=_whole,
            size=_row(_whole, 2),
            group=_text,
        )
    ),
    "acquisition": _made(
        Acquisition,
        objective=_text,
        magnification=_number,
        numerical_aperture=_number,
        excitations=_row(_maybe(_number)),
        emissions=_row(_maybe(_number)),
        date=_text,
    ),
    **dict.fromkeys(_BINARY_FIELDS, b64decode),
}


@cache
def software() -> str:
    """Return the name and version by which files say what wrote them."""
    return f"napari-fusion {version('napari-fusion')}"


def record_of(image: Image, *, with_binary: bool = False) -> Record:
    """Return the record of an image. It never holds the names or paths of files."""
    record = {
        "version": RECORD_VERSION,
        "software": software(),
        "axes": image.axes,
        "shape": image.shape,
        "affine": image.affine.tolist(),
        "units": image.units,
        "channel_names": image.channel_names,
    }
    record |= {name: value for name in _FIELDS if (value := getattr(image.metadata, name))}
    if positions := image.metadata.positions:
        flat: dict[str, Any] = {} if "Z" in image.axes else {"z_positions": None, "planes": None}
        record["positions"] = [_stated(replace(position, **flat)) for position in positions]
    if acquisition := _stated(image.metadata.acquisition):
        record["acquisition"] = acquisition
    if image.metadata.scan is not None:  # Its header can identify the patient, and stays behind.
        record["anatomical"] = "LPS"
    for name in _BINARY_FIELDS if with_binary else ():
        if value := getattr(image.metadata, name):
            record[name] = b64encode(value).decode()
    return json.loads(json.dumps(record, default=lambda number: number.item()))


def _stated(part: Position | Acquisition) -> dict[str, Any]:
    return {name: value for name, value in asdict(part).items() if value not in (None, ())}


def acquisition_text(image: Image) -> str | None:
    """Return the objective, wavelengths and date as JSON, for a format that holds no record."""
    stated = _stated(image.metadata.acquisition)
    return json.dumps(stated, default=float) if stated else None


def parse_acquisition(text: str | None) -> Acquisition:
    with suppress(OverflowError, RecursionError, TypeError, ValueError):
        return _PARTS["acquisition"](json.loads(text or "{}"))
    return Acquisition()


def parse_record(stored: Any, location: str) -> Record | None:
    """Return the record in a file's text or attribute; `None` if that holds something else."""
    try:
        record = json.loads(stored) if isinstance(stored, str | bytes) else stored
    except (ValueError, RecursionError):
        return None
    if not isinstance(record, dict) or "version" not in record:
        return None
    if type(record["version"]) is int and record["version"] > RECORD_VERSION:
        raise FusionError(
            f"{name_of(location)} was written by a newer napari-fusion (record version "
            f"{record['version']}); upgrade to read it."
        )
    try:
        _check(record)
    except (FusionError, KeyError, OverflowError, TypeError, ValueError):
        warn(f"The napari-fusion record in {name_of(location)} is unusable, and is passed over.")
        return None
    return record


def _check(record: Record) -> None:
    shape = _row(_whole)(record["shape"])
    count = 3 if "Z" in record["axes"] else 2
    affine = _row(_row(_number, count + 1), count + 1)(record["affine"])
    is_named = check_axes(_text(record["axes"]), shape) == record["axes"]
    if not is_named or min(shape) < 1 or not np.isfinite(affine).all():
        raise ValueError(record)
    _row(_maybe(_text), count)(record["units"])
    _row(_text)(record["channel_names"])
    _recorded_metadata(Metadata(), record)


def restored(image: Image, record: Record, location: str) -> Image:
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
    whole = _as_stated(whole, image, location)
    return transposed(whole, record["axes"].replace("S", "") + "S")


def _recorded_metadata(metadata: Metadata, record: Record) -> Metadata:
    checks = _FIELDS | _PARTS
    values = {name: getattr(Metadata, name) for name in (*_FIELDS, "positions")}
    values |= {name: check(record[name]) for name, check in checks.items() if name in record}
    return replace(metadata, scan=Scan() if "anatomical" in record else None, **values)


def _as_stated(recorded: Image, stated: Image, location: str) -> Image:
    """Let the format's own fields win where another program has changed them since."""
    image = _with_stated_steps(_with_stated_places(recorded, stated), stated)
    changes = _stated_labels(image, stated)
    if image is not recorded or changes.keys() - {"channel_colours"}:
        warn(
            f"The metadata of {name_of(location)} has been changed since it was written, and "
            "contradicts its napari-fusion record; the changed values are used."
        )
    return derived(image, **changes)


def _with_stated_steps(image: Image, stated: Image) -> Image:
    for axis, step, unit in zip(stated.space, stated.spacing, stated.units, strict=True):
        if axis not in image.space or (unit is None and step == 1):
            continue
        row = image.space.index(axis)
        own, scale = image.spacing[row], factor_between(image.units[row], unit) or 1.0
        is_new_unit = unit is not None and image.units[row] is None
        if own and (is_new_unit or not math.isclose(own * scale, step, rel_tol=_ROUNDING)):
            affine, units = image.affine.copy(), list(image.units)
            affine[row] *= scale
            affine[:-1, row] *= step / np.linalg.norm(affine[:-1, row])
            units[row] = unit
            changes: dict[str, Any] = {"z_positions": None} if axis == "Z" else {}
            positions = tuple(_rescaled(p, axis, scale) for p in image.metadata.positions)
            image = derived(image, affine=affine, units=units, positions=positions, **changes)
    return image


def _rescaled(position: Position, axis: str, scale: float) -> Position:
    origin: Any = tuple(
        start and start * (scale if letter == axis else 1)
        for letter, start in zip("ZYX", position.origin, strict=True)
    )
    return replace(
        position, origin=origin, z_positions=None if axis == "Z" else position.z_positions
    )


def _with_stated_places(image: Image, stated: Image) -> Image:
    count = image.sizes.get("P", 1)
    if stated.sizes.get("P", 1) != count:
        return image
    positions, theirs = (
        list(each.metadata.positions if len(each.metadata.positions) == count else ())
        or [Position()] * count
        for each in (image, stated)
    )
    # Formats that hold each plane's height state the first of them as the origin.
    has_heights = image.metadata.z_positions or any(p.z_positions for p in positions)
    rows = range(-min(len(image.space), len(stated.space), 2 if has_heights else 3), 0)
    is_moved = False
    for index, position in enumerate(positions):
        own, other = affine_at(image, position)[:-1, -1], affine_at(stated, theirs[index])[:-1, -1]
        origin: Any = list(position.origin)
        for row in rows:
            start = float(other[row]) * (factor_between(stated.units[row], image.units[row]) or 1)
            if start and abs(start - own[row]) > image.spacing[row] / 10 + abs(start) * 1e-6:
                origin[row], is_moved = start, True
        positions[index] = replace(position, origin=tuple(origin))
    if not is_moved:
        return image
    return derived(image, affine=affine_at(image, positions[0]), positions=tuple(positions))


def _stated_labels(image: Image, stated: Image) -> dict[str, Any]:
    changes: dict[str, Any] = {}
    own, theirs = image.metadata, stated.metadata
    if theirs.time_step and not math.isclose(own.time_step or 0, theirs.time_step, rel_tol=1e-3):
        changes["time_step"] = theirs.time_step
    if {"N", "S"} & set(image.axes) or image.sizes.get("C", 1) != stated.sizes.get("C", 1):
        return changes  # The format's channels are not the image's.
    names = zip_longest(image.channel_names, stated.channel_names, fillvalue="")
    if any(_is_renamed(old, new, index) for index, (old, new) in enumerate(names)):
        changes["channel_names"] = stated.channel_names
    colours = zip_longest(own.channel_colours, theirs.channel_colours)
    if any(new and new != (old or "#ffffff").lower()[:7] for old, new in colours):
        changes["channel_colours"] = theirs.channel_colours
    return changes


def _is_renamed(old: str, new: str, index: int) -> bool:
    """Formats drop control characters and further lines, and unnamed channels get a number."""
    forms = (old, old.partition("\n")[0], f"Channel {index}", "")
    return _letters(new) not in map(_letters, forms)


def _letters(name: str) -> str:
    return "".join(letter for letter in name if letter.isprintable() and not letter.isspace())
