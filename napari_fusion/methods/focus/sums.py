"""The running sums of a tile's planes, and the image that they make."""

import numpy as np

from napari_fusion.core.boxes import reduced_shape
from napari_fusion.kernels import pyramid
from napari_fusion.kernels.blocks import blend_into, block_energy
from napari_fusion.kernels.filters import gaussian_radius
from napari_fusion.kernels.streaming import PowerMean
from napari_fusion.methods.base import Tile
from napari_fusion.methods.focus.depth import Depth
from napari_fusion.methods.focus.evidence import FLOOR
from napari_fusion.methods.focus.judge import Criteria

# The weakest plane's energy is the least of many draws, so it underrates the noise.
_NOISE_BIAS = 1.2
_EVEN = 1.001  # Weights this near to equal are equal but for rounding.
_DENOISE_SIGMA = 1.0


class Sums:
    def __init__(self, criteria: Criteria, tile: Tile, with_depth: bool) -> None:
        self.criteria, self.tile, evidence = criteria, tile, criteria.evidence
        levels = range(len(evidence.steps))
        self.blocks = [reduced_shape(tile.shape, evidence.factors(i)) for i in levels]
        self.shapes = [(len(evidence.shares), *shape) for shape in (tile.shape, *self.blocks)]
        parts = zip(self.shapes, [*self.blocks, self.blocks[-1]], criteria.powers, strict=True)
        self.means = [PowerMean(band, score, criteria.dtype, p) for band, score, p in parts]
        self.plain = np.zeros(self.shapes[0], criteria.dtype)  # The finest bands, unweighted.
        self.plain_total = np.zeros(self.blocks[0], criteria.dtype)
        self.depth = Depth(self.plain_total) if with_depth else None

    def rows(self, level: int, margin: int | None = None) -> slice:
        """Return the rows of a level's blocks that the core depends on, or those within a margin.

        The rest of the halo is there for the scores.
        """
        core, side = self.tile.core[-2], self.criteria.evidence.factors(level)[-2]
        margin = margin or gaussian_radius(_DENOISE_SIGMA) + 1
        stop = min(self.blocks[level][-2], -(-core.stop // side) + margin)
        return slice(max(0, core.start // side - margin), stop)

    def finish(self, noise: np.ndarray) -> None:
        """Turn the sums into `bands`. `noise` is the least finest energy of all planes."""
        self.bands = [mean.finish() for mean in self.means]
        self.trust = self._denoise(noise)

    def _denoise(self, least: np.ndarray) -> np.ndarray:
        """Move the finest band towards the plain mean by a Wiener factor, and return that."""
        criteria, finest, chosen = self.criteria, self.bands[0], self.means[0]
        ones = np.ones_like(chosen.total)
        np.maximum(self.plain_total, FLOOR, out=self.plain_total)
        blend_into(self.plain, finest, -1 / self.plain_total, ones)  # What choosing has gained.
        gained = block_energy(self.plain, criteria.evidence.shares, ones.shape)
        gained = criteria.evidence.smoothed(gained, 0, _DENOISE_SIGMA)
        unaveraged = (chosen.squares / chosen.total**2 - _EVEN / len(criteria.planes)).clip(0)
        noise = _NOISE_BIAS * criteria.denoise * unaveraged * least
        doubt = np.minimum(noise, gained) / (gained + FLOOR)
        blend_into(finest, self.plain, ones, -doubt)
        del self.plain
        return 1 - doubt

    def collapse(self) -> np.ndarray:
        image = self.bands[-1]
        for band in reversed(self.bands[:-1]):
            image = pyramid.add_expanded(band, image)
        scale = self.criteria.evidence.scale
        return image if scale == 1 else image / scale
