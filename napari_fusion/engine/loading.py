"""Turning boxes of the sources into the floats that methods work on, and back."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from napari_fusion.core.boxes import Box, Shape, shape_of
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image
from napari_fusion.core.sources import Sources
from napari_fusion.engine.arrangement import Arrangement, Position
from napari_fusion.engine.storage import Stored
from napari_fusion.kernels.converting import to_floats
from napari_fusion.methods.base import Source

Range = tuple[float, float]
Loaded = tuple[Source, np.ndarray | None]  # With its opacity, unless it is opaque everywhere.


class Loader(Protocol):
    """Where a scene's sources come from."""

    @property
    def chunks(self) -> Shape: ...

    @property
    def bytes_per_pixel(self) -> float:
        """The memory that reading takes, beside what the method holds."""

    def load(self, index: int, box: Box, unclaimed: np.ndarray | None, as_stored: bool) -> Loaded:
        """Read a source. Its mask counts as 1 where `unclaimed` is true.

        With `as_stored`, values that need no change may be handed on as they are.
        """

    def unclaimed(self, box: Box) -> np.ndarray | None:
        """Return where the user's masks are zero for all sources."""


@dataclass(frozen=True)
class SourceLoader:
    sources: Sources
    arrangement: Arrangement
    position: Position
    value_range: Range | None  # Which is mapped to 0..1.

    @property
    def chunks(self) -> Shape:
        images = [self.sources.images[0], self.sources.images[-1]]
        space = self.arrangement.space
        return tuple(max(m.pixels.chunks[m.axes.index(axis)] for m in images) for axis in space)

    @property
    def bytes_per_pixel(self) -> float:
        stack, source = self.sources.stack, self.sources.images[0]
        slab = getattr(stack.pixels, "depth", 0) if stack is not None else 0
        samples = np.prod(self.arrangement.lengths(self.arrangement.joined))
        decoding = (2 + 1.5 * slab) * source.dtype.itemsize
        return float(samples * (decoding + 2 * self.sources.dtype.itemsize))

    def load(self, index: int, box: Box, unclaimed: np.ndarray | None, as_stored: bool) -> Loaded:
        raw = self.arrangement.read(self.sources.images[index], self.position, box)
        shape, opacity = shape_of(box), None
        if self.arrangement.has_alpha:
            samples = raw.reshape(-1, self.arrangement.samples + 1, *shape)
            raw, alpha = samples[:, :-1], samples[:, -1].min(axis=0)
            alpha = np.nan_to_num(alpha.astype(np.float32) / opaque_level(self.sources.dtype))
            opacity = None if alpha.min() >= 1 else alpha.clip(0, 1)
        black, white = self.value_range or (0.0, 1.0)
        channels = raw.reshape(-1, *shape)
        if as_stored and self.value_range is None and opacity is None and _is_finite(channels):
            gain = self._gain(index, box, None, unclaimed)
            return Source(self._alone(channels), None, gain), None
        values = to_floats(channels, working_type(self.sources.dtype), black, 1 / (white - black))
        valid = _blank_missing(values, raw.dtype.kind == "f", opacity)
        gain = self._gain(index, box, opacity, unclaimed)
        if valid is not None:
            opacity = valid if opacity is None else opacity * valid
        return Source(values, valid, gain), opacity

    def unclaimed(self, box: Box) -> np.ndarray | None:
        if not self.sources.masks:
            return None
        claimed = np.zeros(shape_of(box), bool)
        for index in range(len(self.sources.masks)):
            claimed |= self._mask(index, box) > 0
        return None if claimed.all() else ~claimed

    def _alone(self, values: np.ndarray) -> np.ndarray:
        """Copy a view that would keep a whole decoded frame or slab in memory."""
        held = getattr(values.base, "nbytes", 0)
        return values.copy("K") if held > 2 * values.nbytes and self._is_decoded else values

    @cached_property
    def _is_decoded(self) -> bool:
        return any(max(source.pixels.chunks) > 1 for source in self.sources.images)

    def _mask(self, index: int, box: Box) -> np.ndarray:
        mask = read_flat(self.arrangement, self.sources.masks[index], self.position, box)
        mask = np.nan_to_num(mask.astype(working_type(self.sources.dtype), order="C"), copy=False)
        check_mask(mask, index)
        return mask

    def _gain(
        self, index: int, box: Box, opacity: np.ndarray | None, unclaimed: np.ndarray | None
    ) -> np.ndarray | None:
        factors: list[np.ndarray | float] = [] if opacity is None else [opacity]
        if self.sources.masks:
            mask = self._mask(index, box)
            factors.append(mask if unclaimed is None else mask + unclaimed)
        if self.sources.strengths and self.sources.strengths[index] != 1:
            factors.append(self.sources.strengths[index])
        if self.arrangement.carried[:1] == "P" and self.sources.is_repeat(index, self.position[0]):
            factors.append(0.0)
        if not factors:
            return None
        gain = np.ones(shape_of(box), working_type(self.sources.dtype))
        for factor in factors:
            gain *= factor
        return gain


@dataclass(frozen=True)
class FieldLoader:
    """Sources that an earlier pass derived, stored as (count, channels, *space)."""

    field: Stored
    bytes_per_pixel: float = 0

    @property
    def chunks(self) -> Shape:
        return tuple(getattr(self.field.array, "chunks", (1,) * len(self.field.shape))[2:])

    def load(self, index: int, box: Box, unclaimed: np.ndarray | None, as_stored: bool) -> Loaded:
        values = self.field.read((slice(index, index + 1), slice(None), *box))[0]
        valid = _blank_missing(values, True, None)
        return Source(values, valid, None), valid

    def unclaimed(self, box: Box) -> None:
        return None


@dataclass
class ImageField:
    """One scene's part of an image that has a subset of the sources' axes."""

    image: Image
    arrangement: Arrangement
    position: Position
    shape: Shape

    def read(self, box: Box) -> np.ndarray:
        return np.array(read_flat(self.arrangement, self.image, self.position, box), order="C")


def read_flat(arrangement: Arrangement, image: Image, position: Position, box: Box) -> np.ndarray:
    values = arrangement.read(image, position, box)[(0,) * len(arrangement.joined)]
    return np.broadcast_to(values, shape_of(box))


def check_mask(values: np.ndarray, index: int) -> None:
    if (values < 0).any():
        raise FusionError(f"Mask {index + 1} holds negative weights; weights must be 0 or more.")


def working_type(dtype: np.dtype) -> np.dtype:
    """Return the float type that holds every value of `dtype`."""
    return np.dtype(np.float64 if dtype.itemsize > (4 if dtype.kind == "f" else 2) else np.float32)


def opaque_level(dtype: np.dtype) -> float:
    return float(np.iinfo(dtype).max) if dtype.kind in "ui" else 1.0


def _is_finite(values: np.ndarray) -> bool:
    return values.dtype.kind != "f" or bool(np.isfinite(values).all())


def _blank_missing(
    values: np.ndarray, may_hold_nan: bool, opacity: np.ndarray | None
) -> np.ndarray | None:
    """Set missing pixels to 0, and return where the others are."""
    valid = None if opacity is None else opacity > 0
    if may_hold_nan and not (finite := np.isfinite(values)).all():
        valid = finite.all(axis=0) if valid is None else valid & finite.all(axis=0)
    if valid is None or valid.all():
        return None
    np.copyto(values, 0, where=~valid)
    return valid
