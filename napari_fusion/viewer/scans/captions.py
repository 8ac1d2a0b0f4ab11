"""What the canvas says of scans: the values under the cursor, and the legend of their colours."""

from collections.abc import Iterator, Mapping

import numpy as np
from napari.layers import Image as ImageLayer
from napari.layers import Layer
from napari.utils.events import Event

from napari_fusion.prepare.scans.identity import modality_of
from napari_fusion.viewer.layers import origin_of, shows_uptake
from napari_fusion.viewer.scans.marks import MARKING
from napari_fusion.viewer.scans.planes import write_on
from napari_fusion.viewer.session import Session

_WORDS = {"PT": "PET", "NM": "SPECT", "MR": "MRI"}
_LONGEST_NAME = 32


class Captions:
    def __init__(self, session: Session) -> None:
        self._session, self._viewer = session, session.viewer
        self._legend: Mapping[str, str] = {}
        self._most_lines = 0
        self._reads_values = False
        session.follow(self._viewer.cursor.events.position, self._read_values)
        session.listen(self._viewer.layers.events, self._notice)

    def show_legend(self, legend: Mapping[str, str]) -> None:
        self._legend = legend
        self._most_lines = max(self._most_lines, len(legend))
        self._write_legend()

    def switch(self, on: bool) -> None:
        self._reads_values = on
        self._read_values()

    def _notice(self, event: Event) -> None:
        if event.type in ("visible", "removed") and self._legend:
            self._write_legend()

    def _write_legend(self) -> None:
        coloured = (x for x in self._viewer.layers if x.visible and getattr(x, "rgb", False))
        is_shown = any((o := origin_of(x)) and o.role in ("result", "map") for x in coloured)
        lines = list(self._legend.items()) if is_shown else []
        for index in range(self._most_lines):
            name, colour = lines[index] if index < len(lines) else ("", "white")
            text = name and f"■ {_short(name)}"
            write_on(self._viewer, f"legend_{index}", text, "top_left", colour)

    def _read_values(self) -> None:
        is_flat = self._reads_values and self._viewer.dims.ndisplay == 2
        write_on(
            self._viewer, "values", "\n".join(self._values() if is_flat else ()), "bottom_left"
        )

    def _values(self) -> Iterator[str]:
        """From the top down, as far as the first layer that hides the rest."""
        for layer in reversed(self._viewer.layers):
            is_picture = isinstance(layer, ImageLayer)
            if not layer.visible or not (is_picture or MARKING in layer.metadata):
                continue
            value = layer.get_value(self._viewer.cursor.position, world=True)
            value = value[1] if value is not None and layer.multiscale else value
            if value is None:
                continue
            if not is_picture:
                labels = layer.metadata[MARKING].labels
                name = labels.names.get(int(value)) if labels is not None else None
                yield from [_short(name or f"{layer.name} {value}")] if value else ()
                continue
            if text := _measurement(layer, value):
                yield text
            if layer.opacity == 1 and layer.colormap.colors[0, 3] == 1:
                return


def _measurement(layer: Layer, value: float) -> str:
    """Windowed values, as in a fused image, measure nothing."""
    origin = origin_of(layer)
    if origin is None or np.ndim(value) or np.isnan(value):
        return ""
    image = origin.image
    modality, unit = modality_of(image), image.metadata.value_unit
    if not (modality or unit) or (image.metadata.value_range and origin.role != "source"):
        return ""
    number = f"{value:.2f}" if shows_uptake(image) and abs(value) < 100 else f"{value:.4g}"
    return " ".join(filter(None, (_WORDS.get(modality or "", modality), number, unit)))


def _short(name: str) -> str:
    name = " ".join(name.split())
    return name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME - 1]}…"
