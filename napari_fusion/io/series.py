"""What every format's reader returns, and how that becomes an `Image`."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from napari_fusion.core.axes import check_axes, guess_axes, has_lengths, with_axes
from napari_fusion.core.errors import FusionError, unknown_name
from napari_fusion.core.image import Image, Metadata, derived, relabelled, transposed
from napari_fusion.core.pixels import Picked, Pixels, Stacked, Transposed
from napari_fusion.core.progress import warn
from napari_fusion.io.locations import damaged, name_of, stem_of
from napari_fusion.io.record import Record, restored
from napari_fusion.io.views import members_along

UNNAMED = "?"

# Far above any real acquisition, so a header that claims more is damaged.
MAX_SIDE = 10**7
MAX_PLANES = 10**7
MAX_BYTES = 2**50
MAX_BLOCK_BYTES = 2**34  # Of a picture, strip or chunk, which is decoded whole.


@dataclass(frozen=True, kw_only=True)
class Series:
    """One image of a file, as the file describes it."""

    pixels: Pixels
    axes: str  # Our letters, which may repeat, and UNNAMED.
    name: str = ""
    kept: str = "YX"  # The axes that stay even when they are 1 long.
    steps: Mapping[str, tuple[float | None, str | None]] = field(default_factory=dict)
    origin: Mapping[str, float] = field(default_factory=dict)
    channel_names: Sequence[str] = ()
    metadata: Metadata = field(default_factory=Metadata)
    record: Record | None = None
    orientation: int = 1  # The EXIF orientation that has been applied.
    may_be_stack: bool = False  # Its colours are planes, unless it is itself a frame.


def series_names(found: Sequence[Series]) -> list[str]:
    """Return a distinct name for each series."""
    names = [series.name for series in found]
    return [
        name if name and names.count(name) == 1 else f"{name or 'Series'} #{index}"
        for index, name in enumerate(names)
    ]


def choose(found: Sequence[Series], wanted: int | str | None, location: str) -> Series:
    """Return the series asked for; by default all as positions, or else the largest stack."""
    if not found:
        raise FusionError(f"{name_of(location)} holds no image; choose another file.")
    names = series_names(found)
    if wanted is not None:
        return found[_index_of(wanted, names, location)]
    if len(found) == 1:
        return found[0]
    if are_alike(found) and "P" not in squeezed(found[0]).axes:
        return as_positions(found, names)
    best = max(found, key=lambda series: ("Z" in squeezed(series).axes, series.pixels.size))
    warn(
        f"{name_of(location)} holds {len(found)} different images, of which "
        f"{names[found.index(best)]!r} is read; choose another with series= or --series."
    )
    return best


def _index_of(wanted: int | str, names: list[str], location: str) -> int:
    if wanted in names:
        return names.index(str(wanted))
    if not str(wanted).isdecimal():
        raise unknown_name(f"series in {name_of(location)} named", wanted, names)
    if int(wanted) >= len(names):
        raise FusionError(
            f"{name_of(location)} has no series {wanted}; choose from 0 to {len(names) - 1}."
        )
    return int(wanted)


def are_alike(found: Sequence[Series]) -> bool:
    def likeness(series: Series) -> tuple[object, ...]:
        steps = [f"{step or 1:.4g} {unit}" for step, unit in series.steps.values()]
        return series.axes, series.pixels.shape, series.pixels.dtype, *steps, *series.channel_names

    return len({likeness(series) for series in found}) == 1


def check_alike(frames: Mapping[str, tuple[str, Pixels]]) -> None:
    """Refuse frames, given as axes and pixels by name, that differ; name the odd one."""
    forms = {name: (axes, pixels.shape, pixels.dtype) for name, (axes, pixels) in frames.items()}
    usual = Counter(forms.values()).most_common(1)[0][0]
    model = next(name for name, form in forms.items() if form == usual)
    for name, form in forms.items():
        if form != usual:
            raise FusionError(
                f"{name} is {_in_words(*form)}, but {model} is {_in_words(*usual)}; remove it, or "
                "export all frames with one size and type."
            )


def _in_words(axes: str, shape: Sequence[int], dtype: np.dtype) -> str:
    sizes = dict(zip(axes, shape, strict=True))
    colour = {3: "RGB", 4: "RGBA"}.get(sizes.pop("S", 1), "grey")
    named = f" ({''.join(sizes)})" if len(sizes) > 2 else ""
    return f"{' × '.join(map(str, sizes.values()))}{named} {colour} {dtype}"


def joined(found: Sequence[Series], axis: str) -> Series:
    """Return series that are alike as one, along a new first axis."""
    images = [squeezed(series) for series in found]
    paths = tuple(dict.fromkeys(path for series in found for path in series.metadata.paths))
    return replace(
        images[0],
        pixels=Stacked([source.pixels for source in images]),
        axes=axis + images[0].axes,
        name="",
        metadata=replace(images[0].metadata, paths=paths),
    )


def as_positions(found: Sequence[Series], names: Sequence[str]) -> Series:
    series = joined(found, "P")
    return replace(series, metadata=replace(series.metadata, position_names=tuple(names)))


def squeezed(series: Series) -> Series:
    pixels, axes = series.pixels, series.axes
    for index in reversed(range(pixels.ndim)):
        if pixels.shape[index] == 1 and axes[index] not in series.kept:
            pixels, axes = Picked(pixels, index, 0), axes[:index] + axes[index + 1 :]
    return replace(series, pixels=pixels, axes=axes)


def as_image(series: Series, location: str, axes: str | None = None) -> Image:
    """Return the series with its geometry and metadata, and `axes` in place of its own."""
    check_size(series.pixels.shape, series.pixels.dtype, location)
    try:
        image = _with_axes(series, axes)
    except FusionError as error:
        raise FusionError(f"{name_of(location)}: {error}") from error
    paths = tuple(dict.fromkeys(image.metadata.paths or [location]))
    return derived(samples_last(image), name=stem_of(location), paths=paths)


def _with_axes(series: Series, axes: str | None) -> Image:
    if axes is not None and series.record is None:
        return _placed(_renamed(series, axes.upper()))
    series = _without_repeats(squeezed(series))
    image = _placed(replace(series, axes=_complete(series.axes, series.pixels.shape)))
    if series.record is not None:
        image = restored(image, series.record)
    return image if axes is None else relabelled(image, axes)


def samples_last(image: Image) -> Image:
    return transposed(image, image.axes.replace("S", "") + "S")


def check_size(shape: Sequence[int], dtype: np.dtype, location: str) -> None:
    """Refuse a header's absurd claim before anything is allocated for it."""
    lengths = sorted(map(float, shape))
    too_large = (
        max(lengths, default=0) > MAX_SIDE
        or np.prod(lengths[:-2]) > MAX_PLANES
        or np.prod(lengths) * dtype.itemsize > MAX_BYTES
    )
    if too_large or 0 in lengths:
        claim = " × ".join(str(length) for length in shape if length != 1)
        raise damaged(location, f"its header claims an impossible size of {claim}")


def _renamed(series: Series, axes: str) -> Series:
    """Apply the user's letters: to the stored order, or to the order that `read` would give."""
    if has_lengths(axes):
        series = squeezed(series)
        order = sorted(range(len(series.axes)), key=lambda index: series.axes[index] == "S")
        pixels, axes = with_axes(Transposed(series.pixels, order), axes)
        return replace(series, pixels=pixels, axes=axes)
    # Axes that are 1 long count only if the user has plainly counted them.
    if len(axes) != series.pixels.ndim or series.axes.find("X") not in (-1, axes.find("X")):
        series = squeezed(series)
    if len(axes) < series.pixels.ndim:
        series = squeezed(replace(series, kept="YX"))
    check_axes(axes, series.pixels.shape)
    if series.axes.endswith("SYX") and axes[-3:-1] == "YX":
        axes = axes[:-3] + axes[-1] + "YX"
    return replace(series, axes=axes)


def _without_repeats(series: Series) -> Series:
    """Merge axes of one kind, such as scenes and their mosaic tiles."""
    for letter in "PC":
        if series.axes.count(letter) > 1:
            places = [index for index, axis in enumerate(series.axes) if axis == letter]
            pixels = Stacked(members_along(series.pixels, places))
            series = replace(series, pixels=pixels, axes=letter + series.axes.replace(letter, ""))
    return series


def _complete(axes: str, shape: tuple[int, ...]) -> str:
    """Name the unnamed axis: the pages of a plain file are its planes."""
    if set(axes) <= {UNNAMED}:
        return guess_axes(shape)
    if axes.count(UNNAMED) + ("Z" in axes) <= 1:
        return axes.replace(UNNAMED, "Z")
    free = [axis for axis in "PTCZ" if axis not in axes][-axes.count(UNNAMED) :]
    example = "".join(free.pop(0) if axis == UNNAMED and free else axis for axis in axes)
    raise FusionError(
        f"The axes of its shape {shape} are ambiguous; name them, for example with "
        f"axes={example!r} or --axes {example}."
    )


def _placed(series: Series) -> Image:
    sizes = dict(zip(series.axes, series.pixels.shape, strict=True))
    space = "ZYX" if "Z" in sizes else "YX"
    steps = [series.steps.get(axis, (None, None)) for axis in space]
    affine = np.diag([*(step or 1.0 for step, _ in steps), 1.0])
    affine[:-1, -1] = [series.origin.get(axis, 0.0) for axis in space]

    def fitting(values: Sequence | None, axis: str) -> tuple:
        return tuple(values) if values and any(values) and len(values) == sizes.get(axis) else ()

    known = series.metadata
    metadata = replace(
        known,
        channel_colours=fitting(known.channel_colours, "C"),
        position_names=fitting(known.position_names, "P"),
        z_positions=fitting(known.z_positions, "Z") or None,
        time_step=known.time_step if "T" in sizes else None,
    )
    return Image(
        series.pixels,
        series.axes,
        affine=affine,
        units=[unit if step else None for step, unit in steps],
        channel_names=fitting(series.channel_names, "C"),
        metadata=metadata,
    )


def range_of_bits(bits: object, dtype: np.dtype) -> tuple[float, float] | None:
    """Return black and white for a detector that fills only a part of its integer type."""
    count = int(str(bits)) if str(bits).isdecimal() else 0
    return (0.0, 2.0**count - 1) if dtype.kind == "u" and 8 <= count < 8 * dtype.itemsize else None


def hex_colour(red: int, green: int, blue: int) -> str:
    return f"#{red:02x}{green:02x}{blue:02x}"
