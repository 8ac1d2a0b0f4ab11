"""The motion from a sharp frame to a wholly blurred one, matched at equal blur.

Between two blurred frames the rims of the blur discs move by themselves, and dust stands still, so
every step errs the same way. Here the blurred frame is fitted as a sum of rings of the sharp one,
whose strengths vary over the picture. Rings are symmetric and shift nothing, so what remains is
motion; and the sharp frame's dust is blurred away.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import groupby

import numpy as np
from scipy import fft, ndimage

from napari_fusion.core.boxes import Shape
from napari_fusion.core.progress import checkpoint
from napari_fusion.kernels.filters import gaussian
from napari_fusion.prepare.geometry.motion import Link, MotionModel, warped_band

_MOST_PIXELS, _FEWEST_PIXELS = 32_000, 6_000  # Of the octave that is matched.
_RINGS, _REACH = 11, 0.1  # The widest blur's radius, as a share of the frame's side.
_DEGREE = 3  # Of the polynomials by which the rings' strengths vary.
_ITERATIONS, _SETTLED = 5, 0.1
_UNEXPLAINED = 0.25  # The share of a frame's energy that a fit may leave.
_PATIENCE = 3  # After so many frames that do not match, the rest of a run is too blurred.
_BLOCK = 5  # Samples along the side of a patch whose errors are alike.
_SAMPLED = np.s_[..., ::2, ::2]  # A blurred band has no finer detail.


def matched_octave(shape: Shape) -> int | None:
    """Return the octave in which frames of a shape are matched, unless they are too small."""
    pixels = math.prod(shape)
    level = max(0, math.ceil(math.log(pixels / _MOST_PIXELS, 4)))
    return level if pixels >= _FEWEST_PIXELS and min(shape) >> level >= 48 else None


def blurred_runs(energies: np.ndarray) -> list[list[int]]:
    """Return the runs of wholly blurred frames, each led by a frame beside it that is not.

    `energies` holds the fine detail of (frames, rows, columns) of blocks.
    """
    best = ndimage.maximum_filter(energies.max(axis=0), 3)  # Edges move from block to block.
    # However little is in focus, that is what must be in register: the rest moves by parallax.
    in_focus = (energies > np.maximum(best / 2, 4 * energies.min(axis=0))).sum(axis=(1, 2)) > 1
    frames, runs = range(len(energies)), []
    for is_sharp, group in groupby(frames, in_focus.__getitem__):
        run = list(group)
        if not is_sharp:
            runs += [[run[0] - 1, *run], [run[-1] + 1, *reversed(run)]]
    return [run for run in runs if run[0] in frames]


def links_from_sharp(
    bands: Mapping[int, np.ndarray],
    level: int,
    matrices: np.ndarray,
    model: MotionModel,
    run: Sequence[int],
) -> dict[tuple[int, int], Link]:
    """Link the first frame of a run to each of the others, starting from the chain's `matrices`."""
    sharp, links, misses = run[0], {}, 0
    reblurred = _Reblurred(bands[sharp], level, model)
    starts = matrices @ np.linalg.inv(matrices[sharp])
    for frame in run[1:]:
        if found := reblurred.link(bands[frame], starts[frame]):
            links[sharp, frame], misses = found, 0
            # The chain's error so far is the next frame's too.
            starts = starts @ np.linalg.solve(starts[frame], model.matrix(found.parameters))
        elif (misses := misses + 1) == _PATIENCE:
            break
    return links


class _Reblurred:
    """One octave of a sharp frame, under every blur."""

    def __init__(self, band: np.ndarray, level: int, model: MotionModel) -> None:
        self.step, self.model = 2**level, model
        reach = round(min(_REACH * math.sqrt(band.size), min(band.shape) / 6))
        # Light from beyond the frame reaches its rim.
        self.inner = np.s_[..., reach:-reach, reach:-reach]
        y, x = np.ix_(*(np.linspace(-1, 1, length, dtype=np.float32) for length in band.shape))
        # Each point spreads its own light, so the strengths come before the blur.
        powers = [(i, j) for i in range(_DEGREE + 1) for j in range(_DEGREE + 1 - i)]
        padded = [fft.next_fast_len(length, real=True) for length in band.shape]
        spectra = fft.rfft2([band * y**i * x**j for i, j in powers], padded)
        blurred = (fft.irfft2(spectra * ring, padded) for ring in _rings(padded, reach))
        self.terms = np.vstack([self._samples(b[:, : len(y), : x.size]) for b in blurred])
        self.energy = _energy(self._samples(band))
        places = self._samples(np.indices(band.shape)) * self.step
        places = np.concatenate([places, np.ones_like(places[:1])])
        self.ways = np.tensordot(model.basis.reshape(-1, 2, 3), places, 1) / self.step

    def link(self, band: np.ndarray, matrix: np.ndarray) -> Link | None:
        """Refine the motion to a frame, or return `None` if it is no blurred copy of this one."""
        for _ in range(_ITERATIONS):
            checkpoint()
            if (fit := self._fit(warped_band(band, matrix, self.step))) is None:
                return None
            change, covariance, unexplained = fit
            matrix = matrix @ self.model.matrix(change)
            if np.abs(change).max() < _SETTLED * self.step:
                found = Link(self.model.parameters(matrix), covariance, 0 * change)
                return found if unexplained < _UNEXPLAINED else None
            if not self.model.is_plausible(change):
                break
        return None

    def _fit(self, band: np.ndarray) -> tuple[np.ndarray, np.ndarray, float] | None:
        """Return the remaining motion, its covariance, and the share of energy that is left."""
        slopes = (self.ways * self._samples(np.array(np.gradient(band)))).sum(axis=1)
        values = self._samples(band)
        # Where the scene is still coming into focus, no blur of the sharp frame gives this one.
        known = np.isfinite(values + slopes[0]) & (_energy(np.nan_to_num(values)) < self.energy)
        rows, target = np.vstack([self.terms, -slopes])[:, known].astype(float), values[known]
        if len(target) < 6 * len(rows) or not target.any():
            return None
        weights, errors = np.ones(len(target)), np.zeros_like(values)
        for _ in range(3):
            weighted = rows * weights
            normal = weighted @ rows.T
            spread = np.linalg.inv(normal + np.diag(1e-7 * normal.diagonal() + 1e-30))
            solution = spread @ (weighted @ target)
            errors[known] = target - solution @ rows
            # At a step in depth the blur changes too suddenly for the polynomials.
            misfit = _energy(errors)[known]
            weights = 1 / (misfit + np.quantile(misfit, 0.15) + 1e-30)
        y, x = np.nonzero(known)
        blocks = y // _BLOCK * known.shape[1] + x // _BLOCK
        influence = spread[-len(slopes) :] @ weighted * errors[known]
        pulls = np.array([np.bincount(blocks, each) for each in influence])
        unexplained = np.square(errors).sum() / np.square(target).sum()
        return solution[-len(slopes) :], pulls @ pulls.T, float(unexplained)

    def _samples(self, pictures: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(pictures[self.inner][_SAMPLED])


def _energy(samples: np.ndarray) -> np.ndarray:
    return gaussian(np.square(samples), (2, 2))


def _rings(shape: list[int], reach: int) -> np.ndarray:
    """Return the spectra of soft rings, from a point to a radius of `reach`."""
    radii = np.hypot(*np.ix_(*(fft.fftfreq(length, 1 / length) for length in shape)))
    width = max(1.25, reach / _RINGS)
    rings = np.maximum(1 - np.abs(radii - np.arange(0, reach, width)[:, None, None]) / width, 0)
    return fft.rfft2(rings / rings.sum(axis=(1, 2), keepdims=True)).real.astype(np.float32)
