"""The base: what is left of the planes without their bands of detail."""

import numpy as np

from napari_fusion.core.boxes import Shape, reduced_shape
from napari_fusion.kernels import pyramid
from napari_fusion.kernels.streaming import PowerMean
from napari_fusion.methods.focus.evidence import FLOOR
from napari_fusion.methods.focus.judge import Criteria

# As shares of the brightness: how far flicker may move it, and how far it may set planes apart.
_FLICKER = 0.15
_APART = 0.25


class Brightness:
    """Running sums of the planes' bases.

    Choosing a whole base would draw an edge wherever the choice passes between planes that were
    lit differently. So its broadest part, which holds the flicker, moves to a mean whose weights
    change as slowly as that part does. It moves only as far as flicker could account for: more
    would be the glow of a blurred highlight.
    """

    def __init__(self, criteria: Criteria, shape: Shape) -> None:
        self.evidence = evidence = criteria.evidence
        factors = pyramid.factors([evidence.wide_step], len(shape) - 1)
        small = (shape[0], *reduced_shape(shape[1:], factors))
        shapes = [shape, small, small, small] if evidence.support else [shape]
        self.darkest, self.brightest = (
            np.full(small, v, criteria.dtype) for v in (np.inf, -np.inf)
        )
        powers = criteria.powers[len(evidence.steps) :]
        self.means = [
            PowerMean(part, part[1:], criteria.dtype, power)
            for part, power in zip(shapes, powers, strict=True)
        ]

    def add(self, base: np.ndarray, scores: list[np.ndarray]) -> None:
        parts = self._parts(base)
        for mean, part, score in zip(self.means, parts, scores, strict=True):
            mean.add(part, score)
        if len(parts) > 1:
            np.minimum(self.darkest, parts[-1], out=self.darkest)
            np.maximum(self.brightest, parts[-1], out=self.brightest)

    def finish(self) -> np.ndarray:
        base, *smaller = (mean.values for mean in self.means)
        if not smaller:
            return base
        middle, chosen, even = smaller
        pyramid.add_expanded(base, middle + chosen)
        apart, allowed = (self.brightest - self.darkest).sum(0), _APART * abs(self.brightest).sum(0)
        ratio = np.minimum(apart, 100 * allowed) / (allowed + FLOOR)
        move, limit = (
            (even - chosen) / (1 + np.square(np.square(ratio * ratio))),
            _FLICKER * abs(base),
        )
        return base + pyramid.expand(move, base.shape[1:]).clip(-limit, limit)

    def _parts(self, base: np.ndarray) -> list[np.ndarray]:
        if not self.evidence.support:
            return [base]
        small = pyramid.reduce(base, self.evidence.wide_step)
        broad = self.evidence.widened(small)
        return [pyramid.add_expanded(base.copy(), small, -1), small - broad, broad, broad]
