"""The compiled loop that generates a box of the huge focus stack."""

import numpy as np

from napari_fusion.kernels.compiling import kernel


@kernel
def render(
    values: np.ndarray,
    indices: tuple[np.ndarray, np.ndarray, np.ndarray],
    places: tuple[np.ndarray, np.ndarray],
    tables: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    numbers: tuple[int, int, float],
) -> None:
    """Fill `values`, whose pixels have these full-resolution `indices` and `places` on the maps."""
    planes, rows, columns = indices
    maps, bank, grain, levels = tables
    steps_per_plane, top, noise = numbers
    wrap = bank.shape[-1] - 1
    lefts = places[1].astype(np.uint32)
    rights = (places[1] - lefts).astype(np.float32)
    wrapped = (columns & wrap).astype(np.uint32)
    lines = np.empty((2, maps.shape[-1]), np.float32)
    heights, markings = lines[0], lines[1]
    for j, row in enumerate(rows):
        above = int(places[0][j])
        down = places[0][j] - above
        for k in range(lefts[0], lefts[-1] + 2):
            height = maps[0, above, k] * (1 - down) + maps[0, above + 1, k] * down
            heights[k] = height * top * steps_per_plane
            markings[k] = maps[1, above, k] * (1 - down) + maps[1, above + 1, k] * down
        patches = bank[:, row & wrap]
        for i, plane in enumerate(planes):
            focus, line = np.float32(plane * steps_per_plane), values[i, j]
            specks = grain[(row + 37 * plane) & wrap]
            for k in range(len(columns)):
                left, right = lefts[k], rights[k]
                beside = left + np.uint32(1)
                height = heights[left] + (heights[beside] - heights[left]) * right
                marking = markings[left] + (markings[beside] - markings[left]) * right
                patch = patches[levels[np.uint32(abs(height - focus))], wrapped[k]]
                speck = np.float32(noise) * specks[wrapped[k]]
                line[k] = np.float32(patch) * marking + speck + np.float32(1000)
