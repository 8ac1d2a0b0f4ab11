"""Draw the contact sheet of docs/comparing.md: python docs/scripts/comparing.py"""

from pathlib import Path

import numpy as np
from PIL import Image

import napari_fusion as nf
from napari_fusion.samples.photographs import exposure_bracket

IMAGES = Path(__file__).resolve().parents[1] / "images"

if __name__ == "__main__":
    bracket = exposure_bracket((256, 384))
    comparison = nf.compare(bracket, ["single-scale", "naive"], preset="exposure-bracket")
    print(comparison)
    sheet = Image.fromarray(np.asarray(comparison.contact_sheet()))
    sheet.save(IMAGES / "contact-sheet.jpg", quality=80, optimize=True)
