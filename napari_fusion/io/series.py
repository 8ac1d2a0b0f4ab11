"""What every format's reader returns, and how that becomes an `Image`."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from napari_fusion.core.axes import check_axes, guess_axes, has_lengths, with_axes
from napari_fusion.core.errors import FusionError, listed, unknown_name
from napari_fusion.core.image import Image, Metadata, Position, derived, relabelled, transposed
from napari_fusion.core.pixels import Picked, Pixels, Stacked, Transposed
from napari_fusion.core.progress import note, warn
from napari_fusion.io.locations import damaged, name_of, stem_of
from napari_fusion.io.missing import Deepened, Widened
from napari_fusion.io.record import Record, restored
from napari_fusion.io.views import members_along

UNNAMED = "?"
FIELDS = "fields"  # The series that holds the fields of a file's mosaics as positions.
_STEP_TOLERANCE = 0.1  # By which a stage's recorded steps may miss the stated one.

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
    is_position: bool = False  # Of one acquisition, so it joins others of any depth.
    round: str | None = None  # Which acquisition it is of, if its well was imaged in several.
    fields: Callable[[], list["Series"]] | None = None  # If it is a mosaic, pasted together.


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
    if wanted == FIELDS and wanted not in names:
        fields = [part for whole in found for part in (whole.fields() if whole.fields else [whole])]
        return choose(fields, None, location)
    if wanted is not None and wanted not in names:
        some = [s for s in found if wanted in (s.round, _position_of(s).well)]
        if some:
            return choose(some, None, location)
    if wanted is not None:
        return found[_index_of(wanted, names, location)]
    if len(found) == 1:
        return found[0]
    deepened = _equally_deep(found)
    padded = _equally_large(deepened)
    rounds = list(dict.fromkeys(series.round for series in found if series.round))
    if len(rounds) > 1:
        kept = "are read as further fields" if _are_alike(padded) else "differ; the first is read"
        warn(
            f"{name_of(location)} holds {listed(rounds, quoted=True)}, which {kept}; choose one "
            "with series= or --series."
        )
        if not _are_alike(padded):
            return choose([s for s in found if s.round in (None, rounds[0])], None, location)
    if _are_alike(padded) and "P" not in squeezed(found[0]).axes:
        names = _position_names(found) or names
        if small := [n for n, a, b in zip(names, deepened, padded, strict=True) if a is not b]:
            note(f"Smaller than the largest well, and padded until it is saved: {listed(small)}.")
        if short := [n for n, a, b in zip(names, found, deepened, strict=True) if a is not b]:
            warn(
                f"In {name_of(location)}, the last plane of {listed(short, quoted=True)} is "
                "repeated to match the deepest position; the repeats are not fused."
            )
        return _as_positions(padded, names)
    best = max(found, key=lambda series: ("Z" in squeezed(series).axes, series.pixels.size))
    chosen = names.pop(found.index(best))
    warn(
        f"{name_of(location)} holds {len(found)} different images, of which {chosen!r} is read "
        f"and not {listed(names, quoted=True)}; choose another with series= or --series."
    )
    return best


def _equally_deep(found: Sequence[Series]) -> Sequence[Series]:
    if not all(series.is_position and "Z" in series.axes for series in found):
        return found
    planes = max(series.pixels.shape[series.axes.index("Z")] for series in found)
    return [_deepened(series, planes) for series in found]


def _deepened(series: Series, planes: int) -> Series:
    axis = series.axes.index("Z")
    own = series.pixels.shape[axis]
    if own == planes:
        return series
    position, step = _position_of(series), series.steps.get("Z", (None, None))[0]
    heights = position.z_positions or ()
    if len(heights) != own or (own > 1 and len(set(heights)) == 1):
        heights = tuple((position.origin[0] or 0) + (step or 1) * n for n in range(own))
    heights += heights[-1:] * (planes - own)
    position = replace(position, planes=own, z_positions=heights)
    metadata = replace(series.metadata, positions=(position,), z_positions=None)
    return replace(series, pixels=Deepened(series.pixels, axis, planes), metadata=metadata)


def _equally_large(found: Sequence[Series]) -> Sequence[Series]:
    """Wells that were stitched from unequal numbers of fields differ in size."""
    if not all(s.is_position and _position_of(s).well and s.axes.endswith("YX") for s in found):
        return found
    largest = tuple(np.max([series.pixels.shape[-2:] for series in found], axis=0).tolist())

    def widened(series: Series) -> Series:
        rows, columns = series.pixels.shape[-2:]
        position = replace(_position_of(series), size=(rows, columns))
        is_stack = "Z" in squeezed(series).axes and series.record is None
        return replace(
            series,
            pixels=Widened(series.pixels, largest, is_stack),
            metadata=replace(series.metadata, positions=(position,)),
        )

    return [series if series.pixels.shape[-2:] == largest else widened(series) for series in found]


def _position_names(found: Sequence[Series]) -> list[str]:
    names = [name for series in found for name in series.metadata.position_names]
    return names if len(set(names)) == len(names) == len(found) else []


def _position_of(series: Series) -> Position:
    if series.metadata.positions:
        return series.metadata.positions[0]
    z, y, x = map(series.origin.get, "ZYX")
    return Position(origin=(z, y, x), z_positions=series.metadata.z_positions)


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


def _are_alike(found: Sequence[Series]) -> bool:
    def likeness(series: Series) -> tuple[object, ...]:
        steps = [
            f"{a} {step:.4g} {unit}" for a, (step, unit) in sorted(series.steps.items()) if step
        ]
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


def _as_positions(found: Sequence[Series], names: Sequence[str]) -> Series:
    series = joined(found, "P")
    positions = tuple(map(_position_of, found))
    metadata = replace(series.metadata, position_names=tuple(names), positions=positions)
    return replace(series, metadata=metadata)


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
        image = _with_axes(series, axes, location)
    except FusionError as error:
        raise FusionError(f"{name_of(location)}: {error}") from error
    paths = tuple(dict.fromkeys(image.metadata.paths or [location]))
    return derived(samples_last(image), name=stem_of(location), paths=paths)


def _with_axes(series: Series, axes: str | None, location: str) -> Image:
    is_uneven = any(position.planes for position in series.metadata.positions)
    if axes is not None and series.record is None and not is_uneven:
        return _placed(_renamed(series, axes.upper()), location)
    series = _without_repeats(squeezed(series))
    image = _placed(replace(series, axes=_complete(series.axes, series.pixels.shape)), location)
    if series.record is not None:
        image = restored(image, series.record, location)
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


def _placed(series: Series, location: str) -> Image:
    sizes = dict(zip(series.axes, series.pixels.shape, strict=True))

    def fitting(values: Sequence | None, axis: str) -> tuple:
        is_colour = axis == "C" and "S" in sizes and "C" not in sizes
        fits = values and len(values) == sizes.get(axis, int(axis != "Z")) and not is_colour
        return tuple(values) if values and fits and any(values) else ()

    known = series.metadata
    positions = [p for p in known.positions if len(known.positions) == sizes.get("P", 1)]
    metadata = replace(
        known,
        channel_colours=fitting(known.channel_colours, "C"),
        channel_modes=fitting(known.channel_modes, "C"),
        acquisition=replace(
            known.acquisition,
            excitations=fitting(known.acquisition.excitations, "C"),
            emissions=fitting(known.acquisition.emissions, "C"),
        ),
        position_names=fitting(known.position_names, "P"),
        positions=tuple(replace(p, z_positions=fitting(p.z_positions, "Z")) for p in positions),
        z_positions=fitting(known.z_positions, "Z"),
        time_step=known.time_step if "T" in sizes else None,
    )
    step, unit = series.steps.get("Z", (None, None))
    metadata, step = _with_sound_heights(metadata, step, unit, location, series.record is None)
    if "Z" in sizes and not step:  # Planes are then counted, from 0.
        series = replace(series, origin={**series.origin, "Z": 0.0})
        flat = (replace(p, origin=(None, *p.origin[1:])) for p in metadata.positions)
        metadata = replace(metadata, positions=tuple(flat))
    space = "ZYX" if "Z" in sizes else "YX"
    steps = [(step, unit) if a == "Z" else series.steps.get(a, (None, None)) for a in space]
    affine = np.diag([*(step or 1.0 for step, _ in steps), 1.0])
    affine[:-1, -1] = [series.origin.get(axis, 0.0) for axis in space]
    return Image(
        series.pixels,
        series.axes,
        affine=affine,
        units=[unit if step else None for step, unit in steps],
        channel_names=fitting(series.channel_names, "C"),
        metadata=metadata,
    )


def _with_sound_heights(
    metadata: Metadata, step: float | None, unit: str | None, location: str, is_foreign: bool
) -> tuple[Metadata, float | None]:
    """Drop recorded heights that say nothing, or contradict the z-step; or take it from them."""
    doubts: list[float] = []

    def sound(heights: tuple[float, ...] | None, planes: int | None) -> Any:
        nonlocal step
        moves = np.abs(np.diff((heights or ())[:planes]))
        if not moves.any():  # A stage that did not do the focusing stands still.
            return (heights or None) if planes == 1 else None
        step = step or float(moves.mean())
        misses = np.abs(np.append(moves, moves.mean()) / abs(step) - 1) > _STEP_TOLERANCE
        if is_stated and is_foreign and misses[-1] and misses[:-1].mean() > 0.5:
            doubts.append(float(moves.mean()))
            return None
        return heights

    is_stated = bool(step)
    positions = [replace(p, z_positions=sound(p.z_positions, p.planes)) for p in metadata.positions]
    heights = sound(metadata.z_positions, positions[0].planes if positions else None)
    if doubts:
        warn(
            f"{name_of(location)} states a z-step of {step:.4g} {unit or 'units'}, but its planes' "
            f"recorded heights are {doubts[0]:.4g} apart; the z-step is used."
        )
    if all(position == Position() for position in positions):
        positions = []
    return replace(metadata, positions=tuple(positions), z_positions=heights), step


def range_of_bits(bits: object, dtype: np.dtype) -> tuple[float, float] | None:
    """Return black and white for a detector that fills only a part of its integer type."""
    count = int(str(bits)) if str(bits).isdecimal() else 0
    return (0.0, 2.0**count - 1) if dtype.kind == "u" and 8 <= count < 8 * dtype.itemsize else None


def hex_colour(red: int, green: int, blue: int) -> str:
    return f"#{red:02x}{green:02x}{blue:02x}"
