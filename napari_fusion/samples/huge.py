"""The huge focus stack: a whole wing, of which only the boxes that are read are generated.

A pixel is a look-up in a bank of ever more blurred copies of one patch of scales, times the
wing's markings. Both the markings and the heights are interpolated from coarse maps.
"""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np

from napari_fusion.core.boxes import Box, Shape, reduced_shape, shape_of
from napari_fusion.core.image import Image, Metadata
from napari_fusion.core.pixels import Pixels
from napari_fusion.samples.drawing import clouds, grid
from napari_fusion.samples.wing import AFFINE, BLUR_PER_PLANE, draw_scales

_PATCH = 512
_SIGMAS = 24 * np.linspace(0, 1, 32) ** 2
_STEPS_PER_PLANE = 16
_WHITE, _NOISE = 62_000, 120
_EYESPOTS = ((0.5, 0.5, 0.17), (0.2, 0.24, 0.1), (0.78, 0.8, 0.11), (0.2, 0.8, 0.08))
_RINGS = (1, 0.7, 0.5, 0.2, 0.2, 1, 0.9, 0.25)


def huge_focus_stack(shape: Shape = (16_384, 16_384), planes: int = 30) -> Image:
    """Return a lazy 16-bit stack of any size; by default it would fill 16 GB."""
    metadata = Metadata(name="whole wing", value_range=(0, 65_535))
    return Image(_WingPixels((planes, *shape)), "ZYX", affine=AFFINE, units="µm", metadata=metadata)


class _WingPixels(Pixels):
    def __init__(self, full_shape: Shape, factors: Shape = (1, 1, 1)) -> None:
        super().__init__(reduced_shape(full_shape, factors), np.uint16, (1, 1, 1))
        self.full_shape, self.factors = full_shape, factors
        # An overview's pixel averages a block, which blurs it as a Gaussian of this variance would.
        averaging = (factors[1] * factors[2] - 1) / 12
        defocus = np.arange(full_shape[0] * _STEPS_PER_PLANE + 1) + 0.5
        sigmas = np.sqrt((defocus * BLUR_PER_PLANE / _STEPS_PER_PLANE) ** 2 + averaging)
        self.levels = np.rint(np.interp(sigmas, _SIGMAS, range(len(_SIGMAS)))).astype(np.uint32)

    def reduced(self, factors: Sequence[int]) -> Pixels:
        combined = tuple(old * new for old, new in zip(self.factors, factors, strict=True))
        return _WingPixels(self.full_shape, combined)

    def read(self, box: Box) -> np.ndarray:
        from napari_fusion.samples.rendering import render

        z, y, x = (
            np.minimum(np.arange(side.start, side.stop) * factor + factor // 2, length - 1)
            for side, factor, length in zip(box, self.factors, self.full_shape, strict=True)
        )
        planes, rows, columns = self.full_shape
        maps, (bank, grain) = _coarse_maps(), _patches()
        cells, rights = np.divmod(x * ((maps.shape[-1] - 1) / columns), 1)
        breaks = (np.diff(cells) != 0) | (np.diff(x % _PATCH) != 1)
        starts = np.flatnonzero(np.append(True, breaks))
        runs = [starts, np.append(starts[1:], len(x)), cells[starts], x[starts] % _PATCH]
        places = (y * ((maps.shape[-2] - 1) / rows), (y % _PATCH).astype(np.uint64))
        across = np.stack(runs, axis=1).astype(np.int64), rights.astype(np.float32)
        top, noise = (planes - 1.0) * _STEPS_PER_PLANE, _NOISE / math.prod(self.factors) ** 0.5
        values = np.empty(shape_of(box), np.uint16)
        for plane, index in zip(values, z.tolist(), strict=True):
            numbers = (top, float(index * _STEPS_PER_PLANE), noise, 37 * index)
            render(plane, places, *across, (maps, bank, grain, self.levels), numbers)
        return values


@cache
def _patches() -> tuple[np.ndarray, np.ndarray]:
    """Return the blurred patches as (row, blur, column), and one of sensor noise."""
    shape = (_PATCH, _PATCH)
    scales = draw_scales(shape)
    spectrum = np.fft.rfft2((scales.shading * (0.86 + 0.14 * scales.chance)).astype(np.float32))
    squares = np.fft.fftfreq(_PATCH)[:, np.newaxis] ** 2 + np.fft.rfftfreq(_PATCH) ** 2
    decay = (-2 * np.pi**2 * squares).astype(np.float32)
    bank = np.empty((len(_SIGMAS), *shape), np.uint16)
    for patch, sigma in zip(bank, _SIGMAS.tolist(), strict=True):
        patch[:] = np.clip(np.fft.irfft2(spectrum * np.exp(decay * sigma**2)), 0, 1) * _WHITE
    return bank.swapaxes(0, 1).copy(), np.random.default_rng(2).standard_normal(shape, np.float32)


@cache
def _coarse_maps() -> np.ndarray:
    """Return the heights and the markings over the whole wing, each in 0..1."""
    shape = (512, 512)
    y, x = grid(shape)
    ripple = clouds(shape, 3, smoothness=2.2)
    reach, angle = np.hypot(y - 1.15, x + 0.15), np.arctan2(1.15 - y, x + 0.15)
    veins = np.abs(np.sin(11 * angle + 0.1 * ripple))
    markings = 0.62 + 0.25 * np.tanh(2 * np.sin(17 * reach + 1.6 * veins + 0.3 * ripple))
    markings *= 1 - 0.8 * np.exp(-((veins * reach / 0.09) ** 2))
    for row, column, size in _EYESPOTS:
        radius = np.hypot(y - row, x - column) / size + 0.015 * ripple
        rings = np.interp(radius, (0.12, 0.2, 0.42, 0.5, 0.62, 0.68, 0.84, 0.9), _RINGS)
        markings += (rings - markings) * np.clip((1 - radius) / 0.05, 0, 1)
    # The folds are close enough for every full-resolution view to span several planes.
    folds = np.sin(70 * reach + ripple) + np.sin(44 * angle)
    heights = x - 0.5 * y + 0.08 * ripple + 0.14 * folds
    heights = 0.03 + 0.94 * (heights - heights.min()) / np.ptp(heights)
    return np.stack([heights, markings], dtype=np.float32)
