"""What the steps for scans share."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from napari_fusion.core.image import Image
from napari_fusion.prepare.geometry.grids import Grid, has_geometry
from napari_fusion.prepare.geometry.transforms import Movements
from napari_fusion.prepare.scans import windows
from napari_fusion.prepare.scans.overlay import overlay_index
from napari_fusion.prepare.scans.placement import REGISTERED, parse_placement
from napari_fusion.prepare.step import Step


class ScanStep(Step):
    """A step for a list of sources. Planes among volumes are left for the last step to refuse."""

    def is_wanted(self) -> bool:
        return self.given.stack is None and len({m.space for m in self.given.images}) == 1

    @cached_property
    def coloured(self) -> int | None:
        if self.volumes.thick_slices:
            return None
        return overlay_index(self.given.images, self.volumes.overlay)

    @property
    def reference(self) -> int:
        return 1 if self.coloured == 0 else 0

    @property
    def has_scans(self) -> bool:
        return any(image.metadata.scan for image in self.given.images)

    @property
    def moves(self) -> bool:
        given = isinstance(self.saved, Movements) or bool(self.guides.landmarks)
        return given or self.registers

    @property
    def registers(self) -> bool:
        """Whether registration was asked for, by any of the settings that ask for it."""
        volumes = self.volumes
        named = REGISTERED in map(parse_placement, volumes.placement)
        return volumes.register or volumes.refine or named or volumes.registration == "deformable"

    def needs_grid(self, placed: Sequence[Image]) -> bool:
        asked = self.moves or self.volumes.spacing is not None or self.volumes.thick_slices
        return asked or self.has_scans or _differ_in_geometry(placed)

    def needs_windows(self, images: Sequence[Image]) -> bool:
        if self.volumes.thick_slices:
            return bool(self.volumes.windows)
        if self.given.stack is None and (self.has_scans or self.coloured is not None):
            return True
        if self.volumes.colours:
            return True
        # 8-bit pictures are windowed already, so the automatic window leaves them as they are.
        if all(image.dtype == np.uint8 for image in images):
            return any(windows.parse_window(spec).kind != "auto" for spec in self.volumes.windows)
        return bool(self.volumes.windows)


def _differ_in_geometry(images: Sequence[Image]) -> bool:
    """Say whether the images state different grids. Mere sizes that differ are a mistake."""
    grids = [Grid.of(image) for image in images]
    if all(grid.matches(grids[0]) for grid in grids):
        return False
    if any(image.metadata.scan for image in images):
        return True
    calibrated = [any(image.units) for image in images]
    if any(calibrated) and not all(map(has_geometry, images)):
        return False
    if all(calibrated) and "Z" in images[0].axes:
        return True
    return not all(Grid(grids[0].shape, grid.affine).matches(grids[0]) for grid in grids)
