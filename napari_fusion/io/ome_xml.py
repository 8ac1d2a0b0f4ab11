"""The OME-XML of an OME-TIFF, read leniently: many writers stray from its schema."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import tifffile

from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Acquisition, Position
from napari_fusion.io.acquisition import acquired, mode_of
from napari_fusion.io.instruments import well_name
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
from napari_fusion.io.stages import calibrated, stage, staged
from napari_fusion.io.units import (
    all_finite,
    converted,
    finite,
    length_symbol,
    metres,
    positive,
    seconds,
)

_SPARSEST = 1000  # Sizes that are this many times what is listed are corrupt.
_MODE_ATTRIBUTES = ("Name", "AcquisitionMode", "ContrastMethod", "IlluminationType")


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


def leaves_planes_out(xml: str | None, location: str) -> bool:
    """Say whether the metadata itself lists fewer planes than its sizes, in files that exist."""
    root, is_sparse = _parse(xml), False
    for pixels in root.iterfind("{*}Image/{*}Pixels"):
        entries = pixels.findall("{*}TiffData")
        if not all({"IFD", "PlaneCount"} & entry.attrib.keys() for entry in entries):
            return False
        count = sum(int(entry.get("PlaneCount", 1)) for entry in entries)
        samples = max((int(c.get("SamplesPerPixel", 1)) for c in _channels(pixels)), default=1)
        planes = math.prod(int(pixels.get(f"Size{axis}", 1)) for axis in "TCZ")
        is_sparse |= planes / _SPARSEST <= count * samples < planes
    return is_sparse and all(map(exists, _files(root, location)))


def described(found: Sequence[Series], xml: str, location: str) -> list[Series]:
    root = _parse(xml)
    images = [image for image in root.iterfind("{*}Image") if image.find("{*}Pixels") is not None]
    # Micro-Manager's positions are one series, and each of them is an image here.
    count = _positions_in(found[0]) if len(found) == 1 and len(images) > 1 else 1
    if len(images) != len(found) * count:
        images = [image for image in images if image.find("{*}Pixels/{*}TiffData") is not None]
    if len(images) != len(found) * count:
        images = [image for image in images if name_of(location) in _file_names(image)]
    if len(images) != len(found) * count:
        return list(found)
    entry = root.find(f".//{{*}}M[@K='{RECORD_KEY}']")
    record = parse_record(None if entry is None else entry.text, location)
    others = (path for path in _files(root, location) if exists(path))
    paths = tuple(dict.fromkeys([location, *found[0].metadata.paths, *others]))
    wells, result = _wells(root), []
    for index, series in enumerate(found):
        own = images[index * count : (index + 1) * count]
        series = replace(series, record=record, metadata=replace(series.metadata, paths=paths))
        result.append(_placed(_described(series, own[0], root, location), own, wells))
    return result


def described_as(series: Series, xml: str, index: int, location: str) -> Series:
    """Give a series of any format the calibration, channels and acquisition of an OME image."""
    root = _parse(xml)
    return _described(series, root.findall("{*}Image")[index], root, location)


def _positions_in(series: Series) -> int:
    return series.pixels.shape[series.axes.index("P")] if "P" in series.axes else 1


def _file_names(image: Element) -> set[str | None]:
    return {link.get("FileName") for link in image.iterfind(".//{*}TiffData/{*}UUID")}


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


def _channels(pixels: Element) -> list[Element]:
    return pixels.findall("{*}Channel")


def _described(series: Series, image: Element, root: Element, location: str) -> Series:
    pixels: Any = image.find("{*}Pixels")
    steps = {
        axis: (
            positive(pixels.get(f"PhysicalSize{axis}")),
            length_symbol(pixels.get(f"PhysicalSize{axis}Unit", "µm")),
        )
        for axis in "ZYX"
    }
    series = calibrated(series, steps, "OME metadata", location)
    channels, known = _channels(pixels), series.metadata
    names = [channel.get("Name") or channel.get("Fluor") for channel in channels]
    colours = tuple(_colour(channel.get("Color")) for channel in channels)
    time_step = seconds(pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s"))
    metadata = replace(
        known,
        channel_colours=colours if any(colours) else known.channel_colours,
        channel_modes=tuple(
            mode_of(*map(channel.get, _MODE_ATTRIBUTES), emission=channel.get("EmissionWavelength"))
            for channel in channels
        ),
        acquisition=_acquisition(image, root, known.acquisition),
        value_range=range_of_bits(pixels.get("SignificantBits"), series.pixels.dtype)
        or known.value_range,
        time_step=time_step or _time_between_planes(pixels) or known.time_step,
    )
    named = [name or f"Channel {index}" for index, name in enumerate(names)] if any(names) else []
    return replace(series, channel_names=named or series.channel_names, metadata=metadata)


def _acquisition(image: Element, root: Element, known: Acquisition) -> Acquisition:
    lenses = {lens.get("ID"): lens.attrib for lens in root.iterfind("{*}Instrument/{*}Objective")}
    used = image.find("{*}ObjectiveSettings")
    only = next(iter(lenses.values())) if len(lenses) == 1 else {}
    lens = only if used is None else lenses.get(used.get("ID"), only)
    excitations, emissions = (
        [
            converted(channel.get(key), channel.get(f"{key}Unit", "nm"), "nm")
            for channel in image.iterfind("{*}Pixels/{*}Channel")
        ]
        for key in ("ExcitationWavelength", "EmissionWavelength")
    )
    return acquired(
        lens.get("Model") or known.objective,
        lens.get("NominalMagnification"),
        lens.get("LensNA"),
        excitations,
        emissions,
        image.findtext("{*}AcquisitionDate") or known.date,
    )


def _time_between_planes(pixels: Element) -> float | None:
    planes = [
        plane
        for plane in pixels.iterfind("{*}Plane[@DeltaT]")
        if plane.get("TheC", "0") == plane.get("TheZ", "0") == "0"
    ]
    times = all_finite([plane.get("DeltaT") for plane in planes])
    if len(times) < 2:
        return None
    return seconds((max(times) - min(times)) / (len(times) - 1), planes[0].get("DeltaTUnit", "s"))


def _wells(root: Element) -> dict[str | None, Position]:
    """Return the well and field of each image on a plate, by its ID."""
    return {
        link.get("ID"): Position(
            well=well_name(int(well.attrib["Row"]) + 1, int(well.attrib["Column"]) + 1), field=field
        )
        for well in root.iterfind("{*}Plate/{*}Well")
        for field, link in enumerate(well.iterfind("{*}WellSample/{*}ImageRef"))
    }


def _placed(series: Series, images: list[Element], wells: dict[str | None, Position]) -> Series:
    known = series.metadata
    if len(images) > 1 and all(names := tuple(image.get("Name", "") for image in images)):
        series = replace(
            series, metadata=replace(known, position_names=known.position_names or names)
        )
    others = known.positions if len(known.positions) == len(images) else [Position()] * len(images)
    stages, units = zip(*(_stage(image, series) for image in images), strict=True)
    if all(position == Position() for position in stages) and not wells:
        return series
    positions = [
        replace(wells.get(image.get("ID"), other), origin=own.origin, z_positions=own.z_positions)
        for image, other, own in zip(images, others, stages, strict=True)
    ]
    return replace(staged(series, positions, units[0]), is_position=images[0].get("ID") in wells)


def _stage(image: Element, series: Series) -> tuple[Position, str | None]:
    """Return an image's position, and the unit of its heights if that is known."""
    stacks: dict[tuple[int, int], dict[int, Element]] = {}
    for plane in image.iterfind("{*}Pixels/{*}Plane"):
        time, channel, z = (int(plane.get(f"The{axis}", 0)) for axis in "TCZ")
        stacks.setdefault((time, channel), {})[z] = plane
    # The first of the deepest, as a channel may have been taken at one height only.
    stack = max((stacks[key] for key in sorted(stacks)), key=len, default={})
    planes = [stack[z] for z in sorted(stack)]
    label = image.find("{*}StageLabel")
    first = {} if label is None else {f"Position{key}": text for key, text in label.items()}
    first |= planes[0].attrib if planes else {}
    x, y = (_micrometres(first, axis, series) for axis in "XY")
    units = [length_symbol(plane.get("PositionZUnit")) for plane in planes]
    heights: list[Any] = [plane.get("PositionZ") for plane in planes]
    if not any(heights):
        heights, units = [first.get("PositionZ")], [length_symbol(first.get("PositionZUnit"))]
    if not all(map(metres, units)):
        return stage(x, y, heights), None
    return stage(x, y, list(map(converted, heights, units))), "µm"


def _micrometres(plane: dict[str, str], axis: str, series: Series) -> float | None:
    """Writers that name no unit mean µm; a "reference frame" that is named can be anything."""
    value, unit = finite(plane.get(f"Position{axis}")), plane.get(f"Position{axis}Unit", "µm")
    step, own = series.steps.get(axis, (None, None))
    if unit == "pixel" and value is not None and step:
        return converted(value * step, own)
    return converted(value, unit)


def _colour(rgba: str | None) -> str | None:
    if rgba is None or not rgba.lstrip("-").isdecimal():
        return None
    return hex_colour(*(int(rgba) % 2**32).to_bytes(4)[:3])
