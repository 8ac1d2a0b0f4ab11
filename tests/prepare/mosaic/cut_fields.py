"""Pictures cut into the fields of a mosaic, with all that a real stage and lamp get wrong."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

import napari_fusion as nf
from napari_fusion.core.image import Metadata, Position

MARGIN = 12


@dataclass
class Scan:
    fields: np.ndarray  # (P, Z, Y, X)
    nominal: np.ndarray
    places: np.ndarray  # The true ones, in the scene.

    def image(self, nominal=None, heights=None, **more):
        stages = self.nominal if nominal is None else nominal
        starts = np.zeros(len(stages)) if heights is None else heights
        each = [{name: values[i] for name, values in more.items()} for i in range(len(stages))]
        positions = tuple(
            Position(origin=(float(z), float(y), float(x)), **own)
            for z, (y, x), own in zip(starts, stages, each, strict=True)
        )
        is_flat = self.fields.shape[1] == 1
        data = self.fields[:, 0] if is_flat else self.fields
        return nf.Image(data, "PYX" if is_flat else "PZYX", metadata=Metadata(positions=positions))

    def errors(self, fusion, among=slice(None)):
        misses = (fusion.details["transforms"].places - self.places)[among]
        return np.hypot(*(misses - misses.mean(axis=0)).T)

    def seen_in(self, fusion, scene, by=0, product=None):
        """Return the mosaic without its ragged border, and the same part of the scene."""
        top, left = np.rint(self.places - fusion.details["transforms"].places).astype(int)[by]
        image, rim = np.asarray(fusion.image if product is None else product), 2 * MARGIN
        part = scene[top + rim :, left + rim :]
        inner = image[rim:-rim, rim:-rim].astype(float)
        return inner, part[: len(inner), : inner.shape[1]]


def texture(shape, seed=0):
    noise = np.random.default_rng(seed).standard_normal(shape)
    detail = sum(ndimage.gaussian_filter(noise, sigma) * sigma for sigma in (1.2, 3, 8))
    return 120 + 25 * detail / detail.std()


def slope(shape, low, high):
    y, x = np.indices(shape)
    return low + (high - low) * (x + 0.4 * y) / (shape[1] + 0.4 * shape[0])


def defocused(scene, heights, planes):
    sigmas = np.arange(0, 12.5, 0.5) ** 2 / 12
    blurs = np.array([ndimage.gaussian_filter(scene, sigma) for sigma in sigmas])
    y, x = np.indices(scene.shape)
    stack = []
    for plane in range(planes):
        level = np.interp(0.9 * np.abs(plane - heights), sigmas, np.arange(len(sigmas) * 1.0))
        below = np.minimum(level.astype(int), len(sigmas) - 2)
        stack.append(
            blurs[below, y, x] + (level - below) * (blurs[below + 1, y, x] - blurs[below, y, x])
        )
    return np.array(stack)


def cut(
    stack,
    grid=(3, 4),
    overlap=0.2,
    error=5.0,
    falloff=0.0,
    gain=0.0,
    noise=1.0,
    seed=0,
    whole=False,
):
    """Cut a scene or a stack into as large fields as fit. The first two lie on whole pixels."""
    random, stack = np.random.default_rng(seed), stack.reshape(-1, *stack.shape[-2:])
    room = np.array(stack.shape[1:]) - 2 * MARGIN
    shape = (room / (1 + (np.array(grid) - 1) * (1 - overlap))).astype(int)
    nominal = np.indices(grid).reshape(2, -1).T * np.floor(shape * (1 - overlap))
    places = nominal + MARGIN + random.uniform(-error, error, nominal.shape)
    places[: None if whole else 2] = places[: None if whole else 2].round()
    y, x = (np.linspace(-1, 1, length) for length in shape)
    light = 1 - falloff * (y[:, None] ** 2 + x**2) / 2
    gains = 1 + random.uniform(-gain, gain, len(places))
    spectrum = None if whole else np.fft.rfft2(np.pad(stack, ((0, 0), (0, 32), (0, 32)), "reflect"))
    fields = []
    for place, factor in zip(places, gains / np.exp(np.log(gains).mean()), strict=True):
        (top, left), moved = np.floor(place).astype(int), stack
        if not whole:
            size = np.array(stack.shape[1:]) + 32
            moved = np.fft.irfft2(
                ndimage.fourier_shift(spectrum, (0, *-(place % 1)), size[1]), size
            )
        seen = moved[:, top : top + shape[0], left : left + shape[1]] * light * factor
        fields.append(seen + random.normal(0, noise, seen.shape))
    return Scan(np.array(fields, np.float32), nominal, places)


def psnr(picture, truth):
    return 10 * np.log10(255**2 / np.mean((picture - truth) ** 2))
