"""The small focus stack: the scales around an eyespot of a butterfly's curved wing."""

from typing import NamedTuple

import numpy as np

from napari_fusion.core.boxes import Shape
from napari_fusion.core.image import Image, Metadata
from napari_fusion.samples.drawing import edge, gradient, grid, paint, photograph

SHAPE = (512, 768)
PLANES = 16
BLUR_PER_PLANE = 0.8  # The Gaussian's σ, in pixels, for each plane of defocus.
AFFINE = np.diag([20.0, 2.5, 2.5, 1])  # In µm.

_ROW_PITCH, _SCALE_WIDTH = 32, 512 / 24  # Both divide 512, so that such a patch can be tiled.
_EYESPOT = (
    (0.00, (1.00, 0.98, 0.92)),
    (0.07, (0.75, 0.92, 1.00)),
    (0.13, (0.10, 0.62, 0.98)),
    (0.24, (0.16, 0.25, 0.80)),
    (0.31, (0.20, 0.13, 0.30)),
    (0.37, (0.24, 0.14, 0.22)),
    (0.42, (1.00, 0.90, 0.55)),
    (0.52, (1.00, 0.68, 0.14)),
    (0.68, (0.92, 0.36, 0.10)),
    (0.90, (0.50, 0.16, 0.14)),
)


class Scales(NamedTuple):
    """For each pixel: its shading, and the centre of the scale that it lies on, in pixels."""

    shading: np.ndarray
    y: np.ndarray
    x: np.ndarray
    chance: np.ndarray  # A random number in -1..1 for that scale.


def draw_scales(shape: Shape) -> Scales:
    """Draw rows of ridged scales that overlap like roof tiles, repeating every 512 pixels."""
    y, x = np.indices(shape, np.float32)
    turn = 2 * np.pi / 512
    y, x = y + 11 * np.sin(turn * x) + 3 * np.sin(turn * (3 * x + y)), x + 7 * np.sin(turn * y)
    chances = np.random.default_rng(1).uniform(-1, 1, (3, 16, 24)).astype(np.float32)
    row = np.floor(y / _ROW_PITCH).astype(int)
    upper, past_tip = _row_of_scales(y, x, row - 1, chances)
    lower, _ = _row_of_scales(y, x, row, chances)
    shadow = 1 - 0.75 * np.exp(-np.maximum(past_tip, 0) / 5)
    cover = edge(-past_tip, 1.2)
    shading = upper.shading * cover + lower.shading * shadow * (1 - cover)
    pairs = zip(upper[1:], lower[1:], strict=True)
    return Scales(shading, *(np.where(cover > 0.3, above, below) for above, below in pairs))


def _row_of_scales(
    y: np.ndarray, x: np.ndarray, row: np.ndarray, chances: np.ndarray
) -> tuple[Scales, np.ndarray]:
    """Return the scales rooted in `row`, and how many pixels each pixel lies past their tips."""
    position = x / _SCALE_WIDTH + 0.5 * (row % 2) + 0.2 * chances[0, row % 16, 0]
    column = np.floor(position).astype(int)
    length, gloss, chance = chances[:, row % 16, column % 24]
    across = 2 * (position - column) - 1
    along = y / _ROW_PITCH - row
    teeth = 0.05 * np.cos(3 * np.pi * across)
    tip = 1.08 + (0.6 + 0.14 * length) * np.sqrt(np.maximum(1 - across**4, 0)) + teeth
    ridges = 0.86 + 0.14 * np.cos(5 * np.pi * across)
    sheen = 0.3 * np.exp(-((across - 0.4 * gloss) ** 2) * 4 - (along - 1.3) ** 2 * 6)
    body = (0.52 + 0.2 * along + 0.1 * gloss) * (1 - 0.55 * across**6)
    centre = (row + 1.0) * _ROW_PITCH, x - across * _SCALE_WIDTH / 2
    return Scales((body + sheen) * ridges, *centre, chance), (along - tip) * _ROW_PITCH


def focus_truth(shape: Shape = SHAPE, planes: int = PLANES) -> tuple[np.ndarray, np.ndarray]:
    """Return what `focus_stack` shows: the sharp 8-bit picture, and each pixel's plane index."""
    scales = draw_scales(shape)
    radius = np.hypot(scales.y - 0.5 * shape[0], 0.9 * (scales.x - 0.46 * shape[1])) / shape[0]
    colour = gradient(radius + 0.03 * scales.chance, _EYESPOT)
    picture = colour * scales.shading[..., np.newaxis] * 1.08
    picture = paint(picture, (1, 1, 1), np.clip(scales.shading - 0.8, 0, 1))
    y, x = grid(shape)
    dome = np.exp(-((y - 0.5) ** 2 + 2 * (x - 0.46) ** 2) / 0.07)
    heights = x + 0.3 * y + 0.4 * dome + 0.05 * np.sin(9 * x + 5 * y)
    heights = (heights - heights.min()) / np.ptp(heights)
    return photograph(picture, 0, 0), (planes - 1) * (0.04 + 0.92 * heights)


def focus_stack(shape: Shape = SHAPE, planes: int = PLANES) -> Image:
    """Return a calibrated RGB stack, of which each plane has one band in focus."""
    from scipy.fft import dctn, idctn

    sharp, heights = focus_truth(shape, planes)
    # Blurs whose σ grows with the square of their index lie closest where it matters: near focus.
    step = 0.25
    count = int(np.sqrt(BLUR_PER_PLANE * planes / step)) + 2
    # Blurring by cosine transform costs the same at any σ, and mirrors the border.
    spectrum = dctn(sharp.astype(np.float32) / 255, axes=(0, 1))
    y, x = (np.arange(length, dtype=np.float32) * (np.pi / length) for length in shape)
    decay = -(y[:, None, None] ** 2 + x[:, None] ** 2) / 2
    blurs = np.stack(
        [idctn(spectrum * np.exp(decay * (step * i**2) ** 2), axes=(0, 1)) for i in range(count)]
    )
    blurs, pixel = blurs.reshape(-1, 3), np.arange(heights.size).reshape(shape)
    stack = np.empty((planes, *shape, 3), np.uint8)
    for z in range(planes):
        level = np.sqrt(BLUR_PER_PLANE * np.abs(z - heights) / step)
        below = pixel + level.astype(int) * heights.size
        sharper, softer = blurs.take(below, axis=0), blurs.take(below + heights.size, axis=0)
        stack[z] = photograph(paint(sharper, softer, level % 1), noise=1.2, seed=z)
    return Image(stack, "ZYXS", affine=AFFINE, units="µm", metadata=Metadata(name="wing"))
