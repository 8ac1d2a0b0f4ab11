"""Painted labels: a Zarr array whose compressed chunks are held in memory and saved as a zip.

Unpainted chunks do not exist, and painted ones shrink about a hundredfold, so the labels of an
image far larger than memory fit in it.
"""

from __future__ import annotations

import hashlib
import io
import json
import math
import zipfile
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from napari_fusion.core.axes import check_axes
from napari_fusion.core.boxes import Box, intersect, relative, shape_of, split, whole
from napari_fusion.core.errors import FusionError
from napari_fusion.core.pixels import Pixels
from napari_fusion.io.locations import PathLike, locate, open_binary, reading
from napari_fusion.prepare.layout import Layout
from napari_fusion.prepare.selection import frame_numbers

VERSION = 1
SUFFIX = ".retouch.zip"

_FORMAT = "napari-fusion retouch"
_HEADER = "zarr.json"
_PICKS = ("skip_frames", "frame_order")
_CHUNK = 256
_LARGEST_CHUNK = 2**24
_MOST_BYTES = 2**30


class Retouch(Pixels):
    """Labels on a result's grid: 0 leaves a pixel, and n takes it from the n-th fused source.

    `array` is the Zarr array, which a Labels layer can paint. `layout` holds the region and the
    planes that the labels were painted under, and `specimen` a digest of what they were painted
    on; it is None where that is unknown.
    """

    def __init__(self, entries: Mapping[str, bytes]) -> None:
        import zarr
        from zarr.core.buffer.cpu import Buffer

        self._entries: dict[str, Any] = {k: Buffer.from_bytes(v) for k, v in entries.items()}
        self.array = zarr.open_array(zarr.storage.MemoryStore(self._entries), mode="r+")
        super().__init__(self.array.shape, self.array.dtype, self.array.chunks)
        facts = json.loads(entries[_HEADER])["attributes"]
        self.axes = check_axes(facts["axes"], self.shape)
        picks: dict[str, Any] = {name: facts.get(name, ()) for name in _PICKS}
        self.layout = Layout(region=facts["region"], z_range=facts["z_range"], **picks)
        # Strokes from frames that are left out now. They return with them, but are not saved.
        self._waiting: tuple[Retouch, ...] = ()
        self.specimen: str | None = facts.get("specimen")
        if self.dtype != np.uint16 or math.prod(self.array.chunks) > _LARGEST_CHUNK:
            raise ValueError("its labels are not stored as a retouch's are")

    @classmethod
    def blank(
        cls,
        shape: Sequence[int],
        axes: str = "YX",
        layout: Layout | None = None,
        specimen: str | None = None,
    ) -> Retouch:
        """Return unpainted labels for a result that was fused with `layout`."""
        import zarr

        layout = layout or Layout()
        entries: dict[str, Any] = {}
        facts: dict[str, Any] = {"format": _FORMAT, "version": VERSION, "axes": axes}
        facts |= {"region": layout.region, "z_range": layout.z_range}
        if layout.picks_frames:
            facts |= {name: getattr(layout, name) for name in _PICKS}
        zarr.create_array(
            zarr.storage.MemoryStore(entries),
            shape=tuple(int(length) for length in shape),
            chunks=tuple(_CHUNK if axis in "YX" else 1 for axis in check_axes(axes, tuple(shape))),
            dtype="uint16",
            fill_value=0,
            attributes=facts | ({"specimen": specimen} if specimen else {}),
        )
        return cls({_HEADER: entries[_HEADER].to_bytes()})

    @classmethod
    def load(cls, path: PathLike) -> Retouch:
        """Read a file of the bytes that `to_bytes` gave. Painting never changes the file."""
        location = locate(path)
        with reading(location), open_binary(location) as file, zipfile.ZipFile(file) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > _MOST_BYTES:
                raise ValueError("it is too large for a retouch")
            _check_header(json.loads(archive.read(_HEADER))["attributes"], location)
            names = [name for name in archive.namelist() if not name.endswith("/")]
            return cls({name: archive.read(name) for name in names})

    def to_bytes(self) -> bytes:
        """Return a zip file that any Zarr reader opens; equal labels give equal bytes."""
        file = io.BytesIO()
        with zipfile.ZipFile(file, "w") as archive:
            for name, content in sorted(self._contents().items()):
                archive.writestr(zipfile.ZipInfo(name), content)
        return file.getvalue()

    @property
    def digest(self) -> str:
        """A fingerprint that changes whenever the labels do."""
        return hashlib.sha256(self.to_bytes()).hexdigest()

    @property
    def is_blank(self) -> bool:
        return len(self._entries) == 1

    def snapshot(self) -> Retouch:
        """Return a copy that later painting does not change."""
        copy = Retouch(self._contents())
        copy._waiting = self._waiting
        return copy

    def bound_to(self, specimen: str) -> Retouch:
        """Return a copy that is refused for any other specimen."""
        contents = self._contents()
        header = json.loads(contents[_HEADER])
        header["attributes"]["specimen"] = specimen
        return Retouch(contents | {_HEADER: json.dumps(header).encode()})

    def fits(self, layout: Layout) -> bool:
        """Say whether the labels hold under a layout without being `moved`."""
        names = ("region", "z_range", *_PICKS)
        return all(getattr(self.layout, name) == getattr(layout, name) for name in names)

    def moved(self, layout: Layout, shape: Sequence[int], count: int) -> Retouch:
        """Return the same strokes on the result of another region or choice of `count` frames."""
        moved = Retouch.blank(shape, self.axes, layout, self.specimen)
        rests = [part._paint_on(moved, count) for part in (*self._waiting, self)]
        moved._waiting = tuple(rest for rest in rests if not rest.is_blank)
        return moved

    def _paint_on(self, other: Retouch, count: int) -> Retouch:
        """Copy the strokes to other labels, and return those whose frames are missing there."""
        rest = Retouch.blank(self.shape, self.axes, self.layout)
        shifts = np.subtract(_origin(self.axes, other.layout), _origin(self.axes, self.layout))
        target = tuple(map(slice, shifts.tolist(), (shifts + other.shape).tolist()))
        new = {number: label for label, number in enumerate(other._numbers(count), 1)}
        for cell in self._painted_cells(intersect(target, whole(self.shape))):
            labels, place = self.read(cell), relative(cell, target)
            table = np.zeros(int(labels.max()) + 1, self.dtype)
            for label, number in enumerate(self._numbers(len(table) - 1), 1):
                table[label] = new.get(number, 0)
            renamed = table[labels]
            other[place] = np.where(renamed, renamed, other.read(place))
            rest[cell] = np.where(renamed, 0, labels)
        return rest

    def _numbers(self, count: int) -> Sequence[int]:
        # Where the labels have a Z axis the sources are volumes, and the range crops them.
        return range(count) if "Z" in self.axes else frame_numbers(self.layout, count)

    def read(self, box: Box) -> np.ndarray:
        labels = np.zeros(shape_of(box), self.dtype)
        for cell in self._painted_cells(box):
            with reading("The retouch"):
                labels[relative(cell, box)] = self.array[cell]
        return labels

    def __setitem__(self, key: Any, labels: Any) -> None:
        self.array[key] = labels

    def __reduce__(self) -> tuple[Any, ...]:
        return Retouch, (self._contents(),)

    def _contents(self) -> dict[str, bytes]:
        return {name: content.to_bytes() for name, content in self._entries.copy().items()}

    def _painted_cells(self, box: Box) -> list[Box]:
        if self.is_blank or 0 in shape_of(box):
            return []
        chunks, key = self.array.chunks, self.array.metadata.encode_chunk_key
        return [
            cell
            for cell in split(box, chunks)
            if key(tuple(s.start // n for s, n in zip(cell, chunks, strict=True))) in self._entries
        ]


def _origin(axes: str, layout: Layout) -> list[int]:
    """Return where a layout's result starts along each axis."""
    top, left = (layout.region or (0, 0))[:2]
    starts = {"Z": (layout.z_range or (0,))[0], "Y": top, "X": left}
    return [starts.get(axis, 0) for axis in axes]


def _check_header(facts: Mapping[str, Any], location: str) -> None:
    if facts.get("format") != _FORMAT:
        raise FusionError(f"{location} is some other Zarr array; give a saved retouch.")
    if facts["version"] > VERSION:
        raise FusionError(
            f"The retouch {location} has version {facts['version']}, from a newer napari-fusion "
            f"than this one, which reads up to version {VERSION}; upgrade to use it."
        )
