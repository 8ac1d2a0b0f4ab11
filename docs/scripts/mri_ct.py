"""Draw the picture of docs/mri-ct.md: python docs/scripts/mri_ct.py"""

from pathlib import Path

import numpy as np
from PIL import Image

import napari_fusion as nf
from napari_fusion.samples.phantom import head_phantom

if __name__ == "__main__":
    fusion = nf.fuse(head_phantom())
    volumes = [*fusion.sources.images, fusion.image, np.asarray(fusion.weights)[0]]
    row = np.nan_to_num(np.hstack([np.asarray(volume)[47] for volume in volumes]))
    picture = Image.fromarray(np.uint8(255 * row.clip(0, 1)))
    picture = picture.resize((2 * picture.width, 2 * picture.height), Image.Resampling.BICUBIC)
    picture.save(Path(__file__).resolve().parents[1] / "images" / "mri-ct.jpg", quality=85)
