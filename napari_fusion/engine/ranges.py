"""Black and white: the one range of values that all sources share."""

import math
from functools import partial

import numpy as np

from napari_fusion.core.boxes import Box, Parts, whole
from napari_fusion.core.image import Image
from napari_fusion.core.sources import Sources
from napari_fusion.engine.loading import Range
from napari_fusion.engine.runner import Runner

# Floats that overshoot 0..1 by this little, as filtered pictures do, still mean that range.
_OVERSHOOT = 0.1


def stated_range(sources: Sources) -> Range | None:
    """Return the range that a step, the type or the metadata states."""
    if sources.value_range is not None:
        return sources.value_range
    if sources.dtype in (np.uint8, np.bool_):
        return (0.0, 255.0 if sources.dtype == np.uint8 else 1.0)
    stated = [source.metadata.value_range for source in sources.images]
    ends = [float(end) for limits in stated if limits for end in limits]
    return (min(ends), max(ends)) if all(stated) and min(ends) < max(ends) else None


def find_range(sources: Sources, runner: Runner) -> Range:
    """Return the stated range, or else measure one."""
    if stated := stated_range(sources):
        return stated
    boxes = [Parts(whole(source.shape), source.pixels.blocks) for source in sources.images]
    parts = ((index, box) for index, own in enumerate(boxes) for box in own.values())
    largest = math.prod(sources.images[0].pixels.blocks) * 12
    task, count = partial(_extremes, sources.images), sum(map(len, boxes))
    low, high = math.inf, -math.inf
    for least, greatest in runner.stream(task, parts, count, "Finding the range", largest):
        low, high = min(low, least), max(high, greatest)
    return _range_holding(low, high, sources.dtype)


def _extremes(images: tuple[Image, ...], part: tuple[int, Box]) -> Range:
    source, box = images[part[0]], part[1]
    values = source.pixels.read(box)
    if source.sizes.get("S") in (2, 4):
        values = values[..., : max(0, source.sizes["S"] - 1 - box[-1].start)]
    if values.dtype.kind == "f" and not (finite := np.isfinite(values)).all():
        values = values[finite]
    return (float(values.min()), float(values.max())) if values.size else (math.inf, -math.inf)


def _range_holding(low: float, high: float, dtype: np.dtype) -> Range:
    if low > high:
        return (0.0, 1.0)
    if dtype.kind in "ui" and low >= 0:
        # As many bits as the camera used: 12-bit data in uint16 is not nearly black.
        return (0.0, float(min(2 ** max(8, int(high).bit_length()) - 1, np.iinfo(dtype).max)))
    if dtype.kind == "f" and low >= -_OVERSHOOT and _OVERSHOOT < high <= 1 + _OVERSHOOT:
        return (0.0, 1.0)
    low = min(low, 0.0)
    return (low, high if high > low else low + 1)
