"""Reading and scoring a tile's planes one by one, whatever their masks, holes and axes."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from napari_fusion.kernels import pyramid
from napari_fusion.kernels.blocks import block_energy
from napari_fusion.methods.base import Tile
from napari_fusion.methods.focus.evidence import FLOOR, Evidence, Extremes, Plane
from napari_fusion.methods.shared.gaps import Gaps


@dataclass(frozen=True, kw_only=True)
class Criteria:
    """How the planes of a scene are judged and weighed."""

    evidence: Evidence
    gaps: Gaps
    planes: tuple[int, ...]  # The others get no weight.
    dtype: np.dtype
    power: int
    denoise: float
    dehalo: float
    transparent: bool

    @property
    def powers(self) -> list[int]:
        """Coarser bands fade more slowly with defocus, and need higher powers to choose alike."""
        bands = len(self.evidence.steps)
        if self.transparent:
            return [2 * self.power] * (bands + 1)
        return [*(self.power << level for level in range(bands)), self.power]


class Verdict(NamedTuple):
    plane: Plane
    scores: list[np.ndarray]
    share: np.ndarray | None  # The user's gain in each finest block, if it is not 1.


class Judge:
    """Reads and scores the planes of a tile."""

    def __init__(self, criteria: Criteria, tile: Tile) -> None:
        self.criteria, self.tile, self.evidence = criteria, tile, criteria.evidence
        self.met_holes = False
        self.noise: np.ndarray | None = None  # The least finest energy of the planes so far.
        self._filled = criteria.gaps.open(tile)

    def __call__(self, index: int) -> Verdict:
        plane, share = self._analyse(index)
        finest = self.evidence.smoothed(plane.energies[0], 0)
        if self.noise is None:
            self.noise = finest.copy()
        np.minimum(self.noise, finest, out=self.noise)
        if self.criteria.transparent:
            scores = self.evidence.fineness(plane, self._extremes)
        else:
            scores = self.evidence.scores(plane, finest)
        if share is None:
            return Verdict(plane, scores, None)
        shares = [block_energy(np.sqrt(share)[None], [1], scores[0].shape)]
        for axes in self.evidence.steps[1:]:
            shares.append(pyramid.reduce(shares[-1], axes))
        shares.append(self.evidence.smoothed(shares[-1], len(shares) - 1))
        gained = zip(scores, shares, self.criteria.powers, strict=True)
        # A masked plane still scores above 0, but far below a featureless one.
        scores = [np.maximum(s * gain ** (1 / power), 1e-6 * FLOOR) for s, gain, power in gained]
        return Verdict(plane, scores, shares[0])

    def _analyse(self, index: int) -> tuple[Plane, np.ndarray | None]:
        values, valid, gain = self.tile.read(index)
        if valid is None and gain is None:
            return self.evidence.analyse(values), None
        self.met_holes |= valid is not None
        values, share = self._filled(index)
        return self.evidence.analyse(values.copy()), share

    @cached_property
    def _extremes(self) -> Extremes:
        for turn, index in enumerate(self.criteria.planes):
            energies = np.stack(self.evidence.cell_energies(self._analyse(index)[0]))
            if turn == 0:
                least = most = energies
            least, most = np.minimum(least, energies), np.maximum(most, energies)
        # Noise is nearly all in the finest band, whereas blurred detail is not.
        return Extremes(np.maximum(least[0] - least[1], 0), most[-1])
