"""Frames that are resampled as they are read."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from napari_fusion.core.boxes import (
    Box,
    Shape,
    absolute,
    grow,
    intersect,
    relative,
    shape_of,
    split,
    whole,
)
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image, cropped, derived
from napari_fusion.core.pixels import View
from napari_fusion.core.sources import Sources
from napari_fusion.kernels.converting import from_floats
from napari_fusion.kernels.warping import blank_outside, covered_columns, support, warp
from napari_fusion.prepare.frames.reading import fills_borders, frame_shape, without_hidden
from napari_fusion.prepare.geometry.resampling import repeated
from napari_fusion.prepare.geometry.transforms import Transforms

_STRIP_ROWS = 128  # The floats of a strip stay in the processor's cache.
_FADE = 0.05  # Of a side. Over less, a frame's halo of defocus would end in an edge.
_DULLING = 0.3


def apply_transforms(sources: Sources, transforms: Transforms, borders: str) -> Sources:
    """Put the sources and their masks, lazily, on the reference frame's grid."""
    matrices = np.moveaxis(transforms.matrices, -3, 0)
    if (matrices == np.eye(3)).all():
        return sources
    crop = borders == "crop"
    area = common_area(matrices, transforms.shape) if crop else whole(transforms.shape)
    sides = dict(zip("YX", area, strict=True))
    grid = cropped(sources.images[transforms.reference], sides)

    def placed(image: Image, pixels: Warped) -> Image:
        return derived(image, pixels, affine=grid.affine, units=grid.units)

    def moved(image: Image, own: np.ndarray, kind: type[Warped] = Warped) -> Warped:
        dtype = image.dtype if crop else np.result_type(image.dtype, np.float32)
        return kind(image, own, area, dtype)

    pairs = list(zip(sources.images, matrices, strict=True))
    if fills_borders(sources, borders):
        image, own = pairs[transforms.reference]
        reference = Warped(image, own, area, image.dtype)
        images = [placed(image, Filled(image, own, reference)) for image, own in pairs]
    else:
        images = [placed(image, moved(image, own)) for image, own in pairs]
    stacks = {axis: grid.sizes[axis] for axis in "PT" if axis in grid.axes}
    whole_masks = (repeated(mask, stacks) for mask in sources.masks)
    masks = (placed(m, moved(m, matrices[i], WarpedMask)) for i, m in enumerate(whole_masks))
    stack = None if sources.stack is None else cropped(sources.stack, sides)
    return replace(sources, images=tuple(images), masks=tuple(masks), stack=stack)


def common_area(matrices: np.ndarray, shape: Shape) -> Box:
    """Return the largest rectangle of the reference frame that all frames cover."""
    rows = np.arange(shape[0])
    first, last = np.zeros(shape[0]), np.full(shape[0], shape[1] - 1.0)
    for matrix in matrices.reshape(-1, 3, 3):
        start, end = covered_columns(matrix, rows, shape)
        first, last = np.maximum(first, start), np.minimum(last, end)
    # The common area is convex, so a rectangle fits if its top and bottom rows do.
    best, area = 0, None
    for top in np.flatnonzero(first <= last):
        left, right = np.maximum(first[top], first[top:]), np.minimum(last[top], last[top:]) + 1
        sizes = (right - left) * (rows[top:] - top + 1)
        if sizes[at := sizes.argmax()] > best:
            best = sizes[at]
            area = slice(int(top), int(top + at + 1)), slice(int(left[at]), int(right[at]))
        if best >= (shape[0] - top) * (last.max() - first.min() + 1):
            break
    if area is None:
        raise FusionError("The aligned frames have no area in common; set borders to keep.")
    return area


class Warped(View):
    """The `area` of a frame under its matrix, of which there is one for each P and T.

    With a float `dtype`, what the frame does not cover is NaN; else it must cover all.
    """

    def __init__(self, frame: Image, matrices: np.ndarray, area: Box, dtype: np.dtype) -> None:
        sizes = frame.sizes | dict(zip("YX", shape_of(area), strict=True))
        super().__init__(frame.pixels, tuple(sizes.values()), dtype)
        self.matrices, self.area = matrices, area
        self.rows, self.frame = frame.axes.index("Y"), frame_shape(frame)

    def read(self, box: Box) -> np.ndarray:
        leading, samples = box[: self.rows], box[self.rows + 2 :]
        plane = absolute(box[self.rows : self.rows + 2], self.area)
        stacks, channels = leading[: self.matrices.ndim - 2], leading[self.matrices.ndim - 2 :]
        if 0 in shape_of(box):
            return np.empty(shape_of(box), self.dtype)
        frames = [
            frame
            for position in np.ndindex(shape_of(stacks))
            for frame in self._frames(
                tuple(side.start + at for side, at in zip(stacks, position, strict=True)),
                channels,
                plane,
            )
        ]
        values = frames[0] if len(frames) == 1 else np.stack(frames)
        return (values[..., samples[0]] if samples else values).reshape(shape_of(box))

    def _frames(self, position: tuple[int, ...], channels: Box, plane: Box) -> list[np.ndarray]:
        """Return each channel's (rows, columns, samples)."""
        matrix = self.matrices[position]
        moves = not np.array_equal(matrix, np.eye(3))
        held = self._within_frame(support(matrix, plane)) if moves else plane
        place = (*(slice(at, at + 1) for at in position), *channels, *held)
        samples = self.shape[self.rows + 2 :]
        raw = self.source.read((*place, *whole(samples))).reshape(
            -1, *shape_of(held), *samples or (1,)
        )
        if not moves:
            return list(raw.astype(self.dtype, copy=False))
        frames = np.empty((len(raw), *shape_of(plane), raw.shape[-1]), self.dtype)
        for strip in split(plane, (_STRIP_ROWS, plane[1].stop)):
            part = self._within_frame(support(matrix, strip))
            for frame, values in zip(frames, raw[:, *relative(part, held)], strict=True):
                frame[relative(strip, plane)] = self._resampled(values, part, matrix, strip)
        return list(frames)

    def _within_frame(self, needed: Box) -> Box:
        """Cut a box down to the frame, but keep its nearest pixel."""
        nearest = tuple(
            slice(min(side.start, length - 1), max(side.stop, 1))
            for side, length in zip(needed, self.frame, strict=True)
        )
        return intersect(nearest, whole(self.frame))

    def _resampled(self, raw: np.ndarray, held: Box, matrix: np.ndarray, plane: Box) -> np.ndarray:
        visible = without_hidden(raw)
        values = warp(visible, held, matrix, plane)
        if self.dtype.kind != "f":
            return from_floats(
                values if visible is raw else np.nan_to_num(values), self.dtype, 0, 1
            )
        if raw.dtype.kind in "ui":  # The filter overshoots at sharp edges.
            values.clip(np.iinfo(raw.dtype).min, np.iinfo(raw.dtype).max, out=values)
        blank_outside(values, matrix, plane, self.frame)
        return values.astype(self.dtype, copy=False)


class Filled(Warped):
    """A frame that fades, where it ends, into a duller copy of the reference.

    The copy is never the sharpest, and a stack without holes is fused several times as fast.
    """

    def __init__(self, frame: Image, matrices: np.ndarray, reference: Warped) -> None:
        super().__init__(frame, matrices, reference.area, frame.dtype)
        self.reference = reference

    def _frames(self, position: tuple[int, ...], channels: Box, plane: Box) -> list[np.ndarray]:
        frames, matrix = super()._frames(position, channels, plane), self.matrices[position]
        for rim in self._rims(matrix, plane):
            own = self._share(matrix, rim)[..., None]
            wide = grow(rim, (2, 2), (1, 1), self.frame)
            copies = self.reference._frames(position, channels, wide)
            for frame, copy in zip(frames, copies, strict=True):
                part, mixed = frame[relative(rim, plane)], _dulled(copy, relative(rim, wide))
                mixed += np.where(own > 0, own * (part - mixed), 0)
                rounded = mixed if self.dtype.kind == "f" else np.rint(mixed)
                np.copyto(part, rounded, "unsafe", where=own < 1)
        return frames

    def _rims(self, matrix: np.ndarray, plane: Box) -> Iterator[Box]:
        """Yield boxes that do not overlap, and hold all of `plane` that is not the frame's own."""
        rest = list(plane)
        for axis, length in enumerate(self.frame):
            # A side comes furthest in at one of its ends.
            ends = (
                matrix[axis, 1 - axis] * np.array([0, self.frame[1 - axis] - 1]) + matrix[axis, 2]
            )
            places = np.arange(rest[axis].start, rest[axis].stop)
            whole_share = _ramp(places * matrix[axis, axis] + ends[:, None], places, length) == 1
            inside = places[whole_share.all(axis=0)].tolist()
            start, stop = (inside[0], inside[-1] + 1) if inside else (rest[axis].stop,) * 2
            if len(inside) < stop - start:
                start = stop
            for side in (slice(rest[axis].start, start), slice(stop, rest[axis].stop)):
                if 0 not in shape_of(rim := (*rest[:axis], side, *rest[axis + 1 :])):
                    yield rim
            rest[axis] = slice(start, stop)

    def _share(self, matrix: np.ndarray, box: Box) -> np.ndarray:
        rows, columns = places = np.ogrid[box]
        down, across = (
            _ramp(a * rows + b * columns + c, place, length).astype(np.float32)
            for (a, b, c), place, length in zip(matrix[:2], places, self.frame, strict=True)
        )
        return down * across


def _ramp(own: np.ndarray, place: np.ndarray, length: int) -> np.ndarray:
    """Rise from 0 at a frame's ends to 1; but an end beyond the reference's does not fade."""
    fade = _FADE * length
    before = (own + 0.5) / np.minimum(place + 0.5, fade)
    after = (length - 0.5 - own) / np.minimum(length - 0.5 - place, fade)
    share = np.minimum(before, after).clip(0, 1)
    return share * share * (3 - 2 * share)


def _dulled(picture: np.ndarray, box: Box) -> np.ndarray:
    """Return a box of (rows, columns, samples) with half the energy in its finest detail."""
    sharp = picture.astype(np.result_type(picture.dtype, np.float32))
    soft = np.pad(sharp, [(2, 2), (2, 2), (0, 0)], "edge")
    for _ in range(2):
        soft = (soft[:-4] + soft[1:-3] + soft[2:-2] + soft[3:-1] + soft[4:]).swapaxes(0, 1)
    dulled = sharp[box] + _DULLING * (soft[box] / 25 - sharp[box])
    return np.where(np.isfinite(dulled), dulled, sharp[box])


class WarpedMask(Warped):
    """Takes the nearest pixel, so that a weight of 0 stays 0."""

    def _resampled(self, raw: np.ndarray, held: Box, matrix: np.ndarray, plane: Box) -> np.ndarray:
        rows, columns = np.ogrid[plane]
        places = (
            np.rint(a * rows + b * columns + c).astype(np.intp).clip(side.start, side.stop - 1)
            - side.start
            for (a, b, c), side in zip(matrix[:2], held, strict=True)
        )
        return raw[tuple(places)]
