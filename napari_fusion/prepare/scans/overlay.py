"""PET or SPECT as colour over the fused anatomy."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from napari_fusion.core.image import Image
from napari_fusion.core.pixels import Pixels
from napari_fusion.io.medical.scan import EMISSION_MODALITIES
from napari_fusion.prepare.scans.identity import modality_of

# Colours at even steps from the window's black to its white.
_PALETTES = {
    "hot": ((0.5, 0, 0), (1, 0.1, 0), (1, 0.7, 0), (1, 1, 0.6)),
    "rainbow": ((0, 0, 1), (0, 1, 1), (0, 1, 0), (1, 1, 0), (1, 0, 0)),
    "green": ((0, 0.4, 0), (0, 1, 0), (0.7, 1, 0.7)),
}
# Below this share of the window the colour fades out, so that background uptake hides nothing.
_FADE = 0.3


@dataclass(frozen=True)
class Overlay:
    """A `Tint` from a source that is windowed to 0..1 and lies on the result's grid."""

    pixels: Pixels
    axes: str
    palette: str
    opacity: float

    def __call__(self, grey: np.ndarray, sides: Mapping[str, slice]) -> np.ndarray:
        return self.over(grey[..., np.newaxis], sides)

    def over(self, anatomy: np.ndarray, sides: Mapping[str, slice]) -> np.ndarray:
        """Paint over anatomy whose last axis holds one sample or three."""
        box = tuple(slice(0, 3) if axis == "S" else sides[axis] for axis in self.axes)
        values = np.nan_to_num(self.pixels.read(box))
        if "S" in self.axes:  # It was coloured already.
            colour, uptake = values, values.max(axis=-1)
        else:
            stops = np.array(_PALETTES[self.palette])
            places = np.linspace(0, 1, len(stops))
            colour, uptake = np.empty((*values.shape, 3), np.float32), values
            for sample in range(3):
                colour[..., sample] = np.interp(values, places, stops[:, sample])
        cover = self.opacity * np.minimum(uptake / _FADE, 1)[..., np.newaxis]
        return np.minimum((1 - cover) * anatomy + cover * colour, 1)


def overlay_index(images: Sequence[Image], choice: str) -> int | None:
    """Return which source is shown in colour, if any is."""
    if len(images) < 2:
        return None
    if choice != "auto":
        return {"first": 0, "last": len(images) - 1}.get(choice)
    found = emitting(images)
    return found[0] if len(found) == 1 else None


def emitting(images: Sequence[Image]) -> list[int]:
    """Return the indices of the PET and SPECT scans."""
    return [i for i, image in enumerate(images) if modality_of(image) in EMISSION_MODALITIES]
