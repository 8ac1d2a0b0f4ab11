"""Draw the picture of docs/figures.md: python docs/scripts/figures.py"""

from pathlib import Path

import numpy as np
from PIL import Image

import napari_fusion as nf
from napari_fusion import samples

figure = nf.fuse(samples.focus_stack()).figure(550, heights=True)
path = Path(__file__).resolve().parents[1] / "images" / "figure.jpg"
Image.fromarray(np.asarray(figure)).save(path, quality=85)
