"""Finding the frames of a focus stack that are blank, or exposed quite unlike the others.

Defocus changes a plane's coarse brightness only slowly. Light in a confocal stack may come and go
within a plane or two, but then the planes around it do not agree with each other.
"""

from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from napari_fusion.core.boxes import Box
from napari_fusion.core.progress import warn
from napari_fusion.methods.base import Scene

_FEWEST = 4
_WINDOW, _CELLS = 96, 3  # The side of the window, and how many cells lie along it.
_WITNESSES = 4
_AGREEMENT = 0.07  # The witnesses' greatest difference from their median, as a share of it.
_FLAT = 0.05  # Of the witnesses' deviation; defocus alone never flattens a cell so suddenly.
_ODD = 1.2  # As a ratio of brightness.


def usable_frames(scene: Scene) -> tuple[int, ...]:
    """Return the indices of the sound frames, and warn of the others."""
    everything = tuple(range(scene.count))
    if scene.count < _FEWEST or len(scene.shape) != 2:
        return everything
    # One window clears nearly every stack. Only suspects and their witnesses are read further.
    centre, *others = _windows(scene)
    cells = dict(enumerate(scene.each(partial(_cells, scene, centre))))
    if _is_smooth(np.array(list(cells.values()))):
        return everything
    odd = [index for index in everything if _oddness(index, cells, scene.count) > 0.2]
    for box in others:
        wanted = {other for index in odd for other in (index, *_witnesses(index, scene.count))}
        cells = {i: np.hstack([cells[i], _cells(scene, box, i)]) for i in wanted}
    odd = [index for index in odd if _oddness(index, cells, scene.count) > 0.7]
    if not odd or 2 * len(odd) >= scene.count:
        return everything
    names = ", ".join(map(str, sorted(scene.numbers[i] if scene.numbers else i for i in odd)))
    warn(
        f"Left out {'plane' if len(odd) == 1 else 'planes'} {names}: blank, or far brighter or "
        "darker than the planes around; if the light flickered, set match_exposure."
    )
    return tuple(index for index in everything if index not in odd)


def _is_smooth(cells: np.ndarray) -> bool:
    """Return whether no frame can be odd, which is quicker to tell than whether one is."""
    spans = sliding_window_view(cells, min(_WITNESSES + 1, len(cells)), axis=0)
    least, most = spans.min(-1), spans.max(-1)
    steady, textured = most[:, 0] <= _ODD * least[:, 0], least[:, 1] >= _FLAT * most[:, 1]
    return bool((steady & textured).all())


def _windows(scene: Scene) -> list[Box]:
    return [
        tuple(map(_side, place, scene.shape))
        for place in ((0.5, 0.5), (0.2, 0.2), (0.2, 0.8), (0.8, 0.2), (0.8, 0.8))
    ]


def _side(share: float, length: int) -> slice:
    side = min(_WINDOW, length)
    # Starting on a round number, it lies within one chunk of most stores.
    start = int(share * length) // 128 * 128 if length >= 512 else int(share * (length - side))
    return slice(start, start + side)


def _cells(scene: Scene, box: Box, index: int) -> np.ndarray:
    """Return the mean and the deviation of the luminance in each cell; NaN if any is missing."""
    values, valid, _ = scene.tile(box).read(index)
    plane = np.einsum("c,cyx->yx", scene.guide, values)
    if valid is not None:
        plane[~valid] = np.nan
    counts = [min(_CELLS, length) for length in plane.shape]
    rows, columns = (length // count for length, count in zip(plane.shape, counts, strict=True))
    blocks = plane[: rows * counts[0], : columns * counts[1]].reshape(counts[0], rows, -1, columns)
    blocks = blocks.swapaxes(1, 2).reshape(-1, rows * columns)
    blocks = blocks.astype(float)  # So that a flat cell's deviation is exactly 0.
    return np.array([blocks.mean(axis=1), blocks.std(axis=1)])


def _witnesses(index: int, count: int) -> list[int]:
    start = min(max(index - _WITNESSES // 2, 0), max(count - _WITNESSES - 1, 0))
    return [i for i in range(start, min(start + _WITNESSES + 1, count)) if i != index]


def _oddness(index: int, cells: dict[int, np.ndarray], count: int) -> float:
    """Return the share of the cells that say that a frame is blank, too bright or too dark."""
    own, around = cells[index], np.array([cells[i] for i in _witnesses(index, count)])
    # Cells that are missing, clipped or black in the witnesses say nothing.
    telling = np.isfinite(own[0]) & (np.sort(around[:, 1], axis=0)[1] > 0)
    telling &= np.isfinite(around[:, 0]).all(axis=0)
    if not telling.any():
        return 0
    (mean, deviation), around = own[:, telling], np.sort(around[..., telling], axis=0)
    usual, texture = around[len(around) // 2, 0], around[1, 1]
    flat = deviation < _FLAT * texture
    if flat.all() and np.ptp(mean) < _FLAT * (np.ptp(usual) + texture.max()):
        return 1
    # All witnesses but one must agree: two odd frames may be neighbours.
    differences = np.sort(np.abs(around[:, 0] - usual), axis=0)[-2 if len(around) > 3 else -1]
    if not (usual > 0).all() or differences.sum() > _AGREEMENT * usual.sum():
        return 0
    clipped = flat & (mean > usual)
    return max(np.mean((mean > _ODD * usual) | clipped), np.mean(mean * _ODD < usual))
