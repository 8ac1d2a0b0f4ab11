"""The public data sets that the papers' results are repeated on."""

import numpy as np
from PIL import Image

# SSIM of single-scale against multi-scale fusion in Ancuti et al.'s Table I.
BRACKETS = {
    "arno": 0.9640,
    "belgium-house": 0.9649,
    "cave": 0.9571,
    "chairs": 0.9854,
    "chateau": 0.9793,
    "chinese-garden": 0.9869,
    "grandcanal": 0.9483,
    "kluki": 0.9770,
    "laurentian-library": 0.9684,
    "mask": 0.9853,
    "memorial": 0.9636,
    "ostrow": 0.9131,
}
PAIRS = {
    "focus": "focus/lytro-pairs",
    "CT + MRI": "medical/harvard-ct-mri",
    "thermal": "spectral/tno",
}


def print_table(titles, rows):
    """Print labelled rows of numbers as Markdown, ready for the docs."""
    print("\n| " + " | ".join(titles) + " |\n|---" + "|--:" * (len(titles) - 1) + "|")
    for label, values in rows.items():
        texts = [f"{value:.4f}" if isinstance(value, float) else str(value) for value in values]
        print("| " + " | ".join([label, *texts]) + " |", flush=True)
    print()


def pictures(folder):
    paths = sorted(path for path in folder.iterdir() if path.suffix != ".txt")
    return [np.asarray(Image.open(path)) for path in paths]


def bracket(data, name):
    frames = pictures(data / "exposure" / name)
    return _without_blue_borders(frames) if name == "memorial" else frames


def pairs(folder):
    images = pictures(folder)
    return [images[index : index + 2] for index in range(0, len(images), 2)]


def _without_blue_borders(frames):
    """Trim the bluest side until the pure blue that registration left is gone."""
    blue = np.any([(frame == (0, 0, 255)).all(-1) for frame in frames], 0)
    limits = np.array([0, blue.shape[0], 0, blue.shape[1]])
    while (inside := blue[box := (slice(*limits[:2]), slice(*limits[2:]))]).any():
        side = np.argmax([edge.mean() for edge in (inside[0], inside[-1], *inside.T[[0, -1]])])
        limits[side] += -1 if side % 2 else 1
    return [np.ascontiguousarray(frame[box]) for frame in frames]
