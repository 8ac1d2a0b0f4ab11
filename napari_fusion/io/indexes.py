"""Files that describe the images beside them: Yokogawa's, Harmony's and Fiji's list of fields."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime
from xml.etree import ElementTree

from napari_fusion.core.errors import FusionError
from napari_fusion.core.progress import checkpoint, warn
from napari_fusion.io.locations import (
    find_in,
    name_of,
    open_binary,
    parent_of,
    read_text,
    reading,
    spelling_free,
)
from napari_fusion.io.units import all_finite, finite, positive

_REGISTERED_FIELDS = "TileConfiguration.registered.txt"
# As in (100,5, 0), which would pass for three numbers.
_DECIMAL_COMMA = re.compile(r"(?=.*\d,\d)(?=.*, )^[^.]*$")
_HARMONY_INDEXES = ("Index.idx.xml", "Index.xml", "Index.ref.xml")


@dataclass(frozen=True, kw_only=True)
class IndexEntry:
    """What a plate's index says of one file. Lengths are in µm."""

    pixel_size: tuple[float | None, float | None]
    # The field's centre from the well's, with y pointing down as in the picture.
    centre: tuple[float | None, float | None]
    height: float | None
    channel: str | None
    colour: str | None = None
    seconds: float | None = None


def plate_index(instrument: str, folder: str) -> dict[str, IndexEntry]:
    """Return the entries, by file name, of the index that an instrument left with its images."""
    try:
        if instrument == "Yokogawa":
            return _yokogawa(folder)
        if instrument.startswith("Opera"):
            homes = (folder, parent_of(folder))
            paths = (find_in(home, *_HARMONY_INDEXES) for home in homes)
            return _harmony(next(filter(None, paths), None))
    except FusionError as error:
        warn(f"{str(error).partition(';')[0]}; the plate is read without its calibration.")
    return {}


def _elements(location: str | None, *tags: str) -> Iterator[dict[str, str]]:
    """Yield the attributes and the children's texts of some elements, without namespaces."""
    if location is None:
        return
    with reading(location), open_binary(location) as stream:
        for _, element in ElementTree.iterparse(stream):
            if (tag := element.tag.rpartition("}")[2]) in tags:
                checkpoint()
                pairs = [*element.attrib.items(), *((c.tag, c.text or "") for c in element)]
                found = {key.rpartition("}")[2]: text.strip() for key, text in pairs}
                yield found | {"tag": tag, "text": (element.text or "").strip()}
                element.clear()


def _yokogawa(folder: str) -> dict[str, IndexEntry]:
    channels: dict[str | None, dict[str, str]] = {}
    detail = find_in(folder, "MeasurementDetail.mrf")
    for found in _elements(detail, "MeasurementChannel", "MeasurementDetail"):
        channels[found.get("Ch")] = found
    if settings := channels.get(None, {}).get("MeasurementSettingFileName"):
        for found in _elements(find_in(folder, name_of(settings)), "Channel"):
            channels.setdefault(found.get("Ch"), {}).update(found)
    entries = {}
    for record in _elements(find_in(folder, "MeasurementData.mlf"), "MeasurementRecord"):
        channel = channels.get(record.get("Ch"), {})
        colour = re.fullmatch(r"#\w\w([0-9A-Fa-f]{6})", channel.get("Color", ""))
        entries[record["text"]] = IndexEntry(
            pixel_size=(
                positive(channel.get("VerticalPixelDimension")),
                positive(channel.get("HorizontalPixelDimension")),
            ),
            centre=(_scaled(record.get("Y"), -1), finite(record.get("X"))),
            height=finite(record.get("Z")),
            channel=channel.get("Target") or channel.get("Acquisition"),
            colour=f"#{colour[1].lower()}" if colour else None,
            seconds=_moment(record.get("Time", "")),
        )
    return entries


def _harmony(location: str | None) -> dict[str, IndexEntry]:
    """Newer versions state a channel's facts once, in maps; older ones with every image."""
    channels: dict[str | None, dict[str, str]] = {}
    images = []
    for found in _elements(location, "Entry", "Image"):
        if found["tag"] == "Entry":
            channels.setdefault(found.get("ChannelID"), {}).update(found)
        elif found.get("URL"):
            images.append(found)
    entries = {}
    for image in images:
        own = channels.get(image.get("ChannelID"), {}) | image
        entries[re.split(r"[/\\]", own["URL"])[-1]] = IndexEntry(
            pixel_size=(
                positive(_scaled(own.get("ImageResolutionY"), 1e6)),
                positive(_scaled(own.get("ImageResolutionX"), 1e6)),
            ),
            centre=(_scaled(own.get("PositionY"), -1e6), _scaled(own.get("PositionX"), 1e6)),
            height=_scaled(own.get("PositionZ"), 1e6),
            channel=own.get("ChannelName"),
            seconds=_moment(own.get("AbsTime", "")),
        )
    return entries


def _scaled(text: str | None, factor: float) -> float | None:
    number = finite(text)
    return None if number is None else round(number * factor, 9)


def _moment(text: str) -> float | None:
    try:
        return datetime.fromisoformat(text).timestamp()
    except (ValueError, OverflowError, OSError):
        return None


def is_field_list(location: str) -> bool:
    return bool(re.fullmatch(r"(?i).*TileConfiguration.*\.txt(\.registered)?", name_of(location)))


def field_list_in(folder: str) -> str | None:
    return find_in(folder, "TileConfiguration.txt", _REGISTERED_FIELDS)


def is_registered(location: str) -> bool:
    """Say whether a folder's list of fields is the one that Fiji's own stitching wrote."""
    return name_of(location).lower() == _REGISTERED_FIELDS.lower()


def field_list(location: str, files: Iterable[str] = ()) -> dict[str, tuple[float, ...]]:
    """Return the place in pixels, as (z,) y and x, of each file in a TileConfiguration.txt.

    A name that differs from one of `files` only in case or in its accents' form is spelt as that.
    The series of one file are named as in "a.czi #2".
    """
    known = set(files)
    spelt = {spelling_free(name): name for name in known}
    rows = {
        number: [part.strip('" \t') for part in line.rstrip("; \t").split(";")]
        for number, line in enumerate(map(str.strip, read_text(location).splitlines()), 1)
        if line.strip("; \t") and not re.match(r"(?i)#|(dim|multiseries)\s*=", line)
    }
    uses = Counter(row[0] for row in rows.values())
    places = {}
    for number, row in rows.items():
        name = row[0].replace("\\", "/").removeprefix("./")
        name = name if name in known else spelt.get(spelling_free(name), name)
        name += f" #{row[1]}" if uses[row[0]] > 1 and len(row) > 2 and row[1] else ""
        numbers = all_finite(row[-1].strip("() ").split(","))
        if len(numbers) not in (2, 3) or name in places or _DECIMAL_COMMA.search(row[-1]):
            raise FusionError(
                f"Line {number} of {name_of(location)} does not place a file of its own; write it "
                "as 'name.tif; ; (x, y)', with points for decimals."
            )
        places[name] = numbers[::-1]
    return places
