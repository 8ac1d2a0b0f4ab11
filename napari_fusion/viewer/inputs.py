"""Layers as the sources of a fusion. Their own transforms count."""

import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from napari.layers import Labels, Layer
from napari.utils.colormaps import ensure_colormap

from napari_fusion import io
from napari_fusion.core.axes import check_axes, has_lengths
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import (
    Image,
    Metadata,
    derived,
    picked,
    relabelled,
    transposed,
)
from napari_fusion.core.pixels import Stacked
from napari_fusion.viewer.geometry import Frame, State, frame_of, matrix_of, spatial_part, units_of
from napari_fusion.viewer.layers import ORIGIN, Origin, origin_of
from napari_fusion.viewer.spread import SPREAD, SpreadFrame
from napari_fusion.viewer.tiles import TiledArray

_AXIS_WORDS = {"time": "T", "channel": "C", "position": "P", "plane": "Z", "source": "Z"}

_files: weakref.WeakKeyDictionary[Layer, Image | None] = weakref.WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Choice:
    """The chosen layers, as they were at one moment."""

    layers: tuple[Layer, ...]
    images: tuple[Image, ...]  # One for each layer, or one for all if they are its channels.
    frame: Frame
    axes: str | None  # As typed by the user.
    key: tuple[Any, ...]  # Equal for two choices of the same data in the same place.

    @property
    def sources(self) -> Image | list[Image]:
        return self.images[0] if len(self.images) == 1 else list(self.images)

    @property
    def is_dealt(self) -> bool:
        """Whether the layers' pages are dealt out among other axes than the layers show."""
        return bool(self.axes and has_lengths(self.axes))

    @property
    def paths(self) -> list[str]:
        """The files behind the layers, which nothing may replace."""
        own = [path for image in self.images for path in image.metadata.paths]
        return own + [layer.source.path for layer in self.layers if layer.source.path]

    @property
    def groups(self) -> list[tuple[tuple[Layer, ...], Image]]:
        """Each image, after the layers that it was made from."""
        groups = [self.layers] if len(self.images) == 1 else [(x,) for x in self.layers]
        return list(zip(groups, self.images, strict=True))


def choose(layers: Sequence[Layer], axes: str | None = None, as_channels: bool = False) -> Choice:
    if not layers:
        raise FusionError("Tick a stack, or several layers, to fuse.")
    states = [layer.as_layer_data_tuple() for layer in layers]
    letters = [axes or axes_of(layer) for layer in layers]
    parts = [image_of(d, s, given) for (d, s, _), given in zip(states, letters, strict=True)]
    # A copy of the labels, since painting goes on while a worker reads.
    parts = [
        derived(part, np.asarray(part) > 0) if isinstance(layer, Labels) else part
        for layer, part in zip(layers, parts, strict=True)
    ]
    images = [merged([s for _, s, _ in states], parts)] if as_channels else parts
    data, state, _ = states[0]
    shown = _shown_axes(_finest(data, state), state, letters[0])
    places = [(id(_finest(d, s)), matrix_of(s).tobytes(), units_of(s)) for d, s, _ in states]
    key = (*places, axes, as_channels)
    frame, spread = frame_of(state, shown, data.shape), state["metadata"].get(SPREAD)
    if spread is not None and "P" in images[0].axes and "P" not in frame:
        frame = SpreadFrame(frame, spread, images[0])
    return Choice(tuple(layers), tuple(images), frame, axes, key)


def image_of(data: Any, state: State, axes: str | None = None) -> Image:
    """Return the image that a layer shows, with its true pixels, where the layer shows it."""
    if axes and has_lengths(axes):
        shown = image_of(data, state)
        samples = "S" * ("S" in shown.axes)
        return relabelled(shown, axes.upper().removesuffix(samples) + samples)
    data, origin = _finest(data, state), state["metadata"].get(ORIGIN)
    letters = _shown_axes(data, state, axes)
    if origin is not None and data is origin.data and letters == origin.axes:
        image = _moved(origin, state)
        for axis, index in origin.picks.items():
            image = picked(image, axis, index)
        return image if image is origin.image else derived(image, name=state["name"])
    space = "ZYX" if "Z" in letters else "YX"
    units = units_of(state)
    timed = "T" in letters and units[letters.index("T")] == "s"
    return Image(
        data.source if isinstance(data, TiledArray) else data,
        letters,
        affine=spatial_part(matrix_of(state), letters, space),
        units=[units[letters.index(axis)] for axis in space],
        metadata=Metadata(
            name=state["name"],
            paths=origin.image.metadata.paths if origin else (),
            scan=origin.image.metadata.scan if origin else None,
            time_step=float(state["scale"][letters.index("T")]) if timed else None,
        ),
    )


def merged(states: Sequence[State], parts: Sequence[Image]) -> Image:
    """Return the image whose channels these layers are."""
    first = parts[0]
    for state, part in zip(states, parts, strict=True):
        if "C" in part.axes or "S" in part.axes:
            raise FusionError(f"{state['name']} has channels of its own; use it by itself.")
        if part.shape != first.shape or part.dtype != first.dtype:
            raise FusionError(
                f"{state['name']} differs from {states[0]['name']} in size or type, so they are "
                "not channels of one image; untick one."
            )
        if not np.allclose(part.affine, first.affine):
            raise FusionError(
                f"{state['name']} does not lie on {states[0]['name']}, so they are not channels "
                "of one image; move it back or untick one."
            )
    origins = [state["metadata"].get(ORIGIN) for state in states]
    if _are_all_channels(origins, parts):
        return _moved(origins[0], states[0])
    names = [_channel_name(state, origin) for state, origin in zip(states, origins, strict=True)]
    colours = tuple(_colour_of(state) for state in states)
    pixels = Stacked([part.pixels for part in parts])
    changes = {"channel_names": names, "channel_colours": colours}
    return transposed(derived(first, pixels, "C" + first.axes, **changes))


def axes_of(layer: Layer) -> str | None:
    """Return the axes that a layer's file states, if another reader opened it and lost them."""
    image = None if origin_of(layer) or layer.ndim < 3 else file_behind(layer)
    return (
        None if image is None or ("S" in image.axes) != getattr(layer, "rgb", False) else image.axes
    )


def file_of(layer: Layer) -> Image | None:
    """Return the image that a layer was made from, before anybody moved or scaled it."""
    origin = origin_of(layer)
    return file_behind(layer) if origin is None else origin.image


def file_behind(layer: Layer) -> Image | None:
    """Return the file that another plugin's reader made a layer from, if ours reads it alike."""
    if layer not in _files:
        try:
            _files[layer] = io.read(layer.source.path) if layer.source.path else None
        except FusionError:
            _files[layer] = None
    image = _files[layer]
    alike = image is not None and (image.shape, image.dtype) == (layer.data.shape, layer.dtype)
    return image if alike else None


def _finest(data: Any, state: State) -> Any:
    return data[0] if state.get("multiscale") else data


def _shown_axes(data: Any, state: State, axes: str | None) -> str:
    samples = "S" if state.get("rgb") else ""
    count = len(data.shape) - len(samples)
    origin = state["metadata"].get(ORIGIN)
    if axes and not has_lengths(axes):
        return check_axes(axes.upper().removesuffix(samples) + samples, data.shape)
    if origin is not None and len(origin.axes) == len(data.shape):
        return origin.axes
    labels = [_AXIS_WORDS.get(label.lower(), label.upper()) for label in state["axis_labels"]]
    if len(set(labels)) == count and {"Y", "X"} <= set(labels) <= set("PTCZYX"):
        return "".join(labels) + samples
    if count > 3:
        raise FusionError(
            f"The {count} axes of {state['name']} are ambiguous; name them under Axes, for "
            f"example {'PTCZYX'[-count:]}."
        )
    return "ZYX"[-count:] + samples


def _moved(origin: Origin, state: State) -> Image:
    """Return the original image, moved as its layer has been."""
    image = origin.image
    now, then = (
        spatial_part(matrix, origin.axes, image.space)
        for matrix in (matrix_of(state), origin.matrix)
    )
    shown = units_of(state)
    units = tuple(
        shown[origin.axes.index(axis)] or unit
        for axis, unit in zip(image.space, image.units, strict=True)
    )
    if np.allclose(now, then, rtol=1e-9, atol=0) and units == image.units:
        return image
    affine = now @ np.linalg.inv(then) @ image.affine
    heights = image.metadata.z_positions if np.allclose(now[0], then[0]) else None
    if not any((*image.units, *units)):
        # Positions that are counted in pixels grow with them, as they do when a unit is given.
        image = derived(image, affine=affine, units=("m",) * len(units))
    return derived(image, affine=affine, units=units, z_positions=heights)


def _are_all_channels(origins: Sequence[Origin | None], parts: Sequence[Image]) -> bool:
    first = origins[0]
    if first is None or first.image.sizes.get("C") != len(origins):
        return False
    return all(
        origin is not None
        and origin.image is first.image
        and origin.picks == {"C": index}
        and getattr(part.pixels, "source", None) is first.image.pixels
        for index, (origin, part) in enumerate(zip(origins, parts, strict=True))
    )


def _channel_name(state: State, origin: Origin | None) -> str:
    if origin is None or "C" not in origin.picks or not origin.image.channel_names:
        return state["name"]
    return origin.image.channel_names[origin.picks["C"]]


def _colour_of(state: State) -> str:
    brightest = ensure_colormap(state["colormap"]).colors[-1, :3]
    return "#" + bytes(np.rint(brightest * 255).astype(np.uint8)).hex()
