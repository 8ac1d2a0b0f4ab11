"""The movements between scans, and their files in ITK's format."""

from __future__ import annotations

import math
import os
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_fusion.core.errors import FusionError
from napari_fusion.io.medical.scan import is_singular, reverse_axes
from napari_fusion.prepare.geometry.grids import apply

if TYPE_CHECKING:
    import SimpleITK as sitk

SUFFIXES = (".tfm", ".txt", ".mat", ".h5", ".hdf5")


@dataclass(frozen=True, eq=False)
class Movement:
    """Where a point of the reference lies in another scan's world, in the order (z,) y, x."""

    matrix: np.ndarray
    centre: np.ndarray  # The point whose shift is reported.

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
        return f"{self.distance:.1f} {unit} and {self.degrees:.1f}°{stretch}"


@dataclass(frozen=True, eq=False)
class Movements:
    """The movement of each source but the reference, in the sources' order."""

    movements: tuple[Movement, ...]
    unit: str = "mm"

    def __str__(self) -> str:
        return "; ".join(movement.describe(self.unit) for movement in self.movements)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an ITK transform file. Several movements are the parts of a composite."""
        import SimpleITK as sitk

        path = Path(path)
        if path.suffix not in SUFFIXES:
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


def takes_transforms(transforms: Any) -> bool:
    """Say whether `Guides.transforms` holds movements between scans."""
    if isinstance(transforms, list | tuple):
        return bool(transforms) and all(map(takes_transforms, transforms))
    if isinstance(transforms, str | os.PathLike):
        return Path(transforms).suffix.lower() in SUFFIXES
    return isinstance(transforms, Movements)


def load_matrices(transforms: Any, count: int, dimensions: int) -> list[np.ndarray]:
    """Return the matrices of `count` movements from what `takes_transforms` accepts."""
    matrices = []
    given: Sequence[Any] = transforms if isinstance(transforms, list | tuple) else [transforms]
    for item in given:
        if isinstance(item, Movements):
            matrices += [movement.matrix for movement in item.movements]
        else:
            matrices += _read(Path(item), apart=len(given) < count)
    if len(matrices) != count or any(len(matrix) != dimensions + 1 for matrix in matrices):
        raise FusionError(
            f"The saved transforms do not fit these sources; give {count} in {dimensions}-D, "
            "one for each source but the reference."
        )
    return matrices


def _read(path: Path, apart: bool) -> list[np.ndarray]:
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
    return matrices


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


def to_itk(movement: Movement) -> sitk.AffineTransform:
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
