"""The compiled loop that generates one plane of a box of the huge focus stack."""

import numpy as np

from napari_fusion.kernels.compiling import kernel


@kernel
def render(
    plane: np.ndarray,
    rows: tuple[np.ndarray, np.ndarray],
    runs: np.ndarray,
    rights: np.ndarray,
    tables: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    numbers: tuple[float, float, float, int],
) -> None:
    """Fill `plane`, run by run.

    A run is a stretch of columns within one cell of the coarse maps and one copy of the patch:
    its start and stop, its cell, and its first column in the patch. `rows` holds each row's
    place on the maps and in the patch; `rights` each column's place within its cell.
    """
    maps, bank, grain, levels = tables
    top, focus, noise, shift = numbers
    for j in range(len(plane)):
        above = int(rows[0][j])
        down, row = rows[0][j] - above, rows[1][j]
        grain_row = np.uint64((row + shift) % len(grain))
        for run in range(len(runs)):
            start, stop, cell, column = runs[run, 0], runs[run, 1], runs[run, 2], runs[run, 3]
            height = maps[0, above, cell] * (1 - down) + maps[0, above + 1, cell] * down
            left = maps[1, above, cell] * (1 - down) + maps[1, above + 1, cell] * down
            right = maps[1, above, cell + 1] * (1 - down) + maps[1, above + 1, cell + 1] * down
            level = levels[int(abs(height * top - focus))]
            for k in range(stop - start):
                here, there = np.uint64(start + k), np.uint64(column + k)
                marking = np.float32(left) + np.float32(right - left) * rights[here]
                signal = np.float32(bank[row, level, there]) * marking
                plane[j, here] = (
                    np.int32(signal + np.float32(noise) * grain[grain_row, there]) + 999
                )
