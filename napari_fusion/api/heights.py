"""A fusion's depth as physical heights, and as a textured surface."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from napari_fusion.core.boxes import Box
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image, derived, picked, reduced, transposed
from napari_fusion.core.pixels import Pixels, View
from napari_fusion.core.sources import Sources
from napari_fusion.engine.products import runner_behind
from napari_fusion.engine.runner import Runner
from napari_fusion.engine.tile_loop import computed
from napari_fusion.io.mesh import Mesh

_TEXTURE_SIDE = 2048


def plane_heights(sources: Sources, z_step: float | None = None) -> tuple[np.ndarray, str | None]:
    """Return the height of each fused plane, and its unit.

    They are the recorded positions, or else follow from the stack's affine. A `z_step`, in the
    unit of the pixel size, replaces both.
    """
    stack, first = sources.stack, sources.images[0]
    indices = np.array(sources.places or range(len(sources.images)), float)
    if z_step is not None:
        if z_step == 0 or not math.isfinite(z_step):
            raise FusionError(f"The z-step must be a number other than 0, not {z_step}.")
        return indices * z_step, first.units[-1]
    if stack is None:
        return indices, None
    recorded = np.array(stack.metadata.z_positions or (), float)
    # A stage that did not do the focusing records one position for all planes.
    if len(recorded) == len(indices) and np.isfinite(recorded).all() and np.ptp(recorded) > 0:
        return recorded, stack.units[0]
    step = math.copysign(stack.spacing[0], stack.affine[0, 0])
    return stack.affine[0, -1] + step * indices, stack.units[0]


def heights(depth: Image | None, sources: Sources, z_step: float | None = None) -> Image:
    """Return the depth map as lazy float32 heights, whose unit is `metadata.value_unit`."""
    if depth is None or "Z" in depth.axes:
        raise FusionError(
            "This fusion has no heights; fuse the planes of a stack with focus or depth-map."
        )
    levels, unit = plane_heights(sources, z_step)
    pixels: Pixels = _Heights(depth.pixels, levels[None])
    stack = sources.stack
    if stack is not None and "P" in depth.axes and stack.metadata.positions:
        places = (replace(sources, stack=picked(stack, "P", i)) for i in range(stack.sizes["P"]))
        each = np.array([plane_heights(place, z_step)[0] for place in places])
        pixels = _Heights(depth.pixels, each, depth.axes.index("P"))
    if sources.ground is not None:
        own, is_stepped = plane_heights(sources)[0], z_step is not None and len(levels) > 1
        scale = (levels[-1] - levels[0]) / (own[-1] - own[0]) if is_stepped else 1.0
        pixels = _OnGround(pixels, depth.axes, sources.ground, float(scale))
    return derived(depth, pixels, value_unit=unit, value_range=None, z_positions=None)


def surface(
    heights: Image, image: Image, max_side: int = 512, at: Mapping[str, int] | None = None
) -> Mesh:
    """Compute the surface, with at most `max_side` vertices a side, in the fused image's colours.

    `at` gives the index along P, T and C, which is 0 by default. Pixels that are NaN or
    transparent in the fused image leave holes.
    """
    full = one_plane(heights, at or {})
    if min(full.shape) < 2 or max_side < 2:
        raise FusionError("A surface needs at least 2 × 2 points; fuse a larger area.")
    grid = _within(full, max_side)
    picture = _within(one_plane(image, at or {}), max(_TEXTURE_SIDE, max_side))
    # Each tile is reduced where it is fused, so that a cluster sends back only the overviews.
    levels, values = computed(
        [grid, picture], runner_behind(image.pixels) or Runner(), "Fusing the surface"
    )
    indices = np.stack([*np.indices(levels.shape), np.ones(levels.shape)]).reshape(3, -1)
    world = grid.affine @ indices
    values = np.atleast_3d(values)
    texture = _display_colours(values)
    sides = np.array(texture.shape[:2])
    places = (np.linalg.solve(picture.affine, world)[:2].T + 0.5) / sides
    rows, columns = np.clip(places * sides, 0, sides - 1).astype(int).T
    known = _is_covered(values[rows, columns]) & np.isfinite(levels.ravel())
    faces = _triangles(levels.shape)
    return Mesh(
        vertices=np.column_stack([levels.ravel(), world[0], world[1]])[known],
        faces=(np.cumsum(known) - 1)[faces[known[faces].all(axis=1)]].astype(np.int32),
        colours=(texture[rows, columns] / np.float32(255))[known],
        texture=texture,
        texcoords=places[known, ::-1].clip(0, 1).astype(np.float32),
        units=(full.metadata.value_unit, *full.units),
    )


class _Heights(View):
    """`levels` has a row of the planes' heights for each position along `axis`, or one for all."""

    def __init__(self, depth: Pixels, levels: np.ndarray, axis: int | None = None) -> None:
        super().__init__(depth, dtype=np.float32)
        self.levels, self.axis = levels, axis

    def read(self, box: Box) -> np.ndarray:
        depth, planes = self.source.read(box), np.arange(self.levels.shape[1])
        if self.axis is None:
            return np.interp(depth, planes, self.levels[0]).astype(np.float32)
        places = zip(np.moveaxis(depth, self.axis, 0), self.levels[box[self.axis]], strict=True)
        found = [np.interp(values, planes, levels) for values, levels in places]
        return np.stack(found, self.axis, dtype=np.float32)

    def reduced(self, factors: Sequence[int]) -> Pixels:
        return _Heights(self.source.reduced(factors), self.levels, self.axis)


class _OnGround(View):
    """A mosaic's heights, with what each field's planes lie above the common ones; NaN in holes."""

    def __init__(self, heights: Pixels, axes: str, ground: Image, scale: float) -> None:
        super().__init__(heights)
        self.axes, self.ground, self.scale = axes, ground, scale

    def read(self, box: Box) -> np.ndarray:
        ground = transposed(self.ground, self.axes)
        sides = dict(zip(self.axes, box, strict=True))
        offsets = ground.pixels.read(tuple(sides[axis] for axis in ground.axes))
        lacking = [at for at, axis in enumerate(self.axes) if axis not in ground.axes]
        return self.source.read(box) + self.scale * np.expand_dims(offsets, lacking)

    def reduced(self, factors: Sequence[int]) -> Pixels:
        ground = reduced(self.ground, dict(zip(self.axes, factors, strict=True)))
        return _OnGround(self.source.reduced(factors), self.axes, ground, self.scale)


def one_plane(image: Image, at: Mapping[str, int]) -> Image:
    """Return the picture at an index along P, T and C. A map that channels share has only one."""
    for axis in "PTC":
        if axis in image.axes:
            image = picked(image, axis, min(at.get(axis, 0), image.sizes[axis] - 1))
    return transposed(image)


def _within(image: Image, side: int) -> Image:
    """Reduce an image until no side is longer than `side`, but keep two rows and two columns."""
    factor = math.ceil(max(image.sizes["Y"], image.sizes["X"]) / side)
    return reduced(image, {axis: min(factor, image.sizes[axis] - 1) for axis in "YX"})


def _is_covered(samples: np.ndarray) -> np.ndarray:
    opaque = samples[:, -1] > 0 if samples.shape[1] in (2, 4) else True
    return np.isfinite(samples).all(axis=1) & opaque


def _display_colours(values: np.ndarray) -> np.ndarray:
    values = values[..., :3] if values.shape[-1] >= 3 else np.repeat(values[..., :1], 3, axis=-1)
    if values.dtype == np.uint8:
        return np.ascontiguousarray(values)
    finite = values[np.isfinite(values)].astype(float)
    black, white = np.percentile(finite, (0.1, 99.9)) if finite.size else (0, 1)
    scaled = np.nan_to_num((values - black) / ((white - black) or 1))
    return np.rint(scaled.clip(0, 1) * 255).astype(np.uint8)


def _triangles(shape: Sequence[int]) -> np.ndarray:
    """Return two triangles for each cell of a grid, anticlockwise as the image is shown."""
    corner = np.arange(math.prod(shape)).reshape(shape)[:-1, :-1].reshape(-1, 1, 1)
    below = shape[1]
    return (corner + np.array([[0, below, 1], [1, below, below + 1]])).reshape(-1, 3)
