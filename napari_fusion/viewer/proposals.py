"""Which layers belong together, and the job that they start with."""

from collections.abc import Sequence

from napari.layers import Layer

from napari_fusion.api.presets import AUTO
from napari_fusion.viewer.inputs import Choice
from napari_fusion.viewer.layers import is_scan, origin_of


def companions(layer: Layer, layers: Sequence[Layer]) -> list[Layer]:
    """Return the layers that are probably meant to be fused with this one, and the one itself."""
    if is_scan(layer):
        return [
            other for other in layers if is_scan(other) and (other.ndim > 2) == (layer.ndim > 2)
        ]
    channels = [other for other in layers if other is layer or are_channels([layer, other])]
    if len(channels) > 1 or layer.ndim > 2:
        return channels
    size = layer.data.shape[:2]
    return [other for other in layers if other.ndim == 2 and other.data.shape[:2] == size]


def are_channels(layers: Sequence[Layer]) -> bool:
    """Whether layers look like the channels of one image, split by our reader or by napari."""
    origins = [origin_of(layer) for layer in layers]
    if len(layers) < 2 or any(layer.rgb for layer in layers):
        return False
    if any(origins):
        images = {id(origin.image) if origin and "C" in origin.picks else 0 for origin in origins}
        return len(images) == 1 and 0 not in images
    return (
        len({(layer.data.shape, layer.source.path) for layer in layers}) == 1
        and len({layer.colormap.name for layer in layers}) == len(layers)
        and sum(layer.blending != "additive" for layer in layers) <= 1
    )


def job_for(choice: Choice) -> str:
    """Return the preset that a sample's layers ask for, or else the automatic one."""
    hints = {origin and origin.preset for origin in map(origin_of, choice.layers)}
    return (len(hints) == 1 and hints.pop()) or AUTO
