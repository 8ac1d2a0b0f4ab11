"""Samples for the jobs that fuse photographs."""

import numpy as np

from napari_fusion.core.boxes import Shape
from napari_fusion.core.image import Image, Metadata
from napari_fusion.samples.drawing import clouds, edge, grid, paint, photograph
from napari_fusion.samples.landscape import DAY, NIGHT, Landscape

SHAPE = (480, 720)
_GAMMA = 2.2


def exposure_bracket(shape: Shape = SHAPE) -> list[Image]:
    """Return four exposures of a sunlit valley, seen through the arches of a dim brick wall."""
    wall, cover = _arcade(shape)
    radiance = paint(Landscape(shape).colours(DAY) ** _GAMMA, wall**_GAMMA / 40, cover)
    return [
        _shot((radiance * 2.0 ** (stops + 2)) ** (1 / _GAMMA), f"{stops:+} EV", seed)
        for seed, stops in enumerate((-3, -1, 1, 3))
    ]


def visible_infrared(shape: Shape = SHAPE) -> list[Image]:
    """Return a misty valley in colour, and a grey thermal image that shows the deer in it."""
    from scipy.ndimage import gaussian_filter

    valley = Landscape(shape)
    wisps = 1 + 0.15 * clouds(shape, 9, smoothness=1.9, stretch=4)
    mist = np.exp(-(((valley.y - 0.82) / 0.13) ** 2) - ((valley.x - 0.37) / 0.24) ** 2) * wisps
    visible = paint(0.8 * valley.colours(DAY), (0.6, 0.63, 0.66), np.clip(1.1 * mist, 0, 0.95))
    return [_shot(visible, "visible", 0), _shot(gaussian_filter(valley.heat(), 0.8), "thermal", 1)]


def compositing(shape: Shape = SHAPE) -> list[Image]:
    """Return one valley by day and by night, to be joined by `compositing_masks`."""
    valley = Landscape(shape)
    return [_shot(valley.colours(DAY), "day", 0), _shot(valley.colours(NIGHT), "night", 1)]


def compositing_masks(shape: Shape = SHAPE) -> list[Image]:
    """Return hard-edged masks that take the left from the day and the right from the night."""
    y, x = grid(shape)
    left = x < 0.56 - 0.1 * y
    masks = {"day mask": left, "night mask": ~left}
    return [
        Image(mask * np.uint8(255), metadata=Metadata(name=name)) for name, mask in masks.items()
    ]


def _shot(picture: np.ndarray, name: str, seed: int) -> Image:
    return Image(photograph(picture, noise=1, seed=seed), metadata=Metadata(name=name))


def _arcade(shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """Return a brick wall with two arches, and how much of each pixel it covers."""
    y, x = grid(shape)
    aspect, pixel = shape[1] / shape[0], 1 / shape[0]
    across, up = (np.abs(x - 0.5) - 0.215) * aspect, np.maximum(0.36 - y, 0)
    outside = np.maximum(np.hypot(across, up) - 0.24, y - 0.87)
    # The bricks around each opening are set on end, and follow its curve.
    around = np.where(up > 0, 0.28 * np.arctan2(up, np.abs(across)), 0.36 - y)
    framing = (outside < 0.065) & (y < 0.87)
    course = np.where(framing, around, y) * 26
    place = np.where(framing, outside / 0.065, x * aspect * 10 + np.floor(course) / 2)
    joint = np.minimum((0.5 - np.abs(course % 1 - 0.5)) / 26, (0.5 - np.abs(place % 1 - 0.5)) / 10)
    tones = np.random.default_rng(10).random((32, 32))
    tone = tones[np.floor(course).astype(int) % 32, np.floor(place).astype(int) % 32]
    bricks = paint((0.58, 0.28, 0.2), (0.8, 0.5, 0.32), tone)
    bricks = paint(bricks, (0.82, 0.74, 0.6), 0.7 * framing)
    wall = paint(bricks, (0.36, 0.33, 0.3), edge(0.0025 - joint, pixel))
    light = (0.75 + 0.4 * np.exp(-np.abs(outside) / 0.1)) * (1 + 0.07 * clouds(shape, 11, 0.8))
    return wall * light[..., np.newaxis], edge(outside, pixel)
