"""An image: lazy pixels with named axes and their place in the world."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from napari_fusion.core.arrays import as_dask, as_pixels
from napari_fusion.core.axes import AXES, SPACE, guess_axes, with_axes
from napari_fusion.core.axes import check_axes as check_axes
from napari_fusion.core.boxes import Shape, whole
from napari_fusion.core.errors import FusionError
from napari_fusion.core.pixels import Cropped, Picked, Transposed

if TYPE_CHECKING:
    import dask.array as da


@dataclass(frozen=True, kw_only=True)
class Position:
    """Where one index along P lies. Whatever the file does not state is `None`."""

    # The world coordinates (z, y, x) of its first pixel, in the image's units.
    origin: tuple[float | None, float | None, float | None] = (None, None, None)
    z_positions: tuple[float, ...] | None = None  # Its planes' recorded heights.
    planes: int | None = None  # How many planes it has, if fewer than Z; the last one repeats.
    cell: tuple[int, int] | None = None  # Its row and column in a grid of fields, from 0.
    well: str | None = None  # Such as "B06".
    field: int | None = None  # Its number in the well, from 0.
    size: tuple[int, int] | None = None  # Its own Y and X, if it is padded to match the others.
    group: str | None = None  # Its path in an OME-Zarr plate, such as "B/6/0".


@dataclass(frozen=True, kw_only=True)
class Acquisition:
    """How and when an image was taken."""

    objective: str | None = None
    magnification: float | None = None
    numerical_aperture: float | None = None
    excitations: tuple[float | None, ...] = ()  # A wavelength in nm for each channel.
    emissions: tuple[float | None, ...] = ()
    date: str | None = None  # In ISO 8601.


@dataclass(frozen=True, kw_only=True)
class Metadata:
    """What is known of an image beyond its geometry."""

    # These two can hold a patient's name: they never go into a file.
    name: str = ""
    paths: tuple[str, ...] = ()

    channel_colours: tuple[str | None, ...] = ()  # As "#rrggbb".
    # "confocal" (any optical sectioning), "fluorescence" (wide field) or "transmitted".
    channel_modes: tuple[str | None, ...] = ()
    position_names: tuple[str, ...] = ()
    positions: tuple[Position, ...] = ()  # One for each index along P; at most one without P.
    in_one_file: bool = False  # Its wells came in one file, and a TIFF keeps them together.
    acquisition: Acquisition = Acquisition()
    value_range: tuple[float, float] | None = None  # Black and white, if the file states them.
    value_unit: str | None = None
    z_positions: tuple[float, ...] | None = None  # Each plane's recorded height, in Z's unit.
    time_step: float | None = None  # In seconds.
    icc_profile: bytes | None = field(default=None, repr=False)
    exif: bytes | None = field(default=None, repr=False)
    scan: Any = field(default=None, repr=False)  # The header of a medical volume.
    recipe: str | None = field(default=None, repr=False)  # The JSON that made a result.


class Image:
    """Lazy pixels with named axes, an affine, units and channel names.

    Parameters
    ----------
    data
        Any array: NumPy, Dask or Zarr.
    axes
        A letter for each axis: P (position), T, C, Z, Y, X and S (colour samples). By default
        a last axis 3 or 4 long is S, and the rest is YX or ZYX. A number after a letter
        splits the pages: "ZC2YX" reads 90 interleaved pages as 45 planes of 2 channels.
    affine
        The matrix from pixel indices to world coordinates, both in the order (Z,) Y, X.
    units
        The unit of each world coordinate, such as "µm"; `None` where it is unknown.
    channel_names
        A name for each index along C.
    metadata
        Another image's `metadata`, to keep its name, colours and details of acquisition.
    """

    def __init__(
        self,
        data: Any,
        axes: str | None = None,
        *,
        affine: ArrayLike | None = None,
        units: Sequence[str | None] | str | None = None,
        channel_names: Sequence[str] = (),
        metadata: Metadata | None = None,
    ) -> None:
        self.pixels = as_pixels(data)
        self.pixels, self.axes = with_axes(
            self.pixels, guess_axes(self.shape) if axes is None else axes
        )
        count = len(self.space)
        self.affine = np.eye(count + 1) if affine is None else np.array(affine, float)
        if self.affine.shape != (count + 1, count + 1):
            raise FusionError(f"The affine of axes {self.axes} must be {count + 1} × {count + 1}.")
        self.units = (units,) * count if units is None or isinstance(units, str) else tuple(units)
        if len(self.units) != count:
            raise FusionError(f"Give one unit for each of the axes {self.space}.")
        self.channel_names = tuple(channel_names)
        self.metadata = metadata or Metadata()

    @cached_property
    def data(self) -> da.Array:
        """The pixels as a Dask array."""
        self.pixels.files = self.metadata.paths  # So that no output replaces them.
        return as_dask(self.pixels)

    @property
    def shape(self) -> Shape:
        return self.pixels.shape

    @property
    def dtype(self) -> np.dtype:
        return self.pixels.dtype

    @property
    def ndim(self) -> int:
        return self.pixels.ndim

    @property
    def sizes(self) -> dict[str, int]:
        """The length of each axis, by letter."""
        return dict(zip(self.axes, self.shape, strict=True))

    @property
    def space(self) -> str:
        """The spatial axes, in the affine's order: "YX" or "ZYX"."""
        return SPACE if "Z" in self.axes else SPACE[1:]

    @property
    def spacing(self) -> tuple[float, ...]:
        """The distance between neighbouring pixels along (Z,) Y and X."""
        return tuple(float(step) for step in np.linalg.norm(self.affine[:-1, :-1], axis=0))

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return self.pixels.__array__(dtype, copy)

    def __getitem__(self, key: Any) -> da.Array:
        return self.data[key]

    def __len__(self) -> int:
        return self.shape[0]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "data"}

    def __repr__(self) -> str:
        return f"<Image {self.axes} {self.shape} {self.dtype}>"


def derived(image: Image, data: Any = None, axes: str | None = None, **changes: Any) -> Image:
    """Return an image like `image`. `changes` are `Image`'s keywords or fields of its metadata.

    When Z comes or goes, the affine and units follow unless they are given. The origins of
    positions move with the affine.
    """
    axes = image.axes if axes is None else axes
    affine, units = image.affine, image.units
    if "Z" in image.axes and "Z" not in axes:
        affine, units = plane_affine(affine), units[1:]
    elif "Z" in axes and "Z" not in image.axes:
        affine, units = np.eye(4), (None, *units)
        affine[1:, 1:] = image.affine
    names = image.channel_names if "C" in axes or image.sizes.get("C", 1) == 1 else ()
    for axis in set(axes) - set(image.axes) if "metadata" not in changes else ():
        changes = _without(image.metadata, axis) | changes
    keywords: dict[str, Any] = {"affine": affine, "units": units, "channel_names": names}
    keywords |= {name: changes.pop(name) for name in keywords.keys() & changes.keys()}
    placed = bool(changes.keys() & {"metadata", "positions"})
    metadata = replace(changes.pop("metadata", image.metadata), **changes)
    result = Image(image.pixels if data is None else data, axes, metadata=metadata, **keywords)
    if metadata.positions and not placed:
        result.metadata = replace(metadata, positions=_moved_positions(image, result))
    return result


def plane_affine(affine: np.ndarray) -> np.ndarray:
    """Return the affine of a volume's planes. A tilted plane is laid flat, at its true size."""
    flat, steps = affine[1:, 1:].copy(), affine[:3, 1:3]
    if np.abs(steps[0]).max() > 1e-3 * np.abs(steps).max():
        sides = np.linalg.qr(steps, mode="r")
        flat[:2, :2] = sides * np.sign(np.diag(sides))[:, None]
    return flat


def _without(metadata: Metadata, axis: str) -> dict[str, Any]:
    """Return the changes that clear what is known for each index along an axis."""
    if axis == "C":
        lists = dict.fromkeys(("channel_names", "channel_colours", "channel_modes"), ())
        return lists | {"acquisition": _with_channels(metadata.acquisition, slice(0))}
    return {"positions": (), "position_names": ()} if axis == "P" else {}


def relabelled(image: Image, axes: str) -> Image:
    """Return the image with other letters for its axes, which may split its pages."""
    pixels, letters = with_axes(image.pixels, axes)
    sizes = dict(zip(letters, pixels.shape, strict=True))
    changes: dict[str, Any] = {}
    for axis in "PC":
        if sizes.get(axis, 1) != image.sizes.get(axis, 1):
            changes |= _without(image.metadata, axis)
    if sizes.get("Z") != image.sizes.get("Z"):
        kept = changes.get("positions", image.metadata.positions)
        changes["z_positions"] = None
        if any(position.planes for position in kept):
            changes["positions"] = tuple(replace(p, planes=None, z_positions=None) for p in kept)
    return derived(image, pixels, letters, **changes)


def _moved_positions(old: Image, new: Image) -> tuple[Position, ...]:
    """Return the positions of `old`, each at the same distance from the origin of `new`."""
    moves = {}
    for index in range(-min(len(old.space), len(new.space)), 0):
        converted = old.units[index] != new.units[index] and old.spacing[index]
        scale = new.spacing[index] / old.spacing[index] if converted else 1.0
        shift = float(new.affine[index - 1, -1] - scale * old.affine[index - 1, -1])
        if (scale, shift) != (1, 0):
            moves[index + 3] = scale, shift
    if not moves:
        return old.metadata.positions

    def moved(position: Position) -> Position:
        origin: Any = list(position.origin)
        for index, (scale, shift) in moves.items():
            origin[index] = None if origin[index] is None else scale * origin[index] + shift
        heights = position.z_positions
        if heights and 0 in moves:
            heights = tuple(moves[0][0] * height for height in heights)
        return replace(position, origin=tuple(origin), z_positions=heights)

    return tuple(map(moved, old.metadata.positions))


def transposed(image: Image, order: str = AXES) -> Image:
    """Return the image with its axes in the order that they have in `order`."""
    axes = "".join(axis for axis in order if axis in image.axes)
    if axes == image.axes:
        return image
    return derived(image, Transposed(image.pixels, [image.axes.index(a) for a in axes]), axes)


def picked(image: Image, axis: str, index: int) -> Image:
    """Return one index along an axis other than Y and X, without that axis.

    A position comes with its own affine and heights.
    """
    pixels = Picked(image.pixels, image.axes.index(axis), index)
    changes: dict[str, Any] = {}
    known, one = image.metadata, slice(index, index + 1 or None)
    if axis == "P":
        changes = {"position_names": known.position_names[one], "positions": known.positions[one]}
        for position in changes["positions"]:
            changes["affine"] = affine_at(image, position)
            changes["z_positions"] = _heights_at(image, position)
    elif axis == "C":
        acquisition = _with_channels(known.acquisition, one)
        changes = {"acquisition": acquisition, "channel_modes": known.channel_modes[one]}
    return derived(image, pixels, image.axes.replace(axis, ""), **changes)


def affine_at(image: Image, position: Position) -> np.ndarray:
    """Return the affine of one of an image's positions."""
    affine = image.affine.copy()
    for row, start in enumerate(position.origin[-len(image.space) :]):
        if start is not None:
            affine[row, -1] = start
    return affine


def _heights_at(image: Image, position: Position) -> tuple[float, ...] | None:
    """Return a position's own heights, or those that all share, from where it starts."""
    if position.z_positions and len(position.z_positions) == image.sizes.get("Z"):
        return position.z_positions
    heights, start = image.metadata.z_positions, position.origin[0]
    if not heights or start is None or "Z" not in image.axes:
        return heights
    return tuple(height + start - float(image.affine[0, -1]) for height in heights)


def _with_channels(acquisition: Acquisition, channels: slice) -> Acquisition:
    return replace(
        acquisition,
        excitations=acquisition.excitations[channels],
        emissions=acquisition.emissions[channels],
    )


def cropped(image: Image, sides: Mapping[str, slice]) -> Image:
    """Return a part of the image, by axis letter, in its own place in the world."""
    box = dict(zip(image.axes, whole(image.shape), strict=True)) | dict(sides)
    shift = np.eye(len(image.space) + 1)
    shift[:-1, -1] = [box[axis].start for axis in image.space]
    heights, metadata = image.metadata.z_positions, image.metadata
    channels, planes, places = (box.get(axis, slice(None)) for axis in "CZP")
    part = derived(
        image,
        Cropped(image.pixels, tuple(box.values())),
        affine=image.affine @ shift,
        channel_names=image.channel_names[channels],
        channel_colours=metadata.channel_colours[channels],
        channel_modes=metadata.channel_modes[channels],
        position_names=metadata.position_names[places],
        acquisition=_with_channels(metadata.acquisition, channels),
        z_positions=heights and heights[planes],
    )
    positions = tuple(_within(p, box) for p in part.metadata.positions[places])
    return derived(part, positions=positions) if positions else part


def _within(position: Position, box: Mapping[str, slice]) -> Position:
    heights, count, size = position.z_positions, position.planes, position.size
    planes = box.get("Z", slice(None))
    return replace(
        position,
        size=size and (len(range(size[0])[box["Y"]]) or 1, len(range(size[1])[box["X"]]) or 1),
        z_positions=heights and heights[planes],
        planes=count and max(1, len(range(count)[planes])),
    )


def reduced(image: Image, factors: Mapping[str, int]) -> Image:
    """Return an overview, smaller by a factor for each named spatial axis."""
    steps = np.array([factors.get(axis, 1) for axis in image.space])
    zoom = np.diag([*steps, 1.0])
    zoom[:-1, -1] = (steps - 1) / 2
    pixels = image.pixels.reduced([factors.get(axis, 1) for axis in image.axes])
    return derived(image, pixels, affine=image.affine @ zoom)
