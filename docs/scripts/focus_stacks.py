"""Draw the picture of docs/focus-stacks.md: python docs/scripts/focus_stacks.py"""

from pathlib import Path

import numpy as np
from PIL import Image

import napari_fusion as nf
from napari_fusion import samples

stack = samples.focus_stack()
fusion = nf.fuse(stack)
planes = np.asarray(stack)
depth = np.uint8(255 * np.asarray(fusion.depth) / (len(planes) - 1))
rows = [[planes[3], planes[-4]], [np.asarray(fusion.image), np.dstack([depth] * 3)]]
sheet = Image.fromarray(np.vstack([np.hstack(row) for row in rows]))
sheet.thumbnail((1100, 1100))
sheet.save(Path(__file__).resolve().parents[1] / "images" / "focus-stack.jpg", quality=82)
