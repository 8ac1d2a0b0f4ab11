"""A plate's wells, and their places in an OME-Zarr plate."""

import json
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from napari_fusion.core.image import Image, Position
from napari_fusion.io.instruments import well_name, well_place
from napari_fusion.io.locations import join, open_binary
from napari_fusion.io.record import RECORD_KEY

_GROUP = re.compile(r"[A-Za-z0-9]+/[A-Za-z0-9]+/[A-Za-z0-9]+")
_WELL = re.compile(r"[A-Z]{1,2}\d{1,3}")


def wells_of(image: Image) -> dict[str, list[int]]:
    """Return the indices along P of each well's fields; nothing unless the image is a plate."""
    positions = image.metadata.positions
    if len(positions) != image.sizes.get("P"):
        return {}
    wells: dict[str, list[int]] = {}
    for index, position in enumerate(positions):
        if not _WELL.fullmatch(position.well or ""):
            return {}
        wells.setdefault(str(position.well), []).append(index)
    return wells


def field_numbers(fields: Sequence[Position]) -> list[int]:
    """Return the number of each field of a well, from 0. A missing field leaves a gap."""
    numbers = [position.field for position in fields if position.field is not None]
    return numbers if len(set(numbers)) == len(fields) else list(range(len(fields)))


def own_size(image: Image, position: Position) -> dict[str, int]:
    """Return a position's Y and X without the padding that makes it as large as the others."""
    whole = image.sizes["Y"], image.sizes["X"]
    return dict(zip("YX", map(min, position.size or whole, whole), strict=True))


def groups_of(image: Image) -> list[str]:
    """Return the path of each field, such as "B/06/0". Those of an OME-Zarr plate are kept."""
    positions, wells = image.metadata.positions, wells_of(image)
    groups = [position.group or "" for position in positions] if wells else []
    if all(map(_GROUP.fullmatch, groups)) and len(set(groups)) == len(groups):
        return groups
    for well, indices in wells.items():
        row = well.rstrip("0123456789")
        numbers = field_numbers([positions[index] for index in indices])
        for index, number in zip(indices, numbers, strict=True):
            groups[index] = f"{row}/{well.removeprefix(row)}/{number}"
    return groups


def written_groups(location: str) -> list[str]:
    """Return the paths of the fields in a plate that we wrote; none for any other folder."""
    with (
        suppress(OSError, ValueError, LookupError, TypeError),
        open_binary(join(location, "zarr.json")) as stream,
    ):
        return list(map(str, json.load(stream)["attributes"][RECORD_KEY]["groups"]))
    return []


def plate_headers(image: Image, groups: Sequence[str], version: str) -> dict[str, dict[str, Any]]:
    """Return the metadata of the rows, the wells and, under "", the plate, by path."""
    fields: dict[str, list[dict[str, str]]] = {}
    rows, columns = {}, {}
    for group, position in zip(groups, image.metadata.positions, strict=True):
        row, column, field = group.split("/")
        fields.setdefault(f"{row}/{column}", []).append({"path": field})
        rows[row], columns[column] = well_place(str(position.well))
    row_names, column_names = _row_names(rows), _column_names(columns)
    wells = [
        {"path": path, "rowIndex": row_names.index(row), "columnIndex": column_names.index(column)}
        for path, (row, column) in ((path, path.split("/")) for path in fields)
    ]
    plate = {
        "version": version,
        "rows": [{"name": name} for name in row_names],
        "columns": [{"name": name} for name in column_names],
        "wells": wells,
        "field_count": max(map(len, fields.values())),
    }
    return {
        **{row: {} for row in rows},
        **{path: {"well": {"images": images}} for path, images in fields.items()},
        "": {"plate": plate},
    }


def _row_names(used: dict[str, int]) -> list[str]:
    """Empty rows and columns are listed too, so that viewers put each well in its place."""
    letters = [well_name(row, 1)[:-2] for row in range(1, max(used.values()) + 1)]
    return letters if used.keys() <= set(letters) else sorted(used, key=used.__getitem__)


def _column_names(used: dict[str, int]) -> list[str]:
    for digits in (2, 1):
        numbers = [f"{column:0{digits}}" for column in range(1, max(used.values()) + 1)]
        if used.keys() <= set(numbers):
            return numbers
    return sorted(used, key=used.__getitem__)
