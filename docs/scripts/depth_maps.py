"""Draw the picture of docs/depth-maps.md: python docs/scripts/depth_maps.py"""

from pathlib import Path

import numpy as np
from PIL import Image

import napari_fusion as nf
from napari_fusion import samples

stack = samples.focus_stack()
fusion = nf.fuse(stack, "depth-map")
maps = np.asarray(fusion.depth) / (len(stack) - 1), np.asarray(fusion.confidence)
greys = [np.dstack([np.uint8(255 * values)] * 3) for values in maps]
sheet = Image.fromarray(np.hstack([np.asarray(fusion.image), *greys]))
sheet.thumbnail((1200, 1200))
sheet.save(Path(__file__).resolve().parents[1] / "images" / "depth-map.jpg", quality=82)
