"""From a scene's sources to the planes that the energy is written in, and back to a picture."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from napari_fusion.core.boxes import Shape
from napari_fusion.methods.base import Footprint, Scene, Source, Tile
from napari_fusion.methods.variational import standing

# Cb and Cr of ITU-R BT.601, without their offset of 1/2.
_CHROMA = ((-0.168736, -0.331264, 0.5), (0.5, -0.418688, -0.081312))


class Problem:
    """Names for the parts of one array of planes, which is reduced and stored as a whole."""

    def __init__(self, planes: np.ndarray, channels: int) -> None:
        self.planes = planes
        # Brightness, and for colour Cb and Cr, of each source: (channels, sources, *shape).
        self.features = planes[:-2].reshape(channels, -1, *planes.shape[1:])
        self.attachment = planes[-2]
        self.coverage = planes[-1]  # 0 where no source has a value, else 1.

    def result(self, weights: np.ndarray) -> np.ndarray:
        return np.einsum("cn...,n...->c...", self.features, weights)


@dataclass(frozen=True)
class Model:
    """What a first pass over a scene has found, and how its tiles are read."""

    to_features: np.ndarray  # (1 or 3, the scene's channels)
    mean_brightness: float
    visible: np.ndarray | None  # Each source's share of the attachment, unless that is the mean.
    equalise: bool
    fade_radii: Shape

    @classmethod
    def of(cls, scene: Scene, attach_visible: bool, equalise: bool) -> Self:
        rows = np.array([scene.guide, *_CHROMA] if scene.colour else [scene.guide], np.float32)
        ndim = len(scene.shape)
        footprint = Footprint((0,) * ndim, (1,) * ndim, 24 * scene.channels + 32)
        tiles = scene.gather(partial(_sums_of, rows), footprint, key="variational sums")
        pixels, brightness, chroma = np.sum(tiles, axis=0).T
        complete = pixels.min() == math.prod(scene.shape)
        return cls(
            rows[:1] if attach_visible or equalise else rows,
            float(brightness.sum() / pixels.sum()) if pixels.any() else 0.5,
            _visible_shares(scene, chroma) if attach_visible else None,
            equalise,
            (0,) * ndim if complete else standing.fade_radii(scene),
        )

    @property
    def channels(self) -> int:
        return len(self.to_features)

    @property
    def reach(self) -> Shape:
        return tuple(2 * radius for radius in self.fade_radii)

    def problem(self, tile: Tile) -> Problem:
        count = 2 if self.equalise else tile.count
        planes = np.empty((self.channels * count + 2, *tile.shape), np.float32)
        problem, masks = Problem(planes, self.channels), []
        features = problem.features[:, : tile.count]
        for index in range(tile.count):
            source = tile.read(index)
            features[:, index] = _features(self.to_features, source)
            masks.append(standing.usable(source))
        if (presence := standing.presence(masks, self.fade_radii, tile.shape)) is None:
            problem.coverage[...] = 1
            np.mean(features[0], axis=0, out=problem.attachment)
        else:
            np.max(presence, axis=0, out=problem.coverage)
            mean = np.einsum("cn...,n...->c...", features, standing.normalised(presence))[:, None]
            features -= mean
            features *= presence
            features += mean
            problem.attachment[...] = mean[0, 0]
        if self.visible is not None:
            problem.attachment[...] = np.tensordot(self.visible, features[0], 1)
        if self.equalise:  # The blends of black and white are just the results from 0 to 1.
            problem.features[0, 0], problem.features[0, 1] = 0, 1
        return problem

    def first_weights(self, problem: Problem) -> np.ndarray:
        if self.equalise:
            return np.stack([1 - problem.attachment, problem.attachment])
        return np.full_like(problem.features[0], 1 / problem.features.shape[1])

    def picture(self, result: np.ndarray) -> np.ndarray:
        """Return a result, or the difference of two, as grey or as red, green and blue."""
        if self.channels == 1:
            return result
        return np.tensordot(np.linalg.inv(self.to_features), result, 1)


def _features(rows: np.ndarray, source: Source) -> np.ndarray:
    # The polynomial is wild beyond differences of 1, so the solver must not see any.
    values = np.clip(source.values, 0, 1, out=source.values).astype(np.float32, copy=False)
    return np.tensordot(rows, values, 1)


def _sums_of(rows: np.ndarray, tile: Tile) -> np.ndarray:
    """Return each source's count of usable pixels, and their sums of brightness and chroma."""
    sums = np.zeros((tile.count, 3))
    for index in range(tile.count):
        source = tile.read(index)
        features, mask = _features(rows, source), standing.usable(source)
        counted = np.ones(tile.shape, bool) if mask is None else mask
        planes = (counted, features[0], np.abs(features[1:]).sum(axis=0))
        sums[index] = [(plane * counted)[tile.core].sum(dtype=float) for plane in planes]
    return sums


def _visible_shares(scene: Scene, chroma: np.ndarray) -> np.ndarray:
    shares = np.array(scene.coloured, np.float32)
    if scene.colour or not shares.any():
        shares = np.eye(scene.count, dtype=np.float32)[np.argmax(chroma)]
    return shares / shares.sum()
