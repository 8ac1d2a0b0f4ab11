"""Positions on screen: plates with their wells' names, a position's name, a mosaic's outlines."""

import weakref
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from napari.layers import Layer
from napari.viewer import Viewer

from napari_fusion.core.image import Image
from napari_fusion.viewer.geometry import Frame, known_unit, natural_frame
from napari_fusion.viewer.layers import ORIGIN, LayerData, image_layers, origin_of, source_layers
from napari_fusion.viewer.spread import SPREAD, SpreadFrame, laid_out, spread_of

WELL_NAMES = "napari-fusion wells"  # The key, in its layer's metadata, of the plate's `Spread`.
_SURE, _DOUBTFUL = "#56b4e9", "#ff7f0e"
_CAPTION = "Position "

_naming: weakref.WeakSet[Viewer] = weakref.WeakSet()


def opened_layers(image: Image, **notes: Any) -> list[LayerData]:
    """Return the layers of a file. A plate or a mosaic is laid out, with no slider for P."""
    layers = source_layers(image, **notes)
    spread = spread_of(image, is_mosaic=notes.get("preset") == "mosaic")
    if spread is None:
        return layers
    frame = SpreadFrame({a: x for a, x in natural_frame(image).items() if a != "P"}, spread, image)
    laid = image_layers(laid_out([image], frame), image.metadata.name or "image", "source", frame)
    for (_, state, _), (_, plain, _) in zip(laid, layers, strict=True):
        shown, own = state["metadata"][ORIGIN], plain["metadata"][ORIGIN]
        origin = replace(own, axes=shown.axes, data=shown.data, matrix=shown.matrix)
        state["metadata"] = {ORIGIN: origin, SPREAD: spread}
        state["contrast_limits"] = plain["contrast_limits"]
    if wells := frame.wells(image):
        points, state, kind = _names(wells, image, "white", "upper_left")
        state |= {"name": f"{image.metadata.name} wells", "metadata": {WELL_NAMES: spread}}
        laid.append((points, state, kind))
    return laid


def move_well_names(viewer: Viewer, image: Image, frame: Frame) -> None:
    """Put the names of a plate's wells on top, where those of a source or result now lie."""
    for layer in list(viewer.layers):
        if isinstance(frame, SpreadFrame) and layer.metadata.get(WELL_NAMES) is frame.spread:
            points = np.array(list(frame.wells(image).values()))
            if points.shape == layer.data.shape and not np.allclose(points, layer.data):
                layer.data, layer.units = points, _units(image)
            viewer.layers.move(viewer.layers.index(layer), len(viewer.layers))


def field_outlines(
    found: Mapping[str, Any], image: Image, frame: Frame, region: Sequence[int] | None
) -> list[LayerData]:
    """Return the outlines of a stitched image's fields, and the names of the doubtful ones."""
    boxes, mosaics = np.array(found["outlines"]) - 0.5, np.array(found["mosaics"])
    corners = boxes[:, [[0, 1], [0, 3], [2, 3], [2, 1]]] - (region or (0, 0))[:2]
    corners = corners @ image.affine[-3:-1, -3:-1].T + image.affine[-3:-1, -1]
    if isinstance(frame, SpreadFrame) and "P" in image.axes:
        corners += frame.shifts(image)[mosaics, None]
    doubtful = np.isin(found["names"], found["doubtful"])
    order = np.argsort(doubtful, kind="stable")  # Those in doubt are drawn last.
    sides = np.stack([corners, np.roll(corners, -1, axis=1) - corners], axis=2)[order]
    state = {
        "name": "fields",
        "vector_style": "line",
        "edge_color": np.repeat(np.where(doubtful[order], _DOUBTFUL, _SURE), 4).tolist(),
        "edge_width": float(np.abs(sides[0, :, 1]).max()) / 120,
        "opacity": 0.9,
        "units": _units(image),
    }
    layers: list[LayerData] = [(sides.reshape(-1, 2, 2), state, "vectors")]
    if doubtful.any():
        middles = {f"{found['names'][i]} ?": corners[i].mean(axis=0) for i in doubtful.nonzero()[0]}
        points, state, kind = _names(middles, image, _DOUBTFUL, "center")
        layers.append((points, state | {"name": "doubtful fields"}, kind))
    return layers


def _names(places: Mapping[str, np.ndarray], image: Image, colour: str, anchor: str) -> LayerData:
    state = {
        "features": {"name": list(places)},
        "text": {"string": "{name}", "color": colour, "anchor": anchor, "size": 10},
        "size": 0,
        "face_color": "transparent",
        "border_color": "transparent",
        "units": _units(image),
    }
    return np.array(list(places.values())), state, "points"


def _units(image: Image) -> list[str]:
    return [known_unit(unit) for unit in image.units[-2:]]


def name_positions(viewer: Viewer) -> None:
    """From now on, write on the canvas the name of the position that the P slider is at."""
    if viewer not in _naming:
        _naming.add(viewer)
        show, layers = partial(_show_position, weakref.proxy(viewer)), viewer.layers.events
        for emitter in (viewer.dims.events.point, layers.inserted, layers.removed):
            emitter.connect(lambda _: show(), position="last")
        show()


def _show_position(viewer: Viewer) -> None:
    names = (_position_of(layer, viewer) for layer in reversed(viewer.layers))
    name, overlay = next(filter(None, names), None), viewer.canvas.overlays.text
    if overlay.text.startswith(_CAPTION) or (name and not overlay.text):  # Or it is the user's.
        overlay.text, overlay.visible = _CAPTION + name if name else "", bool(name)


def _position_of(layer: Layer, viewer: Viewer) -> str | None:
    origin = origin_of(layer)
    if origin is None or "P" not in origin.axes or not layer.visible:
        return None
    if layer.ndim > viewer.dims.ndim:  # napari has yet to add the new layer's sliders.
        return None
    names, at = origin.image.metadata.position_names, origin.axes.index("P")
    index = round((viewer.dims.point[at - layer.ndim] - layer.translate[at]) / layer.scale[at])
    return names[index] if 0 <= index < len(names) else None
