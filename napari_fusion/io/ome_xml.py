"""The OME-XML of an OME-TIFF, read leniently: many writers stray from its schema."""

import math
from collections.abc import Sequence
from dataclasses import replace
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import tifffile

from napari_fusion.core.errors import FusionError
from napari_fusion.io.locations import (
    damaged,
    exists,
    has_suffix,
    is_url,
    join,
    name_of,
    needs_disk,
    open_binary,
    parent_of,
    reading,
)
from napari_fusion.io.record import RECORD_KEY, parse_record
from napari_fusion.io.series import MAX_PLANES, Series, hex_colour, range_of_bits
from napari_fusion.io.units import finite, length_symbol, metres, positive, seconds


def companion_of(xml: str | None, location: str) -> str | None:
    """Return the metadata of a file that holds only pixels and points to another for the rest."""
    pointer = _parse(xml).find("{*}BinaryOnly") if xml and "BinaryOnly" in xml else None
    if pointer is None:
        return None
    companion = _beside(location, pointer.get("MetadataFile", ""))
    if not exists(companion):
        raise _lacks(location, companion)
    with reading(companion), open_binary(companion) as stream:
        if has_suffix(companion, (".ome", ".xml")):
            root = ElementTree.parse(stream).getroot()
        else:
            with tifffile.TiffFile(stream) as tiff:
                root = _parse(tiff.ome_metadata)
    # Or tifffile would take this file for the one that holds the metadata.
    root.set("UUID", "urn:uuid:companion")
    return ElementTree.tostring(root, "unicode")


def check_sizes(xml: str | None, location: str) -> None:
    """tifffile makes a list with a place for each plane that the metadata claims."""
    for pixels in _parse(xml).iterfind("{*}Image/{*}Pixels"):
        planes = math.prod(int(pixels.get(f"Size{axis}", 1)) for axis in "TCZ")
        counts = [int(data.get("PlaneCount", 1)) for data in pixels.iterfind("{*}TiffData")]
        if (count := max([planes, *counts])) > MAX_PLANES:
            raise damaged(location, f"its header claims an impossible {count} planes")


def missing_planes(xml: str | None, location: str) -> FusionError:
    """Return the error for a series with holes, naming the absent file of a set."""
    others = [path for path in _files(_parse(xml), location) if path != location]
    if others and is_url(location):
        return needs_disk(location)
    if absent := [path for path in others if not exists(path)]:
        return _lacks(location, absent[0])
    return damaged(location, "it holds fewer planes than its header claims")


def described(found: Sequence[Series], xml: str, location: str) -> list[Series]:
    root = _parse(xml)
    images = root.findall("{*}Image/{*}Pixels")
    if len(images) != len(found):
        images = [pixels for pixels in images if pixels.find("{*}TiffData") is not None]
    if len(images) != len(found):
        return list(found)
    entry = root.find(f".//{{*}}M[@K='{RECORD_KEY}']")
    record = parse_record(None if entry is None else entry.text, location)
    paths = (location, *(path for path in _files(root, location) if exists(path)))
    return [
        replace(_described(series, pixels, paths), record=record)
        for series, pixels in zip(found, images, strict=True)
    ]


def _parse(xml: str | None) -> Element:
    try:
        return ElementTree.fromstring(xml or "")
    except ElementTree.ParseError:
        return Element("OME")


def _beside(location: str, name: str) -> str:
    return join(parent_of(location), name)


def _files(root: Element, location: str) -> list[str]:
    own = root.get("UUID")
    links = root.iterfind(".//{*}TiffData/{*}UUID[@FileName]")
    names = dict.fromkeys(link.attrib["FileName"] for link in links if link.text != own)
    return [_beside(location, name) for name in names]


def _lacks(location: str, part: str) -> FusionError:
    return FusionError(
        f"{name_of(location)} belongs to a set of files from which {name_of(part)} is missing; "
        "put the whole set in one folder, under its original names."
    )


def _described(series: Series, pixels: Element, paths: tuple[str, ...]) -> Series:
    steps = dict(series.steps)
    for axis in "ZYX":
        if size := positive(pixels.get(f"PhysicalSize{axis}")):
            steps[axis] = (size, length_symbol(pixels.get(f"PhysicalSize{axis}Unit", "µm")))
    heights, unit = _heights(pixels, steps.get("Z", (None, None))[1])
    if heights and "Z" not in steps:
        steps["Z"] = (positive((heights[-1] - heights[0]) / (len(heights) - 1)), unit)
    channels = pixels.findall("{*}Channel")
    names = [channel.get("Name") or channel.get("Fluor") for channel in channels]
    metadata = replace(
        series.metadata,
        paths=paths,
        channel_colours=tuple(_colour(channel.get("Color")) for channel in channels),
        value_range=range_of_bits(pixels.get("SignificantBits"), series.pixels.dtype),
        time_step=seconds(pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s")),
        z_positions=heights,
    )
    named = [name or f"Channel {index}" for index, name in enumerate(names)] if any(names) else []
    return replace(series, steps=steps, channel_names=named, metadata=metadata)


def _heights(pixels: Element, unit: str | None) -> tuple[tuple[float, ...] | None, str | None]:
    """Return the planes' recorded heights and their unit, which is `unit` if that is known."""
    planes = {
        int(plane.get("TheZ", 0)): plane
        for plane in pixels.iterfind("{*}Plane[@PositionZ]")
        if plane.get("TheC", "0") == plane.get("TheT", "0") == "0"
    }
    stated = (finite(planes[index].get("PositionZ")) for index in sorted(planes))
    heights = [height for height in stated if height is not None]
    if len(heights) != int(pixels.get("SizeZ", 1)) or len(set(heights)) < 2:
        return None, None
    own = length_symbol(planes[min(planes)].get("PositionZUnit")) or unit
    stored, wanted = metres(own), metres(unit)
    factor = stored / wanted if stored and wanted else 1.0
    return tuple(height * factor for height in heights), unit or own


def _colour(rgba: str | None) -> str | None:
    if rgba is None or not rgba.lstrip("-").isdecimal():
        return None
    return hex_colour(*(int(rgba) % 2**32).to_bytes(4)[:3])
