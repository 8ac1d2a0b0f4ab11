"""Metrics of histograms, of neighbouring pixels and of the error from a ground truth.

Here and in the sibling modules, a `tally` function returns sums that can be added up over the
parts of an image before they are turned into the metric.
"""

from collections.abc import Sequence

import numpy as np

from napari_fusion.quality.levels import REACH, SIDE, WHITE, ratio, total_and_count

_BINS = 256


def tally_histogram(*images: np.ndarray) -> np.ndarray:
    """Return the joint histogram of grey images' rounded levels."""
    cells = np.zeros(images[0].shape)
    for image in images:
        cells = cells * _BINS + np.rint(np.clip(image, 0, WHITE))
    counts = np.bincount(cells[~np.isnan(cells)].astype(np.intp), minlength=_BINS ** len(images))
    return counts.reshape((_BINS,) * len(images))


def bits(histogram: np.ndarray) -> float:
    """Return a histogram's entropy."""
    shares = histogram[histogram > 0] / histogram.sum()
    return float(shares @ np.log2(1 / shares)) if shares.size else np.nan


def tally_joint_histograms(sources: Sequence[np.ndarray], fused: np.ndarray) -> np.ndarray:
    return np.stack([tally_histogram(source, fused) for source in sources])


def shared_bits(histograms: np.ndarray) -> float:
    """Return the sum of the mutual information in each joint histogram."""
    return sum(bits(joint.sum(0)) + bits(joint.sum(1)) - bits(joint) for joint in histograms)


def tally_gradient(image: np.ndarray) -> np.ndarray:
    """Fu and Zhu's eq. 15: half the length of the forward differences."""
    inner = tuple(slice(max(1, length - 1)) for length in image.shape)
    axes = [axis for axis, length in enumerate(image.shape) if length > 1]
    squares = sum((np.diff(image, axis=axis)[inner] ** 2 for axis in axes), 0 * image[inner])
    return total_and_count(np.sqrt(squares) / 2)


def tally_contrast(image: np.ndarray) -> np.ndarray:
    """Fu and Zhu's eq. 16: the squared differences of adjacent pixels."""
    return np.sum([total_and_count(np.diff(image, axis=a) ** 2) for a in range(image.ndim)], 0)


def tally_error(truth: np.ndarray, fused: np.ndarray) -> np.ndarray:
    return total_and_count((truth - fused) ** 2)


def decibels(tally: np.ndarray) -> float:
    """Return the PSNR of a tally of squared errors."""
    error = ratio(tally)
    return float(10 * np.log10(WHITE**2 / error)) if error else np.inf


def tally_ssim(truth: np.ndarray, fused: np.ndarray) -> np.ndarray:
    """Wang et al.'s SSIM of each sample; a volume too thin for its window goes slice by slice."""
    from skimage.metrics import structural_similarity

    if min(truth.shape[:-1]) < SIDE:
        if truth.ndim == 3:
            return np.zeros(2)
        thinnest = int(np.argmin(truth.shape[:-1]))
        slices = zip(np.moveaxis(truth, thinnest, 0), np.moveaxis(fused, thinnest, 0), strict=True)
        return np.sum([tally_ssim(*pair) for pair in slices], 0)
    _, similarity = structural_similarity(
        truth,
        fused,
        data_range=WHITE,
        channel_axis=-1,
        gaussian_weights=True,
        use_sample_covariance=False,
        full=True,
    )
    return total_and_count(similarity[(slice(REACH, -REACH),) * (truth.ndim - 1)])
