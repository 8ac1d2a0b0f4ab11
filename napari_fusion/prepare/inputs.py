"""From what the user gives to the images that are fused."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from napari_fusion import io
from napari_fusion.core.errors import FusionError, unknown_name
from napari_fusion.core.image import Image, cropped, derived, picked, relabelled, transposed
from napari_fusion.core.progress import warn
from napari_fusion.core.sources import Sources, name_of
from napari_fusion.engine.staging import Slabs
from napari_fusion.io.frames import name_a_hyperstack, read_sources
from napari_fusion.io.missing import with_lone_planes
from napari_fusion.io.stages import without_stage_play
from napari_fusion.methods.base import Method
from napari_fusion.prepare.colour import WithoutAlpha
from napari_fusion.prepare.framing import planes_in
from napari_fusion.prepare.layout import Layout
from napari_fusion.prepare.scale import with_scale
from napari_fusion.prepare.selection import (
    chosen_indices,
    frame_numbers,
    frame_places,
    of_frames,
    with_planes,
)


def open_image(source: Any, axes: str | None = None) -> Image:
    """Return a path, an `Image` or an array as an `Image`."""
    if isinstance(source, str | os.PathLike):
        return io.read(source, axes=axes)
    if not isinstance(source, Image):
        return Image(source, axes)
    if axes is None or axes.upper() == source.axes:
        return source
    return relabelled(source, axes)


def open_images(
    sources: Sequence[Any], axes: str | None, as_planes: bool, is_counted: bool
) -> list[Image]:
    """Return the images to fuse. Files whose names make them one image become that image.

    `as_planes` says that they are meant as a stack, and `is_counted` that settings refer to them
    by number, so that none may be left out.
    """
    if len(sources) > 1 and all(isinstance(source, str | os.PathLike) for source in sources):
        if not is_counted and (images := read_sources(sources, axes, as_planes)):
            return without_stage_play(images)
        if name_a_hyperstack(sources):
            return [io.read(sources, axes=axes)]
        return without_stage_play([open_image(source, axes) for source in sources])
    return [open_image(source, axes) for source in sources]


def check_inputs(images: Sequence[Image]) -> None:
    if not images:
        raise FusionError("There is nothing to fuse; give a stack, or a list of images.")
    for index, image in enumerate(images):
        if not image.pixels.size or "N" in image.axes:
            cause = "has no pixels" if not image.pixels.size else "is a set of weight maps"
            raise FusionError(f"{name_of(image, index)} {cause}; give an image in its place.")


def is_stack(images: list[Image], layout: Layout, method: Method) -> bool:
    """Whether the input is fused along its Z axis."""
    alone = len(images) == 1 and not method.works_alone and layout.channels != "sources"
    return alone and "Z" in images[0].axes


def limit_planes(images: list[Image], layout: Layout, method: Method) -> list[Image]:
    """Return the frames that the layout asks for. Volumes wait until they share a grid."""
    images = [with_scale(image, layout.pixel_size, layout.z_step) for image in images]
    if layout.z_range is None and not layout.picks_frames:
        return images
    if is_stack(images, layout, method):
        stack, total = images[0], images[0].sizes["Z"]
        if layout.z_range is not None:
            stack = cropped(stack, {"Z": planes_in(layout.z_range, total)})
        if layout.picks_frames:
            indices = chosen_indices(layout, total)
            stack = with_planes(stack, indices, frame_places(layout, len(indices)))
        return [stack]
    are_volumes = any("Z" in image.axes for image in images)
    if layout.picks_frames and (are_volumes or layout.channels == "sources"):
        raise FusionError(
            "skip_frames and frame_order are for the frames of a stack, and these sources are "
            "volumes or channels; leave them out."
        )
    if are_volumes:
        return images
    within = images[planes_in(layout.z_range or (0, len(images)), len(images))]
    return [within[index] for index in chosen_indices(layout, len(images))]


def split_sources(images: list[Image], layout: Layout, method: Method) -> Sources:
    """Return a list's images, a stack's planes or an image's channels as the sources."""
    images = [transposed(image) for image in images]
    first, stack = images[0], None
    if layout.channels == "sources":
        sources = [channel for image in images for channel in _channels(image)]
    elif is_stack(images, layout, method):
        stack = first
        if first.pixels.chunks[first.axes.index("Z")] > 1:
            stack = derived(first, Slabs(first.pixels, first.axes))
        stack = with_lone_planes(stack)
        sources = [picked(stack, "Z", index) for index in range(stack.sizes["Z"])]
    else:
        sources = images
        if len(images) == 1 and not method.works_alone and not layout.stitch:
            _report_no_planes(first)
    blank = float("nan") if first.dtype.kind == "f" else 0.0
    count = len(sources)
    strengths = tuple(of_frames(layout.strengths, layout, count))
    if strengths and (len(strengths) != len(sources) or not any(strengths)):
        raise FusionError(f"Give one strength for each of the {len(sources)} sources, not all 0.")
    found = Sources(
        images=tuple(sources), dtype=first.dtype, stack=stack, strengths=strengths, blank=blank
    )
    are_cut = layout.z_range and layout.channels != "sources" and "Z" not in sources[0].axes
    if not (layout.picks_frames or are_cut):
        return found
    numbers, places = frame_numbers(layout, count), frame_places(layout, count)
    return replace(found, numbers=tuple(numbers), places=tuple(places))


def _report_no_planes(image: Image) -> None:
    cause = f"{name_of(image, 0)} has no Z axis to fuse along"
    has_channels = image.sizes.get("C", 1) > 1
    if has_channels or image.sizes.get("T", 1) > 1:
        other = ", or set channels=sources to fuse its channels with each other" * has_channels
        raise FusionError(
            f"{cause}, only {image.axes}; if its axes are mislabelled, name them with axes or "
            f"--axes{other}."
        )
    if image.sizes.get("P", 1) > 1 and len(image.metadata.paths) > 1:
        warn(
            f"{cause}: its files are named as separate positions, and stay apart; if they are "
            "planes, give a --pattern with {z}."
        )
    elif image.metadata.paths:
        warn(f"{cause}, so the result is its one plane.")


def _channels(image: Image) -> list[Image]:
    axis = "C" if "C" in image.axes else "S"
    if axis not in image.axes:
        return [image]
    transparent = axis == "S" and image.sizes[axis] in (2, 4)
    if transparent:
        image = derived(image, WithoutAlpha(image))
    channels = [picked(image, axis, index) for index in range(image.sizes[axis])]
    taken = replace(image.metadata.acquisition, excitations=(), emissions=())
    changes: dict[str, Any] = {"icc_profile": None, "channel_colours": (), "acquisition": taken}
    return [derived(channel, **changes) for channel in channels]


def check_alike(images: Sequence[Image], what: str) -> None:
    """Refuse sources that differ in "size" or in "type", naming the odd one."""

    def describe(image: Image) -> str:
        if what == "type":
            return str(image.dtype)
        sizes = {axis: length for axis, length in image.sizes.items() if axis != "S"}
        return f"{' × '.join(map(str, sizes.values()))} ({''.join(sizes)})"

    kinds = [describe(source) for source in images]
    usual = Counter(kinds).most_common(1)[0][0]
    for index, kind in enumerate(kinds):
        if kind != usual:
            remedy = "convert it, or give windows" if what == "type" else "crop it or leave it out"
            raise FusionError(
                f"{name_of(images[index], index)} has the {what} {kind}, unlike the {usual} of "
                f"{name_of(images[kinds.index(usual)], kinds.index(usual))}; {remedy}."
            )


def find_reference(source: Image, channel: str | None) -> int | None:
    """Return the index of the reference channel, given by name or by number."""
    if channel is None:
        return None
    if "C" not in source.axes:
        raise FusionError(f"The sources have no channels, so {channel!r} cannot be the reference.")
    names = list(source.channel_names)
    numbers = [str(index) for index in range(source.sizes["C"])]
    for known in (names, numbers):
        if channel in known:
            return known.index(channel)
    raise unknown_name("channel", channel, names + numbers)
