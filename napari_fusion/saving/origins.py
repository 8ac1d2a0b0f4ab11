"""What an image is made from: files that no output may replace, and arrays in memory."""

import math
import os
import zlib
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from napari_fusion.core.arrays import ArrayPixels, DaskPixels
from napari_fusion.core.boxes import key
from napari_fusion.core.image import Image
from napari_fusion.core.pixels import Pixels
from napari_fusion.engine.products import Product
from napari_fusion.io.locations import join, locate
from napari_fusion.prepare.retouch_store import Retouch

_MOST_TASKS = 100_000  # Of one layer of a Dask graph, that are searched for files.
_MOST_HASHED = 2**25  # Values of one array.


def files_behind(image: Image) -> list[str]:
    """Return the files of an image, also those that another library opened as arrays."""
    paths: list[str] = []
    for part in _parts(image):
        if isinstance(part, Image):
            paths += part.metadata.paths
        elif isinstance(part, Pixels):
            paths += part.files
        elif path := _file_of(part):
            paths.append(locate(path))
    return list(dict.fromkeys(paths))


def images_behind(image: Image) -> list[Image]:
    """Return an image, and all that it is computed from."""
    return [part for part in _parts(image) if isinstance(part, Image)]


def held_digests(image: Image) -> list[str]:
    """Return a digest of each array or retouch in memory, which no file's date stands for."""
    return sorted(
        {
            part.digest if isinstance(part, Retouch) else _digest(part)
            for part in _parts(image)
            if isinstance(part, Retouch) or type(part) is np.ndarray
        }
    )


def _digest(values: np.ndarray) -> str:
    step = math.ceil((values.size / _MOST_HASHED) ** (1 / min(values.ndim or 1, 2)))
    sample = (
        values[key(..., *[slice(None, None, step)] * min(values.ndim, 2))] if step > 1 else values
    )
    checksum = 0
    # In small pieces, since a copy of the whole would not keep to the budget.
    for piece in np.nditer(sample, ["external_loop", "buffered", "zerosize_ok"], order="C"):
        checksum = zlib.crc32(np.ascontiguousarray(piece).data, checksum)
    return f"{values.shape} {checksum}"


def _parts(image: Image) -> Iterator[Any]:
    """Yield all that an image's pixels are computed from, each thing once."""
    seen: dict[int, Any] = {}
    waiting = [image]
    while waiting:
        if id(part := waiting.pop()) not in seen:
            seen[id(part)] = part
            yield part
            waiting += reversed(_inside(part))


def _inside(part: Any) -> list[Any]:
    if isinstance(part, Image):
        return [part.pixels]
    if isinstance(part, Product):
        sources = part.outline.sources
        return [*sources.inputs, *sources.images, *sources.masks, sources.retouch]
    if isinstance(part, ArrayPixels | DaskPixels):
        # Our own readers' arrays are known by their images' paths.
        return [part.array] if type(part) in (ArrayPixels, DaskPixels) else []
    if isinstance(part, Pixels):
        held = (
            value if isinstance(value, list | tuple) else [value] for value in vars(part).values()
        )
        return [each for values in held for each in values if isinstance(each, Pixels | Image)]
    return _inside_foreign(part)


def _inside_foreign(part: Any) -> list[Any]:
    """Look into Dask's graphs and tasks, and into xarray's wrappers."""
    if isinstance(part, list | tuple):
        return list(part)
    if isinstance(part, partial):
        return [*part.args, *part.keywords.values()]
    library = type(part).__module__.partition(".")[0]
    if library == "dask" and hasattr(graph := getattr(part, "dask", None), "layers"):
        return [
            each
            for layer in graph.layers.values()  # type: ignore[union-attr]
            for each in (
                [argument for argument, _ in layer.indices]
                if hasattr(layer, "indices")
                else islice(layer.values(), _MOST_TASKS)
            )
        ]
    if library == "dask":
        return [getattr(part, name, None) for name in ("args", "value")]
    if library == "xarray":
        source = getattr(part, "encoding", {}).get("source")
        return [
            source,
            *(getattr(part, name, None) for name in ("_variable", "_data", "array", "_array")),
        ]
    return []


def _file_of(part: Any) -> str | None:
    if isinstance(part, str | os.PathLike):  # An argument of a task, such as that of imread.
        text = os.fspath(part)
        return text if "." in text and os.path.exists(text) else None  # noqa: PTH110 - never raises
    if isinstance(part, np.ndarray):
        while isinstance(part, np.ndarray) and not isinstance(part, np.memmap):
            part = part.base
        return getattr(part, "filename", None)
    library = type(part).__module__.partition(".")[0]
    with suppress(AttributeError):
        if library == "h5py":
            return part.file.filename
        if library == "nibabel":
            return _file_of(part.file_like)
        if library == "zarr":
            return _store_of(part.store, part.path)
    return None


def _store_of(store: Any, member: str) -> str | None:
    if hasattr(store, "root"):
        return join(str(store.root), member)
    if hasattr(store, "fs"):
        return join(store.fs.unstrip_protocol(store.path), member)
    if hasattr(store, "_data"):  # tifffile shows a TIFF as a store.
        return store._data[0].keyframe.parent.filehandle.path
    return _file_of(store.path)
