"""Everything in napari: the widget, its layers, and the reader, writer and sample hooks."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from napari.layers import Layer

    from napari_fusion.core.image import Image

__all__ = ["from_layers"]


def from_layers(*layers: Layer, axes: str | None = None) -> Image:
    """Return a layer as an `Image`, where the layer shows it. Several layers become its channels.

    A Labels layer gives a mask that is true wherever it is painted.
    """
    from napari_fusion.viewer.inputs import choose

    return choose(layers, axes, as_channels=len(layers) > 1).images[0]
