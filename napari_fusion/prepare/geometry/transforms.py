"""Transforms, and their files: JSON for the frames of a stack, and ITK's formats for scans."""

from __future__ import annotations

import json
import math
import os
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from napari_fusion.core import progress
from napari_fusion.core.errors import FusionError
from napari_fusion.io.locations import (
    PathLike,
    locate,
    open_binary,
    reading,
    replace_file,
)
from napari_fusion.prepare.geometry.bends import Bend
from napari_fusion.prepare.geometry.grids import apply

_ITK_SUFFIXES = (".tfm", ".txt", ".mat", ".h5", ".hdf5")
_FORMAT, _VERSION = "napari-fusion transforms", 1
_LARGEST_FILE = 2**28
_LARGEST_ZOOM = 8


@dataclass(frozen=True, eq=False)
class Transform:
    """Where a point of the reference lies in one source, in the order (z,) y, x.

    Points are pixels for the frames of a stack, and the world's coordinates for scans. A field
    of a mosaic is a source like any other.
    """

    matrix: np.ndarray
    centre: np.ndarray  # The point whose shift is reported.
    bend: Bend | None = None  # Displaces the point before the matrix moves it.

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return apply(self.matrix, points if self.bend is None else points + self.bend.at(points))

    @property
    def distance(self) -> float:
        """How far the centre moves: in millimetres, for scans."""
        return float(np.linalg.norm(apply(self.matrix, self.centre) - self.centre))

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
        bend = f", bent by up to {self.bend.largest:.1f} {unit}" if self.bend else ""
        return f"{self.distance:.1f} {unit} and {self.degrees:.1f}°{stretch}{bend}"

    @property
    def is_identity(self) -> bool:
        return self.bend is None and np.allclose(self.matrix, np.eye(len(self.matrix)), atol=1e-9)

    def in_itk(self, suffix: str) -> bytes:
        """Return the file that ITK and 3D Slicer apply to this source."""
        return _in_itk([self], suffix)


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
        replace_file(path, json.dumps(record).encode() + b"\n")


@dataclass(frozen=True, eq=False)
class Movements:
    """The movement of each source but the reference, in the sources' order."""

    movements: tuple[Transform, ...]
    unit: str = "mm"
    reference: int = 0  # The index of the source that has none.

    def __str__(self) -> str:
        return "; ".join(movement.describe(self.unit) for movement in self.movements)

    def of(self, index: int) -> Transform:
        """Return the transform of a source, which may be the reference."""
        if index != self.reference:
            return self.movements[index - (index > self.reference)]
        centre = self.movements[0].centre
        return Transform(np.eye(len(centre) + 1), centre)

    def files(self, path: str | os.PathLike[str]) -> dict[str, bytes]:
        """Return the contents of what `save` writes, by path."""
        stem, suffix = os.path.splitext(path)  # noqa: PTH122 - it may be a URL
        if suffix not in _ITK_SUFFIXES:
            raise FusionError(f"{path} is no ITK transform file; end its name with .tfm.")
        files = {os.fspath(path): _in_itk(self.movements, suffix)}
        if len(self.movements) > 1:
            others = (i for i in range(len(self.movements) + 1) if i != self.reference)
            files |= {f"{stem}_source{i + 1}{suffix}": self.of(i).in_itk(suffix) for i in others}
            progress.note(
                f"For ITK and 3D Slicer, use the transform that ends in _sourceN{suffix} for "
                "source N; the file without a number holds them all, for --transforms"
            )
        return files

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an ITK transform file for each source that moves.

        With several, "moved.tfm" holds them all, which only napari-fusion reads rightly, and
        "moved_source2.tfm" and so on hold one each.
        """
        try:
            for name, contents in self.files(path).items():
                with tempfile.TemporaryDirectory(dir=Path(name).parent, prefix=".") as folder:
                    Path(folder, "draft").write_bytes(contents)
                    Path(folder, "draft").replace(name)
        except (OSError, RuntimeError) as error:
            raise FusionError(f"{path} cannot be written; check its folder.") from error


def _in_itk(movements: Sequence[Transform], suffix: str) -> bytes:
    from napari_fusion.prepare.geometry import itk_files

    return itk_files.encode([(m.matrix, m.centre, m.bend) for m in movements], suffix)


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
    from napari_fusion.prepare.geometry import itk_files

    found = itk_files.read(path, apart)
    return [Transform(matrix, np.zeros(len(matrix) - 1), bend) for matrix, bend in found]
