"""Draw the pictures of docs/methods.md: python docs/scripts/methods.py"""

from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

import napari_fusion as nf
from napari_fusion import samples

IMAGES = Path(__file__).resolve().parents[1] / "images"
WIDTH, CAPTION = 256, 16


def save(name, panels, columns):
    """Save captioned pictures, which are 8-bit or span 0..1, in a grid."""
    pictures = {}
    for caption, panel in panels.items():
        values = np.asarray(panel)
        if values.dtype != np.uint8:
            white = np.iinfo(values.dtype).max if values.dtype.kind == "u" else 1
            values = (255 * (values / white).clip(0, 1)).astype(np.uint8)
        picture = Image.fromarray(values).convert("RGB")
        height = WIDTH * picture.height // picture.width
        pictures[caption] = picture.resize((WIDTH, height), Image.Resampling.LANCZOS)
    rows, cell = -(-len(pictures) // columns), height + CAPTION
    sheet = Image.new("RGB", (columns * (WIDTH + 2), rows * cell), "white")
    for index, (caption, picture) in enumerate(pictures.items()):
        left, top = index % columns * (WIDTH + 2), index // columns * cell
        sheet.paste(picture, (left, top + CAPTION))
        ImageDraw.Draw(sheet).text((left + 2, top + 2), caption, "black", font_size=12)
    sheet.save(IMAGES / f"methods-{name}.jpg", quality=82, optimize=True)


def exposure():
    bracket = samples.exposure_bracket()
    panels = {"first frame": bracket[0], "last frame": bracket[-1]}
    for method in ("naive", "single-scale", "multi-scale", "multi-factor"):
        panels[method] = nf.fuse(bracket, method).image
    panels["pattern-selective, compression=0.4"] = nf.fuse(
        bracket, "pattern-selective", compression=0.4
    ).image
    panels["preset exposure-bracket"] = nf.fuse(bracket, preset="exposure-bracket").image
    save("exposure", panels, 4)


def measures():
    bracket = samples.exposure_bracket()
    fusion, middle = nf.fuse(bracket, "multi-scale"), len(bracket) // 2
    panels = {"middle frame": bracket[middle]}
    for name in ("contrast", "saturation", "exposedness", "saliency", "weights"):
        values = np.asarray(fusion.map(name))[middle]
        panels[name] = values / np.percentile(values, 99.5)
    save("measures", panels, 3)


def infrared():
    pair = samples.visible_infrared()
    panels = {"visible": pair[0], "infrared": pair[1]}
    baselines = ("mean", "pca", "laplacian", "ratio", "contrast", "wavelet", "guided-filter")
    for method in (*baselines, "pattern-selective"):
        fusion = nf.fuse(pair, method)
        panels[method] = fusion.image
    for level in (0, 3):
        panels[f"its infrared weights, level {level}"] = np.asarray(fusion.map("weights", level))[1]
    save("infrared", panels, 4)


def compositing():
    pictures, masks = samples.compositing(), samples.compositing_masks()
    panels = {"first source": pictures[0], "second source": pictures[1], "first mask": masks[0]}
    for method in ("naive", "single-scale", "multi-scale"):
        fusion = nf.fuse(pictures, method, weighting="masks", guides=nf.Guides(masks=masks))
        panels[method] = fusion.image
    save("compositing", panels, 3)


if __name__ == "__main__":
    for draw in (exposure, measures, infrared, compositing):
        draw()
