"""A valley with a cabin, as the eye sees it by day and by night, and as a thermal camera does."""

from dataclasses import dataclass

import numpy as np

from napari_fusion.core.boxes import Shape
from napari_fusion.samples.drawing import clouds, edge, gradient, grid, paint

_RIDGES = ((0.43, 0.045), (0.53, 0.032), (0.62, 0.02), (0.72, 0.008))  # Height and roughness.


@dataclass(frozen=True)
class Light:
    """The colours of a time of day, in 0..1."""

    zenith: tuple[float, ...]
    horizon: tuple[float, ...]
    cloud: tuple[float, ...]
    ambient: tuple[float, ...]
    window: tuple[float, ...]
    disc: tuple[float, float]  # Where the sun or the moon stands.
    stars: float = 0


DAY = Light(
    (0.2, 0.45, 0.85), (0.92, 0.87, 0.78), (1, 0.98, 0.96), (1, 1, 1), (0.2, 0.3, 0.4), (0.2, 0.3)
)
NIGHT = Light(
    (0.03, 0.04, 0.16),
    (0.36, 0.24, 0.42),
    (0.3, 0.28, 0.46),
    (0.28, 0.32, 0.55),
    (1, 0.8, 0.35),
    (0.17, 0.82),
    1,
)


class Landscape:
    """The shapes of the scene, each as the share of every pixel that it covers."""

    def __init__(self, shape: Shape) -> None:
        self.shape = shape
        self.y, self.x = grid(shape)
        self.pixel = 1 / shape[0]
        self.aspect = shape[1] / shape[0]
        self.rock = clouds(shape, 4, smoothness=1.25)
        self.grass = clouds(shape, 5, smoothness=0.9, stretch=3)
        outlines = clouds(shape, 6, smoothness=1.75)[:: max(1, shape[0] // len(_RIDGES))]
        self.depths = [  # How far each pixel lies below each ridge.
            self.y - height - roughness * (outline - outline.mean()) / outline.std()
            for (height, roughness), outline in zip(_RIDGES, outlines, strict=False)
        ]
        self.trees = self._trees()
        self.walls = self._block(0.8, 0.7, 0.05, 0.1)
        eaves = 0.125 - np.abs(self._across(0.7)) - 0.8 * (0.755 - self.y)
        self.roof = edge(np.minimum(eaves, 0.045 - np.abs(self.y - 0.71)), self.pixel)
        self.windows = self._block(0.795, 0.668, 0.018, 0.018) + self._block(
            0.795, 0.732, 0.018, 0.018
        )

    def colours(self, light: Light) -> np.ndarray:
        """Return the scene in visible light."""
        picture = self._sky(light)
        haze = np.mean([light.horizon, light.zenith], axis=0)
        grounds = ((0.42, 0.44, 0.52), (0.25, 0.36, 0.36), (0.16, 0.34, 0.2), (0.42, 0.56, 0.2))
        for depth, ground, distance in zip(
            self.depths, grounds, (0.55, 0.35, 0.15, 0), strict=True
        ):
            texture = 1 + 0.13 * (self.rock if distance else self.grass)
            slope = np.multiply(ground, light.ambient) * texture[..., np.newaxis]
            slope = paint(slope, haze, distance * np.clip(0.8 + 4 * depth, 0, 1.5))
            picture = paint(picture, slope, edge(depth, self.pixel))
        planks = 0.85 + 0.15 * np.sin(self.y * 480) + 0.04 * self.grass
        for cover, colour, texture in (
            (self.walls, (0.72, 0.2, 0.14), planks),
            (self.roof, (0.3, 0.27, 0.28), planks),
            (self.trees, (0.08, 0.24, 0.14), 1 + 0.25 * self.grass),
        ):
            picture = paint(picture, np.multiply(colour, light.ambient) * texture[..., None], cover)
        return np.clip(paint(picture, light.window, self.windows), 0, 1)

    def heat(self) -> np.ndarray:
        """Return the scene's temperatures in 0..1, with three deer that only they show."""
        heat = np.broadcast_to(0.08 + 0.2 * self.y, self.shape)
        covers = [edge(depth, self.pixel) for depth in self.depths]
        covers += [self.walls, self.roof, self.windows, self.trees]
        warmths = (0.24, 0.28, 0.32, 0.36, 0.58, 0.45, 0.85, 0.26)
        for cover, warmth in zip(covers, warmths, strict=True):
            heat = heat + (warmth + 0.012 * self.rock - heat) * cover
        for foot, x, size in ((0.88, 0.36, 0.085), (0.82, 0.46, 0.06), (0.8, 0.28, -0.05)):
            heat = heat + (0.95 - heat) * self._deer(foot, x, size)
        return heat

    def _sky(self, light: Light) -> np.ndarray:
        height = np.broadcast_to(self.y, self.shape)
        sky = gradient(height, ((0, light.zenith), (0.5, light.horizon)))
        stars = np.random.default_rng(7).random(self.shape) ** 900
        sky = paint(sky, (1, 1, 1), light.stars * stars * np.clip(1 - 2 * height, 0, 1))
        distance = np.hypot(self.y - light.disc[0], self._across(light.disc[1]))
        glow = np.maximum(0.6 * np.exp(-distance / 0.08), edge(0.035 - distance, self.pixel))
        cover = 0.8 * edge(clouds(self.shape, 8, smoothness=1.6, stretch=4) - 0.8, 1.5)
        return paint(paint(sky, light.cloud, cover), (1, 0.98, 0.9), glow)

    def _trees(self) -> np.ndarray:
        cover = np.zeros(self.shape, np.float32)
        firs = ((0.05, 0.98, 0.46), (0.13, 0.9, 0.3), (0.19, 0.79, 0.15), (0.56, 0.76, 0.1))
        for x, foot, height in (*firs, (0.82, 0.8, 0.17), (0.88, 0.86, 0.25), (0.96, 0.97, 0.4)):
            down = (self.y - foot) / height + 1
            boughs = 0.2 * down * (0.65 + 0.5 * (9 * down % 1)) * (1 + 0.08 * self.grass)
            width = height * np.where(down < 0.89, boughs, 0.018)
            inside = np.minimum(width - np.abs(self._across(x)), foot - self.y)
            cover = np.maximum(cover, edge(inside, self.pixel))
        return cover

    def _deer(self, foot: float, x: float, size: float) -> np.ndarray:
        """Return a deer that faces right, or left if its size is negative."""
        up, ahead = (foot - self.y) / abs(size), self._across(x) / size
        parts = [(0.62, 0, 0.17, 0.42), (0.85, 0.36, 0.24, 0.08), (1.08, 0.46, 0.07, 0.15)]
        parts += [(0.3, leg, 0.32, 0.035) for leg in (-0.33, -0.23, 0.2, 0.3)]
        parts += [(1.2, 0.35, 0.1, 0.03)]
        nearest = np.min([np.hypot((up - v) / h, (ahead - u) / w) for v, u, h, w in parts], axis=0)
        return edge(1 - nearest, 0.4)

    def _block(self, y: float, x: float, half_height: float, half_width: float) -> np.ndarray:
        inside = np.minimum(half_height - np.abs(self.y - y), half_width - np.abs(self._across(x)))
        return edge(inside, self.pixel)

    def _across(self, x: float) -> np.ndarray:
        """Return the distance to the right of `x`, in picture heights."""
        return (self.x - x) * self.aspect
