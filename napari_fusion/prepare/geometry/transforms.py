"""Transforms, and their files: JSON for the frames of a stack, and ITK's formats for scans."""

from __future__ import annotations

import json
import math
import os
import tempfile
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_fusion.core.errors import FusionError
from napari_fusion.io.locations import PathLike, filesystem, locate, open_binary, reading
from napari_fusion.io.medical.scan import is_singular, reverse_axes
from napari_fusion.prepare.geometry.grids import apply

if TYPE_CHECKING:
    import SimpleITK as sitk

_ITK_SUFFIXES = (".tfm", ".txt", ".mat", ".h5", ".hdf5")
_FORMAT, _VERSION = "napari-fusion transforms", 1
_LARGEST_FILE = 2**28
_LARGEST_ZOOM = 8


@dataclass(frozen=True, eq=False)
class Transform:
    """Where a point of the reference lies in one source, in the order (z,) y, x.

    Points are pixels for the frames of a stack, and the world's coordinates for scans. A field
    of a mosaic is a source like any other; a deformation would refine `__call__`.
    """

    matrix: np.ndarray
    centre: np.ndarray  # The point whose shift is reported.

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return apply(self.matrix, points)

    @property
    def distance(self) -> float:
        """How far the centre moves: in millimetres, for scans."""
        return float(np.linalg.norm(self(self.centre) - self.centre))

    @property
    def degrees(self) -> float:
        """The angle of the nearest rotation."""
        left, _, right = np.linalg.svd(self.matrix[:-1, :-1])
        cosine = (np.trace(left @ right) - len(self.centre) + 2) / 2
        return math.degrees(math.acos(np.clip(cosine, -1, 1)))

    @property
    def stretch(self) -> float:
        """The largest relative change of a length."""
        return float(np.abs(np.linalg.svd(self.matrix[:-1, :-1], compute_uv=False) - 1).max())

    def describe(self, unit: str) -> str:
        stretch = f", stretched by up to {self.stretch:.1%}" if self.stretch > 5e-4 else ""
        return f"{self.distance:.1f} {unit} and {self.degrees:.1f}°{stretch}"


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
    name: str = field(default="The set of transforms", repr=False)  # For messages.

    @property
    def movements(self) -> tuple[Transform, ...]:
        """Each frame's transform, stack after stack."""
        centre = (np.array(self.shape) - 1) / 2
        return tuple(Transform(matrix, centre) for matrix in self.matrices.reshape(-1, 3, 3))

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


@dataclass(frozen=True, eq=False)
class Movements:
    """The movement of each source but the reference, in the sources' order."""

    movements: tuple[Transform, ...]
    unit: str = "mm"

    def __str__(self) -> str:
        return "; ".join(movement.describe(self.unit) for movement in self.movements)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an ITK transform file. Several movements are the parts of a composite."""
        import SimpleITK as sitk

        path = Path(path)
        if path.suffix not in _ITK_SUFFIXES:
            raise FusionError(f"{path} is no ITK transform file; end its name with .tfm.")
        parts = [to_itk(movement) for movement in self.movements]
        try:
            with tempfile.TemporaryDirectory(dir=path.parent, prefix=".") as folder:
                draft = Path(folder, f"transform{path.suffix}")
                whole = parts[0] if len(parts) == 1 else sitk.CompositeTransform(parts)
                sitk.WriteTransform(whole, str(draft))
                draft.replace(path)
        except (OSError, RuntimeError) as error:
            raise FusionError(f"{path} cannot be written; check its folder.") from error


SavedTransforms = PathLike | Transforms | Movements | Sequence[PathLike | Transforms | Movements]


def load_transforms(saved: SavedTransforms | None, count: int) -> Transforms | Movements | None:
    """Return a stack's `Transforms`, or the `Movements` of `count` scans, whichever was saved."""
    if saved is None:
        return None
    items: Sequence[Any] = saved if isinstance(saved, list | tuple) else [saved]
    if items and all(map(_holds_movements, items)):
        movements: list[Transform] = []
        for item in items:
            loaded = isinstance(item, Movements)
            movements += item.movements if loaded else _read_itk(Path(item), len(items) < count)
        return Movements(tuple(movements))
    if len(items) != 1 or not isinstance(items[0], Transforms | str | os.PathLike):
        raise FusionError(
            'A stack takes one set of transforms; give a saved file or details["transforms"].'
        )
    return items[0] if isinstance(items[0], Transforms) else _read_json(locate(items[0]))


def _holds_movements(item: object) -> bool:
    if isinstance(item, str | os.PathLike):
        return Path(item).suffix.lower() in _ITK_SUFFIXES
    return isinstance(item, Movements)


def _read_json(location: str) -> Transforms:
    with reading(location), open_binary(location) as stream:
        contents = stream.read(_LARGEST_FILE)
    try:
        return _parse(json.loads(contents), location)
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
    return Transforms(matrices, (int(rows), int(columns)), int(record["reference"]), location)


def can_warp(matrices: np.ndarray) -> bool:
    """Say whether all matrices are affine, turn by under 45°, and neither mirror nor collapse."""
    if not (np.abs(matrices) < 1e8).all() or not np.allclose(matrices[..., 2, :], (0, 0, 1)):
        return False
    along, across = matrices[..., (0, 1), (0, 1)], matrices[..., (1, 0), (0, 1)]
    least = np.maximum(np.abs(across).max(axis=-1, keepdims=True), 1 / _LARGEST_ZOOM)
    return bool(((least < along) & (along < _LARGEST_ZOOM)).all())


def _read_itk(path: Path, apart: bool) -> list[Transform]:
    """Return the transform in a file or, if `apart`, each part of a composite one."""
    import SimpleITK as sitk

    if not path.is_file():
        raise FusionError(f"{path} does not exist; check its name.")
    try:
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(folder, f"transform{path.suffix.lower()}")
            copy.write_bytes(_as_itk_reads_it(path))
            transform = sitk.ReadTransform(str(copy))
    except (OSError, RuntimeError, UnicodeError) as error:
        raise FusionError(
            f"{path} is not a transform in ITK's format; give one that --save-transforms, "
            "3D Slicer or ANTs wrote."
        ) from error
    parts = [transform]
    if apart and isinstance(transform, sitk.CompositeTransform):
        parts = [transform.GetNthTransform(n) for n in range(transform.GetNumberOfTransforms())]
    matrices = [from_itk(part) for part in parts]
    if not all(part.IsLinear() for part in parts) or any(map(is_singular, matrices)):
        raise FusionError(f"{path} deforms or flattens space; give a rigid or affine transform.")
    return [Transform(matrix, np.zeros(len(matrix) - 1)) for matrix in matrices]


def _as_itk_reads_it(path: Path) -> bytes:
    """ITK takes a text file with a byte-order mark or odd line ends for an empty transform."""
    data = path.read_bytes()
    if path.suffix.lower() not in (".tfm", ".txt"):
        return data
    text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    lines = [" ".join(line.split()) for line in text.splitlines()]
    names = [line.partition(":")[0] for line in lines]
    if not 0 < names.count("Parameters") == names.count("FixedParameters"):
        raise RuntimeError("parameters are missing")
    return "".join(f"{line}\n" for line in lines if line).encode()


def to_itk(movement: Transform) -> sitk.AffineTransform:
    import SimpleITK as sitk

    matrix, centre = reverse_axes(movement.matrix), movement.centre[::-1]
    shift = apply(matrix, centre) - centre
    return sitk.AffineTransform(matrix[:-1, :-1].ravel().tolist(), shift.tolist(), centre.tolist())


def from_itk(transform: sitk.Transform) -> np.ndarray:
    """Return the matrix of any linear transform, in the order (z,) y, x."""
    count = transform.GetDimension()
    points = np.array([transform.TransformPoint(p.tolist()) for p in np.eye(count + 1, count)])
    matrix = np.eye(count + 1)
    matrix[:-1, :-1], matrix[:-1, -1] = (points[:-1] - points[-1]).T, points[-1]
    return reverse_axes(matrix)
