"""Draw the picture of docs/alignment.md: python docs/scripts/alignment.py"""

from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage

import napari_fusion as nf
from napari_fusion import samples

planes = np.asarray(samples.focus_stack())
shifts = np.random.default_rng(0).uniform(-6, 6, (len(planes), 2))
pairs = zip(planes, shifts, strict=True)
shaken = np.stack([ndimage.shift(plane, (*by, 0), order=1, mode="mirror") for plane, by in pairs])
fusions = [nf.fuse(shaken, "focus", align=align, borders="fill") for align in (False, True)]
left, right = (np.asarray(fusion.image)[60:260, 30:330] for fusion in fusions)
sheet = Image.fromarray(np.hstack([left, np.full((len(left), 4, 3), 255, np.uint8), right]))
sheet = sheet.resize((2 * sheet.width, 2 * sheet.height), Image.Resampling.BICUBIC)
sheet.save(Path(__file__).resolve().parents[1] / "images" / "alignment.jpg", quality=82)
