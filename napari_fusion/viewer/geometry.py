"""Between an image's named axes and affine, and a layer's dimensions and transforms."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pint
from napari.utils.transforms import CompositeAffine

from napari_fusion.core.image import SPACE, Image

# The state of a layer, as `Layer.as_layer_data_tuple` gives it and as `add_image` takes it.
State = Mapping[str, Any]

_MOST_CHANNEL_LAYERS = 8


class Axis(NamedTuple):
    label: str
    length: int
    scale: float = 1.0
    start: float = 0.0
    unit: str | None = None


# A layer's dimensions by letter, in its own order.
Frame = Mapping[str, Axis]


def natural_frame(image: Image) -> Frame:
    """Return the dimensions in which an image is shown. A few channels get a layer each."""
    letters = [letter for letter in "PTCZYX" if letter in image.axes]
    if "C" in letters and image.sizes["C"] <= _MOST_CHANNEL_LAYERS:
        letters.remove("C")
    frame = {letter: Axis(letter, image.sizes[letter]) for letter in letters}
    if "T" in frame and image.metadata.time_step:
        frame["T"] = frame["T"]._replace(scale=image.metadata.time_step, unit="s")
    return frame


def frame_of(state: State, axes: str, shape: tuple[int, ...]) -> Frame:
    matrix = matrix_of(state)
    return {
        letter: Axis(state["axis_labels"][i], shape[i], matrix[i, i], matrix[i, -1], unit)
        for i, (letter, unit) in enumerate(zip(axes, units_of(state), strict=False))
        if letter != "S"
    }


def starting_at(frame: Frame, sides: Mapping[str, slice]) -> Frame:
    """Return the frame of a part of an image. In space, the part's affine says where it is."""
    return {
        letter: axis._replace(start=axis.start + axis.scale * sides[letter].start)
        if letter in sides and letter not in SPACE
        else axis
        for letter, axis in frame.items()
    }


def matrix_of(state: State) -> np.ndarray:
    """Return the whole transform from a layer's indices to the world."""
    parts = {name: state.get(name) for name in ("scale", "translate", "rotate", "shear")}
    own = CompositeAffine(ndim=len(state["scale"]), **parts).affine_matrix
    return own if state.get("affine") is None else state["affine"] @ own


def spatial_part(matrix: np.ndarray, axes: str, space: str) -> np.ndarray:
    """Return the rows and columns of a layer's matrix that belong to the axes `space`."""
    indices = [*(axes.index(letter) for letter in space), -1]
    return matrix[np.ix_(indices, indices)]


def units_of(state: State) -> tuple[str | None, ...]:
    symbols = (f"{unit:~}".replace("μ", "µ") for unit in state["units"])
    return tuple(None if symbol in ("px", "pixel", "") else symbol for symbol in symbols)


def layer_axes(axes: str, frame: Frame) -> str:
    """Return the dimensions of a layer that lines up with `frame`, colour samples aside.

    napari matches dimensions from the last, so one that the image lacks stays as a placeholder
    wherever another comes before it.
    """
    extra = [letter for letter in axes if letter not in frame and letter != "S"]
    letters = "".join([*extra, *frame])
    return letters.lstrip("".join(set(letters) - set(axes)))


def placement(image: Image, axes: str, frame: Frame) -> dict[str, Any]:
    """Return the keywords that put a layer with dimensions `axes` in an image's place."""
    described = [frame.get(letter, Axis("source", 1)) for letter in axes]
    matrix = np.eye(len(axes) + 1)
    for i, (letter, axis) in enumerate(zip(axes, described, strict=True)):
        # A placeholder is one thick slab, so that it shows at every position of its slider.
        thickness = 1 if letter in image.axes else axis.length
        matrix[i, i] = axis.scale * thickness
        matrix[i, -1] = axis.start + axis.scale * (thickness - 1) / 2
    indices = [*(axes.index(letter) for letter in image.space), -1]
    matrix[np.ix_(indices, indices)] = image.affine
    units = dict(zip(axes, (axis.unit for axis in described), strict=True))
    units |= dict(zip(image.space, image.units, strict=True))
    return {
        **_transforms(matrix),
        "units": [known_unit(unit) for unit in units.values()],
        "axis_labels": [axis.label for axis in described],
    }


def _transforms(matrix: np.ndarray) -> dict[str, Any]:
    linear, identity = matrix[:-1, :-1], np.eye(len(matrix))
    if np.count_nonzero(linear - np.diag(np.diag(linear))) == 0:
        return {"scale": np.diag(linear).copy(), "translate": matrix[:-1, -1], "affine": identity}
    scale = np.linalg.norm(linear, axis=0)
    return {"scale": scale, "translate": 0 * scale, "affine": matrix / [*scale, 1]}


def known_unit(unit: str | None) -> str:
    """Files name any unit, and napari refuses a layer whose unit it does not know."""
    try:
        pint.get_application_registry().Unit(unit or "pixel")
    except Exception:  # pint's parser raises errors of many kinds.
        return "pixel"
    return unit or "pixel"


def needs_resampling(image: Image) -> bool:
    """Whether napari would draw an image's slices in the wrong place."""
    if image.space != SPACE:
        return False
    slanted = np.abs(image.affine[:3, :3]) / image.spacing * (1 - np.eye(3)) > 0
    # Only volumes are also viewed from the side.
    return bool(slanted.any() if image.metadata.scan else slanted[0].any() or slanted[:, 0].any())
