"""Transforms in ITK's formats, which map the reference's points to a source's, in LPS."""

import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from napari_fusion.core.errors import FusionError
from napari_fusion.io.medical.scan import is_singular, reverse_axes
from napari_fusion.prepare.geometry.bends import Bend
from napari_fusion.prepare.geometry.grids import Grid, apply

Mapped = tuple[np.ndarray, Bend | None]  # A matrix, and the bend that comes before it.


def encode(movements: Sequence[tuple[np.ndarray, np.ndarray, Bend | None]], suffix: str) -> bytes:
    """Return a file of matrices, each with its centre and its bend, in turn."""
    parts: list[sitk.Transform] = []
    for matrix, centre, bend in movements:
        matrix, centre = reverse_axes(matrix), centre[::-1]
        shift, linear = apply(matrix, centre) - centre, matrix[:-1, :-1].ravel()
        parts.append(sitk.AffineTransform(linear.tolist(), shift.tolist(), centre.tolist()))
        if bend is not None:  # A composite applies its last part first.
            parts.append(sitk.DisplacementFieldTransform(_field(bend)))
    if suffix == ".mat" and any(bend for *_, bend in movements):
        raise FusionError("A .mat file cannot hold a deformation; end its name with .h5.")
    with tempfile.TemporaryDirectory() as folder:
        draft = Path(folder, f"transform{suffix}")
        whole = parts[0] if len(parts) == 1 else sitk.CompositeTransform(parts)
        sitk.WriteTransform(whole, str(draft))
        return draft.read_bytes()


def _field(bend: Bend) -> sitk.Image:
    vectors = np.moveaxis(bend.shifts[::-1], 0, -1).astype(float, order="C")
    field = sitk.GetImageFromArray(vectors, isVector=True)
    affine, spacing = reverse_axes(bend.grid.affine), bend.grid.spacing[::-1]
    field.SetSpacing(spacing.tolist())
    field.SetOrigin(affine[:-1, -1].tolist())
    field.SetDirection((affine[:-1, :-1] / spacing).ravel().tolist())
    return field


def read(path: Path, apart: bool) -> list[Mapped]:
    """Return the transform in a file or, if `apart`, each part of a composite one."""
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
    if isinstance(transform, sitk.CompositeTransform) and (apart or not transform.IsLinear()):
        parts = [transform.GetNthTransform(n) for n in range(transform.GetNumberOfTransforms())]
    found: list[Mapped] = []
    for part in parts:
        is_field = part.GetTransformEnum() == sitk.sitkDisplacementField
        if is_field and not (found and found[-1][1]):
            matrix = found.pop()[0] if found else np.eye(part.GetDimension() + 1)
            found.append((matrix, _bend(sitk.DisplacementFieldTransform(part))))
        elif part.IsLinear() and not is_singular(_matrix(part)) and (apart or not found):
            found.append((_matrix(part), None))
        else:
            raise FusionError(
                f"{path} deforms or flattens space; give a rigid or affine transform, or a "
                "deformation that napari-fusion saved."
            )
    return found


def _bend(transform: sitk.DisplacementFieldTransform) -> Bend:
    field, count = transform.GetDisplacementField(), transform.GetDimension()
    affine = np.eye(count + 1)
    affine[:-1, :-1] = np.reshape(field.GetDirection(), (count, count)) * field.GetSpacing()
    affine[:-1, -1] = field.GetOrigin()
    shifts = np.moveaxis(sitk.GetArrayFromImage(field), -1, 0)[::-1].astype(np.float32, order="C")
    return Bend(shifts, Grid(shifts.shape[1:], reverse_axes(affine)))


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


def _matrix(transform: sitk.Transform) -> np.ndarray:
    """Return the matrix of any linear transform, in the order (z,) y, x."""
    count = transform.GetDimension()
    points = np.array([transform.TransformPoint(p.tolist()) for p in np.eye(count + 1, count)])
    matrix = np.eye(count + 1)
    matrix[:-1, :-1], matrix[:-1, -1] = (points[:-1] - points[-1]).T, points[-1]
    return reverse_axes(matrix)
