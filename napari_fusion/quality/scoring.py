"""The columns of a comparison: each metric, pooled over the windows of a sample."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from napari_fusion.progress import checkpoint
from napari_fusion.quality import colour_to_grey, edges, exposure, statistics, tone_mapping
from napari_fusion.quality.levels import grey, ratio


@dataclass
class Window:
    """What the results are judged against, in one box of the sample."""

    sources: list[np.ndarray]  # Grey levels.
    truth: np.ndarray | None = None  # Levels, with a last axis of samples.
    colour: np.ndarray | None = None  # Likewise: the image that is being turned grey.
    radiance: np.ndarray | None = None


@dataclass(frozen=True)
class Metric:
    """A column of the table. In each of them, higher is better."""

    name: str
    title: str
    doc: str
    digits: int
    needs: str  # A field of `Window`, which `tally` is given before the fused levels.
    tally: Callable[..., np.ndarray]
    finish: Callable[[np.ndarray], float] = ratio

    def format(self, value: float) -> str:
        return "" if np.isnan(value) else f"{value:.{self.digits}f}"


def _colour_metric(name: str, title: str, doc: str, part: int) -> Metric:
    def finish(tally: np.ndarray) -> float:
        return colour_to_grey.pair_scores(tally)[part]

    return Metric(name, title, doc, 4, "colour", _tally_pairs, finish)


def _tally_pairs(colour: np.ndarray, fused: np.ndarray) -> np.ndarray:
    return colour_to_grey.tally_pairs(colour, grey(fused))


METRICS = (
    Metric(
        "psnr",
        "PSNR",
        "Closeness to the ground truth, in dB.",
        2,
        "truth",
        statistics.tally_error,
        statistics.decibels,
    ),
    Metric(
        "ssim", "SSIM", "Structure shared with the ground truth.", 4, "truth", statistics.tally_ssim
    ),
    Metric(
        "tmqi",
        "TMQI",
        "Fidelity to the radiance map, and naturalness.",
        4,
        "radiance",
        lambda light, fused: tone_mapping.tally_tones(light, grey(fused, tone_mapping.LUMINANCE)),
        lambda tally: tone_mapping.tone_scores(tally).quality,
    ),
    _colour_metric("e_score", "E-score", "The harmonic mean of CCPR and CCFR.", 0),
    _colour_metric("ccpr", "CCPR", "The share of colour contrasts that stay visible in grey.", 1),
    _colour_metric("ccfr", "CCFR", "The share of grey edges that the colour image has too.", 2),
    Metric(
        "qabf",
        "Q^AB/F",
        "The share of the sources' edges that is kept.",
        4,
        "sources",
        lambda sources, fused: edges.tally_edges(sources, grey(fused)),
    ),
    Metric(
        "mef_ssim",
        "MEF-SSIM",
        "Likeness to the best local structure among the sources.",
        4,
        "sources",
        lambda sources, fused: exposure.tally_structure(sources, grey(fused)),
        exposure.structure_score,
    ),
    Metric(
        "mutual_information",
        "MI",
        "Mutual information: the bits shared with each source, summed.",
        2,
        "sources",
        lambda sources, fused: statistics.tally_joint_histograms(sources, grey(fused)),
        statistics.shared_bits,
    ),
    Metric(
        "entropy",
        "Entropy",
        "The bits in a pixel's grey level. Noise raises it too.",
        2,
        "sources",
        lambda _, fused: statistics.tally_histogram(grey(fused)),
        statistics.bits,
    ),
    Metric(
        "average_gradient",
        "Gradient",
        "Half the gradient's mean length, in grey levels. Noise raises it too.",
        2,
        "sources",
        lambda _, fused: statistics.tally_gradient(grey(fused)),
    ),
    Metric(
        "contrast",
        "Contrast",
        "The mean squared difference of adjacent grey levels. Noise raises it too.",
        1,
        "sources",
        lambda _, fused: statistics.tally_contrast(grey(fused)),
    ),
)


def metrics_for(window: Window) -> tuple[Metric, ...]:
    return tuple(metric for metric in METRICS if getattr(window, metric.needs) is not None)


def score(windows: Sequence[Window], fused: Sequence[np.ndarray]) -> dict[str, float]:
    """Return each metric that applies, by name, for a result's levels in each window."""
    metrics = metrics_for(windows[0])
    tallies: dict[Callable[..., np.ndarray], np.ndarray] = {}
    for window, levels in zip(windows, fused, strict=True):
        for tally, needs in {metric.tally: metric.needs for metric in metrics}.items():
            checkpoint()
            tallies[tally] = tally(getattr(window, needs), levels) + tallies.get(tally, 0)
    return {metric.name: metric.finish(tallies[metric.tally]) for metric in metrics}
