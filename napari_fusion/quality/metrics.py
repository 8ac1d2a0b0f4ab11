"""The metrics, for images and volumes that fit in memory.

A last axis 3 or 4 long is colour. Integers span their type and floats span 0..1, unless
`value_range` gives black and white. NaN and transparent pixels are left out, and a metric is NaN
where nothing is left to measure. `compare` takes the same metrics on a sample of a large image.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from napari_fusion.core.errors import FusionError
from napari_fusion.quality import colour_to_grey, edges, exposure, statistics, tone_mapping
from napari_fusion.quality.colour_to_grey import THRESHOLDS, EScore
from napari_fusion.quality.levels import ValueRange, as_levels, grey, luminance, ratio
from napari_fusion.quality.tone_mapping import Tmqi


def psnr(truth: ArrayLike, fused: ArrayLike, *, value_range: ValueRange | None = None) -> float:
    """The peak signal-to-noise ratio, in dB."""
    return statistics.decibels(statistics.tally_error(*_alike(truth, fused, value_range)))


def ssim(truth: ArrayLike, fused: ArrayLike, *, value_range: ValueRange | None = None) -> float:
    """The structural similarity, with Wang et al.'s Gaussian window; a mean over the colours."""
    return ratio(statistics.tally_ssim(*_alike(truth, fused, value_range)))


def entropy(image: ArrayLike, *, value_range: ValueRange | None = None) -> float:
    """The entropy of the 256 grey levels, in bits (Fu and Zhu, eq. 14)."""
    return statistics.bits(statistics.tally_histogram(grey(as_levels(image, value_range))))


def average_gradient(image: ArrayLike, *, value_range: ValueRange | None = None) -> float:
    """Half the gradient's mean length, in grey levels (Fu and Zhu, eq. 15)."""
    return ratio(statistics.tally_gradient(grey(as_levels(image, value_range))))


def contrast(image: ArrayLike, *, value_range: ValueRange | None = None) -> float:
    """The mean squared difference of adjacent grey levels (Fu and Zhu, eq. 16)."""
    return ratio(statistics.tally_contrast(grey(as_levels(image, value_range))))


def mutual_information(
    sources: Iterable[ArrayLike], fused: ArrayLike, *, value_range: ValueRange | None = None
) -> float:
    """The bits that the fusion shares with each source, summed over the sources."""
    histograms = statistics.tally_joint_histograms(*_greys(sources, fused, value_range))
    return statistics.shared_bits(histograms)


def qabf(
    sources: Iterable[ArrayLike], fused: ArrayLike, *, value_range: ValueRange | None = None
) -> float:
    """Q^AB/F: the share of the sources' edges that is kept. Identical images score 0.9748."""
    return ratio(edges.tally_edges(*_greys(sources, fused, value_range)))


def mef_ssim(
    sources: Iterable[ArrayLike], fused: ArrayLike, *, value_range: ValueRange | None = None
) -> float:
    """MEF-SSIM: the likeness to the best local structure among the exposures, at most 1."""
    return exposure.structure_score(exposure.tally_structure(*_greys(sources, fused, value_range)))


def tmqi(radiance: ArrayLike, fused: ArrayLike, *, value_range: ValueRange | None = None) -> Tmqi:
    """TMQI of a 2-D picture against linear radiance in any unit: quality and its two parts."""
    light, picture = (
        luminance(levels, tone_mapping.LUMINANCE)
        for levels in _matching([as_levels(radiance), as_levels(fused, value_range)])
    )
    if picture.ndim != 2:
        raise FusionError("TMQI judges photographs, not volumes; give it one plane.")
    (light,) = tone_mapping.stretched([light])
    return tone_mapping.tone_scores(tone_mapping.tally_tones(light, picture))


def e_score(
    colour: ArrayLike,
    fused: ArrayLike,
    *,
    threshold: float | Sequence[float] = THRESHOLDS,
    value_range: ValueRange | None = None,
) -> EScore:
    """The E-score of a grey version of an sRGB image, with its parts CCPR and CCFR.

    `threshold` is the least visible CIELAB distance. The scores are means over several.
    """
    original, result = _matching([as_levels(image, value_range) for image in (colour, fused)])
    if original.shape[-1] != 3:
        raise FusionError("The E-score needs the colour image first, then its grey version.")
    thresholds = np.atleast_1d(threshold).tolist()
    return colour_to_grey.pair_scores(
        colour_to_grey.tally_pairs(original, grey(result), thresholds)
    )


def _matching(images: list[np.ndarray]) -> list[np.ndarray]:
    shapes = [image.shape[:-1] for image in images]
    if len(set(shapes)) > 1:
        raise FusionError(f"Metrics need images of one shape, not {', '.join(map(str, shapes))}.")
    return images


def _alike(truth: ArrayLike, fused: ArrayLike, value_range: ValueRange | None) -> list[np.ndarray]:
    pair = _matching([as_levels(truth, value_range), as_levels(fused, value_range)])
    if pair[0].shape != pair[1].shape:
        raise FusionError("One image is grey and the other is colour; give two of one kind.")
    return pair


def _greys(
    sources: Iterable[ArrayLike], fused: ArrayLike, value_range: ValueRange | None
) -> tuple[list[np.ndarray], np.ndarray]:
    images = [grey(as_levels(image, value_range))[..., np.newaxis] for image in (*sources, fused)]
    if len(images) < 2:
        raise FusionError("This metric needs the sources; give at least one.")
    *originals, result = (image[..., 0] for image in _matching(images))
    return originals, result
