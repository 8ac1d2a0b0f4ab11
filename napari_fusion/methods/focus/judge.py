"""Reading and scoring a tile's planes one by one, whatever their masks, holes and axes."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from napari_fusion.core.boxes import Shape
from napari_fusion.kernels import pyramid
from napari_fusion.kernels.blocks import block_energy
from napari_fusion.methods.base import Source, Tile
from napari_fusion.methods.focus.evidence import FLOOR, Evidence, Extremes, Plane
from napari_fusion.methods.shared.gaps import Gaps


@dataclass(frozen=True, kw_only=True)
class Criteria:
    """How the planes of a scene are judged and weighed."""

    evidence: Evidence
    gaps: Gaps
    planes: tuple[int, ...]  # The others get no weight.
    dtype: np.dtype
    colour: bool
    rounding: float  # The energy that rounding and compression leave in blank areas.
    power: int
    denoise: float
    dehalo: float
    transparent: bool

    @property
    def powers(self) -> list[int]:
        """The power of each band's weights, and of each part of the base.

        Coarser bands fade more slowly with defocus, and need higher powers to choose alike.
        """
        bands, power = len(self.evidence.steps), self.power << self.transparent
        powers = [power if self.transparent else power << level for level in range(bands)]
        return [*powers, power, power, power, 1] if self.evidence.support else [*powers, power]


class Verdict(NamedTuple):
    plane: Plane
    scores: list[np.ndarray]  # As many as there are powers.
    windowed: list[np.ndarray]  # The smoothed energies of the two finest bands.
    share: np.ndarray | None  # The user's gain in each finest block, if it is not 1.


class Judge:
    """Reads and scores the planes of a tile."""

    def __init__(self, criteria: Criteria, tile: Tile) -> None:
        self.criteria, self.tile, self.evidence = criteria, tile, criteria.evidence
        self.met_holes = False
        self._filled = criteria.gaps.open(tile)

    def __call__(self, index: int, source: Source | None = None) -> Verdict:
        """Judge a plane. If it has been read already, `source` is it, and is overwritten."""
        evidence, source = self.evidence, source or self.tile.read(index)
        plane, share = self._analyse(index, source)
        scores = [evidence.smoothed(energy, level) for level, energy in enumerate(plane.energies)]
        windowed = [score.copy() for score in scores[:2]]
        if self.criteria.transparent:
            scores = evidence.fineness(plane, self._extremes)
        else:
            evidence.combine(scores)
            scores += evidence.base_scores(plane.energies[-1], scores[-1])
        if share is None:
            return Verdict(plane, scores, windowed, None)
        shares = self._on_each_level(share, scores[0].shape)
        if source.valid is not None:
            clearance = self._clearance(source.valid.astype(share.dtype), scores[0].shape)
            broadest = 2 if evidence.support else 1
            shares[-broadest:] = [shares[-1] * clearance] * broadest
        gained = zip(scores, shares, self.criteria.powers, strict=True)
        # A masked plane still scores above 0, but far below a featureless one.
        scores = [np.maximum(s * gain ** (1 / power), 1e-6 * FLOOR) for s, gain, power in gained]
        return Verdict(plane, scores, windowed, shares[0])

    def _on_each_level(self, share: np.ndarray, blocks: Shape) -> list[np.ndarray]:
        evidence = self.evidence
        shares = [block_energy(np.sqrt(share)[None], [1], blocks)]
        for axes in evidence.steps[1:]:
            shares.append(pyramid.reduce(shares[-1], axes))
        shares.append(evidence.smoothed(shares[-1], len(shares) - 1, evidence.sigma))
        if evidence.support:
            small = pyramid.reduce(shares[-1], evidence.wide_step)
            shares += [small] * 3
        return shares

    def _clearance(self, valid: np.ndarray, blocks: Shape) -> np.ndarray:
        """Return a factor that has fallen to nearly 0 at the rim of a large hole.

        In the hole, the result is held to the other planes' range. Its brightness must have come
        to theirs by then, or the rim would show.
        """
        evidence = self.evidence
        cover = block_energy(valid[None], [1], blocks)
        for axes in evidence.steps[1:]:
            cover = pyramid.reduce(cover, axes)
        if evidence.support:
            cover = evidence.widened(pyramid.reduce(cover, evidence.wide_step))
        else:
            cover = evidence.smoothed(cover, len(evidence.steps) - 1, 1.5 * evidence.sigma)
        return np.square((2 * cover - 1).clip(0.01))

    def _analyse(self, index: int, source: Source) -> tuple[Plane, np.ndarray | None]:
        values, valid, gain = source
        if valid is None and gain is None:
            return self.evidence.analyse(values), None
        self.met_holes |= valid is not None
        values, share = self._filled(index)
        return self.evidence.analyse(values.copy()), share

    @cached_property
    def _extremes(self) -> Extremes:
        for turn, index in enumerate(self.criteria.planes):
            plane, _ = self._analyse(index, self.tile.read(index))
            energies = np.stack(self.evidence.cell_energies(plane))
            if turn == 0:
                least = most = energies
            least, most = np.minimum(least, energies), np.maximum(most, energies)
        # Noise is nearly all in the finest band, whereas blurred detail is not.
        return Extremes(np.maximum(least[0] - least[1], 0), most[-1])
