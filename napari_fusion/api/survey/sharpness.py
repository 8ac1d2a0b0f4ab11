"""How sharp each frame is in a grid of small places, and whether the stack ends too soon."""

import math
from dataclasses import dataclass

import numpy as np

from napari_fusion.prepare.frames.thumbnails import smoothed

_SIDE, _SMALLEST_SIDE, _MOST_A_ROW = 32, 16, 12
_PLAIN_FRAME = 1500  # Larger frames seldom hold detail in single pixels, and are binned.
_FEWEST_PLANES = 4  # Of fewer, the first and the last are meant to be the sharpest.
_FEWEST_PLACES = 4
_RESPONSE = 3.0  # A place with detail has this many times more at its best than at its worst.
_RISING = 1.05
_SOFT = 0.5  # Of the fine detail that places in focus have, for as much coarser detail.
_SOME, _MOST = 0.08, 0.5


@dataclass(frozen=True)
class OpenEnd:
    """An end of the stack at which a part of the specimen is still coming into focus."""

    is_last: bool
    share: float  # Of the places that have any detail.

    @property
    def name(self) -> str:
        return "last" if self.is_last else "first"

    def __str__(self) -> str:
        return (
            f"The stack seems to {'end before' if self.is_last else 'begin after'} the specimen "
            f"does: {self.share:.0%} of the detail is still coming into focus in the {self.name} "
            "plane; take more planes there."
        )


def probes_of(values: np.ndarray, most_pixels: float) -> np.ndarray:
    """Return a grid of small squares of (C, Y, X, S), as grey (C, places, Y, X)."""
    shape = values.shape[1:3]
    factor = max(1, round(math.sqrt(math.prod(shape)) / _PLAIN_FRAME))
    side = int(np.clip(min(shape) // factor // 8, _SMALLEST_SIDE, _SIDE))
    factor = max(1, min(factor, min(shape) // side))
    span = side * factor
    most = int(np.clip(math.sqrt(most_pixels) // span, 5, _MOST_A_ROW))
    tops, lefts = (np.linspace(0, n - span, min(most, n // span)).astype(int) for n in shape)
    sample = min(1, values.shape[-1] - 1)  # Green has the most detail.
    squares = [values[:, y : y + span, x : x + span, sample] for y in tops for x in lefts]
    probes = np.stack(squares, axis=1, dtype=np.float32)
    offsets = range(factor)
    total = sum(probes[..., y::factor, x::factor] for y in offsets for x in offsets)
    return np.divide(total, factor**2)


def detail_of(probes: np.ndarray) -> np.ndarray:
    """Return the energy of the finest and of the next band in each probe, on a first axis."""
    soft = smoothed(probes)
    bands = probes[..., 1:-1, 1:-1] - soft, soft[..., 2:-2, 2:-2] - smoothed(soft, 2)
    energies = [np.einsum("...yx,...yx", b, b) / math.prod(b.shape[-2:]) for b in bands]
    return np.nan_to_num(np.array(energies, float), posinf=0)


def sharpness_curve(detail: np.ndarray) -> np.ndarray:
    """Return each frame's sharpness from (frames, 2, C, places); the sharpest has 1."""
    contrast = np.sqrt(detail[:, 1]).mean(axis=-1)
    curve = (contrast / np.maximum(contrast.max(axis=0), 1e-300)).mean(axis=1)
    return curve / (curve.max() or 1)


def open_ends(detail: np.ndarray) -> tuple[OpenEnd, ...]:
    """Return the ends at which a stack, as (frames in order of focus, 2, places), is cut short.

    That a place is sharpest at an end is no sign by itself: a photographer starts at the nearest
    point. It must be softer there than other places are in focus, or most places must be so.
    """
    if len(detail) < _FEWEST_PLANES:
        return ()
    # A blank frame would make every place seem to respond to the focus.
    levels = detail[:, 0].mean(axis=-1)
    floor = detail[levels >= 1e-3 * np.median(levels)].min(axis=0)
    coarse = detail[:, 1]
    best, peaks = coarse.max(axis=0), coarse.argmax(axis=0)
    has_detail = (best > _RESPONSE * floor[1]) & (best > 0.01 * np.percentile(best, 90))
    fine = detail[peaks, 0, np.arange(len(peaks))]
    crispness = (fine - floor[0]) / np.maximum(best - floor[1], 1e-300)
    inside = has_detail & (peaks > 0) & (peaks < len(detail) - 1)
    usual = np.median(crispness[inside]) if inside.sum() >= _FEWEST_PLACES else 0
    found = []
    for is_last, (end, near, far) in enumerate((coarse[:3], coarse[:-4:-1])):
        # Over two steps, so that one odd frame at the end is not taken for a focus.
        rising = has_detail & (end == best) & (end > _RISING * near) & (near > far / _RISING)
        soft = rising & (crispness < _SOFT * usual)
        signs = ((soft, _SOME), (rising, _MOST))
        if any(
            sign.sum() >= max(_FEWEST_PLACES, least * has_detail.sum()) for sign, least in signs
        ):
            found.append(OpenEnd(bool(is_last), float(rising.sum() / has_detail.sum())))
    return tuple(found)
