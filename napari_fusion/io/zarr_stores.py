"""Zarr arrays and OME-Zarr images, collections and plates."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import zarr

from napari_fusion.core.errors import FusionError, listed
from napari_fusion.core.image import Metadata, Position
from napari_fusion.core.progress import warn
from napari_fusion.io.acquisition import well_in
from napari_fusion.io.instruments import well_name
from napari_fusion.io.locations import name_of
from napari_fusion.io.record import RECORD_KEY, parse_record
from napari_fusion.io.series import UNNAMED, Series
from napari_fusion.io.units import length_symbol, seconds
from napari_fusion.io.views import with_levels
from napari_fusion.io.zarr_pixels import ZarrPixels

_BY_NAME = {axis.lower(): axis for axis in "PTCZYXS"} | {"time": "T", "channel": "C", "rgb": "S"}
_BY_TYPE = {"time": "T", "channel": "C"}
_NEWEST_NGFF = (0, 5)


def open_series(location: str) -> list[Series]:
    node = zarr.open(location, mode="r")
    if isinstance(node, zarr.Array):
        return [_plain(node, location)]
    found = _images(node, location)
    if found:
        record = parse_record(node.attrs.get(RECORD_KEY), location)
        if record and isinstance(groups := record.get("groups"), list):  # The order along P.
            ranks = {str(group): rank for rank, group in enumerate(groups)}
            found.sort(key=lambda series: ranks.get(series.name, len(ranks)))
        return [replace(series, record=record) for series in found]
    members = sorted(node.members(), key=lambda member: member[0])
    arrays = [array for _, array in members if isinstance(array, zarr.Array) and array.ndim > 1]
    inner = [group for _, group in members if isinstance(group, zarr.Group)]
    images = [series for group in inner for series in _images(group, location)]
    return images or [_plain(array, location) for array in arrays]


def _plain(array: zarr.Array, location: str) -> Series:
    attributes: Any = array.attrs
    names = getattr(array.metadata, "dimension_names", None)
    names = names or attributes.get("_ARRAY_DIMENSIONS") or attributes.get("axes") or ()
    axes = "".join(_BY_NAME.get(str(name).lower(), UNNAMED) for name in names)
    if len(axes) != array.ndim or not {"Y", "X"} <= set(axes):
        axes = UNNAMED * array.ndim
    kept = "ZYX" + UNNAMED if array.ndim <= 3 or UNNAMED not in axes else "YX"
    return Series(pixels=ZarrPixels(array, location), axes=axes, name=array.path, kept=kept)


def _ome(group: Any) -> Any:
    """Since version 0.5 the metadata has a key of its own."""
    return group.attrs.get("ome", group.attrs)


def _images(group: Any, location: str) -> list[Series]:
    ome = _ome(group)
    if "multiscales" in ome:
        return [_image(group, location)]
    if "plate" in ome:
        return _plate(group, location)
    if "well" in ome:
        path = "/".join(str(group.store_path).split("/")[-2:])
        return _named(_fields(group, path, _well_of(path), location))
    if "bioformats2raw.layout" not in ome:
        return []
    paths = list(_ome(group["OME"]).get("series", [])) if "OME" in group else []
    while not paths or (paths[-1].isdecimal() and str(len(paths)) in group):
        paths.append(str(len(paths)))
    return [s for one in _members(group, paths, location).values() for s in _images(one, location)]


def _members(group: Any, paths: list[str], location: str) -> dict[str, Any]:
    """A plate lists its wells before they are acquired, and people copy only some."""
    members = {path: group.get(path) for path in paths}
    if absent := [f"{group.path}/{p}".lstrip("/") for p, one in members.items() if one is None]:
        names = listed(absent, quoted=True)
        warn(f"{name_of(location)} lists {names}, which it lacks; the rest is read.")
    return {path: member for path, member in members.items() if member is not None}


def _plate(group: Any, location: str) -> list[Series]:
    entries = {entry["path"]: entry for entry in _ome(group)["plate"].get("wells", [])}
    wells = {path: _well_of(path) for path in entries}
    if None in wells.values() or len(set(wells.values())) < len(wells):  # Any names are allowed.
        wells = {
            path: well_name(entry.get("rowIndex", 0) + 1, entry.get("columnIndex", index) + 1)
            for index, (path, entry) in enumerate(entries.items())
        }
    members = _members(group, list(entries), location)
    return _named([f for p, one in members.items() for f in _fields(one, p, wells[p], location)])


def _well_of(path: str) -> str | None:
    return well_in(path.upper()) if re.fullmatch(r"[A-Za-z]{1,2}/0*[1-9]\d{0,2}", path) else None


def _fields(group: Any, path: str, well: str | None, location: str) -> list[Series]:
    entries = {entry["path"]: entry for entry in _ome(group).get("well", {}).get("images", [])}
    is_counted = all(re.fullmatch(r"0|[1-9]\d{0,3}", name) for name in entries)
    numbers = {name: int(name) if is_counted else index for index, name in enumerate(entries)}
    has_rounds = len({entry.get("acquisition") for entry in entries.values()}) > 1
    fields = []
    for name, member in _members(group, list(entries), location).items():
        number = entries[name].get("acquisition")
        for series in _images(member, location):
            z, y, x = map(series.origin.get, "ZYX")
            position = Position(
                origin=(z, y, x), well=well, field=numbers[name], group=f"{path}/{name}"
            )
            fields.append(
                replace(
                    series,
                    metadata=replace(series.metadata, positions=(position,)),
                    is_position=True,
                    round=f"acquisition {number}" if has_rounds else None,
                )
            )
    return fields


def _named(fields: list[Series]) -> list[Series]:
    """Call each "B06", or "B06 field 2" if some well has several."""
    positions = [series.metadata.positions[0] for series in fields]
    has_several = len({position.well for position in positions}) < len(positions)
    named = []
    for series, position in zip(fields, positions, strict=True):
        path = str(position.group).rpartition("/")[0]
        name = _well_of(path) or path
        name += f" field {(position.field or 0) + 1}" * has_several
        named.append(replace(series, metadata=replace(series.metadata, position_names=(name,))))
    return named


def _image(group: Any, location: str) -> Series:
    ome = _ome(group)
    scales = ome["multiscales"][0]
    _check_version(str(ome.get("version") or scales.get("version") or "0.4"), location)
    levels = [ZarrPixels(group[dataset["path"]], location) for dataset in scales["datasets"]]
    # Before version 0.4 axes were names alone, and before 0.3 always these five.
    entries = [{"name": a} if isinstance(a, str) else a for a in scales.get("axes", "tczyx")]
    entries = entries[-levels[0].ndim :]
    axes = _letters(entries)
    scale, shift = _transform(scales, len(axes))
    units = {axis: entry.get("unit") for axis, entry in zip(axes, entries, strict=True)}
    sizes = dict(zip(axes, scale, strict=True))
    channels = ome.get("omero", {}).get("channels", [])
    colours = tuple(
        f"#{c['color'].lstrip('#').lower()}" if "color" in c else None for c in channels
    )
    return Series(
        pixels=with_levels(levels),
        axes=axes,
        name=group.path,
        steps={a: (float(sizes[a]), length_symbol(units[a])) for a in "ZYX" if a in axes},
        origin=dict(zip(axes, shift.tolist(), strict=True)),
        channel_names=[str(channel.get("label") or "") for channel in channels],
        metadata=Metadata(
            channel_colours=colours, time_step=seconds(sizes.get("T"), units.get("T"))
        ),
    )


def _check_version(version: str, location: str) -> None:
    numbers = tuple(int(part[:1]) for part in version.split(".")[:2])
    if numbers > _NEWEST_NGFF:
        raise FusionError(
            f"{name_of(location)} is OME-Zarr {version}, which is newer than this napari-fusion "
            "reads; export it as version 0.4 or 0.5."
        )


def _letters(entries: list[dict[str, Any]]) -> str:
    letters = [
        _BY_TYPE.get(entry.get("type", "")) or _BY_NAME.get(entry["name"].lower(), UNNAMED)
        for entry in entries
    ]
    if not {"Y", "X"} <= set(letters):  # The names are free; space comes last.
        count = max(2, sum(entry.get("type") == "space" for entry in entries))
        letters[-count:] = "ZYX"[-count:]
    return "".join(letters)


def _transform(scales: dict[str, Any], count: int) -> tuple[np.ndarray, np.ndarray]:
    """Compose the finest level's transformations with those of the whole image."""
    scale, shift = np.ones(count), np.zeros(count)
    for owner in (scales["datasets"][0], scales):
        for step in owner.get("coordinateTransformations") or []:
            factor = np.array(step.get("scale", 1.0))
            scale, shift = scale * factor, shift * factor + step.get("translation", 0.0)
    return scale, shift
