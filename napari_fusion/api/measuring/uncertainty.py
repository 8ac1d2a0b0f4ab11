"""Planes through the cells of regions, and how sure a step between two regions is.

A step is a weighted sum of the cells' heights, whether it is levelled or not. Its variance
therefore follows from the cells' covariance, which has two parts: see `scatter` and `locking`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_fusion.core.errors import FusionError

FEWEST_CELLS = 6

_SHARED_PIXELS = 8.0  # Over this distance, the methods' windows make neighbours err alike.
_MOST_LIKENESS = 0.9
_LOCKING_REACH = 0.15  # In planes: heights this close together are drawn to a plane alike.
_TEXTURE = 0.03  # In planes: what a region's own texture adds to its height.
_NARROWEST = 0.02  # Ground whose width is a smaller share of its length is a line.


@dataclass(frozen=True, eq=False)
class RegionSample:
    """The measured cells of a region, or of several that lie in one plane."""

    places: np.ndarray  # (cells, 2), in pixels.
    heights: np.ndarray  # The median of each cell.
    depths: np.ndarray  # Likewise, in planes.
    gaps: np.ndarray  # The distance between the planes there.
    pitches: np.ndarray  # The side of each cell.
    share: float  # Of the pixels that were read, those that could be measured.

    @classmethod
    def joined(cls, parts: Sequence["RegionSample"]) -> "RegionSample":
        *arrays, shares = zip(*(vars(part).values() for part in parts), strict=True)
        places, heights, depths, gaps, pitches = map(np.concatenate, arrays)
        return cls(places, heights, depths, gaps, pitches, min(shares))

    @property
    def middle(self) -> np.ndarray:
        return self.places.mean(axis=0)

    @property
    def to_slopes(self) -> np.ndarray:
        """The matrix that takes the cells' heights to the slopes of their least-squares plane."""
        return np.linalg.pinv(self.places - self.middle, rcond=_NARROWEST)

    @property
    def slopes(self) -> np.ndarray:
        return self.to_slopes @ self.heights

    @property
    def residuals(self) -> np.ndarray:
        return self.heights - self.heights.mean() - (self.places - self.middle) @ self.slopes

    @property
    def roughness(self) -> float:
        """The standard deviation of the cells about their plane."""
        return float(np.sqrt(np.square(self.residuals).sum() / (len(self.heights) - 3)))

    @property
    def reach(self) -> float:
        """The distance in pixels over which the cells' errors stay alike."""
        apart, residuals = _distances(self.places), self.residuals
        near = (apart > 0) & (apart < 1.2 * self.pitches)
        if not near.any() or not residuals.any():
            return _SHARED_PIXELS
        likeness = np.outer(residuals, residuals)[near].mean() / np.square(residuals).mean()
        # Fitting a plane to few cells hides a part of their likeness.
        likeness = np.clip(likeness + 6 / len(residuals), 1e-3, _MOST_LIKENESS)
        return max(_SHARED_PIXELS, float(-apart[near].mean() / np.log(likeness)))

    def check_as_ground(self) -> None:
        length, width = np.linalg.svd(self.places - self.middle, compute_uv=False)
        if width <= _NARROWEST * length:
            raise FusionError(
                "The ground is too narrow to show a tilt across it; widen it, or add a region."
            )


def scatter(parts: Sequence[RegionSample], weights: Sequence[np.ndarray]) -> float:
    """Return the standard error that noise and roughness give a weighted sum of the cells.

    The likeness of two cells' errors falls exponentially with their distance, also where they
    belong to different regions: the ground may be one of the step's own.
    """
    likeness = np.exp(-_distances(_all(parts, "places")) / max(part.reach for part in parts))
    scaled = np.concatenate([own * _spread(p) for own, p in zip(weights, parts, strict=True)])
    return float(np.sqrt(max(scaled @ likeness @ scaled, 0)))


def locking(parts: Sequence[RegionSample], weights: Sequence[np.ndarray], pull: float) -> float:
    """Return the standard error that the distance between the planes gives the same sum.

    A depth is drawn towards the nearest plane, by about `pull` planes. No number of pixels
    averages that away, but cells at one depth share it, so that it cancels between them.
    """
    depths, scaled = _all(parts, "depths"), np.concatenate(weights) * _all(parts, "gaps")
    likeness = np.exp(-0.5 * np.square((depths - depths[:, None]) / _LOCKING_REACH))
    textures = sum(float(own @ part.gaps) ** 2 for own, part in zip(weights, parts, strict=True))
    return float(np.sqrt(pull**2 * max(scaled @ likeness @ scaled, 0) + _TEXTURE**2 * textures))


def _spread(part: RegionSample) -> float:
    """Return the cells' standard deviation, with the share that their own plane has absorbed."""
    count = len(part.heights)
    design = np.column_stack([np.ones(count), part.places - part.middle])
    left = np.eye(count) - design @ np.linalg.pinv(design)
    freedom = np.trace(left @ np.exp(-_distances(part.places) / part.reach))
    return float(np.sqrt(np.square(part.residuals).sum() / freedom))


def _all(parts: Sequence[RegionSample], name: str) -> np.ndarray:
    return np.concatenate([getattr(part, name) for part in parts])


def _distances(places: np.ndarray) -> np.ndarray:
    return np.linalg.norm(places - places[:, None], axis=-1)
