"""Images as layers."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from napari.utils.colormaps import Colormap

from napari_fusion.core.arrays import ArrayPixels, as_dask
from napari_fusion.core.boxes import Box, split, whole
from napari_fusion.core.colours import GREY, channel_colours
from napari_fusion.core.image import Image, derived, reduced
from napari_fusion.core.pixels import Cropped, Picked, Pixels, Stacked, Transposed, View
from napari_fusion.core.progress import checkpoint
from napari_fusion.io.medical.scan import EMISSION_MODALITIES
from napari_fusion.prepare.scans.identity import modality_of
from napari_fusion.prepare.scans.overlay import Overlay
from napari_fusion.viewer.geometry import (
    Frame,
    layer_axes,
    matrix_of,
    natural_frame,
    needs_resampling,
    placement,
)
from napari_fusion.viewer.tiles import TiledArray

LayerData = tuple[Any, dict[str, Any], str]

ORIGIN = "napari-fusion"  # The key in a layer's metadata.
RETOUCH_MARK = "napari-fusion retouch"  # The key that marks the layer for retouching.
FIT_REGION_MARK = "napari-fusion region to fit"  # Its rectangles steer only registration.
LARGEST_PLAIN_PLANE = 2**25  # Larger planes are shown as multiscale layers.
_COARSEST_SIDE = {2: 1536, 3: 256}
_MOST_HELD_BYTES = 2**30
_SLOW_PLANE = 2**22  # The pixels of a plane whose decoding would be felt in the window.


class Loadable(View):
    """Pixels that a worker can load, since a plane across a scan's slices needs all of them."""

    values: np.ndarray | None = None

    def hold(self) -> None:
        if self.values is None and self.nbytes <= _MOST_HELD_BYTES:
            values = np.empty(self.shape, self.dtype)
            self.prepare()
            for box in split(whole(self.shape), self.blocks):
                checkpoint()
                values[box] = self.source.read(box)
            self.values = values

    def read(self, box: Box) -> np.ndarray:
        return self.source.read(box) if self.values is None else self.values[box]

    def __reduce__(self) -> tuple[Any, ...]:
        return Loadable, (self.source,)


class _ReadAhead(View):
    """Holds the first and the middle plane until another is asked for.

    napari reads both when it adds a layer, and the window waits. Layers are made in a worker.
    """

    def __init__(self, source: Pixels, leading: int) -> None:
        super().__init__(source)
        self._planes: list[tuple[Box, np.ndarray]] = []
        lengths, plane = self.shape[:leading], whole(self.shape[leading:])
        for place in {(0,) * leading, tuple((length - 1) // 2 for length in lengths)}:
            box = (*(slice(at, at + 1) for at in place), *plane)
            self._planes.append((box, source.read(box)))

    def read(self, box: Box) -> np.ndarray:
        for held, values in self._planes:
            if held == box:
                return values
        self._planes = []
        return self.source.read(box)

    def __reduce__(self) -> tuple[Any, ...]:
        return Cropped, (self.source, whole(self.shape))


def _ready_to_show(pixels: Pixels, axes: str) -> Pixels:
    """Read ahead where a plane is large, and can only be decoded whole."""
    leading = axes.index("Y")
    plane = pixels.shape[leading:]
    is_slow = pixels.chunks == (1,) * leading + plane and math.prod(plane[:2]) > _SLOW_PLANE
    return _ReadAhead(pixels, leading) if is_slow else pixels


@dataclass(eq=False)
class Origin:
    """The image behind a layer that we made, which may show a part of it, or show it resampled."""

    image: Image = field(repr=False)
    role: str  # "source", "mask", "result", "draft" (a preview or a candidate) or "map".
    axes: str  # The layer's.
    picks: Mapping[str, int]  # The channel or source that the layer shows.
    data: Any = field(repr=False)  # These two tell whether the layer has been changed since.
    matrix: np.ndarray = field(repr=False)
    opened: Any = field(default=None, repr=False)  # The path or paths that were read.
    series: str | None = None
    preset: str | None = None  # The job that a sample is meant for.
    mask_of: Image | None = field(default=None, repr=False)
    copy_of: Any = field(default=None, repr=False)  # The scan's layer, for its registered copy.
    held: Loadable | None = field(default=None, repr=False)  # What a scan's layer reads from.
    has_next: bool = False  # While a file opens: another of its layers is about to follow.

    def __deepcopy__(self, memo: Any) -> Origin:
        return self


def origin_of(layer: Any) -> Origin | None:
    return layer.metadata.get(ORIGIN)


def role_of(layer: Any) -> str:
    origin = origin_of(layer)
    return "source" if origin is None else origin.role


def is_scan(layer: Any) -> bool:
    origin = origin_of(layer)
    return origin is not None and origin.image.metadata.scan is not None


def shows_uptake(image: Image) -> bool:
    return modality_of(image) in EMISSION_MODALITIES and "S" not in image.axes


def uptake_style(palette: str = "hot", opacity: float = 0.7) -> dict[str, Any]:
    """Return the look of a PET over anatomy, which is that of a saved fusion."""
    ramp, sides = np.linspace(0, 1, 61, dtype=np.float32), {"X": slice(0, 61)}
    overlay = Overlay(ArrayPixels(ramp), "X", palette, 1.0)
    on_black, on_white = (overlay(np.full_like(ramp, grey), sides) for grey in (0, 1))
    cover = 1 - (on_white - on_black)[:, :1]
    colours = np.clip(np.hstack([on_black / np.maximum(cover, 1e-6), cover]), 0, 1)
    return {"colormap": Colormap(colours, name=f"uptake {palette}"), "opacity": opacity}


def is_in_memory(image: Image) -> bool:
    return isinstance(image.pixels, ArrayPixels) and isinstance(image.pixels.array, np.ndarray)


def level_factors(image: Image, space: str) -> list[int]:
    """Return the factors of the overviews, down to one that is quick to compute and to draw."""
    longest = max(image.sizes[axis] for axis in space)
    count = max(0, math.ceil(math.log2(longest / _COARSEST_SIDE[len(space)])))
    return [2 ** (level + 1) for level in range(count)]


def image_layers(
    pyramid: Sequence[Image],
    name: str,
    role: str,
    frame: Frame,
    source_names: Sequence[str] = (),
    **style: Any,
) -> list[LayerData]:
    """Return the layers of an image and its overviews: one for each channel or source volume.

    Lazy levels are filled in tile by tile, in the background.
    """
    image = pyramid[0]
    shown = [_upright(level) for level in pyramid]
    apart = "".join(axis for axis in image.axes if axis in "NC" and axis not in frame)
    apart = "".join(axis for axis in apart if axis == "N" or axis not in natural_frame(image))
    axes = layer_axes("".join(axis for axis in image.axes if axis not in apart), frame)
    place = placement(shown[0], axes, frame)
    axes += "S" * ("S" in image.axes)
    layers = []
    for picks in _parts(image, apart):
        levels: list[Any] = []
        held = None
        for level, upright in zip(reversed(pyramid), reversed(shown), strict=True):
            pixels = _arranged(upright, picks, axes)
            if is_in_memory(level):
                levels.insert(0, pixels.read(whole(pixels.shape)))
            elif role in ("source", "mask") and len(pyramid) == 1:
                held = Loadable(pixels) if image.metadata.scan else None
                levels.insert(0, as_dask(_ready_to_show(pixels, axes) if held is None else held))
            else:
                tile = _tile(pixels, axes, role, len(pyramid) > 1)
                levels.insert(0, TiledArray(pixels, tile, levels[0] if levels else None))
        origin = Origin(image, role, axes, picks, levels[0], matrix_of(place), held=held)
        state = {
            "name": " ".join([name, *_part_names(image, picks, source_names)]),
            "rgb": "S" in axes,
            "multiscale": len(levels) > 1,
            "metadata": {ORIGIN: origin},
            **place,
            **(_channel_style(image, picks) if role != "map" else {}),
            **style,
        }
        layers.append((levels if len(levels) > 1 else levels[0], state, "image"))
    return layers


def source_layers(image: Image, role: str = "source", **notes: Any) -> list[LayerData]:
    """Return the layers of an image that was read or generated. `notes` go into the origins."""
    pyramid = [image]
    if image.sizes["Y"] * image.sizes["X"] > LARGEST_PLAIN_PLANE:
        pyramid += [reduced(image, {"Y": f, "X": f}) for f in level_factors(image, "YX")]
    layers = image_layers(pyramid, image.metadata.name or "image", role, natural_frame(image))
    for _, state, _ in layers:
        origin = state["metadata"][ORIGIN]
        vars(origin).update(notes)
        state["contrast_limits"] = _source_limits(image, origin.picks)
        state["visible"] = role == "source"
        if shows_uptake(image):
            state |= uptake_style() | {"contrast_limits": (0, max(state["contrast_limits"][1], 1))}
    return layers


def limits_of(values: np.ndarray, colour: bool = False) -> tuple[float, float]:
    """Return contrast limits that show all of these values."""
    if values.dtype == np.uint8:
        return 0, 255
    finite = values[np.isfinite(values)] if values.dtype.kind == "f" else values
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 1.0)
    low = min(low, 0) if colour else low
    return low, high if high > low else low + max(1, abs(low))


def _source_limits(image: Image, picks: Mapping[str, int]) -> tuple[float, float]:
    """Judge by the middle of the middle plane, so that opening a file reads next to nothing."""
    if image.dtype == np.uint8:
        return 0, 255
    box = []
    for axis, length in image.sizes.items():
        side = min(length, 1024 if axis in "YXS" else 1)
        start = picks.get(axis, (length - side) // 2 if axis in "ZYX" else 0)
        box.append(slice(start, start + side))
    return limits_of(image.pixels.read(tuple(box)), "S" in image.axes)


def _upright(image: Image) -> Image:
    if not needs_resampling(image):
        return image
    from napari_fusion.prepare.scans.display import upright

    turned = upright(image)
    # A slant too slight to be seen is left in, and napari warns of any.
    affine = turned.affine.copy()
    affine[:-1, :-1] = np.diag(np.diag(affine)[:-1])
    return derived(turned, affine=affine)


def _parts(image: Image, axes: str) -> Iterator[dict[str, int]]:
    for indices in np.ndindex(*(image.sizes[axis] for axis in axes)):
        yield dict(zip(axes, indices, strict=True))


def _arranged(image: Image, picks: Mapping[str, int], axes: str) -> Pixels:
    pixels, present = image.pixels, image.axes
    for axis, index in picks.items():
        pixels, present = Picked(pixels, present.index(axis), index), present.replace(axis, "")
    for axis in axes:
        if axis not in present:
            pixels, present = Stacked([pixels]), axis + present
    return pixels if present == axes else Transposed(pixels, [present.index(a) for a in axes])


def _tile(pixels: Pixels, axes: str, role: str, multiscale: bool) -> list[int]:
    sizes = dict(zip(axes, pixels.shape, strict=True))
    if role in ("source", "mask"):
        # Whole chunks, so that none is decoded twice.
        return [
            -(-1024 // chunk) * chunk if axis in "YXS" else 1
            for axis, chunk in zip(axes, pixels.chunks, strict=True)
        ]
    # Planes are computed several at a time, since one costs nearly as much as all.
    in_view = min(sizes["Y"] * sizes["X"], 2**22 if multiscale else math.inf)
    tile = {"Y": 512, "X": 512, "Z": max(1, min(64, int(2**26 // in_view))), "S": 4}
    return [tile.get(axis, 1) for axis in axes]


def _part_names(image: Image, picks: Mapping[str, int], sources: Sequence[str]) -> Iterator[str]:
    for axis, index in picks.items():
        names, word = (sources, "source") if axis == "N" else (image.channel_names, "channel")
        if image.sizes[axis] > 1:
            yield names[index] if index < len(names) and names[index] else f"{word} {index}"


def _channel_style(image: Image, picks: Mapping[str, int]) -> dict[str, Any]:
    """The first channel covers the layers below it, and the others add their light."""
    index = picks.get("C", 0)
    style = {"blending": "additive" if index else "translucent_no_depth"}
    colour = channel_colours(image)[index] if "C" in picks else GREY
    return style if colour == GREY or "S" in image.axes else {**style, "colormap": colour}
