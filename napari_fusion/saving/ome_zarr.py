"""OME-Zarr 0.5. Tasks write their tiles straight into the store."""

import math
from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import zarr

from napari_fusion.core.boxes import Box, shape_of
from napari_fusion.core.image import Image, cropped, picked, transposed
from napari_fusion.core.progress import report, warn
from napari_fusion.engine.runner import Runner
from napari_fusion.io.locations import join
from napari_fusion.io.record import RECORD_KEY, Record, record_of, software
from napari_fusion.io.units import length_name
from napari_fusion.saving.drafts import Draft, chunks_within
from napari_fusion.saving.plates import groups_of, own_size, plate_headers
from napari_fusion.saving.tiff import channels_of
from napari_fusion.saving.writers import Writer, position_name

VERSION = "0.5"
_FOLDED = "NCS"  # The format allows one axis besides time and space.
_MANY = 8  # From so many images on, each gets its overviews from one task.
_PYRAMID_BYTES = 2**26

Windows = list[tuple[float, float]]


class OmeZarrWriter(Writer):
    """Positions become the numbered images of a collection, as bioformats2raw lays them out.

    Those that lie in wells become the fields of a plate.
    """

    def __init__(self, image: Image, location: str, memory: int) -> None:
        super().__init__(transposed(image, "PNCSTZYX"), location, memory)
        self.record = record_of(image, with_binary=True)
        self.lengths = sizes = self.image.sizes
        count = math.prod(sizes.get(axis, 1) for axis in _FOLDED)
        sizes = sizes | ({"C": count} if set(_FOLDED) & set(sizes) else {})
        self.sizes = {axis: sizes[axis] for axis in "TCZYX" if axis in sizes}
        self.wells = groups_of(image)
        count = self.lengths.get("P", 1)
        self.groups = self.wells or ([str(n) for n in range(count)] if count > 1 else [""])
        self.order = image.axes
        if not _is_diagonal(image):
            warn(f"OME-Zarr holds no rotation, so other programs will show {self.name} unrotated.")

    def begin(self, folder: str, block: dict[str, int], in_memory: bool) -> None:
        self.path = join(folder, self.name)
        chunks = chunks_within(block, self.lengths)
        self.drafts = [
            Draft(self._home(group), self._sizes(index), chunks, self.image.dtype)
            for index, group in enumerate(self.groups)
        ]

    def _home(self, group: str) -> str:
        return join(self.path, group) if group else self.path

    def _sizes(self, position: int) -> dict[str, int]:
        if not self.wells:
            return self.sizes
        return self.sizes | own_size(self.image, self.image.metadata.positions[position])

    def store(self, box: Box, values: np.ndarray) -> None:
        for draft, place, offsets in self._places(box):
            draft.store(place, values[offsets])

    def load(self, box: Box) -> np.ndarray:
        values = np.zeros(shape_of(box), self.image.dtype)
        for draft, place, offsets in self._places(box):
            values[offsets] = draft.load(place)
        return values

    def _places(self, box: Box) -> Iterator[tuple[Draft, Any, Any]]:
        """Yield where each position and channel of a block is stored, and its index there."""
        sides = dict(zip(self.lengths, box, strict=True))
        outer = [axis for axis in sides if axis in "P" + _FOLDED]
        for offsets in product(*map(range, shape_of(box)[: len(outer)])):
            index = {axis: sides[axis].start + n for axis, n in zip(outer, offsets, strict=True)}
            channel = 0
            for axis in _FOLDED:
                channel = channel * self.lengths.get(axis, 1) + index.get(axis, 0)
            draft = self.drafts[index.get("P", 0)]
            rows, columns = (
                range(length)[sides[axis]]
                for axis, length in zip("YX", draft.levels[0].shape[-2:], strict=True)
            )
            if rows and columns:  # A small well is stored without its padding.
                place = tuple(channel if axis == "C" else sides[axis] for axis in self.sizes)
                yield draft, place, (*offsets, ..., slice(len(rows)), slice(len(columns)))

    def finish(self, runner: Runner) -> None:
        label = f"Writing {self.name}"
        if len(self.drafts) < _MANY:
            found = [_completed(runner, draft) for draft in self.drafts]
        else:
            found = runner.map(partial(_completed, runner), self.drafts, label, _PYRAMID_BYTES)
        if self.wells:  # Wells are compared by eye, so they are shown alike.
            windows = np.array([limits for _, limits in found])
            shared = list(zip(windows[..., 0].min(0), windows[..., 1].max(0), strict=True))
            found = [(count, [(float(a), float(b)) for a, b in shared]) for count, _ in found]
        headers = {group: self._metadata(n, *found[n]) for n, group in enumerate(self.groups)}
        records = {"": self.record}
        if self.wells:
            headers |= plate_headers(self.image, self.wells, VERSION)
            plate = transposed(self.image, self.order)
            records = {g: _field_record(plate, index) for index, g in enumerate(self.wells)}
            records[""] = self.record | {"groups": self.wells}
        elif len(self.groups) > 1:
            headers |= {"OME": {"series": self.groups}, "": {"bioformats2raw.layout": 3}}
        # Only the last header, the root's, makes the folder an image.
        for done, (group, header) in enumerate(headers.items()):
            report(label, done, len(headers))
            _put_group(self._home(group), header, records.get(group))
        report(label, len(headers), len(headers))

    def _metadata(self, position: int, count: int, windows: Windows) -> dict[str, Any]:
        levels = range(count)
        image = picked(self.image, "P", position) if "P" in self.lengths else self.image
        scales = {
            "name": position_name(self.image, position),
            "axes": [self._axis(axis) for axis in self.sizes],
            "datasets": [self._dataset(image, level) for level in levels],
            "type": "mean",
            "metadata": {
                "description": "Each level holds the means of 2 × 2 pixels.",
                "software": software(),
            },
        }
        return {
            "multiscales": [scales],
            "omero": {"channels": self._channels(windows)},
        }

    def _axis(self, axis: str) -> dict[str, str]:
        units = dict(zip(self.image.space, map(length_name, self.image.units), strict=True))
        units["T"] = "second" if self.image.metadata.time_step else None
        entry = {"name": axis.lower(), "type": {"T": "time", "C": "channel"}.get(axis, "space")}
        return entry | ({"unit": unit} if (unit := units.get(axis)) else {})

    def _dataset(self, image: Image, level: int) -> dict[str, Any]:
        steps = np.diag(image.affine)[:-1] if _is_diagonal(image) else np.array(image.spacing)
        factors = np.array([2**level if axis in "YX" else 1 for axis in image.space])
        others = [axis for axis in self.sizes if axis not in image.space]
        interval = image.metadata.time_step or 1.0
        scale = [interval if axis == "T" else 1.0 for axis in others] + (steps * factors).tolist()
        # Coordinates are those of pixels' centres, which move as pixels merge.
        shift = [0.0] * len(others) + (image.affine[:-1, -1] + steps * (factors - 1) / 2).tolist()
        return {
            "path": str(level),
            "coordinateTransformations": [
                {"type": "scale", "scale": scale},
                {"type": "translation", "translation": shift},
            ],
        }

    def _channels(self, windows: Windows) -> list[dict[str, Any]]:
        dtype = self.image.dtype
        full = (np.iinfo(dtype).min, np.iinfo(dtype).max) if dtype.kind in "iu" else None
        if "S" in self.lengths:  # Colours keep their balance.
            shared = min(low for low, _ in windows), max(high for _, high in windows)
            windows = [(0, 255) if dtype == np.uint8 else shared] * len(windows)
        entries = []
        channels = channels_of(self.image, _FOLDED)
        for (name, colour), (start, end) in zip(channels, windows, strict=True):
            low, high = full or (start, end)
            entry = {
                "color": (colour or "#ffffff")[1:].upper(),
                "active": name != "Alpha",
                "window": {"min": low, "max": high, "start": start, "end": end},
            }
            entries.append(entry | ({"label": name} if name else {}))
        return entries


def _is_diagonal(image: Image) -> bool:
    linear = image.affine[:-1, :-1]
    return np.allclose(linear, np.diag(np.diag(linear)), 0, 1e-9 * np.abs(linear).max())


def _completed(runner: Runner, draft: Draft) -> tuple[int, Windows]:
    """Add an image's overviews, and return its number of levels and its limits for display."""
    draft.add_pyramid(runner)
    return len(draft.levels), runner.call(partial(_windows, draft))


def _windows(draft: Draft) -> Windows:
    """Return each channel's limits for display, from the middle plane of the coarsest level."""
    level = draft.levels[-1]
    sizes = dict(zip(draft.axes, level.shape, strict=True))
    windows = []
    for channel in range(sizes.get("C", 1)):
        plane = level[tuple(channel if a == "C" else sizes[a] // 2 for a in draft.axes[:-2])]
        values = plane[np.isfinite(plane)]
        low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 1.0)
        windows.append((low, high if high > low else low + 1))
    return windows


def _field_record(plate: Image, index: int) -> Record:
    """A field that is opened by itself has its recipe too."""
    sizes = own_size(plate, plate.metadata.positions[index])
    return record_of(cropped(picked(plate, "P", index), {a: slice(0, n) for a, n in sizes.items()}))


def _put_group(location: str, ome: dict[str, Any], record: Record | None) -> None:
    attributes = {"ome": {"version": VERSION, **ome}} if ome else {}
    attributes |= {RECORD_KEY: record} if record else {}
    zarr.open_group(location, mode="a", zarr_format=3).update_attributes(attributes)
