"""The layers that go with a fusion of scans: the live PET, bends, and what was carried along.

They are made in a worker, and `Companions` shows them.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from napari.layers import Layer
from napari.utils.colormaps import Colormap

from napari_fusion.api.fusion import Fusion
from napari_fusion.api.registered import CommonGrid
from napari_fusion.api.variants import altered
from napari_fusion.core.boxes import Box
from napari_fusion.core.image import Image, derived
from napari_fusion.core.pixels import View
from napari_fusion.io.medical.labels import LabelImage
from napari_fusion.prepare.scans import windows
from napari_fusion.prepare.scans.contrasts import ContrastTint
from napari_fusion.prepare.scans.identity import modality_of
from napari_fusion.prepare.scans.overlay import overlay_index
from napari_fusion.viewer.computing import computed, computed_pyramid, is_small
from napari_fusion.viewer.geometry import needs_resampling
from napari_fusion.viewer.layers import ORIGIN, LayerData, image_layers, uptake_style
from napari_fusion.viewer.result import Result
from napari_fusion.viewer.scans import marks
from napari_fusion.viewer.scans.moves import from_files
from napari_fusion.viewer.session import Session
from napari_fusion.viewer.stage import LayerGroup, discard, keyed, point_kept, set_visible
from napari_fusion.viewer.tasks import Work

Layers = dict[Hashable, LayerData]
Owned = tuple[int, Layer, Callable[[], LabelImage]]

_SHRUNK_TO_GROWN = Colormap(["#2166ac", "#f7f7f7", "#b2182b"], name="shrunk to grown")
_HIDDEN: dict[str, Any] = {"visible": False, "opacity": 0.6}
_LONGEST_TITLE = 24
_AUTO = windows.Window("auto")


def is_of_scans(result: Result | None) -> bool:
    if result is None or "originals" not in result.fusion.sources.details:
        return False
    one_each = len(result.choice.images) == len(result.choice.layers)
    return one_each and all("Z" in image.axes for image in result.choice.images)


class Companions:
    def __init__(self, session: Session) -> None:
        self._session, self._viewer = session, session.viewer
        self.maps, self.registered = LayerGroup(self._viewer), LayerGroup(self._viewer)
        self._copies: dict[Layer, Layer] = {}  # Of labels, by their originals.
        self._beside: LayerGroup | None = None

    def start(self, result: Result, labels: Sequence[Layer]) -> None:
        """Replace the last result's companions, unless that result is kept."""
        session = self._session
        session.tasks.cancel("companions", "registered")
        if self._beside is not session.layers:
            self.maps, self.registered = LayerGroup(self._viewer), LayerGroup(self._viewer)
            self._beside, self._copies = session.layers, {}
        self.adopt_painted()
        if is_of_scans(result) or self.maps.layers:
            work = self._make(result, owned_labels(result, labels), list(self._copies))
            session.tasks.start("companions", "Adding layers", work)

    def adopt_painted(self) -> None:
        """Carried labels that have been painted on are the user's own, drawn on the reference."""
        for original, copy in list(self._copies.items()):
            if marks.is_painted(copy):
                marking = marks.marking_of(self._copies.pop(original))
                marking.is_copy, marking.is_drawn = False, True

    def show_registered(self, result: Result) -> None:
        looks = [
            {name: getattr(layer, name) for name in ("contrast_limits", "colormap", "opacity")}
            for layer in result.choice.layers
        ]
        self._session.start("registered", "Resampling", self._resample(result, looks))

    def _make(self, result: Result, owned: Sequence[Owned], copied: Sequence[Layer]) -> Work:
        yield from self.registered.showing({})
        yield from (partial(self._remove_copy, original) for original in copied)
        if not is_of_scans(result):
            yield from self.maps.showing({})
            return
        yield from self.maps.showing(_live_overlay(result) | _bends(result))
        yield partial(self._dress_maps, result)
        files, shown = CommonGrid(from_files(result.run)), CommonGrid(result.fusion)
        for index, layer, read in owned:
            if shown.transform(index).is_identity:
                yield partial(self._raise, layer)
            else:
                labels = read()
                carried = LabelImage.of(computed(files.labels(index, labels)), labels.names)
                copy = marks.labels_layer(carried, f"{layer.name} registered", is_copy=True)
                yield partial(self._add_copy, layer, copy)

    def _dress_maps(self, result: Result) -> None:
        for key, layer in self.maps.layers.items():
            if key[0] != "anatomy":
                show_colour_bar(layer)
        if live := self.maps.named("anatomy") + self.maps.named("overlay"):
            coloured = result.choice.layers[_coloured(result) or 0]
            set_visible([coloured, *self._session.layers.named("fused")], False)
            set_visible(live, True)
            self._viewer.layers.selection.active = live[-1]

    def _raise(self, layer: Layer) -> None:
        layers = self._viewer.layers
        if layer in layers and not all(map(marks.can_mark, list(layers)[layers.index(layer) :])):
            selection = list(layers.selection)
            layers.move(layers.index(layer), len(layers))
            layers.selection = selection

    def _add_copy(self, layer: Layer, copy: LayerData) -> None:
        selection = list(self._viewer.layers.selection)
        look = {"colormap": layer.colormap, "opacity": layer.opacity}
        with point_kept(self._viewer):
            added = self._copies[layer] = self._viewer.add_labels(copy[0], **copy[1] | look)
        added.contour = layer.contour
        set_visible([layer], False)
        self._viewer.layers.selection = selection

    def _remove_copy(self, original: Layer) -> None:
        if (copy := self._copies.pop(original, None)) in self._viewer.layers:
            set_visible([original], copy is not None and copy.visible)
            discard(self._viewer, [copy])

    def _resample(self, result: Result, looks: list[dict[str, Any]]) -> Work:
        layers: Layers = {}
        for index, (scan, look) in enumerate(zip(result.choice.layers, looks, strict=True)):
            if index != _coloured(result):  # That one is shown already.
                image = _held(result, CommonGrid(result.fusion).source(index))
                made = _layers(result, image, f"{scan.name} registered", index, **look)
                layers |= keyed("scan", made, index)
        yield from self.registered.showing(layers)
        yield self._uncover

    def _uncover(self) -> None:
        set_visible(self.registered.layers.values(), True)
        over = [layer for key, layer in self.maps.layers.items() if key[0] != "anatomy"]
        for layer in [*over, *filter(marks.can_mark, self._viewer.layers)]:
            self._raise(layer)


def show_colour_bar(layer: Layer) -> None:
    layer.colorbar.visible = True
    if len(layer.name) <= _LONGEST_TITLE:
        layer.name_overlay.position, layer.name_overlay.visible = "top_right", True


def owned_labels(result: Result, labels: Sequence[Layer]) -> list[Owned]:
    """Return the labels of a result's scans, each with its scan's index and a way to read it."""
    scans = list(result.choice.layers)
    return [
        (scans.index(marking.owner), layer, marks.labels_in_file_world(layer))
        for layer in labels
        if (marking := marks.marking_of(layer)).owner in scans and not marking.is_copy
    ]


def legend_of(result: Result) -> Mapping[str, str]:
    """Return each source's colour, by its layer's name where it has one."""
    legend = result.fusion.sources.details.get("legend", {})
    names = [layer.name for layer in result.source_layers()]
    return dict(zip(names, legend.values(), strict=True)) if len(names) == len(legend) else legend


def _coloured(result: Result) -> int | None:
    return overlay_index(result.choice.images, result.run.request.recipe.volumes.overlay)


def _live_overlay(result: Result) -> Layers:
    """The fused image has its PET painted in. Here the two stay apart, and the PET has values."""
    index, common = _coloured(result), CommonGrid(result.fusion)
    if index is None or "S" in common.originals[index].axes:
        return {}
    scan, transform = common.originals[index], common.transform(index)
    volumes = result.run.request.recipe.volumes
    window = windows.assign_windows(volumes.windows, common.originals)[index]
    limits = windows.Limits(window if window.kind != "hounsfield" else _AUTO, [scan], None)()
    placed = derived(scan, affine=np.linalg.solve(transform.matrix, scan.affine))
    # Its own voxels where they can be drawn, so that the cursor reads measured values.
    if transform.bend is not None or needs_resampling(placed):
        placed = common.source(index)
    unit = scan.metadata.value_unit
    name = {"PT": "PET", "NM": "SPECT"}.get(modality_of(scan) or "", "overlay")
    style = uptake_style(volumes.overlay_colours, volumes.overlay_opacity)
    style |= {"contrast_limits": limits, "interpolation2d": "linear"}
    anatomy = computed_pyramid(result.levels, _anatomy)
    title = f"{name} ({unit})" if unit else name
    return keyed(
        "anatomy", result.map_layers(anatomy, "fused anatomy", contrast_limits=(0, 1))
    ) | keyed("overlay", _layers(result, _held(result, placed), title, index, **style))


def _anatomy(fusion: Fusion) -> Image:
    tint = fusion.sources.tint
    plain = replace(tint, overlay=None) if isinstance(tint, ContrastTint) else None
    return altered(fusion, tint=plain).image


def _bends(result: Result) -> Layers:
    details = result.fusion.sources.details
    layers: Layers = {}
    style: dict[str, Any]
    for index, field in enumerate(details.get("displacement", ())):
        if field is None:
            continue
        name, bend = result.choice.layers[index].name, details["transforms"].of(index).bend
        length = derived(field, _Lengths(field.pixels), field.space, channel_names=())
        style = {"colormap": "viridis", "contrast_limits": (0, max(bend.largest, 0.1))}
        title = f"displacement ({field.metadata.value_unit}) {name}"
        layers |= keyed("displacement", _layers(result, length, title, **style, **_HIDDEN), index)
        style = {"colormap": _SHRUNK_TO_GROWN, "contrast_limits": (0.5, 1.5)}
        made = _layers(result, details["jacobian"][index], f"Jacobian {name}", **style, **_HIDDEN)
        layers |= keyed("jacobian", made, index)
    return layers


def _held(result: Result, image: Image) -> Image:
    return computed(image) if is_small(result.fusion) else image


def _layers(
    result: Result, image: Image, name: str, scan: int | None = None, **style: Any
) -> list[LayerData]:
    """`scan` is the index of the source whose own values the image holds."""
    style |= {"blending": "translucent_no_depth"}
    layers = image_layers([image], name, "map", result.choice.frame, **style)
    for _, state, _ in layers if scan is not None else ():
        state["metadata"][ORIGIN].copy_of = result.choice.layers[scan or 0]
    return layers


class _Lengths(View):
    """The length of vectors whose components run along the first axis."""

    def __init__(self, field: Any) -> None:
        super().__init__(field, field.shape[1:], chunks=field.chunks[1:])

    def read(self, box: Box) -> np.ndarray:
        return np.linalg.norm(self.source.read((slice(0, self.source.shape[0]), *box)), axis=0)
