"""The layers and files that steer a fusion: masks, calibration frames and saved transforms."""

import zlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from napari.layers import Image as ImageLayer
from napari.layers import Labels, Layer
from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import QComboBox, QWidget

from napari_fusion.core.image import Image
from napari_fusion.prepare.guides import Guides
from napari_fusion.viewer import controls, from_layers
from napari_fusion.viewer.controls import button, label, row, stack, tamed, text_field, tooltip
from napari_fusion.viewer.forms import FormRows
from napari_fusion.viewer.inputs import Choice
from napari_fusion.viewer.layers import RETOUCH_MARK, is_in_memory, origin_of, role_of
from napari_fusion.viewer.session import Session

_MOST_MASK_ROWS = 12


class LayerBox(QComboBox):
    """A choice of one layer, or none."""

    def __init__(self, tip: str) -> None:
        super().__init__()
        tamed(self, tip)
        self._layers: list[Layer | None] = [None]

    @property
    def layer(self) -> Layer | None:
        return self._layers[max(0, self.currentIndex())]

    def offer(self, layers: Sequence[Layer], chosen: Layer | None = None) -> None:
        chosen = chosen or self.layer
        self.clear()
        self._layers = [None, *layers]
        self.addItems(["none", *(layer.name for layer in layers)])
        self.setCurrentIndex(self._layers.index(chosen) if chosen in layers else 0)


class GuidesPanel(QWidget):
    edited = Signal()

    def __init__(self, session: Session) -> None:
        super().__init__()
        self._layers = session.viewer.layers
        self._sources: list[Layer] = []
        self.find_landmarks: Callable[[], Any] = lambda: None  # The Scans tab knows them.
        tip = (
            "An Image layer multiplies the weights; a Labels layer keeps them where it is painted."
        )
        self.mask_stack = LayerBox(f"One layer with a plane for each source. {tip}")
        self.masks = [LayerBox(tip) for _ in range(_MOST_MASK_ROWS)]
        self.flat_field = LayerBox("A picture of an even field, which the frames are divided by.")
        self.dark_frame = LayerBox("A picture without light, which is taken off the frames.")
        self.transforms = text_field("none")
        self.transforms.setToolTip(tooltip("A saved alignment or registration, to use again."))

        grid = FormRows()
        self._captions = [label(wrap=False) for _ in self.masks]
        for caption, box in zip(self._captions, self.masks, strict=True):
            grid.rows.addRow(caption, box)
        grid.rows.addRow("Stack of masks", self.mask_stack)
        grid.rows.addRow("Flat field", self.flat_field)
        grid.rows.addRow("Dark frame", self.dark_frame)
        grid.rows.addRow("Transforms", row(self.transforms, button("…", self.browse)))
        stack(self, grid)

        for box in self._boxes:
            box.activated.connect(self.edited)
        self.transforms.textChanged.connect(self.edited)
        for name in ("inserted", "removed", "renamed"):
            session.follow(getattr(self._layers.events, name), self._offer_layers)
        self.show_sources([])

    @property
    def layers_in_use(self) -> list[Layer]:
        return [box.layer for box in self._boxes if box.layer is not None]

    def show_sources(self, sources: Sequence[Layer]) -> None:
        """Offer a mask for each of these layers. Those that came with a sample are filled in."""
        earlier = dict(zip(self._sources, (box.layer for box in self.masks), strict=False))
        self._sources = list(sources) if 1 < len(sources) <= _MOST_MASK_ROWS else []
        for index, box in enumerate(self.masks):
            source = self._sources[index] if index < len(self._sources) else None
            box.setCurrentIndex(0)
            own = [x for x in self._candidates() if source and is_mask_of(x, source)]
            box.offer(self._candidates(), earlier.get(source) or next(iter(own), None))
        self._offer_layers()

    def layers(self) -> dict[str, Any]:
        """Return the layer, or the list of layers, that is chosen for each field of `Guides`."""
        masks = [box.layer for box in self.masks[: len(self._sources)]]
        return {
            "masks": masks if any(masks) else self.mask_stack.layer,
            "flat_field": self.flat_field.layer,
            "dark_frame": self.dark_frame.layer,
        }

    def take_layers(self, layers: Mapping[str, Any]) -> None:
        """Choose again what `layers` has returned, as far as those layers are still there."""
        masks = layers["masks"]
        own, stacked = (masks, None) if isinstance(masks, list) else ([], masks)
        chosen = [*own, *[None] * (len(self.masks) - len(own))]
        chosen += [stacked, layers["flat_field"], layers["dark_frame"]]
        for box, layer in zip(self._boxes, chosen, strict=True):
            box.setCurrentIndex(0)
            box.offer(self._candidates(), layer)

    def guides(self, choice: Choice) -> tuple[Guides, tuple[Any, ...]]:
        """Return the guides as they are now, and a key that changes when they do."""
        found: dict[str, Any] = {"transforms": self.transforms.text().strip() or None}
        found["landmarks"] = self.find_landmarks()
        key: list[Any] = list(found.values())
        for name, chosen in self.layers().items():
            if chosen is None:
                continue
            layers = chosen if isinstance(chosen, list) else [chosen]
            images = [
                _all_of(choice.images[index]) if layer is None else from_layers(layer)
                for index, layer in enumerate(layers)
            ]
            found[name] = images if isinstance(chosen, list) else images[0]
            key += [name, *(x and _fingerprint(x, i) for x, i in zip(layers, images, strict=True))]
        return Guides(**found), tuple(key)

    @property
    def _boxes(self) -> list[LayerBox]:
        return [*self.masks, self.mask_stack, self.flat_field, self.dark_frame]

    def _candidates(self) -> list[Layer]:
        return [
            layer
            for layer in self._layers
            if isinstance(layer, ImageLayer | Labels)
            and role_of(layer) in ("source", "mask")
            and RETOUCH_MARK not in layer.metadata
        ]

    def _offer_layers(self) -> None:
        before = self.layers_in_use
        for box in self._boxes:
            box.offer(self._candidates())
        for index, box in enumerate(self.masks):
            caption, used = self._captions[index], index < len(self._sources)
            if used:
                name = self.fontMetrics().elidedText(
                    self._sources[index].name, Qt.TextElideMode.ElideMiddle, 90
                )
                caption.setText(f"Mask of {name}")
            caption.setVisible(used)
            box.setVisible(used)
        if self.layers_in_use != before:
            self.edited.emit()

    def browse(self) -> None:
        path = controls.ask_open_path(self, "Use saved transforms", "All files (*)")
        if path:
            self.transforms.setText(path)


def is_mask_of(layer: Layer, source: Layer) -> bool:
    origin, other = origin_of(layer), origin_of(source)
    return origin is not None and other is not None and origin.mask_of is other.image


def _all_of(source: Image) -> Image:
    shape = [source.sizes[axis] for axis in source.space]
    return Image(np.broadcast_to(True, shape), source.space)


def _fingerprint(layer: Layer, image: Image) -> int:
    return zlib.crc32(np.ascontiguousarray(image).data) if is_in_memory(image) else id(layer.data)
