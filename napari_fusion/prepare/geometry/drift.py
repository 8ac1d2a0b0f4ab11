"""Whole-pixel shifts, and a quick look for them in an unaligned stack. Nothing is compiled."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from napari_fusion.core.boxes import Box, relative
from napari_fusion.core.image import Image
from napari_fusion.core.sources import Sources
from napari_fusion.prepare.frames.reading import (
    as_grey,
    binned,
    frame_shape,
    read_frame,
    stacks_shape,
)

_WINDOW, _BINNED, _SMALLEST = 256, 64, 48
_PLACES = (0.2, 0.5, 0.8)  # Along the diagonal: breathing shows only away from the centre.
_FRAMES = 4
_ALIKE = 0.6  # The correlation above which two windows show the same detail.
_SLIGHT, _PLAIN = 0.04, 0.12  # What shifting adds to it.


class BestShift(NamedTuple):
    shift: np.ndarray  # Where a point of the first picture lies in the second, relative to itself.
    correlation: float
    unshifted: float  # The correlation with no shift.


def best_shift(first: np.ndarray, second: np.ndarray) -> BestShift:
    """Correlate two band-passed pictures, over shifts of up to a third of their sides."""
    reach = np.array(first.shape) // 3
    padded = tuple(-(-(first.shape + reach) // 16) * 16)
    spectra = np.fft.rfft2([first, second], padded)
    products = np.fft.irfft2(spectra[0].conj() * spectra[1], padded)
    products = np.roll(products, reach, (0, 1))[: 2 * reach[0] + 1, : 2 * reach[1] + 1]
    place = np.unravel_index(products.argmax(), products.shape)
    norm = np.sqrt(np.square(first, dtype=float).sum() * np.square(second, dtype=float).sum()) or 1
    return BestShift(place - reach, products[place] / norm, products[tuple(reach)] / norm)


def measure_drift(sources: Sources) -> float:
    """Return how many pixels the scene moves from frame to frame; 0 unless it clearly does."""
    count, first = len(sources.images), sources.images[0]
    if count < 2 or min(frame_shape(first)) < _SMALLEST:
        return 0
    # Close enough to have detail in common, and far enough apart to show a slow drift.
    gap = min(max(1, count // 6), 6)
    start = max(0, (count - 1 - gap * (_FRAMES - 1)) // 2)
    boxes = _windows(first)
    factor = max(1, (boxes[0][0].stop - boxes[0][0].start) // _BINNED)
    frames = [_details(source, boxes, factor) for source in sources.images[start::gap][:_FRAMES]]
    peaks = [best_shift(a, b) for pair in pairwise(frames) for a, b in zip(*pair, strict=True)]
    clear = [peak for peak in peaks if peak.correlation > _ALIKE]
    gains = np.array([peak.correlation - peak.unshifted for peak in clear])
    # Defocus alone moves the rim of an edge, but shifting then gains little.
    if (gains > _SLIGHT).sum() < len(clear) / 2 or (gains > _PLAIN).sum() < 2:
        return 0
    distances = np.array([np.hypot(*peak.shift) for peak in clear])
    return float(np.median(distances[gains > _SLIGHT])) * factor / gap


def _windows(image: Image) -> list[Box]:
    shape = frame_shape(image)
    side = min(_WINDOW, max(_SMALLEST, min(shape) // 2))
    starts = [[round(place * (length - side)) for length in shape] for place in _PLACES]
    return [tuple(slice(start, start + side) for start in corner) for corner in starts]


def _details(source: Image, boxes: list[Box], factor: int) -> list[np.ndarray]:
    position = tuple(length // 2 for length in stacks_shape(source))
    around = tuple(slice(a.start, b.stop) for a, b in zip(boxes[0], boxes[-1], strict=True))
    chunks = [source.pixels.chunks[source.axes.index(axis)] for axis in "YX"]
    if all(2 * c > side.stop - side.start for c, side in zip(chunks, around, strict=True)):
        frame = read_frame(source, position, around)  # Once, since the windows share chunks.
        windows = [frame[(slice(None), *relative(box, around))] for box in boxes]
    else:
        windows = [read_frame(source, position, box) for box in boxes]
    return [_band(as_grey(binned(window, factor))) for window in windows]


def _band(picture: np.ndarray) -> np.ndarray:
    return np.nan_to_num(_smooth(picture, 1)[2:-2, 2:-2] - _smooth(picture, 3))


def _smooth(picture: np.ndarray, radius: int) -> np.ndarray:
    for _ in range(2):
        length = len(picture) - 2 * radius
        picture = np.add.reduce([picture[at : at + length] for at in range(2 * radius + 1)]).T
    return picture / (2 * radius + 1) ** 2
