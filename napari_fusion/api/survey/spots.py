"""What becomes of a bright spot's light in the planes beside its own.

Defocus spreads it into a ring around the spot; in optical sections it is gone. Unlike the light of
whole cells of the picture, this shows however few the spots are, and on any shading.
"""

import numpy as np

from napari_fusion.api.survey.sampling import Closeup, StackSample
from napari_fusion.prepare.frames.thumbnails import smoothed

_MOST_SPOTS, _FEWEST_PLANES = 9, 3
_LOPSIDED = 1.5  # Spots rise above their usual brightness this many times further than they fall.
_CLEAR = 8  # Deviations of the noise by which a spot must fade.
_NARROWEST, _WIDEST = 24, 160  # Half the side of a closeup, in pixels.
_KEPT, _GONE = 0.35, 0.5  # Shares of a spot's light that are lost.
_CROWDED = 0.65
_RING = 3  # The ring ends this many times further out than the spot.


def spots_spread(
    sample: StackSample, channel: int, pictures: np.ndarray, fleeting: float
) -> bool | None:
    """Say whether the light of a few spots spreads or is gone; `None` if that is unclear.

    `pictures` holds the channel's thumbnails in grey. Without spots, nothing more is read.
    """
    if sample.read is None or len(pictures) < _FEWEST_PLANES:
        return None
    closeups = _spots(pictures, sample.factor)
    parts = [part[channel].mean(axis=-1) for part in sample.read(closeups)] if closeups else []
    losses, planes = [], set()
    for closeup, own, beside in zip(closeups[::2], parts[::2], parts[1::2], strict=True):
        if (lost := _lost(np.nan_to_num(own - beside), sample.factor)) is not None:
            losses.append(lost)
            planes |= {closeup.row} if lost > _GONE else set()
    # The more light is fleeting, the likelier a ring holds other objects, which mimic a spread.
    if losses and np.median(np.abs(losses)) < min(_KEPT, _CROWDED - fleeting):
        return True
    # What shows in one frame alone may be a fault of that frame.
    is_gone = len(losses) > 3 and np.mean(np.greater(losses, _GONE)) > 0.6 and len(planes) > 1
    return False if is_gone else None


def _spots(pictures: np.ndarray, factor: int) -> list[Closeup]:
    """Return each spot in its brightest plane, and then in the nearest where half is gone."""
    count, sparse = len(pictures), np.sort(pictures[..., ::2, ::2], axis=0)
    rises, falls = sparse[-1] - sparse[count // 2], sparse[(count - 1) // 2] - sparse[0]
    if not np.sum(rises**4, dtype=float) > _LOPSIDED**4 * np.sum(falls**4, dtype=float):
        return []
    lamp = np.median(pictures[..., ::3, ::3].reshape(count, -1), axis=1)
    pictures = pictures - lamp[:, None, None, None]
    heights, closeups = np.ptp(pictures, axis=0), list[Closeup]()
    least = max(0.1 * heights.max(), 1.5 * np.median(heights))
    while len(closeups) < 2 * _MOST_SPOTS and heights.max() > least:
        window, y, x = map(int, np.unravel_index(heights.argmax(), heights.shape))
        course = pictures[:, window, y, x]
        own, dim = int(course.argmax()), np.flatnonzero(course <= course.max() - np.ptp(course) / 2)
        beside = int(dim[np.abs(dim - own).argmin()])
        change = pictures[own, window] - pictures[beside, window]
        radii = _radii(change.shape, y, x)
        radius = _radius(np.bincount(radii, change.ravel()) / np.bincount(radii))
        heights[window].ravel()[radii <= 2 * radius + 2] = 0
        half = int(np.clip((_RING * radius + 1) * factor, _NARROWEST, _WIDEST))
        centre = (at * factor + factor // 2 for at in (y, x))
        box = tuple(slice(at - half, at + half + 1) for at in centre)
        closeups += [Closeup(own, window, box), Closeup(beside, window, box)]
    return closeups


def _lost(change: np.ndarray, factor: int) -> float | None:
    """Return the share of a spot's light that its ring does not gain, unless noise hides it."""
    rim = np.concatenate([change[0], change[-1], change[:, 0], change[:, -1]])
    change = change - np.median(rim)
    middle, reach = len(change) // 2, min(factor + 1, len(change) // 4)
    near = smoothed(change)[(slice(middle - 1 - reach, middle + reach),) * 2]
    y, x = np.add(np.unravel_index(near.argmax(), near.shape), middle - reach)
    radii = _radii(change.shape, y, x)
    sums, areas = np.bincount(radii, change.ravel()), np.bincount(radii)
    radius = _radius(sums / areas)
    outer = _RING * radius + 2
    spot, noise = sums[:radius].sum(), np.median(np.abs(np.diff(change))) / 0.95
    if outer > middle + reach or not spot > _CLEAR * noise * np.sqrt(areas[:radius].sum()):
        return None
    return float(sums[:outer].sum() / spot)


def _radii(shape: tuple[int, ...], y: int, x: int) -> np.ndarray:
    rows, columns = np.ogrid[: shape[0], : shape[1]]
    return np.rint(np.sqrt((rows - y) ** 2 + (columns - x) ** 2)).astype(np.intp).ravel()


def _radius(profile: np.ndarray) -> int:
    """Return how far out a spot ends, from the mean of each ring."""
    return int(np.argmax(np.append(profile[1:] < 0.1 * profile[:2].max(), True))) + 1
