"""Per-pixel measures of quality and activity, in 2-D and 3-D, mirrored at the border."""

from collections.abc import Sequence

import numpy as np

from napari_fusion.kernels.compiling import kernel
from napari_fusion.kernels.filters import as_floats, mirrored

# In a product, a measure counts as at least this, so that one which is 0 in all sources, such as
# the saturation of grey pictures, leaves the decision to the others.
FAINTEST = 1e-4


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


def channel_sums(values: np.ndarray) -> np.ndarray:
    """Return each channel's sum, in double precision and several times as fast as NumPy's."""
    sums = np.zeros((len(values), values.shape[-1]))
    _sum_columns(as_floats(values).reshape(len(values), -1, values.shape[-1]), sums)
    return sums.sum(axis=1)


@kernel
def _sum_columns(values: np.ndarray, sums: np.ndarray) -> None:
    for channel in range(len(values)):
        for y in range(values.shape[1]):
            for x in range(values.shape[2]):
                sums[channel, x] += values[channel, y, x]


def combine_measures(
    contrast: np.ndarray,
    values: np.ndarray,
    deep: np.ndarray,
    constants: np.ndarray,
    strengths: Sequence[float],
    multiply: bool,
    least: float,
) -> np.ndarray:
    """Turn `contrast`, in place, into its sum or product with three more measures.

    They are the saturation, exposedness and saliency of `values`, which has 1 channel or 3. `deep`
    is `values` blurred along Z, if there is such an axis. The rows of `constants` hold, for each
    channel, its share of grey, 1 / (2σ²), and its mean. In a product, strengths are 0 or 1.
    """
    dtype, planes = values.dtype, contrast.reshape(-1, *values.shape[-2:]).shape
    table = np.zeros((3, 3), dtype)
    table[:, : len(values)] = constants
    _combine(
        contrast.reshape(planes),
        values.reshape(len(values), *planes),
        deep.reshape(len(values), *planes),
        table,
        np.array([*strengths, least], dtype),
        multiply,
    )
    return contrast


@kernel
def _combine(
    result: np.ndarray,
    values: np.ndarray,
    deep: np.ndarray,
    table: np.ndarray,
    strengths: np.ndarray,
    multiply: bool,
) -> None:
    # A row at a time, since passes over whole arrays would wait for memory.
    real, last = result.dtype.type, len(values) - 1
    half, one, third, zero = real(0.5), real(1), real(1 / 3), real(0)
    of_red, of_blue, steepness = table[0, 0], table[0, 2], table[1, 0]
    for_c, for_s, for_e, for_y, least = strengths
    others, faint = one if last else zero, real(FAINTEST)
    padded = np.zeros((3, result.shape[2] + 4), result.dtype)
    growth, saliency = np.ones_like(padded[0]), np.zeros_like(padded[0])
    for z in range(result.shape[0]):
        for y in range(result.shape[1]):
            red, green, blue = values[0, z, y], values[last // 2, z, y], values[last, z, y]
            out = result[z, y]
            if for_y:
                _saliency(deep, z, y, table[2], padded, saliency)
            for x in range(len(out) if for_e else 0):
                r, g, b = red[x] - half, green[x] - half, blue[x] - half
                growth[x] = _growth((r * r + others * (g * g + b * b)) * steepness, real)
            for x in range(len(out)):
                # Relative to green, so that a grey pixel has a saturation of exactly 0.
                r, b = red[x] - green[x], blue[x] - green[x]
                g = of_red * r + of_blue * b
                r, b = r - g, b - g
                saturation, exposedness = np.sqrt((r * r + g * g + b * b) * third), one / growth[x]
                if multiply:
                    score = exposedness * (max(out[x], faint) if for_c else one)
                    score *= max(saturation, faint) if for_s else one
                    score *= max(saliency[x], faint) if for_y else one
                else:
                    score = for_c * out[x] + for_s * saturation
                    score += for_e * exposedness + for_y * saliency[x]
                out[x] = min(score, real(1e12)) if score > least else least  # Or NaN.


@kernel
def _saliency(
    values: np.ndarray, z: int, y: int, means: np.ndarray, padded: np.ndarray, out: np.ndarray
) -> None:
    """Write the distance of a row, blurred by the 5 × 5 binomial, from the means."""
    height, width = values.shape[2:]
    four, six, scale = out.dtype.type(4), out.dtype.type(6), out.dtype.type(1 / 256)
    a, b = np.uintp(mirrored(y - 2, height)), np.uintp(mirrored(y - 1, height))
    d, e = np.uintp(mirrored(y + 1, height)), np.uintp(mirrored(y + 2, height))
    for channel in range(len(values)):
        plane, row = values[channel, z], padded[channel]
        for x in range(width):
            inner = four * (plane[b, x] + plane[d, x]) + six * plane[y, x]
            row[x + 2] = plane[a, x] + plane[e, x] + inner
        for x in (-2, -1, width, width + 1):
            row[x + 2] = row[mirrored(x, width) + 2]
    p, q, r = padded[0], padded[1], padded[2]  # Channels that are not there stay 0, as their means.
    mean_p, mean_q, mean_r = means[0], means[1], means[2]
    for x in range(width):
        i = (p[x] + p[x + 4] + four * (p[x + 1] + p[x + 3]) + six * p[x + 2]) * scale - mean_p
        j = (q[x] + q[x + 4] + four * (q[x + 1] + q[x + 3]) + six * q[x + 2]) * scale - mean_q
        k = (r[x] + r[x + 4] + four * (r[x + 1] + r[x + 3]) + six * r[x + 2]) * scale - mean_r
        out[x] = np.sqrt(i * i + j * j + k * k)


@kernel
def _growth(t: float, real: type) -> float:
    """Return exp(t), to 2e-5 of itself for t up to 10. Unlike the library's, it vectorises."""
    u = t * real(1 / 16)
    square = u * u
    low = (real(1) + u) + square * (real(1 / 2) + u * real(1 / 6))
    high = (real(1 / 24) + u * real(1 / 120)) + square * (real(1 / 720) + u * real(1 / 5040))
    root = low + square * square * high
    root *= root
    root *= root
    root *= root
    return root * root
