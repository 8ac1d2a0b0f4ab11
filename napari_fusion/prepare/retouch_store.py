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

from napari_fusion.core.boxes import Box, intersect, relative, shape_of, split, whole
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import check_axes
from napari_fusion.core.pixels import Pixels
from napari_fusion.io.locations import PathLike, locate, open_binary, reading
from napari_fusion.prepare.layout import Layout

VERSION = 1
SUFFIX = ".retouch.zip"

_FORMAT = "napari-fusion retouch"
_HEADER = "zarr.json"
_CHUNK = 256
_LARGEST_CHUNK = 2**24
_MOST_BYTES = 2**30


class Retouch(Pixels):
    """Labels on a result's grid: 0 leaves a pixel, and n takes it from fused source n - 1.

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
        self.layout = Layout(region=facts["region"], z_range=facts["z_range"])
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
        return Retouch(self._contents())

    def bound_to(self, specimen: str) -> Retouch:
        """Return a copy that is refused for any other specimen."""
        contents = self._contents()
        header = json.loads(contents[_HEADER])
        header["attributes"]["specimen"] = specimen
        return Retouch(contents | {_HEADER: json.dumps(header).encode()})

    def moved(self, layout: Layout, shape: Sequence[int], count: int) -> Retouch:
        """Return the same strokes on the result of another region or range of `count` planes."""
        moved = Retouch.blank(shape, self.axes, layout, self.specimen)
        old_origin, old_first = _origin(self.axes, self.layout)
        new_origin, new_first = _origin(self.axes, layout)
        target = tuple(
            slice(new - old, new - old + length)
            for new, old, length in zip(new_origin, old_origin, shape, strict=True)
        )
        for cell in self._painted_cells(intersect(target, whole(self.shape))):
            labels = self.read(cell).astype(int)
            shifted = labels + old_first - new_first
            kept = (labels > 0) & (shifted > 0) & (shifted <= count)
            moved[relative(cell, target)] = shifted * kept
        return moved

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


def _origin(axes: str, layout: Layout) -> tuple[list[int], int]:
    """Return where a layout's result starts along each axis, and its first source."""
    top, left = (layout.region or (0, 0))[:2]
    starts = {"Z": (layout.z_range or (0,))[0], "Y": top, "X": left}
    # Where the labels have a Z axis the sources are volumes, and the range crops them.
    return [starts.get(axis, 0) for axis in axes], 0 if "Z" in axes else starts["Z"]


def _check_header(facts: Mapping[str, Any], location: str) -> None:
    if facts.get("format") != _FORMAT:
        raise FusionError(f"{location} is some other Zarr array; give a saved retouch.")
    if facts["version"] > VERSION:
        raise FusionError(
            f"The retouch {location} has version {facts['version']}, from a newer napari-fusion "
            f"than this one, which reads up to version {VERSION}; upgrade to use it."
        )
