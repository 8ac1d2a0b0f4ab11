"""Fusing a tile's planes in one sweep, through running sums."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from napari_fusion.kernels import pyramid
from napari_fusion.kernels.blocks import blend_into, block_energy, repeat_blocks
from napari_fusion.kernels.filters import gaussian_radius
from napari_fusion.kernels.streaming import Peak, PowerMean
from napari_fusion.methods.base import Footprint, Fused, Rule, Tile
from napari_fusion.methods.focus.evidence import FLOOR, Evidence, Extremes, Plane
from napari_fusion.methods.focus.rims import Rims
from napari_fusion.methods.shared.gaps import Gaps, without_missing

# The weakest plane's energy is the least of many draws, so it underrates the noise.
_NOISE_BIAS = 1.2
_EVEN = 1.001  # Weights this near to equal are equal but for rounding.
_DENOISE_SIGMA = 1.0
# How much pure noise varies in the finest score, relative to it, in a window of one block.
_NOISE_SPREAD = 0.3
_ROUNDING_ENERGY = 0.5


@dataclass(kw_only=True)
class FocusRule(Rule):
    footprint: Footprint
    evidence: Evidence
    gaps: Gaps
    planes: tuple[int, ...]  # The others get no weight.
    quantum: float
    power: int
    denoise: float
    dehalo: float
    transparent: bool

    def __post_init__(self) -> None:
        self.levels = len(self.evidence.steps) + 1

    @property
    def powers(self) -> list[int]:
        """Coarser bands fade more slowly with defocus, and need higher powers to choose alike."""
        if self.transparent:
            return [2 * self.power] * self.levels
        return [*(self.power << level for level in range(self.levels - 1)), self.power]

    def fuse(self, tile: Tile, with_depth: bool) -> Fused:
        sweep = _Sweep(self, tile, with_depth)
        image = sweep.collapse()
        if sweep.depth is None:
            return Fused(image)
        # Rounding and compression leave traces in blank areas, which are not detail.
        floor = 0 if self.transparent else _ROUNDING_ENERGY * self.quantum**2
        maps = sweep.depth.peak.position(), sweep.depth.confidence(self.evidence.sigma, floor)
        return Fused(image, *(repeat_blocks(m, self.evidence.factors(0), tile.shape) for m in maps))

    def explain(self, tile: Tile, name: str, level: int, sources: Sequence[int]) -> np.ndarray:
        factors = self.evidence.factors(level)
        if name == "sharpness":
            judge = _Judge(self, tile)
            scale = 1 if self.transparent else self.evidence.scale
            maps = (np.sqrt(judge(index).scores[level]) / scale for index in sources)
            return np.stack([repeat_blocks(blocks, factors, tile.shape) for blocks in maps])
        sweep = _Sweep(self, tile, False)

        def weights(index: int) -> np.ndarray:
            if index not in self.planes:
                return np.zeros(tile.shape, np.float32)
            return repeat_blocks(sweep.weight(index, level), factors, tile.shape)

        if sweep.judge.met_holes:
            return without_missing(tile, weights, sources)
        return np.stack([weights(index) for index in sources])


class _Verdict(NamedTuple):
    plane: Plane
    scores: list[np.ndarray]
    share: np.ndarray | None  # The user's gain in each finest block, if it is not 1.


class _Judge:
    """Reads and scores the planes of a tile."""

    def __init__(self, rule: FocusRule, tile: Tile) -> None:
        self.rule, self.tile, self.evidence = rule, tile, rule.evidence
        self.met_holes = False
        self.noise: np.ndarray | None = None  # The least finest energy of the planes so far.
        self._filled = rule.gaps.open(tile)

    def __call__(self, index: int) -> _Verdict:
        plane, share = self._analyse(index)
        finest = self.evidence.smoothed(plane.energies[0], 0)
        if self.noise is None:
            self.noise = finest.copy()
        np.minimum(self.noise, finest, out=self.noise)
        if self.rule.transparent:
            scores = self.evidence.fineness(plane, self._extremes)
        else:
            scores = self.evidence.scores(plane, finest)
        if share is None:
            return _Verdict(plane, scores, None)
        shares = [block_energy(np.sqrt(share)[None], [1], scores[0].shape)]
        for axes in self.evidence.steps[1:]:
            shares.append(pyramid.reduce(shares[-1], axes))
        shares.append(self.evidence.smoothed(shares[-1], len(shares) - 1))
        gained = zip(scores, shares, self.rule.powers, strict=True)
        # A masked plane still scores above 0, but far below a featureless one.
        scores = [np.maximum(s * gain ** (1 / power), 1e-6 * FLOOR) for s, gain, power in gained]
        return _Verdict(plane, scores, shares[0])

    def _analyse(self, index: int) -> tuple[Plane, np.ndarray | None]:
        values, valid, gain = self.tile.read(index)
        if valid is None and gain is None:
            return self.evidence.analyse(values), None
        self.met_holes |= valid is not None
        values, share = self._filled(index)
        return self.evidence.analyse(values.copy()), share

    @cached_property
    def _extremes(self) -> Extremes:
        for turn, index in enumerate(self.rule.planes):
            energies = np.stack(self.evidence.cell_energies(self._analyse(index)[0]))
            if turn == 0:
                least = most = energies
            least, most = np.minimum(least, energies), np.maximum(most, energies)
        # Noise is nearly all in the finest band, whereas blurred detail is not.
        return Extremes(np.maximum(least[0] - least[1], 0), most[-1])


class _Depth:
    """The sharpest plane, and how far it stands above the others."""

    def __init__(self, score: np.ndarray) -> None:
        self.peak, self.total = Peak(score), np.zeros_like(score)
        self.count: np.ndarray | int = 0

    def add(self, index: int, score: np.ndarray, share: np.ndarray | None) -> None:
        self.peak.add(index, score)
        self.total += score
        self.count = self.count + (1 if share is None else share > 0)

    def confidence(self, sigma: float, floor: float) -> np.ndarray:
        """Return 0 where noise alone could give the peak, and nearly 1 where it towers."""
        count = np.maximum(self.count, 1).astype(np.float32)
        others = (self.total - self.peak.best) / np.maximum(count - 1, 1) + floor
        by_chance = np.exp(_NOISE_SPREAD / max(sigma, 0.5) * np.sqrt(2 * np.log(count)))
        return (1 - by_chance * others / self.peak.best).clip(0, 1) * (count > 1)


class _Sweep:
    """The running sums of all planes."""

    def __init__(self, rule: FocusRule, tile: Tile, with_depth: bool) -> None:
        self.rule, self.judge = rule, _Judge(rule, tile)
        self.rims = Rims(rule.evidence, rule.powers, rule.dehalo) if rule.dehalo else None
        # The halo is there for the scores. Of the finest band, only denoising looks past the core.
        core, side = tile.core[-2], rule.evidence.factors(0)[-2]
        margin = gaussian_radius(_DENOISE_SIGMA) + 1
        rows = slice(max(0, core.start // side - margin), core.stop // side + margin)
        unmasked = 0
        for turn, index in enumerate(rule.planes):
            plane, scores, share = self.judge(index)
            bands = plane.bands
            if turn == 0:
                self.means = list(map(PowerMean, bands, scores, rule.powers))
                self.plain, self.plain_total = np.zeros_like(bands[0]), np.zeros_like(scores[0])
                self.depth = _Depth(scores[0]) if with_depth else None
            self.means[0].add(bands[0], scores[0], self.plain if share is None else None, rows)
            for level in range(1, rule.levels):
                self.means[level].add(bands[level], scores[level])
            if share is None:
                unmasked += 1
            else:
                blend_into(self.plain, bands[0], np.ones_like(share), share)
                self.plain_total += share
            if self.depth is not None:
                self.depth.add(index, scores[0], share)
            if self.rims is not None:
                self.rims.add(plane, scores)
            del plane, bands  # Or two planes would be held while the next is read.
        self.plain_total += unmasked
        self.bands = [mean.finish() for mean in self.means]
        self.trust = self._denoise()
        if self.rims is not None:
            self.rims.remove(self.bands)

    def _denoise(self) -> np.ndarray:
        """Move the finest band towards the plain mean by a Wiener factor, and return that."""
        evidence, finest, chosen = self.rule.evidence, self.bands[0], self.means[0]
        ones = np.ones_like(chosen.total)
        np.maximum(self.plain_total, FLOOR, out=self.plain_total)
        blend_into(self.plain, finest, -1 / self.plain_total, ones)  # What choosing has gained.
        gained = block_energy(self.plain, evidence.shares, ones.shape)
        gained = evidence.smoothed(gained, 0, _DENOISE_SIGMA)
        unaveraged = (chosen.squares / chosen.total**2 - _EVEN / len(self.rule.planes)).clip(0)
        noise = _NOISE_BIAS * self.rule.denoise * unaveraged * self.judge.noise
        doubt = np.minimum(noise, gained) / (gained + FLOOR)
        blend_into(finest, self.plain, ones, -doubt)
        del self.plain
        return 1 - doubt

    def collapse(self) -> np.ndarray:
        image = self.bands[-1]
        for band in reversed(self.bands[:-1]):
            image = pyramid.add_expanded(band, image)
        scale = self.rule.evidence.scale
        return image if scale == 1 else image / scale

    def weight(self, index: int, level: int) -> np.ndarray:
        _, scores, share = self.judge(index)
        weight = self.means[level].weight(scores[level])
        if level == 0:
            plain = (1 if share is None else share) / self.plain_total
            weight = self.trust * weight + (1 - self.trust) * plain
        return weight if self.rims is None else self.rims.weight(weight, scores, level)
