"""The transforms of an aligned stack, and their file."""

import json
import uuid
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_fusion.core.errors import FusionError
from napari_fusion.io.locations import PathLike, filesystem, locate, open_binary, reading

_FORMAT, _VERSION = "napari-fusion transforms", 1
_LARGEST_FILE = 2**28
_LARGEST_ZOOM = 8


@dataclass(frozen=True, eq=False)
class Transforms:
    """Where each pixel of the reference frame lies in each frame.

    Attributes
    ----------
    matrices
        Shaped (frames, 3, 3), after P and T if the stack has them. Each takes (row, column, 1).
    shape
        The frames' rows and columns.
    reference
        The index of the frame that stays in place.
    """

    matrices: np.ndarray
    shape: tuple[int, ...]
    reference: int

    def save(self, path: PathLike) -> None:
        """Write JSON that `Guides(transforms=path)` and `--transforms` read back."""
        record = {
            "format": _FORMAT,
            "version": _VERSION,
            "shape": self.shape,
            "reference": self.reference,
            "matrices": self.matrices.tolist(),
        }
        system, target = filesystem(locate(path))
        draft = f"{target}.{uuid.uuid4().hex[:8]}.part"
        try:
            if system.isdir(target):
                raise IsADirectoryError(target)
            system.pipe_file(draft, json.dumps(record).encode() + b"\n")
            system.mv(draft, target)
        except OSError as error:
            raise FusionError(f"{path} cannot be written; check its name and folder.") from error


def load_transforms(given: Any) -> tuple[Transforms, str]:
    """Return the transforms in `Guides.transforms`, and what a message calls them."""
    if isinstance(given, list | tuple) and len(given) == 1:
        (given,) = given
    if isinstance(given, Transforms):
        return given, "The set of transforms"
    if not isinstance(given, str) and not hasattr(given, "__fspath__"):
        raise FusionError(
            'A stack takes one set of transforms; give a saved file or details["transforms"].'
        )
    location = locate(given)
    with reading(location), open_binary(location) as stream:
        contents = stream.read(_LARGEST_FILE)
    try:
        return _parse(json.loads(contents), location), location
    except (ValueError, KeyError, TypeError, RecursionError, OverflowError) as error:
        raise FusionError(
            f"{location} holds no usable transforms; give a file that --save-transforms wrote."
        ) from error


def _parse(record: Any, location: str) -> Transforms:
    if record["format"] != _FORMAT:
        raise ValueError("another kind of file")
    if record["version"] > _VERSION:
        raise FusionError(f"{location} was written by a newer napari-fusion; upgrade to read it.")
    matrices, (rows, columns) = np.array(record["matrices"], float), record["shape"]
    if matrices.ndim < 3 or matrices.shape[-2:] != (3, 3) or not can_warp(matrices):
        raise ValueError("not the motions of a stack")
    if record["reference"] not in range(matrices.shape[-3]):
        raise ValueError("no such frame")
    return Transforms(matrices, (int(rows), int(columns)), int(record["reference"]))


def can_warp(matrices: np.ndarray) -> bool:
    """Say whether all matrices are affine, turn by under 45°, and neither mirror nor collapse."""
    if not (np.abs(matrices) < 1e8).all() or not np.allclose(matrices[..., 2, :], (0, 0, 1)):
        return False
    along, across = matrices[..., (0, 1), (0, 1)], matrices[..., (1, 0), (0, 1)]
    least = np.maximum(np.abs(across).max(axis=-1, keepdims=True), 1 / _LARGEST_ZOOM)
    return bool(((least < along) & (along < _LARGEST_ZOOM)).all())
