"""Checks of a result against its own sources, on a sample of windows."""

import math
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from napari_fusion.api.figures import LEAST_CONFIDENCE
from napari_fusion.core.boxes import Box
from napari_fusion.core.image import Image, transposed
from napari_fusion.core.sources import Sources
from napari_fusion.engine.runner import Runner
from napari_fusion.engine.tile_loop import gathered

_PLACES = (0.15, 0.5, 0.85)
_SIDES = {2: 256, 3: 32}
_AT_ONCE = 8  # Sources whose windows are held together.
_STANDS_OUT = 8  # In deviations of the maximum's noise.


class Check(NamedTuple):
    title: str
    share: float
    limit: float | None  # Above this share, the result deserves a look.
    meaning: str

    @property
    def is_doubtful(self) -> bool:
        return self.limit is not None and self.share > self.limit


def check(
    image: Image, sources: Sources, depth: Image | None, confidence: Image | None, runner: Runner
) -> list[Check]:
    """Compare nine windows of the first position and time with the prepared sources."""
    places = _windows(image)

    def read(*images: Image) -> np.ndarray:
        """Return (images, windows, ...), with the axes in their usual order."""
        wanted = [(i.pixels, i.axes, _box(i, at)) for i in map(transposed, images) for at in places]
        values = np.array(gathered(wanted, runner, "Checking"), float)
        return values.reshape(len(images), len(places), *values.shape[1:])

    fused = read(image)[0]
    checks: list[Check] = []
    if sources.tint is None:
        low, high = np.full(fused.shape, np.inf), np.full(fused.shape, -np.inf)
        for start in range(0, len(sources.images), _AT_ONCE):
            values = read(*sources.images[start : start + _AT_ONCE])
            low, high = np.fmin(low, np.fmin.reduce(values)), np.fmax(high, np.fmax.reduce(values))
        checks += _of_values(fused, low, high, image.dtype, is_stack=depth is not None)
        if depth is not None and "S" not in image.axes and "Z" not in image.axes:
            checks += _of_objects(fused, high)
    if depth is not None and confidence is not None:
        planes, trust = read(depth, confidence)
        checks += _of_depth(planes, trust, len(sources.images))
    return checks


def _windows(image: Image) -> list[dict[str, slice]]:
    def sides(length: int) -> list[slice]:
        side = min(length, _SIDES[len(image.space)])
        starts = {min(max(0, round(at * length - side / 2)), length - side) for at in _PLACES}
        return [slice(start, start + side) for start in sorted(starts)]

    along = [sides(image.sizes[axis]) for axis in image.space]
    along[:-2] = [options[len(options) // 2 :][:1] for options in along[:-2]]
    return [dict(zip(image.space, box, strict=True)) for box in product(*along)]


def _box(image: Image, place: dict[str, slice]) -> Box:
    return tuple(place.get(a, slice(0, 1 if a in "PT" else n)) for a, n in image.sizes.items())


def _share(hits: np.ndarray) -> float:
    return float(hits.mean()) if hits.size else 0.0


def _of_values(
    fused: np.ndarray, low: np.ndarray, high: np.ndarray, dtype: np.dtype, is_stack: bool
) -> Iterator[Check]:
    covered = low <= high
    fused, low, high = fused[covered], low[covered], high[covered]
    if dtype.kind in "ui":  # A corrected source can exceed what the result's type holds.
        low, high = (ends.clip(np.iinfo(dtype).min, np.iinfo(dtype).max) for ends in (low, high))
    rounding = 1e-5 * np.abs(high).max(initial=0) if dtype.kind == "f" else 1
    yield Check(
        "Values that no source has",
        _share((fused < low - rounding) | (fused > high + rounding)),
        0.005 if is_stack else None,
        "Darker or brighter than every source at that pixel. Methods that blend exposures or "
        "add contrast do this on purpose; a focus stack should not.",
    )
    if dtype.kind in "ui":
        bits = max(8, int(high.max(initial=0)).bit_length())
        yield Check(
            "Saturated values",
            _share(fused >= min(2**bits - 1, np.iinfo(dtype).max)),
            0.01,
            "At the top of the camera's range, where brightness cannot be measured.",
        )
    yield Check("Not covered", 1 - _share(covered), None, "No source has a value there.")


def _of_objects(fused: np.ndarray, brightest: np.ndarray) -> Iterator[Check]:
    """Bright things on a dark ground, as in fluorescence, must survive."""
    from scipy import ndimage

    kept = []
    planes = (a.reshape(-1, *a.shape[-2:]) for a in (fused, brightest))
    for ours, most in zip(*planes, strict=True):
        if not np.isfinite(ours + most).all() or min(most.shape) < 8:
            continue
        noise = np.median(np.abs(np.diff(most))) * 1.4826 / math.sqrt(2)
        ours, most = (ndimage.gaussian_filter(plane, 1) for plane in (ours, most))
        floor, ground, top = np.percentile(most, (1, 50, 99.9))
        if top - ground > 3 * (ground - floor):
            peaks = (most == ndimage.maximum_filter(most, 7)) & (
                most > ground + _STANDS_OUT * noise
            )
            kept += list((ours[peaks] - np.median(ours)) / (most[peaks] - ground))
    if kept:
        yield Check(
            "Bright objects that were dimmed",
            _share(np.array(kept) < 0.5),
            0.02,
            f"Of {len(kept)} objects in the maximum projection, those with under half of their "
            "brightness in the result. The preset fluorescence keeps them.",
        )


def _of_depth(depth: np.ndarray, confidence: np.ndarray, planes: int) -> Iterator[Check]:
    trusted = confidence >= LEAST_CONFIDENCE
    yield Check(
        "Heights of low confidence",
        1 - _share(trusted),
        None,
        "No plane is clearly the best there, as on a blank background.",
    )
    if planes > 3:
        yield Check(
            "Best in the first or last plane",
            _share(np.abs(depth[trusted] - (planes - 1) / 2) > (planes - 1) / 2 - 0.25),
            0.25,
            "A share of the confident pixels. There, the specimen may go on beyond the stack.",
        )
