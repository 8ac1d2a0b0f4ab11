"""The layers that steer a registration: paired landmarks, and the region to fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from napari.layers import Layer, Points, Shapes
from napari.viewer import Viewer

from napari_fusion.core.errors import FusionError
from napari_fusion.prepare.geometry.grids import apply
from napari_fusion.viewer.layers import FIT_REGION_MARK
from napari_fusion.viewer.scans.moves import place_of

LANDMARKS = "napari-fusion landmarks"  # In a Points layer's metadata: the scan that it marks.

_COLOURS = ("#56b4e9", "#e69f00")  # Of the reference's landmarks, and of the others'.
_POINT_MM = 5


class _Marked:
    """A scan's layer, which copies of the metadata must not copy."""

    def __init__(self, layer: Layer) -> None:
        self.layer = layer

    def __deepcopy__(self, memo: Any) -> "_Marked":
        return self


def landmarks_on(viewer: Viewer, scan: Layer) -> Points | None:
    marks = (x for x in viewer.layers if LANDMARKS in x.metadata)
    return next((x for x in marks if x.metadata[LANDMARKS].layer is scan), None)


def add_landmarks(viewer: Viewer, scan: Layer, is_reference: bool) -> Points:
    """Add a layer whose points show their numbers, since they pair up by their order."""
    like = _like(scan)
    colour = _COLOURS[not is_reference]
    layer = viewer.add_points(
        name=f"landmarks on {scan.name}",
        size=_POINT_MM / like["scale"][-1],
        face_color="transparent",
        border_color=colour,
        border_width=0.2,
        blending="translucent_no_depth",
        features={"number": np.empty(0, int)},
        feature_defaults={"number": 0},
        text={"string": "{number}", "color": colour, "anchor": "upper_left", "size": 11},
        metadata={LANDMARKS: _Marked(scan)},
        **like,
    )

    def number(event: Any) -> None:
        if str(event.action) in ("added", "removed", "changed"):
            layer.features = {"number": np.arange(len(layer.data)) + 1}

    layer.text.blending = "translucent_no_depth"
    layer.events.data.connect(number)
    return layer


def move_landmarks(viewer: Viewer, scan: Layer, move: np.ndarray) -> None:
    if (layer := landmarks_on(viewer, scan)) is not None and len(layer.data):
        layer.data = apply(np.linalg.solve(place_of(layer), move), _in_world(layer))


def paired_landmarks(viewer: Viewer, scans: Sequence[Layer], reference: int) -> Any:
    """Return the `landmarks` of `Guides`, or None if no scan but the reference has any."""
    layers = [landmarks_on(viewer, scan) for scan in scans]
    points: list[Any] = [
        [] if layer is None else _in_world(layer).round(3).tolist() for layer in layers
    ]
    pairs = {}
    for index, own in enumerate(points):
        if own and index != reference:
            if len(own) != len(points[reference]):
                raise FusionError(
                    f"There are {len(points[reference])} landmarks on the reference and {len(own)} "
                    f"on {scans[index].name}; mark the same places on both, in the same order."
                )
            pairs[index + 1] = (points[reference], own)
    return pairs or None


def region_layer(viewer: Viewer) -> Shapes | None:
    return next((x for x in viewer.layers if FIT_REGION_MARK in x.metadata), None)


def add_region(viewer: Viewer, reference: Layer) -> Shapes:
    # napari cannot draw a rectangle between two steps of its layer. Here one step spans the whole
    # scan, so a rectangle also shows in every slice, which is where it counts.
    low, high = reference.extent.world[:, -3:]
    step = 8 * float(np.max(high - low))
    like = _like(reference) | {"scale": [step] * 3, "translate": (low + high) / 2 - step / 4}
    return viewer.add_shapes(
        name="region to fit",
        face_color="transparent",
        edge_color="#009e73",
        edge_width=1.5 / step,
        opacity=1,
        metadata={FIT_REGION_MARK: True},
        **like,
    )


def drawn_region(viewer: Viewer, reference: Layer) -> tuple[float, ...] | None:
    """Return the box that all rectangles share. Each runs through all slices of its plane."""
    layer = region_layer(viewer)
    if layer is None or not len(layer.data):
        return None
    low, high = reference.extent.world[:, -3:].copy()
    for corners in (apply(place_of(layer), shape) for shape in layer.data):
        drawn = np.ptp(corners, axis=0) > 0.05
        low[drawn] = np.maximum(low, corners.min(axis=0))[drawn]
        high[drawn] = np.minimum(high, corners.max(axis=0))[drawn]
    return tuple(np.round([*low, *np.maximum(low, high)], 1).tolist())


def _like(scan: Layer) -> dict[str, Any]:
    """With a scan's spacing, a mark shows in one slice, and the sliders keep their steps."""
    scale = np.linalg.norm(place_of(scan)[:3, :3], axis=0)
    return {"ndim": 3, "scale": scale, "units": scan.units[-3:], "axis_labels": list("ZYX")}


def _in_world(layer: Points) -> np.ndarray:
    return apply(place_of(layer), layer.data)
