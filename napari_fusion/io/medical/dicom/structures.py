"""DICOM's contours (RTSTRUCT) and segmentations (SEG), as labels."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from pydicom.dataset import Dataset
from pydicom.pixels import iter_pixels
from skimage.draw import polygon

from napari_fusion.core import progress
from napari_fusion.core.boxes import Shape
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image
from napari_fusion.io.medical.dicom.frames import read_header
from napari_fusion.io.medical.dicom.values import DAMAGE
from napari_fusion.io.medical.labels import LabelImage, Structure, painted
from napari_fusion.io.medical.scan import patient_affine, reverse_axes, truncated

_SAME_PLANE = 0.05  # In millimetres: files round their coordinates.
_MOST_VOXELS = 2**31
Lattice = tuple[Shape, np.ndarray]  # A shape, and its affine in the order z, y, x.


def read_structures(path: Path, like: Image | None) -> LabelImage | None:
    """Return the labels in an RTSTRUCT or SEG file, or `None` if it is another kind of DICOM."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="pydicom")  # It quotes identifying values.
            header = read_header(path)
            reader = {"RTSTRUCT": _contours, "SEG": _segments}.get(header.get("Modality"))
            return reader(header, path, _lattice_of(like)) if reader else None
    except FusionError:
        raise
    except DAMAGE as error:
        raise truncated(path) from error


def _lattice_of(image: Image | None) -> Lattice | None:
    if image is None or "Z" not in image.axes:
        return None
    return tuple(image.sizes[axis] for axis in "ZYX"), reverse_axes(patient_affine(image))


def _indices(points: np.ndarray, affine: np.ndarray) -> np.ndarray:
    return np.linalg.solve(affine[:3, :3], (points - affine[:3, 3]).T).T


def _contours(header: Dataset, path: Path, like: Lattice | None) -> LabelImage:
    regions = header.StructureSetROISequence
    names = {int(roi.ROINumber): str(roi.get("ROIName") or "") for roi in regions}
    outlines: dict[int, list[np.ndarray]] = {}
    for roi in header.ROIContourSequence:
        for contour in roi.get("ContourSequence") or ():
            points = np.array(contour.ContourData, float).reshape(-1, 3)[:, ::-1]
            # Points and open lines enclose nothing.
            if contour.ContourGeometricType.startswith("CLOSED") and len(points) > 2:
                outlines.setdefault(int(roi.ReferencedROINumber), []).append(points)
    if not outlines:
        raise FusionError(f"{path} holds no closed contours; give a structure set with some.")
    offset = max(1 - min(outlines), 0)  # 0 is the background here.
    every = [points for own in outlines.values() for points in own]
    axis = None if like is None else _axis_of_slices(every, like[1])
    (shape, affine), axis = (
        (_own_lattice(every, like, path), 0) if like is None or axis is None else (like, axis)
    )
    structures = [
        _filled(number + offset, [_indices(points, affine) for points in own], shape, axis)
        for number, own in outlines.items()
    ]
    named = {number + offset: names.get(number, "") for number in sorted(outlines)}
    frame = str(regions[0].get("ReferencedFrameOfReferenceUID") or "") or None
    return painted(structures, named, shape, affine, frame)


def _axis_of_slices(outlines: Sequence[np.ndarray], affine: np.ndarray) -> int | None:
    """Return the axis across the grid's slices in which the outlines were drawn, if they were."""
    indices = [_indices(points, affine) for points in outlines]
    for axis in range(3):
        planes = [round(own[0, axis]) for own in indices]
        misses = (np.abs(own[:, axis] - k).max() for own, k in zip(indices, planes, strict=True))
        gaps = np.diff(np.unique(planes))
        # Outlines in every other slice or fewer stand for thicker slices than these.
        if max(misses) < 0.25 and (not gaps.size or gaps.min() == 1):
            return axis
    return None


def _own_lattice(outlines: Sequence[np.ndarray], like: Lattice | None, path: Path) -> Lattice:
    """Return a grid in the outlines' own planes, with pixels of half a millimetre or the scan's."""
    areas = [np.cross(p - p[0], np.roll(p, 1, axis=0) - p[0]).sum(axis=0) for p in outlines]
    normal = max(areas, key=np.linalg.norm)
    normal = normal / (np.linalg.norm(normal) or 1) * np.sign(normal[np.abs(normal).argmax()])
    if not normal.any() or max(np.ptp(points @ normal) for points in outlines) > 0.5:
        raise FusionError(
            f"The contours in {path} are not in parallel planes; save them as a mask."
        )
    along = np.eye(3)[1 if np.abs(normal).argmax() == 2 else 2]
    along -= normal * (along @ normal)
    along /= np.linalg.norm(along)
    directions = np.column_stack([normal, np.cross(along, normal), along])
    spacing = np.full(3, 1.0) if like is None else np.linalg.norm(like[1][:3, :3], axis=0)
    gaps = _gaps(float((points @ normal).mean()) for points in outlines)
    steps = np.array([np.median(gaps) if gaps.size else spacing.max(), *[spacing.min() / 2] * 2])
    places = np.concatenate(outlines) @ directions
    return _spanning(
        directions * steps, directions @ places.min(axis=0), np.ptp(places, axis=0) / steps, path
    )


def _gaps(heights: Iterable[float]) -> np.ndarray:
    gaps = np.diff(sorted(heights))
    return gaps[gaps > _SAME_PLANE]


def _spanning(steps: np.ndarray, origin: np.ndarray, last: np.ndarray, path: Path) -> Lattice:
    if not np.prod(last + 1) < _MOST_VOXELS:
        raise FusionError(f"The structures in {path} span too many voxels; export them again.")
    affine = np.eye(4)
    affine[:3] = np.column_stack([steps, origin])
    return tuple(round(index) + 1 for index in last), affine


def _filled(number: int, outlines: Sequence[np.ndarray], shape: Shape, axis: int) -> Structure:
    """Mark the voxels whose centres the outlines enclose. One within another is a hole."""
    every = np.concatenate(outlines)
    starts = np.clip(np.floor(every.min(axis=0)), 0, shape).astype(int)
    stops = np.clip(np.ceil(every.max(axis=0)) + 1, 0, shape).astype(int)
    inside = np.zeros(stops - starts, bool)
    planes = np.moveaxis(inside, axis, 0)
    for points in outlines if inside.size else ():
        progress.checkpoint()
        if 0 <= (plane := round(points[0, axis]) - starts[axis]) < len(planes):
            rows, columns = np.delete(points - starts, axis, axis=1).T
            planes[plane][polygon(rows, columns, planes.shape[1:])] ^= True
    return Structure(number, tuple(map(slice, starts.tolist(), stops.tolist())), inside)


def _segments(header: Dataset, path: Path, like: Lattice | None) -> LabelImage:
    frames = header.PerFrameFunctionalGroupsSequence

    def group(frame: Dataset, name: str) -> Any:
        return (frame.get(name) or header.SharedFunctionalGroupsSequence[0].get(name))[0]

    measures = group(frames[0], "PixelMeasuresSequence")
    orientation = group(frames[0], "PlaneOrientationSequence").ImageOrientationPatient
    along, down = np.array(orientation, float).reshape(2, 3)[:, ::-1]
    normal = np.cross(down, along)
    positions = [group(frame, "PlanePositionSequence").ImagePositionPatient for frame in frames]
    corners = np.array(positions, float)[:, ::-1]
    heights = corners @ normal
    stated = [measures.get("SpacingBetweenSlices")]
    stated += [] if like is None else [np.abs(normal @ like[1][:3, :3]).max()]
    step = _slice_step(
        heights, [*stated, *np.sort(_gaps(heights))[:1], measures.get("SliceThickness"), 1], path
    )
    planes = np.rint((heights - heights.min()) / step).astype(int)
    first, last = corners[planes.argmin()], corners[planes.argmax()]
    # From corner to corner, which a gantry's tilt shears.
    across = (last - first) / planes.max() if planes.max() else normal * step
    rows, columns = map(float, measures.PixelSpacing)
    steps = np.column_stack([across, down * rows, along * columns])
    ends = np.array([planes.max(), header.Rows - 1, header.Columns - 1])
    shape, affine = _spanning(steps, first, ends, path)
    if np.abs(_indices(corners, affine)[:, 1:]).max() > 0.25:
        raise FusionError(f"The frames of {path} do not form one volume; save it as a mask.")
    kind = header.get("SegmentationType")
    half = float(header.get("MaximumFractionalValue") or 255) / 2 if kind == "FRACTIONAL" else 0
    masks: dict[int, dict[int, np.ndarray]] = {}
    for frame, plane, pixels in zip(frames, planes, iter_pixels(header), strict=True):
        progress.checkpoint()
        if kind == "LABELMAP":
            found = {int(number): pixels == number for number in np.unique(pixels) if number}
        else:
            number = int(group(frame, "SegmentIdentificationSequence").ReferencedSegmentNumber)
            found = {number: pixels > half}
        for number, mask in found.items():
            masks.setdefault(number, {})[plane] = mask
    listed = {
        int(s.SegmentNumber): str(s.get("SegmentLabel") or "") for s in header.SegmentSequence
    }
    names = {number: listed.get(number, "") for number in sorted({*listed, *masks} - {0})}
    structures = [_stacked(number, own) for number, own in masks.items()]
    frame = str(header.get("FrameOfReferenceUID") or "") or None
    return painted(structures, names, shape, affine, frame)


def _slice_step(heights: np.ndarray, guesses: Sequence[Any], path: Path) -> float:
    """Empty slices are left out of the file, so take the first guess that explains the rest."""
    for guess in filter(None, guesses):
        planes = (heights - heights.min()) / abs(float(guess))
        if np.abs(planes - np.rint(planes)).max() < 0.1:
            return abs(float(guess))
    raise FusionError(f"The slices of {path} are unevenly spaced; save it as a mask.")


def _stacked(number: int, masks: Mapping[int, np.ndarray]) -> Structure:
    first = min(masks)
    inside = np.zeros((max(masks) + 1 - first, *masks[first].shape), bool)
    for plane, mask in masks.items():
        inside[plane - first] = mask
    return Structure(
        number,
        (slice(first, first + len(inside)), *(slice(0, n) for n in inside.shape[1:])),
        inside,
    )
