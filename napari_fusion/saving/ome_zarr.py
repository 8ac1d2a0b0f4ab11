"""OME-Zarr 0.5. Tasks write their tiles straight into the store."""

import math
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
import zarr

from napari_fusion.core.boxes import Box, shape_of
from napari_fusion.core.image import Image, picked, transposed
from napari_fusion.core.progress import warn
from napari_fusion.engine.runner import Runner
from napari_fusion.io.locations import join
from napari_fusion.io.record import RECORD_KEY, record_of, software
from napari_fusion.io.units import length_name
from napari_fusion.saving.drafts import Draft, chunks_within
from napari_fusion.saving.tiff import channels_of
from napari_fusion.saving.writers import Writer, position_name

VERSION = "0.5"
_FOLDED = "NCS"  # The format allows one axis besides time and space.


class OmeZarrWriter(Writer):
    """Positions become the numbered images of a collection, as bioformats2raw lays them out."""

    def __init__(self, image: Image, location: str, memory: int) -> None:
        super().__init__(transposed(image, "PNCSTZYX"), location, memory)
        self.record = record_of(image, with_binary=True)
        self.lengths = sizes = self.image.sizes
        count = math.prod(sizes.get(axis, 1) for axis in _FOLDED)
        sizes = sizes | ({"C": count} if set(_FOLDED) & set(sizes) else {})
        self.sizes = {axis: sizes[axis] for axis in "TCZYX" if axis in sizes}
        if not _is_diagonal(image):
            warn(f"OME-Zarr holds no rotation, so other programs will show {self.name} unrotated.")

    def begin(self, folder: str, block: dict[str, int], in_memory: bool) -> None:
        self.path = join(folder, self.name)
        count = self.lengths.get("P", 1)
        homes = [join(self.path, str(n)) for n in range(count)] if count > 1 else [self.path]
        chunks = chunks_within(block, self.lengths)
        self.drafts = [Draft(home, self.sizes, chunks, self.image.dtype) for home in homes]

    def store(self, box: Box, values: np.ndarray) -> None:
        for draft, place, offsets in self._places(box):
            draft.store(place, values[offsets])

    def load(self, box: Box) -> np.ndarray:
        values = np.empty(shape_of(box), self.image.dtype)
        for draft, place, offsets in self._places(box):
            values[offsets] = draft.load(place)
        return values

    def _places(self, box: Box) -> Iterator[tuple[Draft, Any, tuple[int, ...]]]:
        """Yield where each position and channel of a block is stored, and its index there."""
        sides = dict(zip(self.lengths, box, strict=True))
        outer = [axis for axis in sides if axis in "P" + _FOLDED]
        for offsets in product(*map(range, shape_of(box)[: len(outer)])):
            index = {axis: sides[axis].start + n for axis, n in zip(outer, offsets, strict=True)}
            channel = 0
            for axis in _FOLDED:
                channel = channel * self.lengths.get(axis, 1) + index.get(axis, 0)
            place: Any = tuple(channel if axis == "C" else sides[axis] for axis in self.sizes)
            yield self.drafts[index.get("P", 0)], place, offsets

    def finish(self, runner: Runner) -> None:
        for draft in self.drafts:
            draft.add_pyramid(runner)
        windows = runner.map(_windows, self.drafts, f"Writing {self.name}")
        images = [self._metadata(index, limits) for index, limits in enumerate(windows)]
        root: dict[str, Any] = images[0]
        if len(images) > 1:
            paths = [str(index) for index in range(len(images))]
            for path, metadata in zip([*paths, "OME"], [*images, {"series": paths}], strict=True):
                _put_group(join(self.path, path), metadata)
            root = {"bioformats2raw.layout": 3}
        # Only this last header makes the folder an image.
        _put_group(self.path, root, {RECORD_KEY: self.record})

    def _metadata(self, position: int, windows: list[tuple[float, float]]) -> dict[str, Any]:
        from ome_zarr_models.v05.multiscales import Multiscale

        levels = range(len(self.drafts[position].levels))
        image = picked(self.image, "P", position) if "P" in self.lengths else self.image
        scales = Multiscale.model_validate(
            {
                "name": position_name(self.image, position),
                "axes": [self._axis(axis) for axis in self.sizes],
                "datasets": [self._dataset(image, level) for level in levels],
                "type": "mean",
                "metadata": {
                    "description": "Each level holds the means of 2 × 2 pixels.",
                    "software": software(),
                },
            }
        )
        return {
            "multiscales": [scales.model_dump(mode="json", exclude_none=True)],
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

    def _channels(self, windows: list[tuple[float, float]]) -> list[dict[str, Any]]:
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


def _windows(draft: Draft) -> list[tuple[float, float]]:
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


def _put_group(location: str, ome: dict[str, Any], more: dict[str, Any] | None = None) -> None:
    group = zarr.open_group(location, mode="a", zarr_format=3)
    group.update_attributes({"ome": {"version": VERSION, **ome}, **(more or {})})
