"""Fusion by principal component analysis."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from napari_fusion.core.boxes import Shape
from napari_fusion.methods.base import Scene, Tile
from napari_fusion.methods.shared.bases import PixelMethod
from napari_fusion.methods.shared.gaps import Gaps
from napari_fusion.methods.shared.layers import Feed, footprint, luminance
from napari_fusion.methods.shared.weighing import Weighed


@dataclass(frozen=True, kw_only=True)
class Pca(PixelMethod):
    """Weight each whole source by its loading on the first principal component: a baseline."""

    name: ClassVar[str] = "pca"

    def feed(self, scene: Scene) -> Feed:
        return Weighed.of(scene, _Loadings((0,) * len(scene.shape)))


@dataclass(frozen=True)
class _Loadings:
    reach: Shape
    loadings: tuple[float, ...] = ()

    def fitted(self, scene: Scene, gaps: Gaps) -> "_Loadings":
        needs = footprint(scene, gaps.planes + 2 * scene.count + 3)
        moments = np.sum(scene.gather(partial(_moments, gaps, scene.guide), needs, "moments"), 0)
        moments /= moments[-1, -1]
        squares, means = moments[:-1, :-1], moments[-1, :-1]
        variances, components = np.linalg.eigh(squares - np.outer(means, means))
        # Components that tie for first place count alike, so that the order does not matter.
        first = variances >= variances[-1] * (1 - 1e-6) - 1e-13 * squares.trace()
        loadings = np.linalg.norm(components[:, first], axis=1) + 1e-12
        return replace(self, loadings=tuple(loadings.tolist()))

    def score(self, values: np.ndarray, index: int) -> np.ndarray:
        return np.full_like(values[0], self.loadings[index])


def _moments(gaps: Gaps, guide: tuple[float, ...], tile: Tile) -> np.ndarray:
    """Return the sums of the products of the sources' luminances and of a row of ones."""
    read = gaps.open(tile)
    rows = np.ones((tile.count + 1, np.prod(tile.shape)))
    for index in range(tile.count):
        rows[index] = luminance(read(index).values, guide).reshape(-1)
    return rows @ rows.T
