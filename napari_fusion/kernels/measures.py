"""Per-pixel measures of quality and activity, in 2-D and 3-D, mirrored at the border."""

from collections.abc import Sequence

import numpy as np

from napari_fusion.kernels.compiling import kernel
from napari_fusion.kernels.filters import mirrored


def laplacian_magnitude(grey: np.ndarray, scales: Sequence[float]) -> np.ndarray:
    """Return the absolute sum of the second differences, each times its axis's scale squared."""
    return _differences(grey, scales, second=True)


def gradient_energy(grey: np.ndarray, scales: Sequence[float]) -> np.ndarray:
    """Return the sum of the squared central differences, each times its axis's scale squared."""
    return _differences(grey, scales, second=False)


def _differences(grey: np.ndarray, scales: Sequence[float], second: bool) -> np.ndarray:
    volume = grey.reshape(-1, *grey.shape[-2:])
    squares = np.square([0.0, *scales][-3:]).astype(grey.dtype)
    result = np.empty_like(volume)
    _sum_differences(volume, squares, second, result)
    return result.reshape(grey.shape)


@kernel
def _sum_differences(grey: np.ndarray, scales: np.ndarray, second: bool, out: np.ndarray) -> None:
    depth, height, width = grey.shape
    along_z, along_y, along_x = scales[0], scales[1], scales[2]
    padded = np.empty(width + 2, grey.dtype)
    for z in range(depth):
        for y in range(height):
            row, result = grey[z, y], out[z, y]
            a, b = grey[mirrored(z - 1, depth), y], grey[mirrored(z + 1, depth), y]
            c, d = grey[z, mirrored(y - 1, height)], grey[z, mirrored(y + 1, height)]
            for x in range(width):
                padded[x + 1] = row[x]
            padded[0], padded[width + 1] = row[mirrored(-1, width)], row[mirrored(width, width)]
            if second:
                for x in range(width):
                    twice = row[x] + row[x]
                    result[x] = abs(
                        along_z * (a[x] + b[x] - twice)
                        + along_y * (c[x] + d[x] - twice)
                        + along_x * (padded[x] + padded[x + 2] - twice)
                    )
            else:
                for x in range(width):
                    dz, dy, dx = b[x] - a[x], d[x] - c[x], padded[x + 2] - padded[x]
                    result[x] = along_z * dz * dz + along_y * dy * dy + along_x * dx * dx


def combine_measures(
    contrast: np.ndarray,
    values: np.ndarray,
    blurred: np.ndarray,
    constants: np.ndarray,
    strengths: Sequence[float],
    multiply: bool,
) -> np.ndarray:
    """Turn `contrast`, in place, into its sum or product with three more measures.

    They are the saturation and exposedness of `values`, and the saliency of `blurred`. The rows
    of `constants` hold, for each channel, its share of grey, 1 / (2σ²), and its mean.
    """
    channels, dtype = len(values), values.dtype
    _combine(
        contrast.reshape(-1),
        values.reshape(channels, -1),
        blurred.reshape(channels, -1),
        constants.astype(dtype),
        np.array(strengths, dtype),
        multiply,
    )
    return contrast


_RUN = 512


@kernel
def _combine(
    result: np.ndarray,
    values: np.ndarray,
    blurred: np.ndarray,
    constants: np.ndarray,
    strengths: np.ndarray,
    multiply: bool,
) -> None:
    measure = np.empty(_RUN, result.dtype)
    for start in range(0, len(result), _RUN):
        out = result[start : start + _RUN]
        run = measure[: len(out)]
        for x in range(len(out)):
            run[x], out[x] = out[x], multiply
        for index in range(4):
            strength = strengths[index]
            if strength == 0:
                continue
            if index == 1:
                _saturation(values, start, constants[0], run)
            elif index == 2:
                _exposedness(values, start, constants[1, 0], run)
            elif index == 3:
                _saliency(blurred, start, constants[2], run)
            if not multiply:
                for x in range(len(out)):
                    out[x] += strength * run[x]
            elif strength == 1:
                for x in range(len(out)):
                    out[x] *= run[x]
            else:
                for x in range(len(out)):
                    out[x] *= run[x] ** strength


@kernel
def _saturation(values: np.ndarray, start: int, grey: np.ndarray, out: np.ndarray) -> None:
    red, green, blue = values[0, start:], values[1, start:], values[2, start:]
    of_red, of_blue, third = grey[0], grey[2], out.dtype.type(1 / 3)
    for x in range(len(out)):
        # Relative to green, so that a grey pixel gives exactly 0.
        r, b = red[x] - green[x], blue[x] - green[x]
        level = of_red * r + of_blue * b
        r, b = r - level, b - level
        out[x] = np.sqrt((r * r + level * level + b * b) * third)


@kernel
def _exposedness(values: np.ndarray, start: int, steepness: float, out: np.ndarray) -> None:
    real = out.dtype.type
    for x in range(len(out)):
        out[x] = 0
    for channel in range(len(values)):
        row = values[channel, start:]
        for x in range(len(out)):
            out[x] += (row[x] - real(0.5)) * (row[x] - real(0.5))
    # exp(-t) as the series of exp(t / 16), inverted and squared four times: this vectorises,
    # and is within 1e-5 of the truth down to weights of 1e-6.
    for x in range(len(out)):
        u = out[x] * steepness * real(1 / 16)
        series = real(1 / 720) + u * (real(1 / 5040) + u * real(1 / 40320))
        series = real(1 / 6) + u * (real(1 / 24) + u * (real(1 / 120) + u * series))
        root = real(1) / (real(1) + u * (real(1) + u * (real(0.5) + u * series)))
        root *= root
        root *= root
        root *= root
        out[x] = root * root


@kernel
def _saliency(blurred: np.ndarray, start: int, means: np.ndarray, out: np.ndarray) -> None:
    for x in range(len(out)):
        out[x] = 0
    for channel in range(len(blurred)):
        row, mean = blurred[channel, start:], means[channel]
        for x in range(len(out)):
            out[x] += (row[x] - mean) * (row[x] - mean)
    for x in range(len(out)):
        out[x] = np.sqrt(out[x])
