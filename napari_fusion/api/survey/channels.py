"""What one channel shows: how its light behaves, its noise, and the kind of specimen."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, reduce

import numpy as np

from napari_fusion.api.survey.sampling import StackSample
from napari_fusion.api.survey.spots import spots_spread
from napari_fusion.prepare.frames.reading import evenly
from napari_fusion.prepare.frames.thumbnails import Thumbnails, cell_means, smoothed

PLAINLY_FLEETING, DARK_GROUND = 0.45, 0.35  # Of `ChannelFindings`, in optical sections.

_BLEACHED = 0.45  # The least that bleaching leaves of a wide-field stack's light.
_LIT = 0.2  # In bright field, even the darkest place has this share of the light.
_FEWEST_PLANES = 5


@dataclass(frozen=True)
class ChannelFindings:
    """What one channel shows."""

    name: str
    mode: str | None = None  # As `Metadata.channel_modes`, or else from the name.
    # The share of the light that comes and goes from plane to plane. Defocus only spreads light,
    # so this is near 0 in a focus stack, and large in optical sections.
    fleeting: float = 0.0
    spots_spread: bool | None = None  # As by defocus; or else they vanish, or it is unclear.
    ground: float = 0.5  # Where the usual brightness lies between the darkest and the brightest.
    pedestal: float = 0.0  # The darkest over the brightest.
    is_colour: bool = False
    is_empty: bool = False  # Nothing stands out from the noise and the shading.
    noise: float = 0.0  # Its standard deviation, in the sources' units.
    flicker: float = 0.0  # In the colour that has most.
    gains_contrast: bool = False  # Out of focus, as transparent cells do.
    vanishes: bool = False  # In one plane, all over the picture, as thin ones do in focus.
    is_backlit: bool = False


def look_at_channel(
    label: tuple[str, str | None], thumbnails: Thumbnails, sample: StackSample, index: int
) -> ChannelFindings:
    """Measure the channel at `index`, all but its flicker. `label` is its name and mode."""
    pictures, patches = thumbnails.brightness, sample.patches[:, index]
    values, (darkest, usual, brightest) = _range_of(pictures)
    fine = np.nan_to_num(reduce(np.add, np.moveaxis(patches, -1, 0)) / patches.shape[-1])
    # Detail adds to the estimate, so the most blurred plane tells best; a blank one tells nothing.
    noise = min(filter(None, (_noise(fine[at]) for at in evenly(len(fine), 3))), default=0.0)
    fleeting, ground = _light(pictures, (darkest, usual, brightest), noise / thumbnails.factor)
    is_colour = len(thumbnails.colours) > 1
    if not is_colour and fleeting < PLAINLY_FLEETING and (even := _unshaded(pictures)) is not None:
        beneath = _light(even, _range_of(even)[1], noise / thumbnails.factor)
        if beneath[0] >= PLAINLY_FLEETING and beneath[1] < DARK_GROUND:
            fleeting, ground = beneath
    saturated, dark = np.mean(values > 0.985 * brightest), np.mean(values < 0.2 * brightest)
    is_lit = darkest > _LIT * brightest > 0 and len(fine) >= _FEWEST_PLANES
    gains_contrast = is_lit and _gains_contrast(fine)
    return ChannelFindings(
        *label,
        fleeting=fleeting,
        # In colour, bright spots are mostly glints, whose light the camera's curve distorts.
        spots_spread=None if is_colour else spots_spread(sample, index, pictures, fleeting),
        ground=ground,
        pedestal=darkest / brightest if brightest > 0 else 0.0,
        is_colour=is_colour,
        is_empty=brightest - darkest <= max(6 * noise / thumbnails.factor, 0.15 * usual),
        noise=noise,
        gains_contrast=gains_contrast,
        vanishes=gains_contrast and _vanishes(pictures),
        is_backlit=bool(min(saturated, dark) > 0.1),
    )


def _range_of(pictures: np.ndarray) -> tuple[np.ndarray, tuple[float, float, float]]:
    """Return some sorted values, and the darkest, the usual and the brightest but for a few."""
    values = np.sort(pictures.ravel()[:: pictures.size // 20_000 * 2 + 1])
    darkest, usual, brightest = (float(values[int(s * len(values))]) for s in (0.01, 0.5, 0.998))
    return values, (darkest, usual, brightest if brightest > usual else float(values[-1]))


def _light(pictures: np.ndarray, levels: Sequence[float], noise: float) -> tuple[float, float]:
    """Return the share of the light that is fleeting, and the ground."""
    darkest, usual, brightest = levels
    # Noise lowers the darkest pixels, and the difference would drown a few small objects' light.
    black = min(usual, darkest + 1.5 * noise)
    ground = (usual - darkest) / (brightest - darkest) if brightest > darkest else 0.5
    return _fleeting(cell_means(pictures, 64).astype(float) - black), ground


def _unshaded(pictures: np.ndarray) -> np.ndarray | None:
    """Take away a glow that is uneven, smooth and in all planes, if there is one."""
    darkest = pictures[..., ::4, ::4].min(axis=0)
    down, across = map(_smooth_fit, pictures.shape[2:])
    glow = down @ darkest @ across.T
    return pictures - glow if (darkest - glow[:, ::4, ::4]).std() < 0.25 * glow.std() else None


@cache
def _smooth_fit(length: int) -> np.ndarray:
    """Return the matrix from every fourth value to the quartic that fits them."""
    powers = np.vander(np.linspace(-1, 1, length), 5)
    return (powers @ np.linalg.pinv(powers[::4])).astype(np.float32)


def _fleeting(cells: np.ndarray) -> float:
    """Return the share of the light in (frames, cells) that a changing lamp cannot account for."""
    cells = np.maximum(cells, 0)
    levels = cells.mean(axis=1)
    if not levels.max() > 0:
        return 0.0
    pattern = cells.mean(axis=0) / levels.mean()
    rest = cells - levels[:, None] * pattern
    local = np.ptp(rest, axis=0).sum() / cells.max(axis=0).sum()
    # A flat specimen brightens and fades as a whole, and smoothly.
    peak, travel = levels.max(), np.abs(np.diff(levels)).sum()
    is_smooth = travel < 1.2 * (2 * peak - levels[0] - levels[-1])
    if len(levels) < 5 or not is_smooth:
        return float(min(1, local))
    # A lone blank or bright frame is no evidence, and nor is bleaching.
    dim, bright = np.sort(levels)[[1, -2]]
    rise = 1 - max(*levels[:2], *levels[-2:]) / bright if bright else 0
    fall = 1 - dim / bright if dim < _BLEACHED * bright else 0
    return float(min(1, max(local, rise, fall)))


def _gains_contrast(patches: np.ndarray) -> bool:
    """Say whether broad contrast is far greater away from the plane with the finest detail."""
    patches = patches / np.maximum(patches.mean(axis=(1, 2), keepdims=True), 1e-20)
    fine = _energy(patches[:, None]).mean(axis=(1, 2, 3))
    broad = cell_means(patches[:, None], 64).var(axis=1)
    return bool(fine.max() > 1.5 * fine.min() and broad[fine.argmax()] < 0.75 * broad.max())


def _vanishes(pictures: np.ndarray) -> bool:
    """Say whether most of the picture has little contrast in one plane, and more on both sides."""
    energies = cell_means(_energy(pictures), 16)
    whole = energies.mean(axis=1)
    at = int(whole.argmin())
    if not 0 < at < len(whole) - 1 or min(whole[:at].max(), whole[at:].max()) < 1.5 * whole[at]:
        return False
    is_flat = np.mean(np.abs(energies.argmin(axis=0) - at) <= 1) > 0.8
    return bool(is_flat and whole.max() > 4 * whole[at])


def _energy(pictures: np.ndarray) -> np.ndarray:
    return np.square(pictures[..., 1:-1, 1:-1] - smoothed(pictures))


def _noise(patch: np.ndarray) -> float:
    """Estimate it from the median of the finest diagonal detail (Donoho and Johnstone 1994)."""
    detail = np.sort(np.abs(np.diff(np.diff(patch, axis=0), axis=1)), axis=None)
    # Integers give long runs of one value, which stands for a range of them.
    ends = np.append(
        np.flatnonzero(np.diff(detail) > 1e-3 * detail[len(detail) // 2]) + 1, len(detail)
    )
    middles = ends - np.diff(ends, prepend=0) / 2
    return float(np.interp(len(detail) / 2, middles, detail[ends - 1])) / (2 * 0.6745)
