"""Reading single frames out of sources, whose axes lie within PTCYXS."""

from collections.abc import Iterator
from functools import reduce

import numpy as np

from napari_fusion.core.boxes import Box, Shape, shrink, split, whole
from napari_fusion.core.image import Image
from napari_fusion.core.progress import checkpoint
from napari_fusion.core.sources import Sources, name_of

Position = tuple[int, ...]  # An index along each of P and T that the sources have.

PART_PIXELS = 2**22


def frame_shape(image: Image) -> Shape:
    return image.sizes["Y"], image.sizes["X"]


def stacks_shape(image: Image) -> Shape:
    """Return the lengths of P and T: each of their positions is a stack of its own."""
    return tuple(image.sizes[axis] for axis in "PT" if axis in image.axes)


def colour_count(samples: int) -> int:
    """Return how many of a pixel's samples are not alpha."""
    return samples - (samples in (2, 4))


def fills_borders(sources: Sources, borders: str) -> bool:
    """Say whether aligned frames are completed from the reference. It must be opaque, and alike."""
    kinds = {(image.shape, image.dtype) for image in sources.images}
    samples = sources.images[0].sizes.get("S", 1)
    return borders == "fill" and len(kinds) == 1 and colour_count(samples) == samples


def evenly(count: int, most: int) -> list[int]:
    """Return up to `most` indices, spread from the first to the last."""
    number = min(count, most)
    return [round(index * ((count - 1) / max(number - 1, 1))) for index in range(number)]


def frame_name(sources: Sources, index: int) -> str:
    paths, number = sources.images[index].metadata.paths, sources.number_of(index)
    if sources.stack is None:
        return name_of(sources.images[index], index) if paths else f"frame {number}"
    is_named = len(paths) == len(sources.images) and not sources.numbers
    return paths[index] if is_named else f"plane {number}"


def read_frame(image: Image, position: Position, box: Box) -> np.ndarray:
    """Return a box of one frame as (C, Y, X, S), without alpha; transparent pixels are NaN."""
    sides = dict(zip(image.axes, whole(image.shape), strict=True)) | {"Y": box[0], "X": box[1]}
    sides |= {axis: slice(at, at + 1) for axis, at in zip(image.axes, position, strict=False)}
    values = image.pixels.read(tuple(sides.values()))
    lengths = dict(zip(image.axes, values.shape, strict=True))
    values = values.reshape([lengths.get(axis, 1) for axis in "CYXS"])
    return without_hidden(values)[..., : colour_count(values.shape[-1])]


def without_hidden(values: np.ndarray) -> np.ndarray:
    """Turn transparent pixels, if there are any, into NaN; the samples are the last axis."""
    if colour_count(values.shape[-1]) == values.shape[-1] or values[..., -1].all():
        return values
    floats = values.astype(np.result_type(values.dtype, np.float32))
    floats[values[..., -1] == 0] = np.nan
    return floats


def parts(image: Image, factor: int = 1) -> Iterator[Box]:
    """Cut a frame into boxes of whole bins that are small enough to hold."""
    shape = tuple(length // factor * factor for length in frame_shape(image))
    width = min(shape[1], 4096)
    size = [max(1, side // factor) * factor for side in (PART_PIXELS // max(width, 1), width)]
    for box in split(whole(shape), size):
        checkpoint()
        yield box


def binned(values: np.ndarray, factor: int) -> np.ndarray:
    """Return the mean of each whole block of (C, Y, X, S), as float32."""
    rows, columns = (length // factor for length in values.shape[1:3])
    values = values[:, : rows * factor, : columns * factor]
    # NumPy sums slowly along a short axis, so whole planes are added.
    small = values.dtype == np.uint8 and factor <= 16
    lines: np.ndarray = values[:, ::factor].astype(np.uint16 if small else np.float32)
    for offset in range(1, factor):
        lines += values[:, offset::factor]
    planes = np.moveaxis(lines, -1, 0)
    total = np.array(planes[..., ::factor], order="C")
    for offset in range(1, factor):
        total += planes[..., offset::factor]
    return np.moveaxis(total / np.float32(factor**2), 0, -1)


def reduced_frame(image: Image, position: Position, factor: int) -> np.ndarray:
    """Return a whole frame, binned, as (C, Y, X, S)."""
    shape = [length // factor for length in frame_shape(image)]
    samples = colour_count(image.sizes.get("S", 1))
    planes = np.empty((samples, image.sizes.get("C", 1), *shape), np.float32)
    frame = np.moveaxis(planes, 0, -1)
    for box in parts(image, factor):
        place = shrink(box, (factor, factor))
        frame[(slice(None), *place)] = binned(read_frame(image, position, box), factor)
    return frame


def as_grey(frame: np.ndarray) -> np.ndarray:
    """Return one picture of (C, Y, X, S), in which a dim channel counts as much as a bright one."""
    picture = np.zeros(frame.shape[1:3], np.float32)
    for samples in frame:
        channel = reduce(np.add, np.moveaxis(samples, -1, 0))
        level = np.abs(channel).mean()
        if not np.isfinite(level):
            known = np.isfinite(channel)
            channel = np.where(known, channel, np.nan)
            level = np.abs(channel[known]).mean() if known.any() else 0
        picture += channel / ((level or 1) * len(frame))
    return picture
