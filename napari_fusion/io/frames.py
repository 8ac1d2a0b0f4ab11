"""Folders and lists of files as one image."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from napari_fusion.core.axes import has_lengths
from napari_fusion.core.errors import FusionError, listed
from napari_fusion.core.image import Image, Position, derived, relabelled
from napari_fusion.core.pixels import Stacked
from napari_fusion.core.progress import checkpoint, held_messages, note, tell, warn
from napari_fusion.io import folders, indexes, patterns
from napari_fusion.io.assembly import assemble
from napari_fusion.io.file_grid import arrange
from napari_fusion.io.folders import in_natural_order
from napari_fusion.io.formats import FRAME_SUFFIXES, READ_SUFFIXES, read_file
from napari_fusion.io.frame_files import Frames, in_agreement, open_frame
from napari_fusion.io.locations import (
    PathLike,
    exists,
    has_suffix,
    is_folder,
    is_url,
    join,
    locate,
    name_of,
    names_in,
    parent_of,
)
from napari_fusion.io.missing import Deepened
from napari_fusion.io.names import recognise
from napari_fusion.io.patterns import Naming, has_fields
from napari_fusion.io.placing import as_fields, in_turn, placed, usual_axes
from napari_fusion.io.series import check_alike, samples_last


def read_folder(
    folder: str, axes: str | None, series: int | str | None, pattern: str | None
) -> Image:
    depth = pattern.count("/") if pattern else 0
    locations = folders.images_at(folder, depth) if depth else folders.frames_in(folder)
    if not locations:
        raise _no_frames(folder)
    frames = _open_all(_chosen(locations, pattern), series)
    return derived(_stack(frames, axes, pattern), name=name_of(folder))


def _no_frames(folder: str) -> FusionError:
    if whole := sorted(name for name in names_in(folder) if has_suffix(name, READ_SUFFIXES)):
        return FusionError(
            f"The folder {folder} holds whole images ({listed(whole)}) and no frames; name the "
            "ones that are to be fused."
        )
    each = ", or use batch to fuse each of its folders" * bool(folders.contents(folder)[1])
    return FusionError(
        f"The folder {folder} holds no images; choose the one that holds the frames "
        f"(TIFF, PNG or JPEG){each}."
    )


def read_list(
    locations: Sequence[str], axes: str | None, series: int | str | None, pattern: str | None
) -> Image:
    if not locations:
        raise FusionError("The list of files is empty; name the frames of the stack.")
    if len(set(locations)) < len(locations):  # Only a person repeats a file.
        files = {f"{name_of(path)} ({n + 1})": path for n, path in enumerate(locations)}
        frames = {name: open_frame(path, series) for name, path in files.items()}
        return _joined(frames, in_turn(frames), axes)
    frames = _open_all(_chosen(locations, pattern), series)
    return _stack(frames, axes, pattern, is_list=True, keep_order=_has_own_order(locations))


def read_fields(location: str, axes: str | None, series: int | str | None) -> Image:
    """Open the files that a TileConfiguration.txt lists, as positions."""
    folder = parent_of(location)
    places = indexes.field_list(location, () if is_url(folder) else names_in(folder))
    files = {name: join(folder, name) for name in places if exists(join(folder, name))}
    if not files:
        raise FusionError(
            f"No file that {name_of(location)} lists is there; put it beside them or, if it lists "
            "the series of one file, give it as --transforms."
        )
    return _joined(*as_fields(_open_all(files, series), places, name_of(location)), axes)


def read_sources(
    paths: Sequence[PathLike], axes: str | None, as_planes: bool
) -> list[Image] | None:
    """Open several files as the sources of a fusion, or as one image if their names say so.

    With `as_planes` they are meant to be one stack, so its channels and positions must stay
    apart; other methods may well be given channels or times to fuse. `None` is for inputs that
    are not all files of pictures.
    """
    locations = [locate(path) for path in paths]
    are_files = all(
        has_suffix(path, FRAME_SUFFIXES) and (is_url(path) or not is_folder(path))
        for path in locations
    )
    if not are_files or len(set(locations)) < len(locations):
        return None
    files = folders.by_name(locations)
    if len(files) > 2:
        files = folders.without_by_products(files)
    frames = _open_all(files, None, each=True)
    keep_order = _has_own_order(locations)
    is_dealt = bool(axes and has_lengths(axes)) and usual_axes(frames) in ("YX", "YXS")
    if is_dealt or _are_one_image(frames, as_planes):
        frames = _open_all(files, None) if _are_multi_file(frames) else frames
        return [_stack(frames, axes, None, is_list=True, keep_order=keep_order)]
    if as_planes and usual_axes(frames) in ("YX", "YXS"):
        frames = in_agreement(frames)
        if stack := _calibrated_stack(frames, axes, keep_order):
            return [stack]
    return [
        read_file(files[name], axes) if axes or frame.may_be_stack else frame.image
        for name, frame in frames.items()
    ]


def _are_multi_file(frames: Frames) -> bool:
    return any(len(frame.image.metadata.paths) > 1 for frame in frames.values())


def _are_one_image(frames: Frames, as_planes: bool) -> bool:
    if as_planes and len({frozenset(f.image.metadata.paths) for f in frames.values()}) == 1:
        return True  # The files of one OME-TIFF.
    inside = usual_axes(frames)
    try:
        with held_messages():
            _, naming = placed(frames, None)
    except FusionError as error:
        if as_planes:
            raise
        if "Z" not in inside:
            warn(f"All the files are fused into one. {error}")
        return False
    if not as_planes:
        return "Z" in naming.varying and len(naming.varying) > 1
    if "Z" not in inside and naming.is_plain:
        _tell_doubts(frames, naming, is_list=True)
    return not naming.is_plain


def _calibrated_stack(frames: Frames, axes: str | None, keep_order: bool) -> Image | None:
    """Return the frames as a stack if they state heights, which single sources cannot hold."""
    if not (recognise(list(frames)).z_unit or any(f.z_unit for f in frames.values())):
        return None
    try:
        with held_messages() as said:
            stack = _stack(frames, axes, None, is_list=True, keep_order=keep_order)
    except FusionError:  # Single sources may differ in ways that planes may not.
        return None
    if "Z" not in stack.axes or not stack.units[0]:
        return None
    tell(said)
    return stack


def as_intended(locations: Sequence[str]) -> list[str]:
    """Undo a shell's sorting, which puts z10 before z2. Any other order is the user's own."""
    natural = in_natural_order(locations)
    if list(locations) not in (sorted(locations), sorted(locations, key=_collated), natural):
        return list(locations)
    files = folders.by_name(natural)
    with suppress(FusionError):
        naming = recognise(list(files))
        levels = {files[name]: own.get("Z") for name, own in naming.places.items()}
        numbers = {path: z for path, z in levels.items() if isinstance(z, int | float)}
        if naming.varying == {"Z"} and len(numbers) == len(levels):
            by_level = iter(sorted(numbers, key=numbers.__getitem__))
            if len(files) == len(natural):
                return [next(by_level) if path in numbers else path for path in natural]
    return natural


def _has_own_order(locations: Sequence[str]) -> bool:
    return as_intended(locations) != as_intended(sorted(locations))


def _collated(location: str) -> str:
    return "".join(filter(str.isalnum, location.lower()))


def _chosen(locations: Sequence[str], pattern: str | None) -> dict[str, str]:
    """Return the files that fit the pattern and are no by-products, by name."""
    if pattern is None:
        return folders.without_by_products(folders.by_name(locations))
    files = folders.by_name(locations, pattern.count("/") + 1)
    fitting = {name: files[name] for name in patterns.match(pattern, list(files)).places}
    if not fitting:
        raise FusionError(
            f"No file in {parent_of(locations[0])} fits the pattern {pattern!r}; write it after "
            f"a name such as {next(iter(files))}."
        )
    return folders.without_by_products(fitting)


def _open_all(files: dict[str, str], series: int | str | None, each: bool = False) -> Frames:
    frames: Frames = {}
    covered: set[str] = set()
    for name, location in files.items():
        checkpoint()
        if each or location not in covered:
            frames[name] = open_frame(location, series)
            # The first file of a multi-file OME-TIFF brings the others.
            covered.update(frames[name].image.metadata.paths[1:])
    results = {name for name, frame in frames.items() if frame.image.metadata.recipe is not None}
    if len(frames) - len(results) < 2:
        return frames
    # A result that was saved beside its frames must not become one of them.
    kept = folders.without({n: files[n] for n in frames}, results.__contains__, "fused earlier")
    return {name: frames[name] for name in kept}


def _stack(
    frames: Frames,
    axes: str | None,
    pattern: str | None,
    *,
    is_list: bool = False,
    keep_order: bool = False,
) -> Image:
    first = next(iter(frames.values())).image
    if len(frames) == 1 and "Z" in first.axes:
        return first if axes is None else samples_last(relabelled(first, axes))
    if axes is not None and len(axes) == first.ndim and not has_lengths(axes):
        _check_alike(frames)
        own = {name: relabelled(frame.image, axes) for name, frame in frames.items()}
        frames, axes = {n: replace(frames[n], image=image) for n, image in own.items()}, None
    frames, naming = placed(frames, pattern)
    is_plain = naming.is_plain
    _tell_doubts(frames, naming, is_list and is_plain, has_fields(pattern))
    if is_list and is_plain and len(naming.places) < len(frames) and not has_fields(pattern):
        order = list(frames) if keep_order else as_intended(sorted(frames))
        naming = in_turn({name: frames[name] for name in order})
    elif keep_order and is_plain and not has_fields(pattern):
        frames = _with_named_heights(frames, naming)
        naming = in_turn(frames)
    return _joined({name: frames[name] for name in naming.places}, naming, axes, pattern)


def _with_named_heights(frames: Frames, naming: Naming) -> Frames:
    if not naming.z_unit or any(frame.height is not None for frame in frames.values()):
        return frames
    return {
        name: replace(frame, height=float(naming.places[name]["Z"]), z_unit=naming.z_unit)
        for name, frame in frames.items()
    }


def _tell_doubts(frames: Frames, naming: Naming, is_list: bool, by_pattern: bool = False) -> None:
    if naming.doubt:
        warn(naming.doubt)
    strays = [name for name in frames if name not in naming.places]
    if strays and is_list:
        warn(f"Named unlike the other frames, but stacked with them as listed: {listed(strays)}.")
    elif strays and not by_pattern:
        warn(
            f"Left out of the stack, as named unlike its frames: {listed(strays)}; to use them, "
            "list all the files."
        )


def _joined(frames: Frames, naming: Naming, axes: str | None, pattern: str | None = None) -> Image:
    frames = in_agreement(frames)
    if naming.varying & set("WYXPC"):
        frames = _equally_deep(frames)
    _check_alike(frames)
    stack = assemble(frames, arrange(naming, is_strict=has_fields(pattern)), naming)
    stack = derived(stack, name=name_of(parent_of(stack.metadata.paths[0])))
    return samples_last(stack if axes is None else relabelled(stack, axes))


def _check_alike(frames: Frames) -> None:
    check_alike({name: (frame.image.axes, frame.image.pixels) for name, frame in frames.items()})


def _equally_deep(frames: Frames) -> Frames:
    """Repeat the last plane of files that hold fewer than the others, so that none is black."""
    deepest = max((frame.image for frame in frames.values()), key=lambda i: i.sizes.get("Z", 0))
    depth, filled = deepest.sizes.get("Z", 0), {}
    for name, frame in frames.items():
        image, own = frame.image, frame.image.sizes.get("Z", 1)
        if own < depth and deepest.axes == "Z" + image.axes.removeprefix("Z"):
            stack = image.pixels if "Z" in image.axes else Stacked([image.pixels])
            position = replace((image.metadata.positions or (Position(),))[0], planes=own)
            heights = image.metadata.z_positions
            image = derived(
                image if "Z" in image.axes else derived(deepest, paths=image.metadata.paths),
                Deepened(stack, 0, depth),
                positions=(position,),
                z_positions=heights and heights + heights[-1:] * (depth - own),
            )
            filled[name] = replace(frame, image=image)
    if filled:
        note(f"Files with fewer than {depth} planes repeat their last: {listed(list(filled))}.")
    return frames | filled


def name_a_hyperstack(paths: Sequence[PathLike]) -> bool:
    """Say whether the files' names number planes, and times, channels or positions too."""
    locations = [locate(path) for path in paths]
    if not all(has_suffix(path, FRAME_SUFFIXES) for path in locations):
        return False
    with suppress(FusionError):
        varying = recognise(list(folders.by_name(locations))).varying
        return "Z" in varying and len(varying) > 1
    return False
