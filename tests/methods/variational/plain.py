"""Hafner and Weickert's equations as printed, in float64, with nothing of the product's code.

Sources are (count, *shape) or, in colour, (count, *shape, 3), from 0 to 1.
"""

import math

import numpy as np
from numpy.polynomial import Polynomial
from scipy import fft, ndimage

TO_YCBCR = np.array(
    [[0.299, 0.587, 0.114], [-0.168736, -0.331264, 0.5], [0.5, -0.418688, -0.081312]]
)


def fitted_response(softness):
    """Eq. 6."""
    z = (np.arange(20_000) + 0.5) / 10_000 - 1
    return Polynomial(np.polyfit(z, z / np.hypot(z, softness), 7)[::-1])


def project(weights):
    """Algorithm 2, along the first axis."""
    ordered = -np.sort(-weights, axis=0)
    ranks = np.arange(1, len(weights) + 1).reshape(-1, *[1] * (weights.ndim - 1))
    thresholds = (np.cumsum(ordered, axis=0) - 1) / ranks
    last = np.sum(ordered > thresholds, axis=0, keepdims=True) - 1
    return np.maximum(weights - np.take_along_axis(thresholds, last, axis=0), 0)


class Paper:
    """One problem. A `sigma` of None gives the global contrast term."""

    def __init__(
        self, sources, colour, alpha=1, beta=1, gamma=0.25, delta=1, sigma=0.1, spacing=None
    ):
        self.sources = np.asarray(sources, float)
        self.colour = colour
        planes = np.moveaxis(self.sources @ TO_YCBCR.T, -1, 0) if colour else self.sources[None]
        self.luma, *self.chroma = np.ascontiguousarray(planes)
        self.alpha, self.beta, self.gamma, self.delta = alpha, beta, gamma, delta
        self.attachment, self.mu = self.luma.mean(axis=0), self.luma.mean()
        self.shape = self.attachment.shape
        self.spacing = np.array(spacing or [1] * len(self.shape))
        self.response = fitted_response(0.1)
        self.psi = self.response.integ(k=0.1)
        self.sigmas = sigma and sigma * math.hypot(*(self.spacing * self.shape)) / self.spacing

    def blur(self, image):
        """A Gaussian with mirrored borders. This wide, the DCT is SciPy's quickest way to it."""
        if self.sigmas is None:
            return image.mean()
        spectrum = fft.dctn(image)
        for frequencies, sigma in zip(
            np.ix_(*(np.arange(n) * np.pi / n for n in self.shape)), self.sigmas, strict=True
        ):
            spectrum *= np.exp(-0.5 * (sigma * frequencies) ** 2)
        return fft.idctn(spectrum)

    def integral(self, polynomial, u):
        """Eq. 8: the integral of g(x, y) polynomial(u(x) - u(y)) over y."""
        c, total, power = polynomial.coef, polynomial(u), np.ones_like(u)
        for j in range(1, len(c)):
            power *= u
            factor = [(-1) ** j * c[i] * math.comb(i, j) for i in range(j, len(c))]
            total += np.polyval(factor[::-1], u) * self.blur(power)
        return total

    def double_sum(self, u):
        """The contrast term's integrand, summed over every pair of pixels."""
        if self.sigmas is None:
            g = 1 / u.size
        else:
            impulses = np.eye(u.size).reshape(-1, *self.shape)
            g = ndimage.gaussian_filter(impulses, (0, *self.sigmas), mode="reflect", truncate=8)
            g = g.reshape(u.size, u.size)
        return np.sum(g * self.psi(np.subtract.outer(u.ravel(), u.ravel())))

    def energy(self, weights, directly=False):
        """Eqs. 3 and 4, summed over the pixels."""
        weights = np.asarray(weights, float)
        u = np.sum(weights * self.luma, axis=0)
        total = np.sum((u - self.attachment) ** 2 + self.delta * (u - self.mu) ** 2)
        total -= self.gamma * (self.double_sum(u) if directly else self.integral(self.psi, u).sum())
        for axis, size in enumerate(self.spacing, 1):
            total += self.alpha * np.sum((np.diff(weights, axis=axis) / size) ** 2)
        for chroma in self.chroma:
            total -= self.beta * np.sum(np.sum(weights * chroma, axis=0) ** 2)
        return total / 2

    def gradient(self, weights):
        """The bracket of eq. 5."""
        u = np.sum(weights * self.luma, axis=0)
        pull = u - self.attachment + self.delta * (u - self.mu)
        gradient = self.luma * (pull - self.gamma * self.integral(self.response, u))
        for chroma in self.chroma:
            gradient -= self.beta * chroma * np.sum(weights * chroma, axis=0)
        for axis, size in enumerate(self.spacing, 1):
            second = ndimage.correlate1d(weights, [1, -2, 1], axis, mode="reflect")
            gradient -= self.alpha / size**2 * second
        return gradient

    def uniform(self):
        return np.full(self.luma.shape, 1 / len(self.luma))

    def descend(self, weights, steps):
        """Algorithm 1, with nearly the longest step that is stable."""
        spread = np.sum((self.luma - self.luma.mean(axis=0)) ** 2, axis=0).max()
        tau = 1.9 / (4 * self.alpha * np.sum(1 / self.spacing**2) + (1 + self.delta) * spread)
        for _ in range(steps):
            weights = project(weights - tau * self.gradient(weights))
        return weights

    def image(self, weights):
        return np.sum((weights[..., None] if self.colour else weights) * self.sources, axis=0)

    def change(self, before, after):
        return np.sqrt(np.mean((self.image(after) - self.image(before)) ** 2))

    def converge(self, tolerance=1e-4):
        """Descend until 100 steps change the result by less than the tolerance."""
        weights = self.uniform()
        while True:
            before, weights = weights, self.descend(weights, 100)
            if self.change(before, weights) < tolerance:
                return weights
