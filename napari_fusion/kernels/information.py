"""Mutual information between samples of one volume and another volume (Mattes et al. 2003)."""

import numpy as np

from napari_fusion.kernels.compiling import kernel

BINS = 24


@kernel
def sample_points(volume: np.ndarray, matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return a row for each point: the value there, and its slopes along Z, Y and X.

    `matrix` takes points to indices. Beyond the volume, its border goes on.
    """
    found = np.empty((len(points), 4))
    depth, height, width = volume.shape
    for n in range(len(points)):
        p, q, r = points[n, 0], points[n, 1], points[n, 2]
        z = matrix[0, 0] * p + matrix[0, 1] * q + matrix[0, 2] * r + matrix[0, 3]
        y = matrix[1, 0] * p + matrix[1, 1] * q + matrix[1, 2] * r + matrix[1, 3]
        x = matrix[2, 0] * p + matrix[2, 1] * q + matrix[2, 2] * r + matrix[2, 3]
        at_z = min(max(z, 0.0), depth - 1.0)
        at_y = min(max(y, 0.0), height - 1.0)
        at_x = min(max(x, 0.0), width - 1.0)
        k, j, i = int(at_z), int(at_y), int(at_x)
        up, down, right = min(k + 1, depth - 1), min(j + 1, height - 1), min(i + 1, width - 1)
        fz, fy, fx = at_z - k, at_y - j, at_x - i
        a, b, c, d = volume[k, j, i], volume[k, down, i], volume[up, j, i], volume[up, down, i]
        da, db = volume[k, j, right] - a, volume[k, down, right] - b
        dc, dd = volume[up, j, right] - c, volume[up, down, right] - d
        near_top, far_top = a + fx * da, c + fx * dc
        near_rise, far_rise = b + fx * db - near_top, d + fx * dd - far_top
        near, far = near_top + fy * near_rise, far_top + fy * far_rise
        across = (1 - fz) * (da + fy * (db - da)) + fz * (dc + fy * (dd - dc))
        found[n, 0] = near + fz * (far - near)
        found[n, 1] = (far - near) * (z == at_z)
        found[n, 2] = (near_rise + fz * (far_rise - near_rise)) * (y == at_y)
        found[n, 3] = across * (x == at_x)
    return found


@kernel
def mutual_information(
    levels: np.ndarray,
    patches: np.ndarray,
    found: np.ndarray,
    cover: np.ndarray,
    points: np.ndarray,
) -> tuple[float, np.ndarray]:
    """Return the mean information within patches times the root of the overlap, and its slope.

    `levels` are the points' own bins. `found` and `cover` come from `sample_points`, by whose
    matrix the slope is taken: values from 0 to 1, and how much each point counts. Values are
    spread over four bins by a cubic B-spline, and points fade out, so the result is smooth.
    """
    joint, slope = np.zeros((patches.max() + 1, BINS, BINS + 3)), np.zeros((3, 4))
    width, spread = BINS - 1.001, np.empty((len(points), 4))
    for n in range(len(points)):
        first = int(found[n, 0] * width)
        t = found[n, 0] * width - first
        spread[n, 0], spread[n, 3] = (1 - t) ** 3 / 6, t**3 / 6
        spread[n, 1] = (3 * t**3 - 6 * t**2 + 4) / 6
        spread[n, 2] = 1 - spread[n, 0] - spread[n, 1] - spread[n, 3]
        for k in range(4):
            joint[patches[n], levels[n], first + k] += cover[n, 0] * spread[n, k]
    covered, information = joint.sum(), 0.0
    if covered < 1:
        return 0.0, slope
    for table in joint:  # Each count is replaced by its logarithmic term.
        own, other = table.sum(axis=1), table.sum(axis=0)
        total = own.sum()
        for j in range(BINS):
            for i in range(BINS + 3):
                if table[j, i] > 1e-12:
                    term = np.log(table[j, i] * total / (own[j] * other[i]))
                    information += table[j, i] * term / covered
                    table[j, i] = term
    for n in range(len(points)):
        first = int(found[n, 0] * width)
        t = found[n, 0] * width - first
        row = joint[patches[n], levels[n]]
        by_value = row[first + 3] * t**2 - row[first] * (1 - t) ** 2
        by_value += row[first + 1] * (3 * t**2 - 4 * t) + row[first + 2] * (1 + 2 * t - 3 * t**2)
        by_value *= cover[n, 0] * width / 2
        by_cover = -information / 2
        for k in range(4):
            by_cover += spread[n, k] * row[first + k]
        for axis in range(3):
            along = by_value * found[n, 1 + axis] + by_cover * cover[n, 1 + axis]
            slope[axis, 0] += along * points[n, 0]
            slope[axis, 1] += along * points[n, 1]
            slope[axis, 2] += along * points[n, 2]
            slope[axis, 3] += along
    factor = np.sqrt(covered / len(points))
    return information * factor, slope * (factor / covered)
