"""Pictures for judging a fit: one scan's edges over the other, or the two in a checkerboard.

They are made for the plane in view, from the scans' own values. A CT is shown in the soft-tissue
window, where there is something to compare with an MRI.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
from napari.utils.colormaps import Colormap

from napari_fusion.api.registered import CommonGrid
from napari_fusion.core.boxes import Box, shape_of
from napari_fusion.core.image import Image, derived
from napari_fusion.core.pixels import View
from napari_fusion.core.progress import checkpoint, held_messages
from napari_fusion.prepare.geometry.bends import on_grid
from napari_fusion.prepare.geometry.grids import Grid
from napari_fusion.prepare.geometry.resampling import repeated
from napari_fusion.prepare.scans import windows
from napari_fusion.prepare.scans.display import checkerboard, upright
from napari_fusion.viewer.layers import ORIGIN, LayerData, Loadable, image_layers
from napari_fusion.viewer.result import Result
from napari_fusion.viewer.stage import keyed
from napari_fusion.viewer.tiles import TiledArray

EDGES, CHECKERBOARD = "edges", "checkerboard"

_GREEN = Colormap([[0, 1, 0.4, 0], [0, 1, 0.4, 1]], name="edges")
_EDGE_BLUR = 1.5  # In pixels of the coarser scan.
_EDGE_STEPS = (0.12, 0.25)  # Canny's thresholds, for values from 0 to 1.
_PLANES_AT_ONCE = 4


class FitChecks:
    """Makes the layers in a worker, and keeps the scans that it has loaded for them."""

    def __init__(self, result: Result) -> None:
        self._result, self._common = result, CommonGrid(result.fusion)
        self._scans: dict[int, Image] = {}

    def layer_data(
        self, kind: str, reference: int, other: int, across: int
    ) -> dict[Hashable, LayerData]:
        """`across` is the axis of the world that runs into the screen."""
        own = Grid.of(upright(self._result.fusion.sources.images[0]))
        spacing = np.where(np.arange(3) == across, own.spacing, own.spacing.min())
        grid, names = (
            own.with_spacing(spacing.tolist()),
            [x.name for x in self._result.choice.layers],
        )
        fixed, moving = (self._on(grid, index) for index in (reference, other))
        if kind == CHECKERBOARD:
            fixed, moving = _alike(fixed, moving)
            board = checkerboard(fixed, moving)
            return keyed("under", self._layers(board, f"checkerboard {names[other]}", across))
        coarsest = max(grid.spacing.min(), Grid.of(self._scans[other]).spacing.min())
        lines = derived(moving, _Edges(moving, across, coarsest / grid.spacing.min()))
        layers = keyed("under", self._layers(fixed, f"soft tissue {names[reference]}", across))
        return layers | keyed(
            kind, self._layers(lines, f"edges {names[other]}", across, colormap=_GREEN)
        )

    def _on(self, grid: Grid, index: int) -> Image:
        if index not in self._scans:
            scan = self._common.originals[index]
            held = Loadable(scan.pixels)
            held.hold()
            scan = derived(scan, held)
            limits = windows.Limits(windows.Window("auto"), [scan], None, ct_window="soft-tissue")
            with held_messages():
                limits()
            self._scans[index] = windows.windowed(scan, limits)
        scan, transform = self._scans[index], self._common.transform(index)
        moved = derived(scan, affine=np.linalg.solve(transform.matrix, scan.affine))
        return on_grid(moved, grid, transform.bend)

    def _layers(self, image: Image, name: str, across: int, **style: Any) -> list[LayerData]:
        frame, layers = self._result.choice.frame, []
        for data, state, kind in image_layers([image], name, "map", frame, **style):
            origin = state["metadata"][ORIGIN]
            tile = [
                n if axis in "ZYXS" else 1 for axis, n in zip(origin.axes, data.shape, strict=True)
            ]
            tile[origin.axes.index("ZYX"[across])] = _PLANES_AT_ONCE
            origin.data = TiledArray(data.source, tile)
            state |= {"contrast_limits": (0, 1), "blending": "translucent_no_depth"}
            layers.append((origin.data, state, kind))
        return layers


def _alike(*images: Image) -> list[Image]:
    """A volume stands for every time point of its partner."""
    carried = {axis: n for image in images for axis, n in image.sizes.items() if axis in "PTC"}
    return [repeated(image, carried) for image in images]


class _Edges(View):
    """1 on Canny's edges in each plane across an axis. The end of a field of view is no edge."""

    def __init__(self, image: Image, across: int, pixel: float) -> None:
        super().__init__(image.pixels, dtype=np.float32)
        self.plane = [image.axes.index(axis) for axis in "ZYX" if axis != "ZYX"[across]]
        self.pixel = pixel

    def read(self, box: Box) -> np.ndarray:
        from skimage.feature import canny

        wide = [slice(0, self.shape[i]) if i in self.plane else s for i, s in enumerate(box)]
        values, edges = self.source.read(tuple(wide)), np.zeros(shape_of(tuple(wide)), self.dtype)
        planes, results = (np.moveaxis(a, self.plane, (-2, -1)) for a in (values, edges))
        low, high = np.divide(_EDGE_STEPS, self.pixel)
        for index in np.ndindex(planes.shape[:-2]):
            checkpoint()
            plane, sigma = planes[index], _EDGE_BLUR * self.pixel
            results[index] = canny(np.nan_to_num(plane), sigma, low, high, np.isfinite(plane))
        return edges[tuple(s if i in self.plane else slice(None) for i, s in enumerate(box))]
