"""A picture for a paper: the channels in colour, perhaps the heights, and their keys below."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache
from importlib.util import find_spec
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image as Pillow
from PIL import ImageColor, ImageDraw, ImageFont

from napari_fusion.core.arrays import ArrayPixels
from napari_fusion.core.boxes import Box, intersect, relative, shape_of, split, whole
from napari_fusion.core.colours import GREY, channel_colours
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image, Metadata, derived, picked, reduced, transposed
from napari_fusion.core.pixels import Pixels
from napari_fusion.core.progress import warn
from napari_fusion.engine.products import runner_behind
from napari_fusion.engine.runner import Runner
from napari_fusion.engine.tile_loop import computed
from napari_fusion.io.units import factor_between

LEAST_CONFIDENCE = 0.3  # Below this, a height is shown as unknown and is not measured.

_WIDTHS = (64, 8192)  # That a figure can be scaled to.
_NARROWEST = 384  # A smaller picture leaves no room for its keys.
_MOST_HELD = 2**25  # Pixels. A larger figure is drawn tile by tile, as it is written.
_BAND_PIXELS = 2**18  # Coloured at a time, which takes 60 bytes for each.
_OVERVIEW = 2048
_LARGEST_TEXT = 200
_SATURATED = 0.02  # Per cent at either end, so that a hot pixel does not darken all else.
_SHOWN = {"Z": "middle slice", "T": "first time point", "P": "first position"}
# For the world's z, y and x: the end that is shown at the top or the left, and the way from there.
_FIRST_SHOWN = (("head", -1), ("front", 1), ("right", 1))
_PAPER, _INK, _UNKNOWN = 255, (0, 0, 0), (200, 200, 200)
# Dark blue to yellow, with evenly rising lightness.
_RAMP = np.array([(68, 1, 84), (59, 82, 139), (33, 145, 140), (94, 201, 98), (253, 231, 37)])

Limits = tuple[float, float]


class ChannelLook(NamedTuple):
    """How a channel's values become colours."""

    palette: np.ndarray  # Rows of RGB, from 0 to 255, for values from one limit to the other.
    limits: Limits
    gamma: float = 1.0


Looks = Sequence[ChannelLook | None]  # One for each channel; None leaves it out.


class Drawing(NamedTuple):
    image: Image
    caption: str  # What is shown, and how the values became colours.


def draw(
    image: Image,
    width: int | None = None,
    heights: Image | None = None,
    confidence: Image | None = None,
    *,
    looks: Looks = (),
) -> Drawing:
    """Return a fused image as 8-bit RGB, `width` pixels wide or at full size, over its keys."""
    check_width(width)
    runner = runner_behind(image.pixels) or Runner()
    maps = [] if heights is None or confidence is None else [heights, confidence]
    shown = next((index for index, look in enumerate(looks) if look is not None), 0)
    maps = [picked(each, "C", shown) if "C" in each.axes else each for each in maps]
    planes = [_plane(each) for each in (image, *maps)]
    factor = max(1, image.sizes["X"] // width) if width else 1
    planes = [reduced(plane, dict.fromkeys("YX", factor)) for plane in planes]
    is_held = width is not None or planes[0].sizes["Y"] * planes[0].sizes["X"] <= _MOST_HELD
    step = 1 if is_held else math.ceil(max(planes[0].sizes[axis] for axis in "YX") / _OVERVIEW)
    samples = computed([reduced(p, dict.fromkeys("YX", step)) for p in planes], runner, "Drawing")
    flips, sides = _as_radiologists_look(image) if is_held else ("", "")
    if is_held:
        samples = [
            np.flip(values, tuple(map(plane.axes.index, flips)))
            for plane, values in zip(planes, samples, strict=True)
        ]
        planes = [derived(plane, values) for plane, values in zip(planes, samples, strict=True)]

    composite = _Composite(planes[0], samples[0], looks)
    panels: list[Pixels] = [composite]
    if maps:
        panels.append(_HeightColours(planes[1].pixels, planes[2].pixels, *samples[1:]))
    height_colours, pitch = panels[-1], image.spacing[-1]
    if is_held:
        shape = _shown_shape(image, width)
        panels = [_resized(panel, shape) for panel in panels]
        pitch *= image.sizes["X"] / shape[1]
    keys = [_key_of_picture(panels[0].shape[1], image, pitch, composite.looks)]
    if isinstance(height_colours, _HeightColours):
        (low, high), own = height_colours.limits, maps[0].metadata.value_unit
        scale, unit = _usual_unit(high - low, own or "plane", 1)
        if image.sizes.get("C", 1) > 1:
            unit += f", {(*image.channel_names[shown:], '')[0] or f'channel {shown}'}"[:20]
        keys.append(_key_of_heights(panels[0].shape[1], (low * scale, high * scale), unit))
    sheet = _Sheet(panels, keys)
    known = image.metadata
    metadata = Metadata(
        paths=known.paths, icc_profile=known.icc_profile if "S" in image.axes else None
    )
    parts = [words for axis, words in _SHOWN.items() if image.sizes.get(axis, 1) > 1]
    only = f" It shows only the {' of the '.join(parts)}." if parts else ""
    return Drawing(Image(sheet, "YXS", metadata=metadata), composite.caption + only + sides)


def check_width(width: int | None) -> None:
    if width is not None and not (
        isinstance(width, Integral) and _WIDTHS[0] <= width <= _WIDTHS[1]
    ):
        raise FusionError(
            f"A figure's width must be from {_WIDTHS[0]} to {_WIDTHS[1]} pixels, not {width!r}; "
            "leave it out for the full size."
        )


def _plane(image: Image) -> Image:
    for axis in "PTZ":
        if axis in image.axes:
            image = picked(image, axis, image.sizes[axis] // 2 * (axis == "Z"))
    return transposed(image)


def _as_radiologists_look(image: Image) -> tuple[str, str]:
    """Return the axes to reverse in a scan's slice, and a sentence on where its sides lie."""
    if image.metadata.scan is None or image.units != ("mm",) * 3:
        return "", ""
    flips, starts = "", []
    for axis, direction in zip("YX", image.affine[:3, 1:3].T, strict=True):
        start, sign = _FIRST_SHOWN[nearest := int(np.abs(direction).argmax())]
        flips += axis * bool(direction[nearest] * sign < 0)
        starts.append(start)
    top, left = starts
    return flips, f" By the header, the patient's {top} is at the top and {left} at the left."


def _shown_shape(image: Image, width: int | None) -> tuple[int, int]:
    """Return a size at which pixels are square, so that the scale bar holds in any direction."""
    rows, columns = image.sizes["Y"], image.sizes["X"]
    width = width or columns * math.ceil(_NARROWEST / columns)
    aspect = image.spacing[-2] / image.spacing[-1] if len(set(image.units[-2:])) == 1 else 1
    return max(1, min(round(rows * aspect * width / columns), 8 * _WIDTHS[1])), width


def _resized(panel: Pixels, shape: tuple[int, int]) -> Pixels:
    colours, (rows, columns, _) = np.empty(panel.shape, np.uint8), panel.shape
    for band in split(whole(panel.shape), (1 + _BAND_PIXELS // columns, columns, 3)):
        colours[band] = panel.read(band)
    if shape == (rows, columns):
        return ArrayPixels(colours)
    picture = Pillow.fromarray(colours)
    # Neither filter makes a value that is darker or brighter than its neighbours.
    smooth = shape[1] < 2 * picture.width
    resampling = Pillow.Resampling.BILINEAR if smooth else Pillow.Resampling.NEAREST
    return ArrayPixels(np.asarray(picture.resize(shape[::-1], resampling)))


def _limits(values: np.ndarray) -> Limits:
    finite = values[np.isfinite(values)]
    finite = finite[:: 1 + finite.size // 2**22].astype(float)
    low, high = np.percentile(finite, (_SATURATED, 100 - _SATURATED)) if finite.size else (0, 1)
    high = high if high > low else finite.max(initial=low)
    return float(low), float(high if high > low else low + 1)


def _brief(value: float) -> str:
    return f"{value:.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.4g}"


def _scaled(values: np.ndarray, limits: Limits) -> np.ndarray:
    shares = (values.astype(np.float32) - limits[0]) / (limits[1] - limits[0])
    return np.nan_to_num(shares).clip(0, 1)


def _coloured(shares: np.ndarray, palette: np.ndarray) -> np.ndarray:
    anchors = np.linspace(0, 1, len(palette))
    return np.stack([np.interp(shares, anchors, c) for c in palette.T], -1)


def _ramp(shares: np.ndarray) -> np.ndarray:
    return np.rint(_coloured(shares, _RAMP)).astype(np.uint8)


class _Composite(Pixels):
    """The sum of the channels in their colours, each scaled between its limits."""

    def __init__(self, plane: Image, sample: np.ndarray, looks: Looks) -> None:
        sides = [plane.axes.index(axis) for axis in "YX"]
        shape, chunks = ([*(n[at] for at in sides), 3] for n in (plane.shape, plane.pixels.chunks))
        super().__init__(shape, np.uint8, chunks)
        self.plane = plane
        self.looks = looks or self._usual_looks(sample)

    def _usual_looks(self, sample: np.ndarray) -> Looks:
        plane = self.plane
        # A photograph, or a picture that was windowed already, is shown as it is.
        stated = plane.metadata.value_range if plane.dtype.kind == "f" else None
        if "C" not in plane.axes and (plane.dtype == np.uint8 or stated):
            limits = [stated or (0.0, 255.0)]
        else:
            limits = [_limits(channel[..., :3]) for channel in self._channels(sample)]
        palettes = (np.array([(0, 0, 0), ImageColor.getrgb(c)[:3]]) for c in channel_colours(plane))
        return list(map(ChannelLook, palettes, limits))

    @property
    def caption(self) -> str:
        names = (*self.plane.channel_names, *[""] * len(self.looks))
        spans = [
            f"{name or f'channel {index}'} " * (len(self.looks) > 1)
            + f"from {_brief(look.limits[0])} to {_brief(look.limits[1])}"
            + f" with a gamma of {look.gamma:.3g}" * (look.gamma != 1)
            for index, (name, look) in enumerate(zip(names, self.looks, strict=False))
            if look is not None
        ]
        is_linear = all(look is None or look.gamma == 1 for look in self.looks)
        whose = " of" * (len(self.looks) > 1)
        return f"The figure shows the values{whose} {', '.join(spans)}{', linearly' * is_linear}."

    def prepare(self) -> None:
        self.plane.pixels.prepare()

    def read(self, box: Box) -> np.ndarray:
        sides = dict(zip(self.plane.axes, whole(self.plane.shape), strict=True))
        sides |= dict(zip("YX", box, strict=False))
        total = np.zeros((*shape_of(box[:2]), 3), np.float32)
        channels = self._channels(self.plane.pixels.read(tuple(sides.values())))
        for values, look in zip(channels, self.looks, strict=True):
            if look is None:
                continue
            shares = _scaled(values[..., :3], look.limits) ** look.gamma
            is_colour = values.shape[-1] > 2
            total += 255 * shares if is_colour else _coloured(shares[..., 0], look.palette)
        return np.rint(total.clip(0, 255)).astype(np.uint8)[..., box[2]]

    def _channels(self, values: np.ndarray) -> np.ndarray:
        lengths = dict(zip(self.plane.axes, values.shape, strict=True))
        return values.reshape([lengths.get(axis, 1) for axis in "CYXS"])


class _HeightColours(Pixels):
    def __init__(
        self, heights: Pixels, confidence: Pixels, sample: np.ndarray, trust: np.ndarray
    ) -> None:
        super().__init__((*heights.shape, 3), np.uint8, (*heights.chunks, 3))
        self.heights, self.confidence = heights, confidence
        self.limits = _limits(sample[trust >= LEAST_CONFIDENCE])

    def read(self, box: Box) -> np.ndarray:
        colours = _ramp(_scaled(self.heights.read(box[:2]), self.limits))
        colours[self.confidence.read(box[:2]) < LEAST_CONFIDENCE] = _UNKNOWN
        return colours[..., box[2]]


class _Sheet(Pixels):
    """Panels side by side, each above its key. The keys are drawn small if the sheet is huge."""

    def __init__(self, panels: Sequence[Pixels], keys: Sequence[np.ndarray]) -> None:
        rows, columns, _ = panels[0].shape
        stride = columns + columns // 40
        self.parts: list[tuple[Pixels, Box]] = []
        for index, (panel, key) in enumerate(zip(panels, keys, strict=True)):
            for part, top in ((panel, 0), (ArrayPixels(key), rows)):
                corner = (top, index * stride, 0)
                place = tuple(slice(a, a + n) for a, n in zip(corner, part.shape, strict=True))
                self.parts.append((part, place))
        shape = (rows + max(map(len, keys)), stride * (len(panels) - 1) + columns, 3)
        super().__init__(shape, np.uint8, panels[0].chunks)

    def prepare(self) -> None:
        for part, _ in self.parts:
            part.prepare()

    def read(self, box: Box) -> np.ndarray:
        values = np.full(shape_of(box), _PAPER, np.uint8)
        for part, place in self.parts:
            common = intersect(box, place)
            if 0 not in shape_of(common):
                values[relative(common, box)] = part.read(relative(common, place))
        return values


class _Key:
    """A strip of paper below a panel, measured in the height of its text."""

    def __init__(self, width: int, lines: float) -> None:
        self.size = min(max(11, width // 36), _LARGEST_TEXT)
        self.width = min(width, 36 * _LARGEST_TEXT + 35)
        self.paper = Pillow.new("RGB", (self.width, round(lines * self.size)), (_PAPER,) * 3)
        self.pen, self.font = ImageDraw.Draw(self.paper), _font(self.size)

    def write(self, text: str, x: float, line: float, anchor: str = "lm") -> float:
        """Write one line of text, and return its length."""
        text = " ".join(text.split())
        self.pen.text((x, line * self.size), text, _INK, self.font, anchor)
        return self.pen.textlength(text, self.font)

    def swatch(self, colour: Any, x: float, line: float) -> float:
        top, side = (line - 0.4) * self.size, 0.8 * self.size
        self.pen.rectangle((x, top, x + side, top + side), colour, _INK)
        return 1.2 * self.size


def _key_of_picture(width: int, image: Image, pitch: float, looks: Looks) -> np.ndarray:
    count = image.sizes.get("C", 1)
    names = (*image.channel_names, *[""] * count)[:count] if count > 1 else ()
    key = _Key(width, 3 + 1.4 * len(names))
    if image.units[-1] is None:
        warn(
            "The pixel size is unknown, so the scale bar is in pixels; give it with --pixel-size, "
            "or under Input in napari."
        )
        pitch /= image.spacing[-1]
    length, text = round_length(key.width / 4 * pitch, image.units[-1])
    top, bottom = round(0.6 * key.size), round(key.size)
    key.pen.rectangle((0, top, round(length / pitch) - 1, bottom), _INK)
    key.write(text, length / pitch + key.size / 2, 0.8)
    x, line = 0.0, 2.3 if names else 0.8
    for index, (name, look) in enumerate(zip(names, looks, strict=False)):
        if look is None:
            continue
        colour = "#" + bytes(np.rint(look.palette[-1]).astype(np.uint8)).hex()
        name = (name or f"Channel {index}")[:48]
        if x and x + key.pen.textlength(name, key.font) + 1.2 * key.size > key.width:
            x, line = 0, line + 1.4
        x += key.swatch("#cccccc" if colour == GREY else colour, x, line)
        x += key.write(name, x, line) + key.size
    return np.asarray(key.paper)[: round((line + 0.9) * key.size)]


def _key_of_heights(width: int, limits: Limits, unit: str) -> np.ndarray:
    key = _Key(width, 3.2)
    length, top = key.width // 2, round(0.5 * key.size)
    bar = np.repeat(_ramp(np.linspace(0, 1, length))[None], round(0.7 * key.size), axis=0)
    key.paper.paste(Pillow.fromarray(bar), (0, top))
    digits = max(0, 2 - math.floor(math.log10(limits[1] - limits[0])))
    key.write(f"{limits[0]:.{digits}f}", 0, 2.1)
    key.write(f"{limits[1]:.{digits}f}", length, 2.1, "rm")
    key.write(unit, length / 2, 2.1, "mm")
    x = length + key.size
    key.write("low confidence", x + key.swatch(_UNKNOWN, x, 0.85), 0.85)
    return np.asarray(key.paper)


def round_length(most: float, unit: str | None) -> tuple[float, str]:
    """Return the longest of 1, 2 or 5 times a power of ten up to `most`, and its label."""
    power = 10.0 ** math.floor(math.log10(most))
    length = max(n * power for n in (1, 2, 5) if n * power <= most * (1 + 1e-9))
    return length, spell_length(length, unit)


def spell_length(length: float, unit: str | None, least: float = 1) -> str:
    """Return a length in the largest usual unit in which it is at least `least`."""
    scale, shown = _usual_unit(length, unit or "px", least)
    return f"{_brief(length * scale)} {shown}"


def _usual_unit(length: float, unit: str, least: float) -> tuple[float, str]:
    """Return that unit, after what converts to it."""
    for shown in ("m", "mm", "µm", "nm"):
        scale = factor_between(unit, shown)
        if scale and (length * scale * (1 + 1e-9) >= least or shown == "nm"):
            return scale, shown
    return 1.0, unit


@cache
def _font(size: int) -> Any:
    """Pillow's own font has no µ. napari's canvas brings one that has."""
    vispy = find_spec("vispy")
    for folder in (vispy and vispy.submodule_search_locations) or ():
        if (path := Path(folder, "util", "fonts", "data", "OpenSans-Regular.ttf")).is_file():
            return ImageFont.truetype(path, size)
    try:
        return ImageFont.truetype("DejaVuSans.ttf", size)
    except OSError:
        return ImageFont.load_default(size)
