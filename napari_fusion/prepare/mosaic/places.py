"""The places of a mosaic's fields, saved as JSON or as Fiji's TileConfiguration.txt."""

import json
import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image
from napari_fusion.core.progress import warn
from napari_fusion.io.indexes import field_list
from napari_fusion.io.locations import (
    PathLike,
    has_suffix,
    locate,
    name_of,
    read_text,
    replace_file,
    spelling_free,
    stem_of,
)
from napari_fusion.prepare.mosaic.fields import field_names

_FORMAT, _VERSION = "napari-fusion mosaic", 1
_FURTHEST = 1e7  # Pixels.


@dataclass(frozen=True, eq=False)
class FieldPlaces:
    """Where the first pixel of each field lies in its mosaic.

    Attributes
    ----------
    places
        A row and a column for each field, in pixels.
    names
        The name of each field's file, or else of its position.
    bends
        The lens's distortion along Y and X, in pixels. Fiji's format cannot hold it.
    """

    places: np.ndarray
    names: tuple[str, ...]
    bends: tuple[float, float] = (0.0, 0.0)

    def save(self, path: PathLike) -> None:
        """Write what `--transforms` reads back: Fiji's format for .txt, and otherwise JSON."""
        if has_suffix(locate(path), ".txt"):
            lines = ["dim = 2", ""] + [
                f"{_as_listed(name)}; ; ({x!r}, {y!r})"
                for name, (y, x) in zip(self.names, self.places.tolist(), strict=True)
            ]
        else:
            record = {"names": self.names, "places": self.places.tolist(), "bends": self.bends}
            lines = [json.dumps({"format": _FORMAT, "version": _VERSION} | record)]
        replace_file(path, "".join(f"{line}\n" for line in lines).encode())


def _as_listed(name: str) -> str:
    """Fiji's format has no way to quote a name."""
    return " ".join(name.replace(";", ",").lstrip("#").splitlines()).strip()


def _loosely(name: str) -> str:
    return spelling_free(_as_listed(name))


def listed_names(image: Image) -> tuple[str, ...]:
    """Return the name of each field's first file, if each has files of its own."""
    paths, count = image.metadata.paths, image.sizes["P"]
    if paths and len(paths) % count == 0 and image.axes[0] == "P":
        names = tuple(name_of(path) for path in paths[:: len(paths) // count])
        if len(set(names)) == count:
            return names
    return field_names(image)


def load_places(saved: Any, names: tuple[str, ...]) -> FieldPlaces:
    """Return the saved place of each field: by name or, for another set of files, in order."""
    if isinstance(saved, list | tuple) and len(saved) == 1:
        saved = saved[0]
    title = "The set of transforms"
    if isinstance(saved, str | os.PathLike):
        title = locate(saved)
        saved = _read_list(title) if has_suffix(title, ".txt") else _read_json(title)
    if not isinstance(saved, FieldPlaces):
        raise FusionError(
            "A mosaic takes the places of its fields as its transforms; give a file that "
            "--save-transforms wrote with --stitch, or a TileConfiguration.txt."
        )
    if not (np.abs(saved.places) < _FURTHEST).all():
        raise FusionError(f"{title} places a field impossibly far away; correct it.")
    for key in (_as_listed, _loosely, lambda name: stem_of(_loosely(name))):
        known = {key(name): index for index, name in enumerate(saved.names)}
        if len(known) == len(saved.names) and all(key(name) in known for name in names):
            order = [known[key(name)] for name in names]
            return FieldPlaces(saved.places[order], names, saved.bends)
    if len(saved.names) != len(names):
        raise FusionError(
            f"{title} places {len(saved.names)} fields, but there are {len(names)}; give the "
            "transforms of this mosaic."
        )
    if set(map(_loosely, saved.names)) & set(map(_loosely, names)) and saved.names != names:
        warn(
            f"{title} names only some of the fields, so all are placed in the order of its list; "
            "check that it is this mosaic's."
        )
    return saved


def _read_list(location: str) -> FieldPlaces:
    listed = field_list(location)
    places = np.array([place[-2:] for place in listed.values()], float).reshape(-1, 2)
    return FieldPlaces(places, tuple(map(name_of, listed)))


def _read_json(location: str) -> FieldPlaces | None:
    try:
        record = json.loads(read_text(location))
        if record["format"] != _FORMAT:
            return None
        if record["version"] > _VERSION:
            raise FusionError(
                f"{location} was written by a newer napari-fusion; upgrade to read it."
            )
        names = tuple(map(str, record["names"]))
        places = np.array(record["places"], float).reshape(len(names), 2)
        down, across = map(float, record["bends"])
        return FieldPlaces(places, names, (down, across)) if abs(down) + abs(across) < 1e3 else None
    except json.JSONDecodeError as error:
        raise FusionError(
            f"Line {error.lineno} of {location} is not valid JSON; give a file that "
            "--save-transforms wrote with --stitch, or a TileConfiguration.txt."
        ) from error
    except (ValueError, KeyError, TypeError, RecursionError, OverflowError):
        return None
