"""Arrays that are read box by box."""

from napari_fusion.pixels.arrays import ArrayPixels, as_pixels
from napari_fusion.pixels.base import Pixels, View
from napari_fusion.pixels.views import Cropped, Picked, Stacked, Transposed

__all__ = [
    "ArrayPixels",
    "Cropped",
    "Picked",
    "Pixels",
    "Stacked",
    "Transposed",
    "View",
    "as_pixels",
]
