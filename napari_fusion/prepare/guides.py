"""Images and files that steer a fusion without being fused."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, kw_only=True, eq=False)
class Guides:
    """Data that steers a fusion. Recipes record which were used, but never hold their paths.

    Parameters
    ----------
    masks
        Multipliers of the sources' weights: a list with a path, `Image` or array for each
        source, or one stack of them.
    flat_field, dark_frame
        Calibration frames, each a path, `Image` or array.
    transforms
        Saved transforms, used in place of aligning or registering: a path, a list of paths, or
        the `details["transforms"]` of an earlier fusion.
    retouch
        Painted labels, as a path or an array: 0 leaves a pixel, and n takes it from source n - 1.
    """

    masks: Any = None
    flat_field: Any = None
    dark_frame: Any = None
    transforms: Any = None
    retouch: Any = None
