"""Where the slices of a stack lie, which resampling it to another grid would forget."""

from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True, eq=False)
class SlicePlanes:
    """Parallel, evenly spaced slices, in the world or in the voxels of some grid."""

    numbering: np.ndarray  # Gives the slice at a point (z, y, x, 1), counted from 0.
    step: np.ndarray  # From a point of one slice to the same point of the next.
    count: int
    thickness: float  # In steps: less than 1 where there are gaps.
    noise: float = 0.0  # The deviation of a pixel, in the stack's units.
    is_bent: bool = False  # Whether a deformation has taken them off their planes.

    def within(self, affine: np.ndarray) -> "SlicePlanes":
        """Return the slices, given in the world, in the voxels that `affine` places there."""
        step = np.linalg.solve(affine[:-1, :-1], self.step)
        return replace(self, numbering=self.numbering @ affine, step=step)
