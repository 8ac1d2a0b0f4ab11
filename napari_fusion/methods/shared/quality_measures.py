"""The four quality measures of Ancuti et al. (2017), and the settings that combine them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Literal

import numpy as np

from napari_fusion.core.boxes import Shape, whole
from napari_fusion.core.progress import warn
from napari_fusion.core.settings import parameter
from napari_fusion.kernels import filters
from napari_fusion.kernels.measures import (
    FAINTEST,
    channel_sums,
    combine_measures,
    laplacian_magnitude,
)
from napari_fusion.methods.base import Fused, Rule, Scene, Tile
from napari_fusion.methods.shared.bases import FedMethod
from napari_fusion.methods.shared.gaps import Gaps
from napari_fusion.methods.shared.layers import fineness, footprint, luminance
from napari_fusion.methods.shared.weighing import Weighed

MEASURES = ("contrast", "saturation", "exposedness", "saliency")
_LEAST_SCORE = 1e-20  # Sources that all score 0 are averaged.


def _strength(of_what: str) -> float:
    doc = f"The strength of {of_what}: a factor in a sum, an exponent in a product; 0 omits it."
    return parameter(1.0, doc, minimum=0, maximum=10)


@dataclass(frozen=True, kw_only=True)
class QualityWeighted(FedMethod):
    """A method whose weights come from the quality measures."""

    maps: ClassVar[tuple[str, ...]] = ("weights", *MEASURES)
    needs_unit_range: ClassVar[bool] = True

    weighting: Literal["sum", "product", "masks"] = parameter(
        "sum",
        "Add the measures (Ancuti), multiply them (Mertens), or ignore them and blend by your "
        "masks alone.",
    )
    contrast: float = _strength("local contrast, which favours sharp detail")
    saturation: float = _strength("saturation, which favours vivid colour")
    exposedness: float = _strength("exposedness, which favours mid-tones")
    saliency: float = _strength("saliency, which favours what differs from the image's mean")
    exposure_sigma: float = parameter(
        0.25,
        "How far from mid-grey a value may be and still count as well exposed; white is 1.",
        minimum=0.01,
        maximum=10,
        advanced=True,
    )

    def feed(self, scene: Scene) -> Weighed:
        # With a reference channel, or channels that are no colours, only the luminance is judged.
        colour = scene.colour and scene.channels == 3 and all(scene.guide)
        strengths = (self.contrast, self.saturation * colour, self.exposedness, self.saliency)
        scorer = Quality(
            strengths=(0.0,) * 4 if self.weighting == "masks" else strengths,
            multiply=self.weighting == "product",
            sigma=self.exposure_sigma,
            colour=colour,
            guide=scene.guide,
            scales=fineness(scene),
        )
        return Weighed.of(scene, scorer)

    def plan(self, scene: Scene) -> Rule:
        if self.weighting == "masks" and not scene.probe(_has_gains):
            warn("No masks were given, so the sources are averaged; give one for each source.")
        feed = self.feed(scene).fitted(scene)
        return _WithMeasures(self.blend(scene, feed), feed)


@dataclass(frozen=True, kw_only=True)
class Quality:
    """Scores a source by the measures."""

    strengths: tuple[float, ...]
    multiply: bool
    sigma: float
    colour: bool
    guide: tuple[float, ...]
    scales: tuple[float, ...]
    means: tuple[tuple[float, ...], ...] = ()  # Of each source's channels.

    @property
    def reach(self) -> Shape:
        return (2,) * len(self.scales)

    def fitted(self, scene: Scene, gaps: Gaps) -> "Quality":
        if not self.strengths[3]:
            return self
        sums = scene.gather(partial(_sums, gaps), footprint(scene, gaps.planes), "channel sums")
        means = np.sum(sums, axis=0) / np.prod(scene.shape)
        return replace(self, means=tuple(map(tuple, means.tolist())))

    def score(self, values: np.ndarray, index: int) -> np.ndarray:
        if not self.multiply or set(self.strengths) <= {0, 1}:
            return self._combined(values, index, self.strengths, self.multiply, _LEAST_SCORE)
        score = np.ones(values.shape[1:], values.dtype)
        for name, exponent in zip(MEASURES, self.strengths, strict=True):
            if exponent:
                least = 0 if name == "exposedness" else FAINTEST
                score *= np.maximum(self.measure(name, values, index), least) ** exponent
        return score.clip(_LEAST_SCORE, 1 / _LEAST_SCORE)

    def measure(self, name: str, values: np.ndarray, index: int) -> np.ndarray:
        """Return one measure, which is 0 if it takes no part."""
        alone = [float(n == name and s > 0) for n, s in zip(MEASURES, self.strengths, strict=True)]
        return self._combined(values, index, alone, multiply=False, least=0)

    def _combined(
        self,
        values: np.ndarray,
        index: int,
        strengths: Sequence[float],
        multiply: bool,
        least: float,
    ) -> np.ndarray:
        grey = luminance(values, self.guide)
        judged = deep = values if self.colour else grey[None]
        constants = np.zeros((3, len(judged)))
        if self.colour:  # Mertens measures saturation from the channels' plain mean.
            constants[0] = 1 / 3 if self.multiply else self.guide
        constants[1] = 0.5 / self.sigma**2
        if strengths[3]:
            if self.scales[:-2] > (0.5,):
                deep = filters.symmetric(judged, [filters.BINOMIAL, [1], [1]])
            means = self.means[index]
            constants[2] = means if self.colour else np.dot(means, self.guide)
        contrast = laplacian_magnitude(grey, self.scales)
        return combine_measures(contrast, judged, deep, constants, strengths, multiply, least)


class _WithMeasures(Rule):
    """Adds the measures to the maps of a rule."""

    def __init__(self, rule: Rule, feed: Weighed) -> None:
        self.rule, self.feed = rule, feed
        self.footprint, self.levels = rule.footprint, rule.levels

    def fuse(self, tile: Tile, with_depth: bool) -> Fused:
        return self.rule.fuse(tile, with_depth)

    def explain(self, tile: Tile, name: str, level: int, sources: Sequence[int]) -> np.ndarray:
        if name not in MEASURES:
            return self.rule.explain(tile, name, level, sources)
        read, scorer = self.feed.gaps.open(tile), self.feed.scorer
        assert isinstance(scorer, Quality)
        return np.stack([scorer.measure(name, read(index).values, index) for index in sources])


def _has_gains(scene: Scene) -> bool:
    return scene.tile(whole((1,) * len(scene.shape))).read(0).gain is not None


def _sums(gaps: Gaps, tile: Tile) -> list[np.ndarray]:
    read = gaps.open(tile, hold=False)
    return [channel_sums(read(index).values[:, *tile.core]) for index in range(tile.count)]
