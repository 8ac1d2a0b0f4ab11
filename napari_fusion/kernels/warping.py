"""Affine resampling of frames with a six-tap filter."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from napari_fusion.core.boxes import Box, Shape, shape_of
from napari_fusion.kernels.compiling import kernel

_TAPS = 6
_BEFORE = _TAPS // 2 - 1
# Positions are fixed-point numbers; the leading bits of the fraction pick a row of weights.
_FRACTION_BITS, _PHASE_BITS = 32, 10
_PHASES = 1 << _PHASE_BITS


def _weight_table() -> np.ndarray:
    """Return the weights of least squared error over a photograph's falling spectrum.

    They reproduce parabolas exactly; Lanczos's do not, and misplace smooth edges by 0.02 pixels.
    """
    taps, phases = np.arange(_TAPS) - _BEFORE, np.arange(_PHASES) / _PHASES
    frequencies = np.linspace(0, 0.75 * np.pi, 33)[1:, None]

    def responses(places: np.ndarray) -> np.ndarray:
        waves = np.vstack([np.cos(frequencies * places), np.sin(frequencies * places)])
        moments = places ** np.arange(3)[:, None]
        return np.vstack([waves / np.vstack([frequencies] * 2), 1e6 * moments])

    return (np.linalg.pinv(responses(taps)) @ responses(phases)).T.round(9).copy()


_WEIGHTS = _weight_table()


def support(matrix: np.ndarray, box: Box) -> Box:
    """Return the source pixels that `warp` needs for a box; they may lie outside the frame."""
    rows, columns = ((side.start, side.stop - 1) for side in box)
    corners = matrix[:2] @ np.transpose([(y, x, 1) for y in rows for x in columns])
    reach = _TAPS // 2 + np.array([1 + _TAPS * abs(matrix[0, 1] / matrix[1, 1]), 2])
    low, high = np.floor(corners.min(axis=1) - reach), np.ceil(corners.max(axis=1) + reach) + 1
    return tuple(slice(int(start), int(stop)) for start, stop in zip(low, high, strict=True))


def warp(source: np.ndarray, held: Box, matrix: np.ndarray, box: Box) -> np.ndarray:
    """Return a box of a resampled frame, as floats shaped (rows, columns, channels).

    `source` holds the box `held` of the frame; beyond it, its edge is repeated. `matrix` maps the
    result's pixels to the frame's, and rotates by less than 45°.
    """
    pairs = list(zip(held, support(matrix, box), strict=True))
    margins = [(max(0, h.start - n.start), max(0, n.stop - h.stop)) for h, n in pairs]
    real = np.result_type(source.dtype, np.float32)
    if source.dtype not in (np.uint8, np.uint16):
        source = source.astype(real, copy=False)
    if np.any(margins):
        source = np.pad(source, [*margins, (0, 0)], "edge")
    origin = [side.start - margin[0] for side, margin in zip(held, margins, strict=True)]
    starts = np.array([*origin, box[0].start, box[1].start])
    shape = (*shape_of(box), source.shape[2])
    # RGB is filtered as four lanes: the spare one lands on the next pixel, or in this padding.
    lanes = (0,) * (4 if shape[2] == 3 else shape[2])
    flat = np.empty(math.prod(shape) + 1, real)
    source, matrix = np.require(source, None, ["C", "W"]), np.array(matrix, float, order="C")
    _warp(source, matrix, starts, shape[:2], _WEIGHTS.astype(real).ravel(), lanes, flat)
    return flat[:-1].reshape(shape)


def covered_columns(matrix: np.ndarray, rows: np.ndarray, shape: Shape) -> np.ndarray:
    """Return the first and the last column of each row that `matrix` puts inside a frame."""
    slopes = np.where(np.abs(matrix[:2, 1:2]) < 1e-12, 1e-12, matrix[:2, 1:2])
    offsets = matrix[:2, :1] * rows + matrix[:2, 2:]
    slack = 1e-3
    ends = (-slack - offsets) / slopes, (np.array(shape)[:, None] - 1 + slack - offsets) / slopes
    first, last = np.minimum(*ends).max(axis=0), np.maximum(*ends).min(axis=0)
    return np.array([np.ceil(first), np.floor(last)])


def blank_outside(values: np.ndarray, matrix: np.ndarray, box: Box, shape: Shape) -> None:
    """Set to NaN the pixels of a warped box that `matrix` puts outside a frame of `shape`."""
    limits = covered_columns(matrix, np.arange(box[0].start, box[0].stop), shape) - box[1].start
    starts, stops = np.clip(limits + np.array([[0], [1]]), 0, values.shape[1]).astype(int)
    columns = np.arange(values.shape[1])
    left, right = slice(0, starts.max()), slice(stops.min(), None)
    values[:, left][columns[left] < starts[:, None]] = np.nan
    values[:, right][columns[right] >= stops[:, None]] = np.nan


@kernel
def _warp(
    source: np.ndarray,
    matrix: np.ndarray,
    starts: np.ndarray,
    shape: Shape,
    weights: np.ndarray,
    lanes: tuple[int, ...],
    result: np.ndarray,
) -> None:
    """Filter down the columns that a row crosses, then along it: one sheared 6 × 6 kernel.

    Positions come from coordinates in the whole frame, so they do not depend on the box.
    """
    (height, width), depth = shape, source.shape[2]
    flat, stride = source.ravel(), source.shape[1] * depth
    line = np.zeros(stride + 1, result.dtype)
    slope = matrix[0, 1] / matrix[1, 1]
    one, coarse = 1 << _FRACTION_BITS, _FRACTION_BITS - _PHASE_BITS
    half_phase = 1 << (coarse - 1)
    step_x, step_y = int(matrix[1, 1] * one), int(slope * one)
    for y in range(height):
        across = matrix[1, 0] * (starts[2] + y) + matrix[1, 2]
        level = matrix[0, 0] * (starts[2] + y) + matrix[0, 2] - slope * across
        start_x = int(across * one) + half_phase + starts[3] * step_x
        first = (start_x >> _FRACTION_BITS) - _BEFORE
        count = ((start_x + (width - 1) * step_x) >> _FRACTION_BITS) - _BEFORE + _TAPS - first
        start_y = int(level * one) + half_phase + first * step_y
        corner = (first - starts[1]) * depth - (_BEFORE + starts[0]) * stride
        for i in range(count):
            at = start_y + i * step_y
            place = corner + (at >> _FRACTION_BITS) * stride + i * depth
            phase = (at >> coarse) & (_PHASES - 1)
            _filter(flat, place, stride, weights, phase * _TAPS, line, i * depth, lanes)
        for x in range(width):
            at = start_x + x * step_x
            place = ((at >> _FRACTION_BITS) - _BEFORE - first) * depth
            phase = (at >> coarse) & (_PHASES - 1)
            to = (y * width + x) * depth
            _filter(line, place, depth, weights, phase * _TAPS, result, to, lanes)


def _type_filter(typing, values, place, stride, weights, row, out, to, lanes):  # type: ignore[no-untyped-def]
    """Set out[to + c] = Σ weights[row + t] · values[place + t · stride + c], for each lane c.

    numba cannot put a pixel's colours in one vector register, which is three times as fast.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def pointer(array: int, index: Any, count: int) -> Any:
            kind = signature.args[array]
            data = context.make_array(kind)(context, builder, arguments[array]).data
            vector = ir.VectorType(context.get_data_type(kind.dtype), count)
            return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())

        count = lanes.count
        reals = ir.VectorType(context.get_data_type(out.dtype), count)
        spread = ir.Constant(ir.VectorType(ir.IntType(32), count), None)
        at, step, tap, total = arguments[1], arguments[2], arguments[4], ir.Constant(reals, None)
        for _ in range(_TAPS):
            samples = builder.load(pointer(0, at, count), align=1)
            if values.dtype != out.dtype:
                samples = builder.uitofp(samples, reals)
            weight = builder.load(pointer(3, tap, 1), align=1)
            product = builder.fmul(samples, builder.shuffle_vector(weight, weight, spread))
            total = builder.fadd(total, product)
            at, tap = builder.add(at, step), builder.add(tap, tap.type(1))
        builder.store(total, pointer(5, arguments[6], count), align=1)

    whole = types.intp
    return types.void(values, whole, whole, weights, whole, out, whole, lanes), generate


_filter: Any = intrinsic(_type_filter)
