"""Folders and lists of files as one stack."""

from collections.abc import Sequence

from natsort import natsorted, ns

from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image, derived
from napari_fusion.core.progress import checkpoint, note, warn
from napari_fusion.io import patterns
from napari_fusion.io.formats import FILE_SUFFIXES, read_file
from napari_fusion.io.locations import (
    PathLike,
    has_suffix,
    is_folder,
    is_url,
    join,
    locate,
    name_of,
    names_in,
    parent_of,
    reading,
)
from napari_fusion.io.series import check_alike, relabelled, samples_last
from napari_fusion.io.views import stacked_as


def frames_in(folder: str) -> list[str]:
    """Return a folder's images in natural order, without sidecars, hidden files and notes."""
    with reading(folder):
        names = [name for name in names_in(folder) if not name.startswith((".", "~$"))]
    locations = [join(folder, name) for name in names if has_suffix(name, FILE_SUFFIXES)]
    return _in_order([path for path in locations if is_url(path) or not is_folder(path)])


def _in_order(locations: Sequence[str]) -> list[str]:
    return natsorted(sorted(locations), alg=ns.IGNORECASE | ns.PATH)


def read_folder(
    folder: str, axes: str | None, series: int | str | None, pattern: str | None
) -> Image:
    locations = frames_in(folder)
    if not locations:
        raise FusionError(
            f"The folder {folder} holds no images; choose the one that holds the frames "
            "(TIFF, PNG or JPEG)."
        )
    images = _open_all(_fitting(locations, pattern), series)
    return _assemble(_without_results(images), axes, pattern, keep_order=False)


def read_list(
    locations: Sequence[str], axes: str | None, series: int | str | None, pattern: str | None
) -> Image:
    if not locations:
        raise FusionError("The list of files is empty; name the frames of the stack.")
    locations = as_intended(locations)
    images = _open_all(_fitting(locations, pattern), series)
    return _assemble(images, axes, pattern, keep_order=locations != _in_order(locations))


def as_intended(locations: Sequence[str]) -> list[str]:
    """Undo a shell's sorting, which puts z10 before z2. Any other order is the user's own."""
    is_sorted = list(locations) in (sorted(locations), sorted(locations, key=_collated))
    return _in_order(locations) if is_sorted else list(locations)


def name_a_hyperstack(paths: Sequence[PathLike]) -> bool:
    """Say whether the files' names number planes, and times, channels or positions too."""
    names = [name_of(locate(path)) for path in paths]
    fields = patterns.recognise(names) if len(set(names)) == len(names) > 1 else None
    return fields is not None and len(fields[names[0]]) > 1


def _collated(location: str) -> str:
    return "".join(filter(str.isalnum, location.lower()))


def _fitting(locations: Sequence[str], pattern: str | None) -> Sequence[str]:
    if pattern is None:
        return locations
    names = patterns.match(pattern, [name_of(location) for location in locations])
    if not names:
        raise FusionError(
            f"No file in {parent_of(locations[0])} fits the pattern {pattern!r}; write it after "
            f"a name such as {name_of(locations[0])}."
        )
    return [location for location in locations if name_of(location) in names]


def _open_all(locations: Sequence[str], series: int | str | None) -> list[Image]:
    images: list[Image] = []
    covered: set[str] = set()
    for location in locations:
        checkpoint()
        if location not in covered:
            images.append(read_file(location, series=series, is_frame=True))
            # The first file of a multi-file OME-TIFF brings the others.
            covered.update(images[-1].metadata.paths[1:])
    return images


def _without_results(images: list[Image]) -> list[Image]:
    """A result that was saved beside its frames must not become one of them."""
    frames = [image for image in images if image.metadata.recipe is None]
    if len(frames) < 2 or len(frames) == len(images):
        return images
    results = ", ".join(_name(image) for image in images if image.metadata.recipe is not None)
    note(f"Left out of the stack, as fused earlier: {results}.")
    return frames


def _name(image: Image) -> str:
    return name_of(image.metadata.paths[0])


def _assemble(
    images: list[Image], axes: str | None, pattern: str | None, *, keep_order: bool
) -> Image:
    if len(images) == 1 and "Z" in images[0].axes:
        return images[0] if axes is None else samples_last(relabelled(images[0], axes))
    check_alike({_name(image): (image.axes, image.pixels) for image in images})
    if axes is not None and len(axes) == images[0].ndim:
        images, axes = [relabelled(image, axes) for image in images], None
    grid = _grid(images, pattern, keep_order)
    if grid is None:
        stack = _stack(images, {_free_axis(images[0]): range(len(images))})
    else:
        by_name = {_name(image): image for image in images}
        stack = _stack([by_name[name] for name in grid.names], grid.values)
    return samples_last(stack if axes is None else relabelled(stack, axes))


def _free_axis(image: Image) -> str:
    """Frames are planes; files that hold whole stacks are positions."""
    free = [axis for axis in "ZPT" if axis not in image.axes]
    if not free:
        raise FusionError(f"{_name(image)} has no axis left to stack along; open it by itself.")
    return free[0]


def _grid(images: list[Image], pattern: str | None, keep_order: bool) -> patterns.FileGrid | None:
    names = [_name(image) for image in images]
    if len(set(names)) < len(names):  # From several folders.
        return None
    inside = images[0].axes
    fields = patterns.match(pattern, names) if pattern else patterns.recognise(names, inside)
    if not fields or not fields[names[0]]:
        return None
    if twice := set(fields[names[0]]) & set(inside):
        raise FusionError(
            f"{names[0]} has a {min(twice)} axis both inside and in its name; give a pattern "
            "that leaves it out (pattern= or --pattern)."
        )
    grid = patterns.arrange(fields)
    is_plain = pattern is None and len(grid.values) == 1
    if is_plain and keep_order:
        return None
    try:
        patterns.check_numbering(grid)
    except FusionError as gap:
        if not is_plain:
            raise
        # People delete spoilt frames from a plain stack on purpose.
        warn(f"{str(gap).partition(';')[0]}; the stack goes on without it.")
    return grid


def _stack(images: list[Image], values: dict) -> Image:
    """Stack the images, with the metadata of the middle one, which alignment holds still."""
    model = images[len(images) // 2]
    values = {axis: own for axis, own in values.items() if len(own) > 1 or axis == "Z"} or values
    pixels = stacked_as([image.pixels for image in images], [len(own) for own in values.values()])
    paths = tuple(path for image in images for path in image.metadata.paths)
    changes: dict = {"paths": paths, "name": name_of(parent_of(paths[0])), "recipe": None}
    for axis, field in (("C", "channel_names"), ("P", "position_names")):
        if any(isinstance(value, str) for value in values.get(axis, ())):
            changes[field] = tuple(map(str, values[axis]))
    return derived(model, pixels, "".join(values) + model.axes, **changes)
