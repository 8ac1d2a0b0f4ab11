"""Sampling a volume on another grid."""

import numpy as np

from napari_fusion.kernels.compiling import kernel

# A voxel covers half a step on each side of its centre; headers round their positions.
REACH = 0.501


@kernel
def resample(
    source: np.ndarray,
    source_start: np.ndarray,
    source_shape: np.ndarray,
    matrix: np.ndarray,
    start: np.ndarray,
    nearest: bool,
    fill: float,
    result: np.ndarray,
) -> None:
    """Interpolate part of a volume trilinearly, or by its nearest voxel; NaN is missing.

    `matrix` maps the indices of the whole result to those of the whole source, which has
    `source_shape`. `result` and `source` are the parts from `start` and `source_start` on.
    """
    end_z, end_y, end_x = source_shape[0] - 1.0, source_shape[1] - 1.0, source_shape[2] - 1.0
    first_z, first_y, first_x = source_start[0], source_start[1], source_start[2]
    depth, height, width = source.shape
    flat = source.ravel()
    real = source.dtype.type
    step_z, step_y, step_x = matrix[0, 2], matrix[1, 2], matrix[2, 2]
    count = result.shape[2]
    corners = np.empty(count, np.int64)
    parts = np.empty((3, count), source.dtype)
    along_z, along_y, along_x = parts[0], parts[1], parts[2]
    # The lower corner stays one short of the end, so that its neighbours always exist.
    top_z, top_y, top_x = max(depth - 2.0, 0.0), max(height - 2.0, 0.0), max(width - 2.0, 0.0)
    next_z = np.uint64(height * width if depth > 1 else 0)
    next_y = np.uint64(width if height > 1 else 0)
    next_x = np.uint64(1 if width > 1 else 0)
    for k in range(result.shape[0]):
        for j in range(result.shape[1]):
            plane, line, column = start[0] + k, start[1] + j, start[2]
            base_z = matrix[0, 0] * plane + matrix[0, 1] * line + matrix[0, 3]
            base_y = matrix[1, 0] * plane + matrix[1, 1] * line + matrix[1, 3]
            base_x = matrix[2, 0] * plane + matrix[2, 1] * line + matrix[2, 3]
            # Positions come in a loop of their own, which is vectorised.
            for i in range(count):
                z = base_z + step_z * (column + i)
                y = base_y + step_y * (column + i)
                x = base_x + step_x * (column + i)
                beyond = max(max(-z, z - end_z), max(max(-y, y - end_y), max(-x, x - end_x)))
                z = min(max(z, 0.0), end_z) - first_z
                y = min(max(y, 0.0), end_y) - first_y
                x = min(max(x, 0.0), end_x) - first_x
                if nearest:
                    z, y, x = np.floor(z + 0.5), np.floor(y + 0.5), np.floor(x + 0.5)
                low_z = min(np.floor(z), top_z)
                low_y = min(np.floor(y), top_y)
                low_x = min(np.floor(x), top_x)
                along_z[i], along_y[i], along_x[i] = z - low_z, y - low_y, x - low_x
                corner = (low_z * height + low_y) * width + low_x
                corners[i] = np.int64(corner) if beyond <= REACH else -1
            row = result[k, j]
            for i in range(count):
                if corners[i] < 0:
                    row[i] = fill
                    continue
                a = np.uint64(corners[i])
                b, c = a + next_y, a + next_z
                d = c + next_y
                fz, fy, fx = along_z[i], along_y[i], along_x[i]
                gz, gy, gx = real(1) - fz, real(1) - fy, real(1) - fx
                near = gy * (gx * flat[a] + fx * flat[a + next_x])
                near += fy * (gx * flat[b] + fx * flat[b + next_x])
                far = gy * (gx * flat[c] + fx * flat[c + next_x])
                far += fy * (gx * flat[d] + fx * flat[d + next_x])
                value = gz * near + fz * far
                if value != value:
                    total, cover = 0.0, 0.0
                    for n in range(8):
                        up, down, right = n >> 2, n >> 1 & 1, n & 1
                        sample = flat[
                            a
                            + np.uint64(up) * next_z
                            + np.uint64(down) * next_y
                            + np.uint64(right) * next_x
                        ]
                        if sample == sample:
                            weight = (fz if up else gz) * (fy if down else gy)
                            weight *= fx if right else gx
                            total += weight * sample
                            cover += weight
                    value = real(total / cover if cover >= 0.5 else fill)
                row[i] = value
