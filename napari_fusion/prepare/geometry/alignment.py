"""Finding the frames' transforms, and applying them."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from napari_fusion.core import progress
from napari_fusion.core.boxes import Box, Shape, whole
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image, cropped, derived
from napari_fusion.core.sources import Sources
from napari_fusion.engine.runner import Runner
from napari_fusion.kernels.warping import covered_columns
from napari_fusion.prepare.frames.reading import frame_name, frame_shape, listed, stacks_shape
from napari_fusion.prepare.geometry.transforms import Transforms, can_warp, load_transforms
from napari_fusion.prepare.geometry.warped import Warped, WarpedMask


def find_transforms(
    sources: Sources, motion: str, reference: int | None, runner: Runner
) -> Transforms:
    """Track each stack. By default the reference is the middlemost frame that is not lost."""
    from napari_fusion.prepare.geometry.tracking import task_bytes, track

    images, stacks = sources.images, stacks_shape(sources.images[0])
    follow = partial(track, images, motion=motion, runner=runner)
    positions = list(np.ndindex(stacks))
    if len(positions) == 1:
        tracks = [follow(positions[0])]
    else:
        tracks = runner.map(follow, positions, "Aligning", 3 * task_bytes(images[0]))
    lost = sorted({index for found in tracks for index in found.lost})
    if reference is None:
        reference = min(range(len(images)), key=lambda i: (i in lost, abs(i - len(images) // 2)))
    matrices = np.array(
        [found.matrices @ np.linalg.inv(found.matrices[reference]) for found in tracks]
    )
    matrices[:, reference] = np.eye(3)
    if not can_warp(matrices):
        raise FusionError("The frames turn or grow too far to be aligned; fuse fewer of them.")
    if lost:
        where = [p for p, found in zip(positions, tracks, strict=True) if found.lost]
        _warn_of_lost(sources, lost, where if len(positions) > 1 else [])
    shape = frame_shape(images[0])
    progress.note(_summary(matrices, shape))
    return Transforms(matrices.reshape(*stacks, len(images), 3, 3), shape, reference)


def saved_transforms(sources: Sources, given: Any) -> Transforms:
    """Return saved transforms if they fit. Those of one stack serve every P and T."""
    saved, name = load_transforms(given)
    first, count = sources.images[0], len(sources.images)
    *stacks, frames = saved.matrices.shape[:-2]
    remedy = "align this stack afresh with --align"
    if frames != count:
        raise FusionError(f"{name} is for {frames} frames, but there are {count}; {remedy}.")
    if saved.shape != frame_shape(first):
        sizes = (" × ".join(map(str, shape)) for shape in (saved.shape, frame_shape(first)))
        raise FusionError(f"{name} is for frames of {', not '.join(sizes)} pixels; {remedy}.")
    if np.prod(stacks) == 1:
        matrices = saved.matrices.reshape(count, 3, 3)
        return replace(saved, matrices=np.tile(matrices, (*stacks_shape(first), 1, 1, 1)))
    if tuple(stacks) != stacks_shape(first):
        raise FusionError(f"{name} is for other positions or time points; {remedy}.")
    return saved


def apply_transforms(sources: Sources, transforms: Transforms, crop: bool) -> Sources:
    """Put the sources and their masks, lazily, on the reference frame's grid."""
    sources = replace(sources, details={**sources.details, "transforms": transforms})
    matrices = np.moveaxis(transforms.matrices, -3, 0)
    if (matrices == np.eye(3)).all():
        return sources
    area = common_area(matrices, transforms.shape) if crop else whole(transforms.shape)
    sides = dict(zip("YX", area, strict=True))
    grid = cropped(sources.images[transforms.reference], sides)

    def moved(image: Image, own: np.ndarray, kind: type[Warped]) -> Image:
        dtype = image.dtype if crop else np.result_type(image.dtype, np.float32)
        return derived(image, kind(image, own, area, dtype), affine=grid.affine, units=grid.units)

    images = (moved(m, own, Warped) for m, own in zip(sources.images, matrices, strict=True))
    masks = (
        moved(_for_each_stack(mask, grid), matrices[index], WarpedMask)
        for index, mask in enumerate(sources.masks)
    )
    stack = sources.stack
    if stack is not None:
        stack = cropped(stack, sides)
    return replace(sources, images=tuple(images), masks=tuple(masks), stack=stack)


def common_area(matrices: np.ndarray, shape: Shape) -> Box:
    """Return the largest rectangle of the reference frame that all frames cover."""
    rows = np.arange(shape[0])
    first, last = np.zeros(shape[0]), np.full(shape[0], shape[1] - 1.0)
    for matrix in matrices.reshape(-1, 3, 3):
        start, end = covered_columns(matrix, rows, shape)
        first, last = np.maximum(first, start), np.minimum(last, end)
    # The common area is convex, so a rectangle fits if its top and bottom rows do.
    best, area = 0, None
    for top in np.flatnonzero(first <= last):
        left, right = np.maximum(first[top], first[top:]), np.minimum(last[top], last[top:]) + 1
        sizes = (right - left) * (rows[top:] - top + 1)
        if sizes[at := sizes.argmax()] > best:
            best = sizes[at]
            area = slice(int(top), int(top + at + 1)), slice(int(left[at]), int(right[at]))
        if best >= (shape[0] - top) * (last.max() - first.min() + 1):
            break
    if area is None:
        raise FusionError("The aligned frames have no area in common; set borders to keep.")
    return area


def _for_each_stack(mask: Image, source: Image) -> Image:
    from napari_fusion.prepare.geometry.resampling import repeated

    return repeated(mask, {axis: source.sizes[axis] for axis in "PT" if axis in source.axes})


def _warn_of_lost(sources: Sources, lost: list[int], positions: list[tuple[int, ...]]) -> None:
    axes = sources.images[0].axes
    places = [" ".join(f"{a}={at}" for a, at in zip(axes, p, strict=False)) for p in positions]
    progress.warn(
        f"Could not align {listed([frame_name(sources, index) for index in lost])}"
        f"{f' (at {listed(places)})' if places else ''}, for lack of detail in common with the "
        "neighbouring frames; look for doubled edges, and leave out any frame that does not belong."
    )


def _summary(matrices: np.ndarray, shape: Shape) -> str:
    if (matrices == np.eye(3)).all():
        return "No movement was found, so the frames are left as they are."
    centre = np.array([*(np.array(shape) - 1) / 2, 1])
    shift = np.linalg.norm(matrices @ centre - centre, axis=-1).max()
    scales = np.sqrt(np.linalg.det(matrices))
    angles = np.degrees(np.arctan2(matrices[..., 1, 0], matrices[..., 0, 0]))
    return (
        f"Aligned: shifts of up to {shift:.1f} px, {np.ptp(angles):.2f}° of rotation and "
        f"{scales.max() / scales.min() - 1:.1%} of breathing."
    )
