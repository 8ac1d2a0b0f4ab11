"""Images and files that steer a fusion without being fused."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from numpy.typing import ArrayLike

from napari_fusion.core.image import Image
from napari_fusion.io.locations import PathLike
from napari_fusion.prepare.geometry.transforms import SavedTransforms
from napari_fusion.prepare.retouch_store import Retouch


class Sliceable(Protocol):
    """An array of NumPy, Dask, Zarr or the like."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, key: Any, /) -> Any: ...


GuideImage = PathLike | Image | Sliceable
Labels = GuideImage | Retouch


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
        Painted labels, as a path or an array: 0 leaves a pixel to the method, and n takes it
        from the n-th source.
    landmarks
        For scans, by a source's number from 1: points in the reference's world, and the same
        places in that source's, each as rows of (z, y, x). They place the source, and
        registration starts from there.
    """

    masks: GuideImage | Sequence[GuideImage] | None = None
    flat_field: GuideImage | None = None
    dark_frame: GuideImage | None = None
    transforms: SavedTransforms | None = None
    retouch: Labels | None = None
    landmarks: Mapping[int, tuple[ArrayLike, ArrayLike]] | None = None
