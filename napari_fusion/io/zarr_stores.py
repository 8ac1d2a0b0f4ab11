"""Zarr arrays and OME-Zarr images, collections and plates."""

from dataclasses import replace
from typing import Any

import numpy as np
import zarr

from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Metadata, Position
from napari_fusion.core.progress import warn
from napari_fusion.io.acquisition import well_in
from napari_fusion.io.locations import name_of
from napari_fusion.io.record import RECORD_KEY, parse_record
from napari_fusion.io.series import UNNAMED, Series, listed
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
        return [replace(series, record=record) for series in found]
    members = sorted(node.members(), key=lambda member: member[0])
    arrays = [array for _, array in members if isinstance(array, zarr.Array) and array.ndim > 1]
    groups = [group for _, group in members if isinstance(group, zarr.Group)]
    images = [series for group in groups for series in _images(group, location)]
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
        wells = [well["path"] for well in ome["plate"].get("wells", [])]
        return [
            field for well in _members(group, wells, location) for field in _images(well, location)
        ]
    paths = [image["path"] for image in ome.get("well", {}).get("images", [])]
    if "bioformats2raw.layout" in ome and not paths:
        paths = list(_ome(group["OME"]).get("series", [])) if "OME" in group else []
        while not paths or (paths[-1].isdecimal() and str(len(paths)) in group):
            paths.append(str(len(paths)))
    found = [s for member in _members(group, paths, location) for s in _images(member, location)]
    if "well" not in ome:
        return found
    well = well_in("/".join(str(group.store_path).split("/")[-2:]))
    return [_in_well(series, well, field) for field, series in enumerate(found)]


def _members(group: Any, paths: list[str], location: str) -> list[Any]:
    """A plate lists its wells before they are acquired, and people copy only some."""
    members = {path: group.get(path) for path in paths}
    if absent := [f"{group.path}/{p}".lstrip("/") for p, one in members.items() if one is None]:
        warn(f"{name_of(location)} lists {listed(absent)}, which it lacks; the rest is read.")
    return [member for member in members.values() if member is not None]


def _in_well(series: Series, well: str | None, field: int) -> Series:
    z, y, x = map(series.origin.get, "ZYX")
    position = Position(origin=(z, y, x), well=well, field=field)
    metadata = replace(series.metadata, positions=(position,))
    return replace(series, metadata=metadata, is_position=True)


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
