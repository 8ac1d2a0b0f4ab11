"""Single files as frames: what each states, and making their orientation and colours agree."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from napari_fusion.core.errors import listed
from napari_fusion.core.image import Image, Position, derived
from napari_fusion.core.pixels import Picked, Pixels, Stacked, Transposed
from napari_fusion.core.progress import note, warn
from napari_fusion.io.formats import open_series
from napari_fusion.io.indexes import IndexEntry
from napari_fusion.io.locations import reading
from napari_fusion.io.series import as_image, choose
from napari_fusion.io.units import in_unit
from napari_fusion.io.views import Recoloured, upright

_TURNS_BACK = {6: 8, 8: 6}  # Every other orientation undoes itself.
_ICC_HEADER = 128  # It holds the date and the maker, but nothing that changes a colour.
_RELATIVE_COLORIMETRIC = 1


@dataclass(frozen=True, kw_only=True)
class FrameFile:
    """A file of a stack, with what an image of one plane has no place for."""

    image: Image
    orientation: int = 1
    may_be_stack: bool = False  # Its colours are planes if it stands alone.
    z_step: float | None = None
    height: float | None = None
    z_unit: str | None = None  # Of both.
    stage: tuple[float | None, float | None] = (None, None)  # In the image's units.
    first_plane: float | None = None  # In a mosaic's list of fields, counted in planes.
    channel: str | None = None
    seconds: float | None = None


Frames = dict[str, FrameFile]  # By name, with as much of the path as tells them apart.


def open_frame(location: str, series: int | str | None = None) -> FrameFile:
    with reading(location):
        chosen = choose(open_series(location), series, location)
        image = as_image(chosen, location)
    step, unit = chosen.steps.get("Z", (None, None))
    stated = (image.metadata.positions or (Position(),))[0].origin
    height = stated[0]
    if height is not None and image.units[-1]:
        step, unit = step and in_unit(step, unit, image.units[-1]), image.units[-1]
    elif height is None and len(chosen.metadata.z_positions or ()) == 1:
        (height,) = chosen.metadata.z_positions or ()
    stage = stated[1:] if None not in stated[1:] else [chosen.origin.get(axis) for axis in "YX"]
    if not any(stage) and None in stated[1:]:  # Many writers give 0 for a place that is unknown.
        stage = [None, None]
    names = image.channel_names or chosen.channel_names
    return FrameFile(
        image=image,
        orientation=chosen.orientation,
        may_be_stack=chosen.may_be_stack,
        z_step=step,
        height=height,
        z_unit=unit,
        stage=(stage[0], stage[1]),
        channel=names[0] if len(names) == 1 else None,
    )


def as_indexed(frame: FrameFile, entry: IndexEntry) -> FrameFile:
    """Return a frame with what a plate's index says of it, which outweighs its own tags."""
    image, (rows, columns) = frame.image, entry.pixel_size
    if "Z" in image.axes:
        return frame
    if entry.colour:
        image = derived(image, channel_colours=(entry.colour,))
    if rows and columns:
        image = derived(image, affine=np.diag([rows, columns, 1.0]), units="µm", positions=())
    y, x = entry.centre
    if y is not None and x is not None and image.units == ("µm", "µm"):
        down, across = (np.array([image.sizes["Y"], image.sizes["X"]]) - 1) / 2 * image.spacing
        frame = replace(frame, stage=(float(y - down), float(x - across)))
    stated = {"height": entry.height, "channel": entry.channel, "seconds": entry.seconds}
    return replace(frame, image=image, z_unit="µm", z_step=None, **stated)  # type: ignore[arg-type]


def as_listed(frame: FrameFile, place: Sequence[float]) -> FrameFile:
    """Return a field at its place in a mosaic, which is given in pixels."""
    down, across = frame.image.spacing[-2:]
    first = place[0] if len(place) == 3 else None
    return replace(frame, stage=(place[-2] * down, place[-1] * across), first_plane=first)


def in_agreement(frames: dict[str, FrameFile]) -> dict[str, FrameFile]:
    """Give the frames the orientation and the colour profile that most of them have."""
    return _in_one_profile(_one_way_up(frames))


def _one_way_up(frames: dict[str, FrameFile]) -> dict[str, FrameFile]:
    """A camera that points down cannot tell which way is up, though it has not moved."""
    usual = Counter(frame.orientation for frame in frames.values()).most_common(1)[0][0]
    model = next(frame.image for frame in frames.values() if frame.orientation == usual)
    turned = {}
    for name, frame in frames.items():
        if frame.orientation != usual and frame.image.axes in ("YX", "YXS"):
            image = _turned(frame.image, _TURNS_BACK.get(frame.orientation, frame.orientation))
            image = _turned(image, usual)
            # Otherwise an editor has turned the pixels themselves, and the tag is right.
            if image.shape[:2] == model.shape[:2]:
                turned[name] = replace(frame, image=image, orientation=usual)
    if turned:
        note(
            f"The orientation tag of {listed(list(turned))} differs from that of the other frames, "
            "and is not followed."
        )
    return frames | turned


def _turned(image: Image, orientation: int) -> Image:
    if "S" in image.axes:
        return derived(image, upright(image.pixels, orientation))
    with_sample = Transposed(Stacked([image.pixels]), (1, 2, 0))
    return derived(image, Picked(upright(with_sample, orientation), 2, 0))


def _in_one_profile(frames: dict[str, FrameFile]) -> dict[str, FrameFile]:
    profiles = {name: frame.image.metadata.icc_profile for name, frame in frames.items()}
    bodies = {name: profile and profile[_ICC_HEADER:] for name, profile in profiles.items()}
    usual = Counter(bodies.values()).most_common(1)[0][0]
    target = next(profiles[name] for name, body in bodies.items() if body == usual)
    changed, failed = {}, []
    for name in (name for name, body in bodies.items() if body != usual):
        image = frames[name].image
        try:
            pixels = _recoloured(image, target)
        except (ValueError, RuntimeError):  # Little CMS refuses the profile or the type.
            failed.append(name)
        else:
            changed[name] = replace(frames[name], image=derived(image, pixels, icc_profile=target))
    if changed:
        note(f"Converted to the colour profile of the other frames: {listed(list(changed))}.")
    if failed:
        warn(
            f"The colour profile of {listed(failed)} differs from that of the other frames, and "
            "cannot be converted; export all frames with one profile."
        )
    return frames | changed


def _recoloured(image: Image, target: bytes | None) -> Pixels:
    if image.sizes.get("S") not in (3, 4) or image.dtype not in (np.uint8, np.uint16):
        raise ValueError("Only 8-bit and 16-bit colours are converted.")
    return Recoloured(image.pixels, partial(_convert, image.metadata.icc_profile, target))


def _convert(source: bytes | None, target: bytes | None, values: np.ndarray) -> np.ndarray:
    import imagecodecs

    # A picture without a profile is sRGB by convention.
    profiles = [profile or imagecodecs.cms_profile("srgb") for profile in (source, target)]
    colours = np.ascontiguousarray(values[..., :3]).reshape(1, -1, 3)
    colours = imagecodecs.cms_transform(
        colours, *profiles, colorspace="rgb", outcolorspace="rgb", intent=_RELATIVE_COLORIMETRIC
    )
    return np.concatenate([colours.reshape(*values.shape[:-1], 3), values[..., 3:]], axis=-1)
