"""Draw the picture of the README and docs/mosaics.md: python docs/scripts/mosaics.py"""

from pathlib import Path

import numpy as np
from PIL import Image

import napari_fusion as nf
from napari_fusion import samples
from napari_fusion.samples.scan import GRID

scan = samples.mosaic()
rim = slice(12, -12)  # The stage leaves a ragged border.
mosaic = Image.fromarray(np.asarray(nf.fuse(scan, stitch=True).image)[rim, rim])
fields = np.asarray(scan)[:, scan.sizes["Z"] // 2]
fields = np.pad(fields, ((0, 0), (4, 4), (4, 4), (0, 0)), constant_values=255)
before = Image.fromarray(np.vstack([np.hstack(row) for row in np.split(fields, GRID[0])]))
before = before.resize((before.width * mosaic.height // before.height, mosaic.height))
sheet = Image.new("RGB", (before.width + 24 + mosaic.width, mosaic.height), "white")
sheet.paste(before)
sheet.paste(mosaic, (before.width + 24, 0))
sheet.thumbnail((1400, 1400))
sheet.save(Path(__file__).resolve().parents[1] / "images" / "mosaic.jpg", quality=80)
