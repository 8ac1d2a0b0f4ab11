"""Finding the frames' transforms, and applying them."""

from dataclasses import replace
from functools import partial

import numpy as np

from napari_fusion import io
from napari_fusion.core import progress
from napari_fusion.core.errors import FusionError, listed
from napari_fusion.core.image import derived
from napari_fusion.core.sources import Sources
from napari_fusion.engine.runner import Runner
from napari_fusion.prepare.frames.reading import (
    fills_borders,
    frame_name,
    frame_shape,
    stacks_shape,
)
from napari_fusion.prepare.geometry.resampling import Floats
from napari_fusion.prepare.geometry.transforms import Transforms, can_warp
from napari_fusion.prepare.step import Step


class Alignment(Step):
    """Finds where the frames lie, or takes saved transforms, as `details["transforms"]`."""

    def is_wanted(self) -> bool:
        return self.corrections.align or isinstance(self.saved, Transforms)

    def has_pass(self) -> bool:
        return not isinstance(self.saved, Transforms)

    def describe(self, sources: Sources) -> Sources:
        if isinstance(self.saved, Transforms):
            return _with_transforms(sources, _fitted(self.saved, sources))
        # Aligned frames share one grid, with NaN where they do not reach if the borders are kept.
        asked, images = self.corrections, sources.images
        like = images[len(images) // 2 if asked.reference_frame is None else asked.reference_frame]
        if asked.borders != "crop" and not fills_borders(sources, asked.borders):
            images = tuple(derived(m, Floats(m.pixels, alpha=False)) for m in images)
        if sources.stack is None:
            images = tuple(derived(m, affine=like.affine, units=like.units) for m in images)
        return replace(sources, images=images)

    def measure(self, sources: Sources) -> Sources:
        if not self.has_pass():
            return self.describe(sources)
        motion, reference = self.corrections.motion, self.corrections.reference_frame
        return _with_transforms(sources, _find(sources, motion, reference, self.runner))


class Warping(Step):
    """Gives the frames the reference frame's grid, and the result its tags."""

    def describe(self, sources: Sources) -> Sources:
        reference = self.corrections.reference_frame
        if (transforms := sources.details.get("transforms")) is not None:
            from napari_fusion.prepare.geometry.warped import apply_transforms

            sources = apply_transforms(sources, transforms, self.corrections.borders)
            reference = transforms.reference
        return sources if reference is None else _with_tags_of(sources, reference)


def _with_transforms(sources: Sources, transforms: Transforms) -> Sources:
    return replace(sources, details={**sources.details, "transforms": transforms})


def _with_tags_of(sources: Sources, reference: int) -> Sources:
    """Give the first source, from which the result takes them, the reference's EXIF and profile."""
    first, tags = sources.images[0], sources.images[reference].metadata
    if sources.stack is not None and tags.exif and len(tags.paths) == len(sources.images):
        tags = io.read(tags.paths[reference]).metadata
    first = derived(
        first, exif=tags.exif, icc_profile=tags.icc_profile or first.metadata.icc_profile
    )
    return replace(sources, images=(first, *sources.images[1:]))


def _find(sources: Sources, motion: str, reference: int | None, runner: Runner) -> Transforms:
    """Track each stack. By default the reference is the middlemost in focus that is not lost."""
    from napari_fusion.prepare.geometry.tracking import task_bytes, track

    images, stacks = sources.images, stacks_shape(sources.images[0])
    orders = sources.details.get("focus_orders", {})
    follow = partial(track, images, orders=orders, motion=motion, runner=runner)
    positions = list(np.ndindex(stacks))
    if len(positions) == 1:
        tracks = [follow(positions[0])]
    else:
        tracks = runner.map(follow, positions, "Aligning", 3 * task_bytes(images[0]))
    lost = sorted({index for found in tracks for index in found.lost})
    if reference is None:
        frames = next(iter(orders.values())).frames if orders else range(len(images))
        reference = min(frames, key=lambda i: (i in lost, abs(frames.index(i) - len(frames) // 2)))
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
    transforms = Transforms(matrices.reshape(*stacks, len(images), 3, 3), shape, reference)
    progress.note(_summary(transforms))
    return transforms


def _fitted(saved: Transforms, sources: Sources) -> Transforms:
    """Return saved transforms if they fit. Those of one stack serve every P and T."""
    name, first, count = saved.name, sources.images[0], len(sources.images)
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


def _warn_of_lost(sources: Sources, lost: list[int], positions: list[tuple[int, ...]]) -> None:
    axes = sources.images[0].axes
    places = [" ".join(f"{a}={at}" for a, at in zip(axes, p, strict=False)) for p in positions]
    progress.warn(
        f"Could not align {listed([frame_name(sources, index) for index in lost])}"
        f"{f' (at {listed(places)})' if places else ''}, for lack of detail in common with the "
        "neighbouring frames; look for doubled edges, and leave out any frame that does not belong."
    )


def _summary(transforms: Transforms) -> str:
    matrices = transforms.matrices
    if (matrices == np.eye(3)).all():
        return "No movement was found, so the frames are left as they are."
    shift = max(movement.distance for movement in transforms.movements)
    scales = np.sqrt(np.linalg.det(matrices))
    angles = np.degrees(np.arctan2(matrices[..., 1, 0], matrices[..., 0, 0]))
    return (
        f"Aligned: shifts of up to {shift:.1f} px, {np.ptp(angles):.2f}° of rotation and "
        f"{scales.max() / scales.min() - 1:.1%} of breathing."
    )
