"""What a sample of a stack shows. Nothing is decided or said here, and nothing is compiled."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, reduce
from itertools import pairwise
from typing import Any

import numpy as np

from napari_fusion.api.survey.movement import movement_of
from napari_fusion.api.survey.sampling import StackSample, sample_stacks
from napari_fusion.api.survey.sharpness import OpenEnd, open_ends, widest
from napari_fusion.api.survey.spots import spots_spread
from napari_fusion.core.image import Image
from napari_fusion.core.sources import Sources
from napari_fusion.engine.runner import Runner
from napari_fusion.prepare.frames.flicker import FLICKER, find_flicker
from napari_fusion.prepare.frames.order import FocusOrder, find_order
from napari_fusion.prepare.frames.reading import evenly, frame_shape, stacks_shape
from napari_fusion.prepare.frames.thumbnails import Thumbnails, cell_means, smoothed
from napari_fusion.prepare.geometry.drift import Drift
from napari_fusion.prepare.geometry.transforms import Transforms

PLAINLY_FLEETING, DARK_GROUND = 0.45, 0.35  # Of `ChannelFindings`, in optical sections.

_SMALLEST_SIDE = 16
_MOST_EXPOSURES = 24
_BRACKET = 1.6  # One stop changes an encoded brightness by about 1.4; a bracket spans more.
_BLEACHED = 0.45  # The least that bleaching leaves of a wide-field stack's light.
_CONSERVED = 0.25
_LIT = 0.2  # In bright field, even the darkest place has this share of the light.
_FEWEST_PLANES = 5
_DENSE = 24
_ODD = 1.5

_NAMES = {
    "transmitted": r"bf|bright ?-?field|dic|ph\d?|phase.*|trans\w*|tl|td|t-?pmt|esid",
    "fluorescence": r"dapi|hoechst\d*|e?[gyrcb]fp|fitc|tritc|cy\d|alexa\w*|af\d{3}|mcherry|"
    r"tdtomato|mscarlet|phalloidin|rhodamine|atto\d*",
}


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


@dataclass(frozen=True)
class Findings:
    """What the survey sees in a stack, over the positions and times that it samples."""

    planes: int
    channels: tuple[ChannelFindings, ...]
    drift: Drift | None = None
    order: FocusOrder | None = None
    exposures: float | None = None  # In a bracket: the brightest frame over the darkest.
    open_ends: tuple[OpenEnd, ...] = ()
    numbers: tuple[int, ...] = ()  # As `Sources.numbers`.

    @property
    def misplaced(self) -> tuple[int, ...]:
        """The frames that are out of order, by their numbers in the input."""
        indices = () if self.order is None else self.order.misplaced
        return tuple(self.numbers[index] if self.numbers else index for index in indices)

    def as_details(self) -> dict[str, Any]:
        """Return the findings as plain values, with a list entry for each channel."""
        return {
            "planes": self.planes,
            "movement": None if self.drift is None else str(self.drift),
            "misplaced": list(self.misplaced),
            "open_ends": {end.name: end.share for end in self.open_ends},
            "exposure_ratio": self.exposures,
            "noise": [channel.noise for channel in self.channels],
            "flicker": [channel.flicker for channel in self.channels],
            "fleeting_light": [channel.fleeting for channel in self.channels],
        }


def look_at(sources: Sources, runner: Runner) -> Findings:
    """Read a bounded sample of 2-D frames of one size, and measure it."""
    first, count = sources.images[0], len(sources.images)
    labels = _labels(first)
    if min(frame_shape(first)) < _SMALLEST_SIDE:
        return Findings(count, tuple(ChannelFindings(*label) for label in labels))
    with np.errstate(all="ignore"):
        found = [_look(sample, labels, count) for sample in sample_stacks(sources.images, runner)]
    # An empty well says nothing, so the plainest evidence counts.
    channels = zip(*(stack.channels for stack in found), strict=True)
    orders = [stack.order for stack in found]
    return Findings(
        planes=count,
        channels=tuple(max(each, key=lambda c: (c.fleeting, c.flicker)) for each in channels),
        drift=next((stack.drift for stack in found if stack.drift), None),
        order=min(orders, key=lambda order: len(order.misplaced) if order else 0),
        exposures=min(stack.exposures or 0 for stack in found) or None,
        open_ends=widest([end for stack in found for end in stack.open_ends]),
        numbers=sources.numbers,
    )


def look_at_sample(sample: StackSample, frame: Image, numbers: Sequence[int]) -> Findings:
    """Measure one stack's sample. `frame` is any of its frames, and `numbers` are theirs."""
    with np.errstate(all="ignore"):
        return replace(_look(sample, _labels(frame), len(numbers)), numbers=tuple(numbers))


def unmoved(sources: Sources) -> Transforms:
    """Return the transforms of frames that stay where they are."""
    first, count = sources.images[0], len(sources.images)
    matrices = np.tile(np.eye(3), (*stacks_shape(first), count, 1, 1))
    return Transforms(matrices, frame_shape(first), count // 2)


def _labels(image: Image) -> list[tuple[str, str | None]]:
    """Return each channel's name, and how it was taken."""
    names, modes = (
        dict(enumerate(image.channel_names)),
        dict(enumerate(image.metadata.channel_modes)),
    )
    labels = []
    for index in range(image.sizes.get("C", 1)):
        name = names.get(index, "").lower()
        words = [name.replace(" ", ""), *re.split(r"[\W_]+", name)]
        named = (
            mode for mode, known in _NAMES.items() if any(re.fullmatch(known, w) for w in words)
        )
        labels.append((names.get(index, ""), modes.get(index) or next(named, None)))
    return labels


def _look(sample: StackSample, labels: Sequence[tuple[str, str | None]], count: int) -> Findings:
    def thumbnails(pictures: np.ndarray) -> Thumbnails:
        return Thumbnails(pictures, sample.factor, sample.shape, sample.corners, sample.indices)

    each = [thumbnails(sample.thumbnails[:, :, index]) for index in range(len(labels))]
    channels = [_channel(label, each[index], sample, index) for index, label in enumerate(labels)]
    # Movement and order show best in the channels whose light stays.
    steady = [i for i, c in enumerate(channels) if c.fleeting < _CONSERVED] or range(len(each))
    together = each[steady[0]]
    if len(steady) > 1:
        together = thumbnails(np.concatenate([each[index].pictures for index in steady], axis=-1))
    order = find_order(together)
    drift = movement_of(sample, together, order)
    if drift is not None and sample.denser is not None:
        return _look(sample.denser(), labels, count)  # Aligning will take far longer than this.
    flickers = (_flicker(small, sample.patches[:, i], order) for i, small in enumerate(each))
    lit = tuple(replace(c, flicker=flicker) for c, flicker in zip(channels, flickers, strict=True))
    exposures = _exposures(together) if count <= _MOST_EXPOSURES else None
    # A few frames, far apart, do not show their order.
    is_dense = len(sample.indices) >= min(count, _DENSE)
    ends = _open_ends(sample, lit, order) if is_dense and not order.turns_back else ()
    return Findings(count, lit, drift, order if is_dense else None, exposures, ends)


def _open_ends(
    sample: StackSample, channels: Sequence[ChannelFindings], order: FocusOrder
) -> tuple[OpenEnd, ...]:
    detail, found = sample.detail[[sample.indices.index(frame) for frame in order.frames]], []
    for index, channel in enumerate(channels):
        ends = open_ends(detail[:, :, index])
        # Transparent cells gain contrast towards both ends.
        is_clear = channel.vanishes or (channel.gains_contrast and len(ends) > 1)
        found += [] if is_clear or channel.is_empty else list(ends)
    return widest(found)


def _flicker(thumbnails: Thumbnails, patches: np.ndarray, order: FocusOrder) -> float:
    """Return the flicker without a few odd frames, which the methods screen out themselves."""
    if (flicker := float(find_flicker(thumbnails, order).max())) <= FLICKER:
        return flicker
    levels = thumbnails.levels.mean(axis=0)
    usual, hot = np.median(levels), _hot_light(np.nan_to_num(patches.mean(axis=-1)))
    is_odd = (levels > _ODD * usual) | (levels < usual / _ODD)
    is_odd |= hot > 3 * np.median(hot) + FLICKER / 2 * usual
    if not 0 < is_odd.sum() <= len(levels) / 4:
        return flicker
    kept = np.array(thumbnails.frames)[~is_odd].tolist()
    thumbnails = replace(thumbnails, pictures=thumbnails.pictures[~is_odd], indices=kept)
    order = FocusOrder(tuple(frame for frame in order.frames if frame in kept))
    return float(find_flicker(thumbnails, order).max())


def _hot_light(patches: np.ndarray) -> np.ndarray:
    """Return the brightness that lone pixels add to each frame."""
    sides = patches[:, 2:, 1:-1], patches[:, :-2, 1:-1], patches[:, 1:-1, 2:], patches[:, 1:-1, :-2]
    return np.maximum(patches[:, 1:-1, 1:-1] - np.max(sides, axis=0), 0).mean(axis=(1, 2))


def _brightness(thumbnails: Thumbnails) -> np.ndarray:
    colours = thumbnails.colours
    return colours[0] if len(colours) == 1 else colours.mean(axis=0)


def _channel(
    label: tuple[str, str | None], thumbnails: Thumbnails, sample: StackSample, index: int
) -> ChannelFindings:
    pictures, patches = _brightness(thumbnails), sample.patches[:, index]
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


def _exposures(thumbnails: Thumbnails) -> float | None:
    """Return the span of brightness if the frames are one picture, exposed step by step."""
    levels = thumbnails.levels.mean(axis=0).astype(float)
    rising = np.argsort(levels)
    levels = levels[rising]
    if not levels[-1] > _BRACKET * levels[0] > 0:
        return None
    span, steps = levels[-1] / levels[0], np.sort(levels[1:] / levels[:-1])
    # A misfired flash makes one large step, and a lamp that fades makes many slight ones.
    if steps[(len(steps) - 1) // 2] < (1.08 if span > 2.5 else 1.2):
        return None
    pictures = _brightness(thumbnails)[rising]
    cells = cell_means(pictures, 256)
    if np.mean(cells[1:] >= 0.97 * cells[:-1] - 0.02 * levels[1:, None]) < 0.95:
        return None
    # Optical sections brighten too, but their detail changes as they do.
    soft = smoothed(pictures)
    detail = (soft[..., 2:-2, 2:-2] - smoothed(soft, 2)).reshape(len(soft), -1).astype(float)
    alike = [a @ b / (math.sqrt((a @ a) * (b @ b)) or 1) for a, b in pairwise(detail)]
    is_colour = len(thumbnails.colours) > 1
    return float(span) if sorted(alike)[len(alike) // 2] > (0.3 if is_colour else 0.8) else None
