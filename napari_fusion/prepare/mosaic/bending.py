"""A lens or scanner bends the sides of each field, so that no one shift fits a whole overlap.

With y and x from -1 to 1, a point is seen too far down by bends[0] / 2 · y · (x² − ½), and
likewise along x. So the bend of an axis is by how much the shift at the ends of an overlap
exceeds that in its middle, and a field's place is that at which the worst mismatch is least.
"""

from collections.abc import Sequence

import numpy as np

from napari_fusion.core.boxes import Box, grow, shape_of
from napari_fusion.core.image import Image
from napari_fusion.core.pixels import View
from napari_fusion.engine.loading import working_type
from napari_fusion.kernels.stitching import TAPS, lanczos, straighten
from napari_fusion.prepare.mosaic.matching import ShiftFound, mean_shift

Bends = tuple[float, float]

_VISIBLE = 1.0  # Pixels. Resampling would cost more sharpness than a smaller bend does.
_PHASES = 64


def find_bends(found: Sequence[ShiftFound], shape: np.ndarray) -> Bends:
    """Return the bends that the overlaps agree on, since all fields share one lens."""
    each: tuple[list[float], list[float]] = ([], [])
    for overlap in found:
        axis, bows = _bows(overlap, shape)
        if len(bows) >= 4 and np.ptp(bows) > 0.2:
            shifts = np.array([spot.shift[axis] for spot in overlap.spots])
            slope, level = np.polyfit(bows, shifts, 1)
            if np.abs(shifts - slope * bows - level).max() < 0.3 + 0.1 * abs(slope):
                each[axis].append(slope)
    down, across = map(_agreed, each)
    return (down, across) if max(abs(down), abs(across)) > _VISIBLE else (0.0, 0.0)


def _agreed(bends: list[float]) -> float:
    if len(bends) < 2:
        return 0.0
    usual = float(np.median(bends))
    return usual if np.median(np.abs(np.array(bends) - usual)) < abs(usual) / 3 else 0.0


def _bows(overlap: ShiftFound, shape: np.ndarray) -> tuple[int, np.ndarray]:
    """Return the axis across an overlap, and what a bend of 1 adds to each spot's shift."""
    axis = int(np.argmax(np.abs(overlap.shift) / shape))
    along = np.array([spot.centre[1 - axis] for spot in overlap.spots]) / shape[1 - axis] * 2 - 1
    return axis, (along**2 - 0.5) * overlap.shift[axis] / shape[axis]


def unbent(overlap: ShiftFound, bends: Bends, shape: np.ndarray) -> np.ndarray:
    """Return the shift between the straightened fields."""
    axis, bows = _bows(overlap, shape)
    moves = np.outer(bows * bends[axis], np.eye(2)[axis])
    spots = zip(overlap.spots, moves, strict=True)
    return mean_shift([spot._replace(shift=spot.shift - move) for spot, move in spots])


class Straightened(View):
    """Fields without their bends, as floats."""

    def __init__(self, plane: Image, bends: Bends) -> None:
        super().__init__(plane.pixels, dtype=working_type(plane.dtype))
        self.rows, self.bends = plane.axes.index("Y"), np.array(bends)
        self.taps = np.array([lanczos(phase / _PHASES) for phase in range(_PHASES)])

    def read(self, box: Box) -> np.ndarray:
        plane = slice(self.rows, self.rows + 2)
        reach = np.zeros(self.ndim, int)
        reach[plane] = np.abs(self.bends) // 4 + TAPS
        held = grow(box, reach.tolist(), [1] * self.ndim, self.shape)
        source = self.source.read(held)
        samples = shape_of(box)[plane.stop :] or (1,)
        source = np.moveaxis(source.reshape(-1, *shape_of(held[plane]), *samples), -1, 1)
        values = np.empty((*source.shape[:2], *shape_of(box[plane])), self.dtype)
        corners = np.array([[side.start for side in each[plane]] for each in (held, box)])
        for index in np.ndindex(source.shape[:2]):
            picture, shape = np.array(source[index], self.dtype, order="C"), self.shape[plane]
            straighten(picture, values[index], corners, np.array(shape), self.bends, self.taps)
        return np.moveaxis(values, 1, -1).reshape(shape_of(box))
