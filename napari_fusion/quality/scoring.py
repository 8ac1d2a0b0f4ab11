"""The columns of a comparison: each metric, pooled over the excerpts of a sample."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from napari_fusion.core.boxes import Box
from napari_fusion.core.progress import checkpoint
from napari_fusion.quality import colour_to_grey, edges, exposure, statistics, tone_mapping
from napari_fusion.quality.levels import grey, luminance, ratio


@dataclass
class Excerpt:
    """The images in one box of the sample. Levels have a last axis of samples; grey has none."""

    inner: Box  # The pixels whose neighbours are all here, or outside the image.
    sources: list[np.ndarray]  # Grey.
    truth: np.ndarray | None = None  # Levels.
    colour: np.ndarray | None = None  # The levels of the image that is being turned grey.
    radiance: np.ndarray | None = None


class Case(NamedTuple):
    """A result in one excerpt, with the part of the excerpt that a metric `needs`."""

    reference: Any
    levels: np.ndarray
    grey: np.ndarray
    inner: Box


@dataclass(frozen=True)
class Metric:
    """A column of the table. In each of them, higher is better."""

    name: str
    title: str
    doc: str
    tally: Callable[[Case], np.ndarray]
    finish: Callable[[np.ndarray], float] = ratio
    needs: str = "sources"  # A field of `Excerpt`.
    digits: int = 4

    def format(self, value: float) -> str:
        return "" if np.isnan(value) else f"{value:.{self.digits}f}"


def _colour_metric(name: str, title: str, doc: str, part: int) -> Metric:
    return Metric(
        name, title, doc, _pairs, lambda tally: colour_to_grey.pair_scores(tally)[part], "colour"
    )


def _pairs(case: Case) -> np.ndarray:
    return colour_to_grey.tally_pairs(case.reference, case.grey)


def _tones(case: Case) -> np.ndarray:
    return tone_mapping.tally_tones(case.reference, luminance(case.levels, tone_mapping.LUMINANCE))


METRICS = (
    Metric(
        "psnr",
        "PSNR",
        "Closeness to the ground truth, in dB.",
        lambda case: statistics.tally_error(case.reference, case.levels),
        statistics.decibels,
        needs="truth",
        digits=2,
    ),
    Metric(
        "ssim",
        "SSIM",
        "Structure shared with the ground truth.",
        lambda case: statistics.tally_ssim(case.reference, case.levels),
        needs="truth",
    ),
    Metric(
        "tmqi",
        "TMQI",
        "Fidelity to the radiance map, and naturalness.",
        _tones,
        lambda tally: tone_mapping.tone_scores(tally).quality,
        needs="radiance",
    ),
    _colour_metric("e_score", "E-score", "The harmonic mean of CCPR and CCFR.", 0),
    _colour_metric("ccpr", "CCPR", "The share of colour contrasts that stay visible in grey.", 1),
    _colour_metric("ccfr", "CCFR", "The share of grey edges that the colour image has too.", 2),
    Metric(
        "qabf",
        "Q^AB/F",
        "The share of the sources' edges that is kept.",
        lambda case: edges.tally_edges(case.reference, case.grey, case.inner),
    ),
    Metric(
        "mef_ssim",
        "MEF-SSIM",
        "Likeness to the best local structure among the sources.",
        lambda case: exposure.tally_structure(case.reference, case.grey),
        exposure.structure_score,
    ),
    Metric(
        "mutual_information",
        "MI",
        "Mutual information: the bits shared with each source, summed.",
        lambda case: statistics.tally_joint_histograms(case.reference, case.grey),
        statistics.shared_bits,
        digits=2,
    ),
    Metric(
        "entropy",
        "Entropy",
        "The bits in a pixel's grey level. Noise raises it too.",
        lambda case: statistics.tally_histogram(case.grey),
        statistics.bits,
        digits=2,
    ),
    Metric(
        "average_gradient",
        "Gradient",
        "Half the gradient's mean length, in grey levels. Noise raises it too.",
        lambda case: statistics.tally_gradient(case.grey),
        digits=2,
    ),
    Metric(
        "contrast",
        "Contrast",
        "The mean squared difference of adjacent grey levels. Noise raises it too.",
        lambda case: statistics.tally_contrast(case.grey),
        digits=1,
    ),
)


def metrics_for(excerpt: Excerpt) -> tuple[Metric, ...]:
    return tuple(metric for metric in METRICS if getattr(excerpt, metric.needs) is not None)


def score(excerpts: Sequence[Excerpt], fused: Sequence[np.ndarray]) -> dict[str, float]:
    """Return each metric that applies, by name, for a result's levels in each excerpt."""
    metrics = metrics_for(excerpts[0])
    tallies: dict[Callable[[Case], np.ndarray], np.ndarray] = {}
    for excerpt, levels in zip(excerpts, fused, strict=True):
        greys = grey(levels)
        for tally, needs in {metric.tally: metric.needs for metric in metrics}.items():
            checkpoint()
            case = Case(getattr(excerpt, needs), levels, greys, excerpt.inner)
            tallies[tally] = tally(case) + tallies.get(tally, 0)
    return {metric.name: metric.finish(tallies[metric.tally]) for metric in metrics}
