"""What a stack of thick slices would show of a volume."""

import numpy as np

from napari_fusion.kernels.compiling import kernel

_DIFFUSION = 0.08  # More than 1/12 would flip the finest pattern.


@kernel
def smear(volume: np.ndarray, offsets: np.ndarray, taps: np.ndarray, result: np.ndarray) -> None:
    """Sum the volume, shifted by each of the (z, y, x) offsets, with its border continued."""
    depth, height, width = volume.shape
    for k in range(depth):
        for j in range(height):
            row = result[k, j]
            row[:] = 0
            for n in range(len(taps)):
                tap, shift = taps[n], offsets[n, 2]
                plane = min(max(k + offsets[n, 0], 0), depth - 1)
                line = volume[plane, min(max(j + offsets[n, 1], 0), height - 1)]
                first = min(max(-shift, 0), width)
                last = max(min(width - shift, width), first)
                for i in range(first):
                    row[i] += tap * line[0]
                inner, shifted = row[first:last], line[first + shift :]
                for i in range(last - first):
                    inner[i] += tap * shifted[i]
                for i in range(last, width):
                    row[i] += tap * line[width - 1]


@kernel
def add_misses(
    smeared: np.ndarray,
    measured: np.ndarray,
    shares: np.ndarray,
    start: np.ndarray,
    core: np.ndarray,
    shape: np.ndarray,
    numbering: np.ndarray,
    step: np.ndarray,
    last: int,
    total: np.ndarray,
) -> None:
    """Add to `total` each voxel's share of what the stack shows and the smeared volume does not.

    The stack was interpolated between its slices, so the volume is too, between the same two
    places. `numbering` maps a voxel of the whole `shape` to its slice, from 0 to `last`, and
    `step` leads from one slice to the next. The arrays begin at `start`, but `total` at `core`.
    """
    reach = max(np.sqrt(np.sum(step * step)) / 2, 1.0)
    for k in range(total.shape[0]):
        for j in range(total.shape[1]):
            z, y = core[0] + k, core[1] + j
            base = numbering[0] * z + numbering[1] * y + numbering[3]
            for i in range(total.shape[2]):
                x = core[2] + i
                share = shares[z - start[0], y - start[1], x - start[2]]
                if share == 0:
                    continue
                number = base + numbering[2] * x
                within = min(max(number, 0.0), last)
                below = np.floor(within)
                expected, outside = 0.0, 0.0
                for side in range(2):
                    part = within - below if side else 1 - (within - below)
                    if part == 0:
                        continue
                    ahead = below + side - number
                    a, b, c = z + ahead * step[0], y + ahead * step[1], x + ahead * step[2]
                    beyond = max(max(-a, a + 1 - shape[0]), max(-b, b + 1 - shape[1]))
                    outside += part * max(max(beyond, 0.0), max(-c, c + 1 - shape[2]))
                    expected += part * _between(smeared, a - start[0], b - start[1], c - start[2])
                # A slice that lies beyond the volume says nothing of it, nor does one over a hole.
                if expected == expected:
                    miss = measured[z - start[0], y - start[1], x - start[2]] - expected
                    total[k, j, i] += share * max(1 - 2 * outside / reach, 0.0) * miss


@kernel
def evened_out(volume: np.ndarray, faint: float) -> np.ndarray:
    """Let neighbours level their differences: those below `faint` freely, and edges hardly."""
    depth, height, width = volume.shape
    result = volume.copy()
    for k in range(depth):
        for j in range(height):
            up, down = min(k + 1, depth - 1), min(j + 1, height - 1)
            for i in range(width):
                right, here = min(i + 1, width - 1), volume[k, j, i]
                z, y = volume[up, j, i] - here, volume[k, down, i] - here
                x = volume[k, j, right] - here
                z, y, x = z if z == z else 0, y if y == y else 0, x if x == x else 0
                ease = _DIFFUSION * faint / np.sqrt(faint * faint + z * z + y * y + x * x)
                result[k, j, i] += ease * (z + y + x)
                result[up, j, i] -= ease * z
                result[k, down, i] -= ease * y
                result[k, j, right] -= ease * x
    return result


@kernel
def _between(volume: np.ndarray, z: float, y: float, x: float) -> float:
    depth, height, width = volume.shape
    z, y = min(max(z, 0.0), depth - 1.0), min(max(y, 0.0), height - 1.0)
    x = min(max(x, 0.0), width - 1.0)
    k, j, i = np.uintp(z), np.uintp(y), np.uintp(x)
    fz, fy, fx = z - k, y - j, x - i
    up, down, right = k + np.uintp(fz > 0), j + np.uintp(fy > 0), i + np.uintp(fx > 0)
    near = (1 - fy) * ((1 - fx) * volume[k, j, i] + fx * volume[k, j, right])
    near += fy * ((1 - fx) * volume[k, down, i] + fx * volume[k, down, right])
    far = (1 - fy) * ((1 - fx) * volume[up, j, i] + fx * volume[up, j, right])
    far += fy * ((1 - fx) * volume[up, down, i] + fx * volume[up, down, right])
    return (1 - fz) * near + fz * far
