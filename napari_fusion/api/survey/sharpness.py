"""How sharp each frame is in a grid of small places, and whether the stack ends too soon."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

_OCTAVES, _PLACES_A_SIDE, _SHORTEST = 3, 12, 16
_PLAIN_FRAME = 1500  # Larger frames seldom hold detail in single pixels, and are binned.
_FEWEST_PLANES = 4  # Of fewer, the first and the last are meant to be the sharpest.
_FEWEST_PLACES = 4
_RESPONSE = 3.0  # A place with detail has this many times more at its best than at its worst.
_RISING = 1.05
_SOFT = 0.5  # Of the fine detail that places in focus have, for as much coarser detail.
_SHARP_EDGE = 0.17  # A clean edge in focus has little fine detail beside a glint, but this much.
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


def detail_of(values: np.ndarray, most_pixels: int) -> np.ndarray:
    """Return the energy of the finest octaves of (C, Y, X, S), as (octaves, C, places).

    It is measured along some rows, which are quick to read and hardly change if the scene moves.
    """
    channels, height, width, samples = values.shape
    factor = max(1, min(round(math.sqrt(height * width) / _PLAIN_FRAME), width // _SHORTEST))
    down, across = (max(1, min(n // _SHORTEST, _PLACES_A_SIDE)) for n in (height, width // factor))
    each = max(1, min(most_pixels // (width * down), height // down))
    step = height // (down * each)
    rows = values[:, (height - step * (down * each - 1)) // 2 :: step][:, : down * each]
    rows = rows[..., : width // factor * factor, min(1, samples - 1)]  # Green has the most detail.
    lines = rows[..., ::factor].astype(np.float32)
    for offset in range(1, factor):
        lines += rows[..., offset::factor]
    energies = np.empty((_OCTAVES, channels, down, across))
    for octave, energy in enumerate(energies):
        if octave:  # Every other sum of three pixels, by (1, 2, 1).
            pairs = lines[..., :-1] + lines[..., 1:]
            lines = pairs[..., :-1:2] + pairs[..., 1::2]
        slopes = lines[..., 1:] - lines[..., :-1]
        band = np.square(slopes[..., 1:] - slopes[..., :-1])
        length = max(1, band.shape[-1] // across)
        band = band.reshape(channels, down, each, -1).sum(axis=2) if each > 1 else band
        energy[...] = band[..., : length * across].reshape(*energy.shape, length).sum(axis=-1)
        energy /= each * length * (4 ** (octave + 1) * factor) ** 2
    energies[~np.isfinite(energies)] = 0
    return energies.reshape(_OCTAVES, channels, -1)


def sharpness_curve(detail: np.ndarray) -> np.ndarray:
    """Return each frame's sharpness from (frames, octaves, C, places); the sharpest has 1."""
    contrast = np.sqrt(detail[:, 1]).mean(axis=-1)
    curve = (contrast / np.maximum(contrast.max(axis=0), 1e-300)).mean(axis=1)
    return curve / (curve.max() or 1)


def open_ends(detail: np.ndarray) -> tuple[OpenEnd, ...]:
    """Return the ends at which a stack is cut short, from (ordered frames, octaves, places).

    That a place is sharpest at an end is no sign by itself: a photographer starts at the nearest
    point. It must be softer there than other places are in focus, or most places must be so.
    """
    if len(detail) < _FEWEST_PLANES:
        return ()
    # A blank frame would make every place seem to respond to the focus.
    levels = detail[:, 0].mean(axis=-1)
    floor = detail[levels >= 1e-3 * np.median(levels)].min(axis=0)
    # What lies far beyond an end has no detail left but the coarsest.
    pairs = (slice(octave, octave + 2) for octave in range(_OCTAVES - 1))
    return widest([end for pair in pairs for end in _open_ends(detail[:, pair], floor[pair])])


def widest(ends: Sequence[OpenEnd]) -> tuple[OpenEnd, ...]:
    """Keep the widest finding at each end."""
    by_side = {end.is_last: end for end in sorted(ends, key=lambda end: (end.is_last, end.share))}
    return tuple(by_side.values())


def _open_ends(detail: np.ndarray, floor: np.ndarray) -> Iterator[OpenEnd]:
    """Judge by a fine octave and the next."""
    coarse = detail[:, 1]
    best, peaks = coarse.max(axis=0), coarse.argmax(axis=0)
    has_detail = (best > _RESPONSE * floor[1]) & (best > 0.01 * np.percentile(best, 90))
    fine = detail[peaks, 0, np.arange(len(peaks))]
    crispness = (fine - floor[0]) / np.maximum(best - floor[1], 1e-300)
    inside = has_detail & (peaks > 0) & (peaks < len(detail) - 1)
    usual = np.median(crispness[inside]) if inside.sum() >= _FEWEST_PLACES else 0
    for is_last, (end, near, far) in enumerate((coarse[:3], coarse[:-4:-1])):
        # Over two steps, so that one odd frame at the end is not taken for a focus.
        rising = has_detail & (end == best) & (end > _RISING * near) & (near > far / _RISING)
        soft = rising & (crispness < min(_SOFT * usual, _SHARP_EDGE))
        signs = ((soft, _SOME), (rising, _MOST))
        if any(
            sign.sum() >= max(_FEWEST_PLACES, least * has_detail.sum()) for sign, least in signs
        ):
            yield OpenEnd(bool(is_last), float(rising.sum() / has_detail.sum()))
