"""Bring the user's painted labels to the grid of the sources."""

import hashlib
import os
import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np

from napari_fusion.core.arrays import as_pixels
from napari_fusion.core.boxes import (
    Box,
    enlarge,
    reduced_shape,
    relative,
    shape_of,
    split,
)
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image, transposed
from napari_fusion.core.pixels import Pixels, View
from napari_fusion.core.sources import Sources
from napari_fusion.io import read
from napari_fusion.prepare.layout import Layout
from napari_fusion.prepare.retouch_store import Retouch

_BLOCK = 2048
_GLANCE = 512  # The side of the window by which a specimen is known.

_glances: weakref.WeakKeyDictionary[Pixels, dict[tuple[str, int], bytes]]
_glances = weakref.WeakKeyDictionary()


def specimen_of(inputs: Sequence[Image]) -> str:
    """Return a digest of the middles of the first, the middle and the last plane.

    It stays the same when the files are moved, renamed or converted without loss.
    """
    planes = [(image, z) for image in inputs for z in range(image.sizes.get("Z", 1))]
    glances = (_glance(*planes[index]) for index in (0, len(planes) // 2, -1))
    return hashlib.sha256(b"".join(glances)).hexdigest()[:32]


def _glance(image: Image, z: int) -> bytes:
    known = _glances.setdefault(image.pixels, {})
    if (image.axes, z) not in known:
        sizes = image.sizes
        starts = {"Z": z} | {axis: max(0, sizes[axis] - _GLANCE) // 2 for axis in "YX"}
        lengths = {axis: min(sizes[axis], _GLANCE) for axis in "YX"}
        box = tuple(slice(at := starts.get(a, 0), at + lengths.get(a, 1)) for a in image.axes)
        values = np.nan_to_num(image.pixels.read(box).astype("<f8"))
        values = np.moveaxis(values, image.axes.index("X"), -1)
        known[image.axes, z] = hashlib.sha256(values.tobytes()).digest()
    return known[image.axes, z]


def is_painted_on(guide: Any, inputs: Sequence[Image]) -> bool:
    """Say whether a retouch is known to belong to these inputs. Bare labels never are."""
    return is_retouch(guide) and as_retouch(guide).specimen == specimen_of(inputs)


def is_retouch(guide: Any) -> bool:
    """Say whether a guide is a `Retouch` or its file, and not bare labels."""
    is_file = isinstance(guide, str | os.PathLike) and os.fspath(guide).lower().endswith(".zip")
    return is_file or isinstance(guide, Retouch)


def as_retouch(guide: Any) -> Retouch:
    return guide if isinstance(guide, Retouch) else Retouch.load(guide)


def load_retouch(guide: Any, sources: Sources, layout: Layout) -> Image:
    """Return the labels in `guide`, over some of the sources' axes, in their order.

    `guide` is a `Retouch` or its file, which follows a change of region or of planes; or any
    image of labels on the result's grid.
    """
    sizes = {axis: n for axis, n in sources.images[0].sizes.items() if axis != "S"}
    labels = _as_image(guide, sources.images[0].space, "".join(sizes))
    if not set(labels.axes) <= set(sizes):
        raise FusionError(
            f"The retouch has the axes {labels.axes}, and the result only {''.join(sizes)}; "
            "use the retouch that was painted on these sources."
        )
    shape, store = tuple(sizes[axis] for axis in labels.axes), labels.pixels
    if isinstance(store, Retouch):
        _check_grid(store, layout, shape)
        if store.specimen and sources.inputs and not is_painted_on(store, sources.inputs):
            raise FusionError(
                "The retouch was painted on another specimen, or on these frames in another "
                "order; give the inputs that it was painted on, or fuse without it."
            )
        if not store.fits(layout):
            labels = Image(store.moved(layout, shape, len(sources.images)), labels.axes)
    if labels.shape != shape:
        raise _misfit(labels.shape, shape)
    checked = _Labels(labels.pixels, len(sources.images), (1,) * labels.ndim)
    return transposed(Image(checked, labels.axes))


def _as_image(guide: Any, space: str, axes: str) -> Image:
    if is_retouch(guide):
        store = as_retouch(guide)
        return Image(store.snapshot(), store.axes)
    if isinstance(guide, str | os.PathLike):
        return read(guide)
    if isinstance(guide, Image):
        return guide
    pixels = as_pixels(guide)
    for letters in ("YX", space, axes):
        if len(letters) == pixels.ndim:
            return Image(pixels, letters)
    raise FusionError(
        f"The axes of a retouch of shape {pixels.shape} are unclear; give an Image that names them."
    )


def _check_grid(store: Retouch, layout: Layout, shape: Sequence[int]) -> None:
    """Refuse labels of another image, along the axes that no change of layout explains."""
    changed = "YX" * (store.layout.region != layout.region)
    changed += "Z" * (store.layout.z_range != layout.z_range)
    for axis, painted, length in zip(store.axes, store.shape, shape, strict=True):
        if axis not in changed and painted != length:
            raise _misfit(store.shape, shape)


def _misfit(painted: Sequence[int], shape: Sequence[int]) -> FusionError:
    sizes = [" × ".join(map(str, lengths)) for lengths in (painted, shape)]
    return FusionError(
        f"The retouch is {sizes[0]} pixels and the result {sizes[1]}; use the retouch that was "
        "painted on these sources, with the same alignment."
    )


class _Labels(View):
    """Checked labels. An overview samples them, since a mean of labels names the wrong source."""

    def __init__(self, source: Pixels, count: int, factors: Sequence[int]) -> None:
        shape = reduced_shape(source.shape, factors)
        super().__init__(source, shape, np.uint16, (1,) * source.ndim)
        self.count, self.factors = count, tuple(factors)

    def reduced(self, factors: Sequence[int]) -> Pixels:
        combined = [old * new for old, new in zip(self.factors, factors, strict=True)]
        return _Labels(self.source, self.count, combined)

    def read(self, box: Box) -> np.ndarray:
        labels = np.empty(shape_of(box), self.dtype)
        sides = [1] * (self.ndim - 2) + [max(1, _BLOCK // f) for f in self.factors[-2:]]
        for part in split(box, sides):
            values = self.source.read(enlarge(part, self.factors, self.source.shape))
            values = values[tuple(slice(None, None, factor) for factor in self.factors)]
            labels[relative(part, box)] = self._checked(values)
        return labels

    def _checked(self, values: np.ndarray) -> np.ndarray:
        wrong = (values < 0) | (values > self.count)
        if values.dtype.kind == "f":
            wrong |= values != np.rint(values)
        if wrong.any():
            raise FusionError(
                f"The retouch holds the label {values[wrong][0]}, but there are {self.count} "
                f"sources; use whole numbers from 1 to {self.count}, and 0 to leave a pixel."
            )
        return values
