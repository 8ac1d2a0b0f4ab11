"""What a sample of a stack shows. Nothing is decided or said here, and nothing is compiled."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from napari_fusion.api.survey.channels import ChannelFindings, look_at_channel
from napari_fusion.api.survey.movement import movement_of
from napari_fusion.api.survey.sampling import StackSample, sample_stacks
from napari_fusion.api.survey.sharpness import OpenEnd, open_ends, widest
from napari_fusion.core.image import Image
from napari_fusion.core.sources import Sources
from napari_fusion.engine.runner import Runner
from napari_fusion.prepare.frames.flicker import FLICKER, find_flicker
from napari_fusion.prepare.frames.order import FocusOrder, find_order
from napari_fusion.prepare.frames.reading import frame_shape, stacks_shape
from napari_fusion.prepare.frames.thumbnails import Thumbnails, cell_means, smoothed
from napari_fusion.prepare.geometry.drift import Drift
from napari_fusion.prepare.geometry.transforms import Transforms

_SMALLEST_SIDE = 16
_MOST_EXPOSURES = 24
_BRACKET = 1.6  # One stop changes an encoded brightness by about 1.4; a bracket spans more.
_CONSERVED = 0.25
_DENSE = 24
_ODD = 1.5

_NAMES = {
    "transmitted": r"bf|bright ?-?field|dic|ph\d?|phase.*|trans\w*|tl|td|t-?pmt|esid",
    "fluorescence": r"dapi|hoechst\d*|e?[gyrcb]fp|fitc|tritc|cy\d|alexa\w*|af\d{3}|mcherry|"
    r"tdtomato|mscarlet|phalloidin|rhodamine|atto\d*",
}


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
    # Sections that end within a flat sheet brighten just as a bracket does.
    ratios = [0 if _has_z_step(sources) else stack.exposures or 0 for stack in found]
    return Findings(
        planes=count,
        channels=tuple(max(each, key=lambda c: (c.fleeting, c.flicker)) for each in channels),
        drift=next((stack.drift for stack in found if stack.drift), None),
        order=min(orders, key=lambda order: len(order.misplaced) if order else 0),
        exposures=min(ratios) or None,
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


def _has_z_step(sources: Sources) -> bool:
    """Say whether the file gives the planes' distance. ImageJ writes 1 if it knows none."""
    stack = sources.stack
    return (
        stack is not None and "Z" in stack.axes and bool(stack.units[0]) and stack.spacing[0] != 1
    )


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
    channels = [
        look_at_channel(label, each[index], sample, index) for index, label in enumerate(labels)
    ]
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
    pictures = thumbnails.brightness[rising]
    cells = cell_means(pictures, 256)
    if np.mean(cells[1:] >= 0.97 * cells[:-1] - 0.02 * levels[1:, None]) < 0.95:
        return None
    # Optical sections brighten too, but their detail changes as they do.
    soft = smoothed(pictures)
    detail = (soft[..., 2:-2, 2:-2] - smoothed(soft, 2)).reshape(len(soft), -1).astype(float)
    alike = [a @ b / (math.sqrt((a @ a) * (b @ b)) or 1) for a, b in pairwise(detail)]
    is_colour = len(thumbnails.colours) > 1
    return float(span) if sorted(alike)[len(alike) // 2] > (0.3 if is_colour else 0.8) else None
